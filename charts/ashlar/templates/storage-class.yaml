{{- with .Values.storageClass }}
{{- if .create -}}
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: {{ quote .name }}
  labels:
    {{- include "ashlar.labels" $ | nindent 4 }}
  {{- if .default }}
  annotations:
    storageclass.kubernetes.io/is-default-class: "true"
  {{- end }}
provisioner: csi.ashlar.storage
reclaimPolicy: {{ .reclaimPolicy }}
allowVolumeExpansion: true
volumeBindingMode: WaitForFirstConsumer
parameters:
  csi.storage.k8s.io/fstype: {{ .fsType }}
  {{- range $name, $value := .parameters }}
  {{ quote $name }}: {{ quote $value }}
  {{- end }}
{{- end }}
{{- end }}
