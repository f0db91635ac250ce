{{- /*
Helm installs crds/ before it reads the FlowMeter, and never deletes it, but does not upgrade it either.
So a CRD that differs from the cluster's, or that an upgrade brings, is applied as a hook. `lookup` finds nothing
under `helm template`, which matters: Argo CD deletes a hook before it makes it, and every FlowMeter would go too.
*/ -}}
{{- if .Values.crd.upgrade }}
{{- $connected := lookup "apiextensions.k8s.io/v1" "CustomResourceDefinition" "" "flowmeters.weir.dev" }}
{{- range $file := list "flowmeters" "packetcaptures" }}
{{- $crd := $.Files.Get (printf "crds/%s.yaml" $file) | fromYaml }}
{{- $live := lookup $crd.apiVersion $crd.kind "" $crd.metadata.name }}
{{- $differs := and $live (ne (toJson $live.spec.versions) (toJson $crd.spec.versions)) }}
{{- if $differs }}
{{- /* A hook can change an object only by server-side apply, and only where it is the one manager. */}}
{{- $managers := list }}
{{- range $live.metadata.managedFields }}
  {{- if dig "fieldsV1" "f:spec" "f:versions" nil . | kindIs "map" }}
    {{- $managers = append $managers (printf "%s/%s" .manager .operation) }}
  {{- end }}
{{- end }}
{{- /* Templates are not told how the release is applied, but its objects show it. */}}
{{- $account := lookup "v1" "ServiceAccount" $.Release.Namespace "weir-operator" }}
{{- $serverSide := not $account }}
{{- range dig "metadata" "managedFields" list $account }}
  {{- $serverSide = or $serverSide (eq .operation "Apply") }}
{{- end }}
{{- if or (not $serverSide) (hasPrefix "v3." $.Capabilities.HelmVersion.Version) (ne (join "," $managers) "helm/Apply") }}
  {{- fail (printf "the cluster's %s CRD differs from this chart's, and Helm can replace it only if Helm 4 applied both it and the release server-side. Run `helm show crds CHART | kubectl apply --server-side --force-conflicts --field-manager=helm -f -` and try again, or set crd.upgrade=false." $crd.spec.names.kind) }}
{{- end }}
{{- end }}
{{- if or $differs (and $connected $.Release.IsUpgrade (not $live)) }}
{{- $hook := dict "metadata" (dict "annotations" (dict "helm.sh/hook" "pre-install,pre-upgrade")) }}
---
{{ merge $crd $hook | toYaml }}
{{- end }}
{{- end }}
{{- end }}
