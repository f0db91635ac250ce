{{- /* The chart binds neither role, and adds neither to admin, edit or view: packets hold what Secrets do. */ -}}
{{- $labels := include "weir.labels" (list $ "capture") }}
# For a RoleBinding in each namespace whose pods someone may capture.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: weir-capture
  labels: {{- $labels | nindent 4 }}
rules:
  - { apiGroups: [weir.dev], resources: [packetcaptures], verbs: [get, list, watch, create, patch, delete] }
---
# The way to the files. Alone it gives none: each needs a ticket on its PacketCapture.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: weir-capture-download
  namespace: {{ quote .Release.Namespace }}
  labels: {{- $labels | nindent 4 }}
rules:
  - { apiGroups: [''], resources: [services/proxy], resourceNames: ['https:weir-operator:feed'], verbs: [get] }
