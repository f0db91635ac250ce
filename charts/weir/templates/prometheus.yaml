{{- $labels := include "weir.labels" (list $ "operator") | fromYaml }}
{{- if .Values.podMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: weir-operator
  namespace: {{ quote .Release.Namespace }}
  labels: {{- merge (dict) (.Values.podMonitor.labels | default dict) $labels | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "weir.selector" "operator" | nindent 6 }}
  podMetricsEndpoints:
    - { port: health, path: /metrics, interval: {{ quote .Values.podMonitor.interval }} }
{{- end }}
{{- if .Values.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: weir
  namespace: {{ quote .Release.Namespace }}
  labels: {{- merge (dict) (.Values.prometheusRule.labels | default dict) $labels | toYaml | nindent 4 }}
spec: {{- .Files.Get "alerts.yaml" | required "the chart has lost its alerts.yaml" | fromYaml | toYaml | nindent 2 }}
{{- end }}
