{{- if .Values.networkPolicy.create -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "ashlar.metadata" (list . "ashlar") | nindent 2 }}
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: ashlar }
  policyTypes: [Ingress]
  ingress:
    # Without a namespaceSelector, only pods of this namespace match.
    - from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: ashlar }
    # Metrics and health are open to all, so Prometheus can scrape from any namespace.
    - ports:
        - { protocol: TCP, port: 7480 }
{{- end }}
