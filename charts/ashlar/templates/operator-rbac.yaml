{{ include "ashlar.account" (list . "ashlar-operator") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: ashlar-operator
  labels:
    {{- include "ashlar.labels" . | nindent 4 }}
rules:
  # To mark a manager's node, to note the data directories, and to taint a dead node.
  - { apiGroups: [""], resources: [nodes], verbs: [get, list, watch, patch] }
  # To move pods off a dead node.
  - { apiGroups: [""], resources: [nodes/status], verbs: [patch] }
  - { apiGroups: [""], resources: [pods], verbs: [list, delete] }
  - { apiGroups: [""], resources: [persistentvolumeclaims, persistentvolumes], verbs: [get] }
  # To see that a node's kubelet is back.
  - { apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get] }
  - { apiGroups: [""], resources: [events], verbs: [create] }
  # In every namespace, to tell a stray StorageCluster why it is not served.
  - { apiGroups: [ashlar.storage], resources: [storageclusters], verbs: [list, watch] }
  - { apiGroups: [ashlar.storage], resources: [storageclusters/status], verbs: [patch] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "ashlar.metadata" (list . "ashlar-operator") | nindent 2 }}
rules:
  - { apiGroups: [""], resources: [pods], verbs: [list, watch, patch] }
  - { apiGroups: [""], resources: [secrets], verbs: [list, watch, create, update, delete] }
  - { apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [list, watch, create, patch] }
  - { apiGroups: [""], resources: [services], verbs: [list, watch, create, patch] }
  - { apiGroups: [apps], resources: [deployments, daemonsets], verbs: [list, watch, create, patch, delete] }
  - { apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create] }
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [ashlar-operator, external-attacher-leader-csi-ashlar-storage]
    verbs: [update]
  {{- if include "ashlar.operatorCreatesCluster" . }}
  - { apiGroups: [ashlar.storage], resources: [storageclusters], verbs: [create] }
  {{- end }}
