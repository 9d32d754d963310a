{{- if and .Values.monitoring.podMonitors.enabled (.Capabilities.APIVersions.Has "monitoring.coreos.com/v1/PodMonitor") -}}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "ashlar.monitoringMetadata" (list . "ashlar" .Values.monitoring.labels) | nindent 2 }}
spec:
  # Without a namespaceSelector, only pods of this namespace match.
  selector:
    matchLabels: { app.kubernetes.io/name: ashlar }
  podMetricsEndpoints:
    - port: metrics
      path: /metrics
{{- end }}
