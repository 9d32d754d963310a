# One raw block device in two pods on different nodes: each reads what the other wrote. Use direct I/O, since each node
# has a cache of its own, and never put ext4 or XFS on such a volume.
#
#   kubectl apply -f examples/shared-block.yaml
#   kubectl rollout status statefulset/shared --timeout=5m
#   kubectl exec shared-0 -- sh -c 'echo from shared-0 | dd of=/dev/shared bs=4096 conv=sync oflag=direct'
#   kubectl exec shared-1 -- sh -c 'dd if=/dev/shared bs=4096 count=1 iflag=direct | strings'
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: ashlar-quorum
provisioner: csi.ashlar.storage
allowVolumeExpansion: true
parameters:
  # Neither a failed replica nor a failed writer pauses the others.
  protocol: quorum
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: shared
spec:
  storageClassName: ashlar-quorum
  accessModes: [ReadWriteMany]
  volumeMode: Block
  resources:
    requests:
      storage: 1Gi
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: shared
spec:
  serviceName: shared
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: shared }
  template:
    metadata:
      labels: { app: shared }
    spec:
      terminationGracePeriodSeconds: 1
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: { app: shared }
      containers:
        - name: shared
          image: busybox:1.37
          command: [sleep, infinity]
          volumeDevices:
            - { name: shared, devicePath: /dev/shared }
      volumes:
        - name: shared
          persistentVolumeClaim: { claimName: shared }
