{{- with .Values.monitoring.dashboards }}
{{- if .enabled }}
{{- $values := . }}
{{- range $path, $_ := $.Files.Glob "dashboards/*.json" }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- $name := print (base $path | trimSuffix ".json") "-dashboard" }}
  {{- include "ashlar.monitoringMetadata" (list $ $name $values.labels) | nindent 2 }}
  {{- with $values.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
data:
  {{ base $path }}: |
    {{- $.Files.Get $path | trim | nindent 4 }}
{{- end }}
{{- end }}
{{- end }}
