{{- if and .Values.monitoring.rules.enabled (.Capabilities.APIVersions.Has "monitoring.coreos.com/v1/PrometheusRule") -}}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "ashlar.monitoringMetadata" (list . "ashlar" .Values.monitoring.labels) | nindent 2 }}
spec:
  {{- .Files.Get "rules/alerts.yaml" | trim | nindent 2 }}
{{- end }}
