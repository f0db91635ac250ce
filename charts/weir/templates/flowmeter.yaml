{{- if .Values.flowMeter.create }}
apiVersion: weir.dev/v1alpha1
kind: FlowMeter
metadata:
  name: cluster
  labels: {{- include "weir.labels" (list $ "flowmeter") | nindent 4 }}
spec: {{- include "weir.spec" . | fromJson | toYaml | nindent 2 }}
{{- end }}
