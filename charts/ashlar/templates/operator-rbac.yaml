{{ include "ashlar.account" (list . "ashlar-operator") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: ashlar-operator
  labels:
    {{- include "ashlar.labels" . | nindent 4 }}
rules:
  # It patches a node only to label it as a manager's.
  - { apiGroups: [""], resources: [nodes], verbs: [list, watch, patch] }
  # In every namespace, to tell a stray StorageCluster why it is not served.
  - { apiGroups: [ashlar.storage], resources: [storageclusters], verbs: [list, watch] }
  - { apiGroups: [ashlar.storage], resources: [storageclusters/status], verbs: [patch] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "ashlar.metadata" (list . "ashlar-operator") | nindent 2 }}
rules:
  - { apiGroups: [""], resources: [pods], verbs: [list, watch] }
  - { apiGroups: [""], resources: [services], verbs: [list, watch, create, patch] }
  - { apiGroups: [apps], resources: [deployments, daemonsets], verbs: [list, watch, create, patch] }
  - { apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create] }
  - { apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [ashlar-operator], verbs: [get, update] }
  {{- if include "ashlar.operatorCreatesCluster" . }}
  - { apiGroups: [ashlar.storage], resources: [storageclusters], verbs: [create] }
  {{- end }}
