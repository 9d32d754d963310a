# A new claim made from the snapshot in snapshot.yaml. It has the file that the first claim has lost since.
#
#   kubectl exec hello -- rm /data/log
#   kubectl apply -f examples/restore.yaml
#   kubectl wait --for=condition=Ready pod/restored --timeout=5m
#   kubectl exec restored -- cat /data/log
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: restored
spec:
  storageClassName: ashlar
  accessModes: [ReadWriteOnce]
  dataSource:
    apiGroup: snapshot.storage.k8s.io
    kind: VolumeSnapshot
    name: hello
  resources:
    requests:
      storage: 1Gi # at least the source's size
---
apiVersion: v1
kind: Pod
metadata:
  name: restored
spec:
  terminationGracePeriodSeconds: 1
  containers:
    - name: restored
      image: busybox:1.37
      command: [sleep, infinity]
      volumeMounts:
        - { name: data, mountPath: /data }
  volumes:
    - name: data
      persistentVolumeClaim: { claimName: restored }
