{{/* As ashlar.metadata, with the labels by which Prometheus or Grafana finds the object. Takes (list $ NAME LABELS). */}}
{{- define "ashlar.monitoringMetadata" -}}
{{- $metadata := include "ashlar.metadata" (initial .) | fromYaml -}}
{{- range $name, $value := last . -}}
{{- $_ := set $metadata.labels $name $value -}}
{{- end -}}
{{- toYaml $metadata -}}
{{- end }}
