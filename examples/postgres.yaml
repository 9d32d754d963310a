# PostgreSQL on a volume with three replicas. Its data outlives its pod, and its node.
#
#   kubectl create secret generic postgres --from-literal=password="$(openssl rand -hex 16)"
#   kubectl apply -f examples/postgres.yaml
#   kubectl rollout status statefulset/postgres --timeout=5m
#   kubectl exec postgres-0 -- psql -U postgres -c "create table notes as select 'still here' as note"
#   kubectl rollout restart statefulset/postgres
#   kubectl rollout status statefulset/postgres --timeout=5m
#   kubectl exec postgres-0 -- psql -U postgres -c 'select note from notes'
#   kubectl ashlar volume show data-postgres-0
apiVersion: v1
kind: Service
metadata:
  name: postgres
spec:
  clusterIP: None
  selector: { app: postgres }
  ports:
    - { name: postgres, port: 5432 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: postgres
spec:
  serviceName: postgres
  replicas: 1
  selector:
    matchLabels: { app: postgres }
  template:
    metadata:
      labels: { app: postgres }
    spec:
      securityContext:
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        # Otherwise kubelet makes every file group-writable at each start.
        fsGroupChangePolicy: OnRootMismatch
      containers:
        - name: postgres
          image: postgres:15
          env:
            # Not the volume's root, which has a lost+found.
            - { name: PGDATA, value: /var/lib/postgresql/data/pgdata }
            - name: POSTGRES_PASSWORD
              valueFrom:
                secretKeyRef: { name: postgres, key: password }
          ports:
            - { name: postgres, containerPort: 5432 }
          readinessProbe:
            exec: { command: [pg_isready, -U, postgres, -h, 127.0.0.1] }
            periodSeconds: 2
            timeoutSeconds: 5
          volumeMounts:
            - { name: data, mountPath: /var/lib/postgresql/data }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        storageClassName: ashlar
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 2Gi
