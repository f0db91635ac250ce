{{/*
Takes (list $ SECRET USERNAME) and gives {username, password, ours} as JSON, or {} if the login is not known.
A Secret that exists always wins. `ours` says whether this release may render it: Helm refuses to take over
what the user or a release of another name made.
*/}}
{{- define "weir.login" -}}
{{- $root := index . 0 -}}
{{- $name := index . 1 -}}
{{- $generate := and $root.Values.clickhouse.bundled $root.Values.clickhouse.generatePasswords -}}
{{- $live := lookup "v1" "Secret" $root.Release.Namespace $name -}}
{{- if $live -}}
  {{- $data := $live.data | default dict -}}
  {{- if not (and $data.username $data.password) -}}
    {{- fail (printf "the Secret %s/%s needs the keys username and password. Add them, or delete it." $root.Release.Namespace $name) -}}
  {{- end -}}
  {{- $ours := eq (dig "metadata" "annotations" "meta.helm.sh/release-name" "" $live) $root.Release.Name -}}
  {{- dict "username" (b64dec $data.username) "password" (b64dec $data.password) "ours" (and $generate $ours) | toJson -}}
{{- else if $generate -}}
  {{- /* Kept in the values, the one thing that templates share, so that the data source gets the same draw. */ -}}
  {{- $key := printf "drawn %s" $name -}}
  {{- if not (hasKey $root.Values $key) }}{{ $_ := set $root.Values $key (randAlphaNum 32) }}{{ end -}}
  {{- dict "username" (index . 2) "password" (get $root.Values $key) "ours" true | toJson -}}
{{- else -}}
  {}
{{- end -}}
{{- end }}
