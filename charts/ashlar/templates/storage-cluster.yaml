{{- if and .Values.storageCluster.create (eq .Values.storageCluster.createdBy "helm") -}}
apiVersion: ashlar.storage/v1alpha1
kind: StorageCluster
metadata:
  {{- include "ashlar.metadata" (list . "ashlar") | nindent 2 }}
spec:
  {{- toYaml .Values.storageCluster.spec | nindent 2 }}
{{- end }}
