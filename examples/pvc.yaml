# A claim, and a pod that adds a line to a file on it each time it starts.
#
#   kubectl apply -f examples/pvc.yaml
#   kubectl wait --for=condition=Ready pod/hello --timeout=5m
#   kubectl exec hello -- cat /data/log
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: hello
spec:
  storageClassName: ashlar
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 1Gi
---
apiVersion: v1
kind: Pod
metadata:
  name: hello
spec:
  terminationGracePeriodSeconds: 1
  containers:
    - name: hello
      image: busybox:1.37
      command:
        - sh
        - -ec
        - |
          echo "hello at $(date)" >>/data/log
          sync /data/log /data
          touch /tmp/ready
          exec sleep infinity
      readinessProbe:
        exec: { command: [test, -e, /tmp/ready] }
        periodSeconds: 2
      volumeMounts:
        - { name: data, mountPath: /data }
  volumes:
    - name: data
      persistentVolumeClaim: { claimName: hello }
