{{- $values := .Values.grafana.dashboards }}
{{- if and $values.enabled (include "weir.spec" . | fromJson).clickhouse }}
{{- range $path, $_ := .Files.Glob "dashboards/*.json" }}
{{- /* The sidecar writes every key into one folder, so the file's name must be Weir's alone. */}}
{{- $name := printf "weir-%s" (base $path | trimSuffix ".json" | trimPrefix "weir-") }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}-dashboard
  namespace: {{ $.Values.grafana.namespace | default $.Release.Namespace | quote }}
  labels: {{- include "weir.labels" (list $ "grafana") | nindent 4 }}
    {{ quote $values.label }}: {{ quote $values.labelValue }}
  {{- with $values.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
data:
  {{ $name }}.json: {{ $.Files.Get $path | toJson }}
{{- end }}
{{- end }}
