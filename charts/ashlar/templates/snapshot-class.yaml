{{- with .Values.snapshotClass }}
{{- if and .create ($.Capabilities.APIVersions.Has "snapshot.storage.k8s.io/v1/VolumeSnapshotClass") -}}
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshotClass
metadata:
  name: {{ quote .name }}
  labels:
    {{- include "ashlar.labels" $ | nindent 4 }}
  {{- if .default }}
  annotations:
    snapshot.storage.kubernetes.io/is-default-class: "true"
  {{- end }}
driver: csi.ashlar.storage
deletionPolicy: {{ .deletionPolicy }}
{{- end }}
{{- end }}
