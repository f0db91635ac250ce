{{- /*
Helm installs crds/ before it reads the FlowMeter, and never deletes it, but does not upgrade it either.
So a CRD that differs from the cluster's is applied once more, as a hook. `lookup` finds nothing under
`helm template`, which matters: Argo CD deletes a hook before it makes it, and every FlowMeter would go too.
*/ -}}
{{- if .Values.crd.upgrade }}
{{- $crd := .Files.Get "crds/flowmeters.yaml" | fromYaml }}
{{- $live := lookup $crd.apiVersion $crd.kind "" $crd.metadata.name }}
{{- if and $live (ne (toJson $live.spec.versions) (toJson $crd.spec.versions)) }}
{{- /* A hook can change an object only by server-side apply, and only where it is the one manager. */}}
{{- $managers := list }}
{{- range $live.metadata.managedFields }}
  {{- if dig "fieldsV1" "f:spec" "f:versions" nil . | kindIs "map" }}
    {{- $managers = append $managers (printf "%s/%s" .manager .operation) }}
  {{- end }}
{{- end }}
{{- /* Templates are not told how the release is applied, but its objects show it. */}}
{{- $account := lookup "v1" "ServiceAccount" .Release.Namespace "weir-operator" }}
{{- $serverSide := not $account }}
{{- range dig "metadata" "managedFields" list $account }}
  {{- $serverSide = or $serverSide (eq .operation "Apply") }}
{{- end }}
{{- if or (not $serverSide) (hasPrefix "v3." .Capabilities.HelmVersion.Version) (ne (join "," $managers) "helm/Apply") }}
  {{- fail "the cluster's FlowMeter CRD differs from this chart's, and Helm can replace it only if Helm 4 applied both it and the release server-side. Run `helm show crds CHART | kubectl apply --server-side --force-conflicts --field-manager=helm -f -` and try again, or set crd.upgrade=false." }}
{{- end }}
{{- $hook := dict "metadata" (dict "annotations" (dict "helm.sh/hook" "pre-install,pre-upgrade")) }}
{{ merge $crd $hook | toYaml }}
{{- end }}
{{- end }}
