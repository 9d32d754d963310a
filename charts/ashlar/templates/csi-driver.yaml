apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.ashlar.storage
  labels:
    {{- include "ashlar.labels" . | nindent 4 }}
spec:
  attachRequired: true
  podInfoOnMount: false
  fsGroupPolicy: File
  storageCapacity: true
  volumeLifecycleModes: [Persistent]
