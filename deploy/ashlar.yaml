# Generated from charts/ashlar by `npm run manifests`.
apiVersion: v1
kind: Namespace
metadata:
  name: ashlar-system
  labels:
    pod-security.kubernetes.io/enforce: privileged
---
# Source: ashlar/crds/storageclusters.yaml
# Generated from src/operator/schema.ts by `npm run manifests`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: storageclusters.ashlar.storage
spec:
  group: ashlar.storage
  scope: Namespaced
  names:
    kind: StorageCluster
    plural: storageclusters
    singular: storagecluster
    categories:
      - ashlar
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Ready
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].status
          priority: 0
        - name: Redundant
          type: string
          jsonPath: .status.conditions[?(@.type=="Redundant")].status
          priority: 0
        - name: Health
          type: string
          jsonPath: .status.health
          priority: 0
        - name: Managers
          type: integer
          jsonPath: .status.managersUp
          priority: 0
        - name: Servers
          type: integer
          jsonPath: .status.chunkServersUp
          priority: 0
        - name: Volumes
          type: integer
          jsonPath: .status.volumes
          priority: 0
        - name: Degraded
          type: integer
          jsonPath: .status.degradedVolumes
          priority: 0
        - name: Capacity
          type: string
          jsonPath: .status.capacity
          priority: 0
        - name: Used
          type: string
          jsonPath: .status.used
          priority: 0
        - name: Reason
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
          priority: 0
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
          priority: 0
        - name: Up-to-date
          type: string
          jsonPath: .status.conditions[?(@.type=="UpToDate")].status
          priority: 1
        - name: Message
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].message
          priority: 1
      schema:
        openAPIV3Schema:
          type: object
          description: Replicated block storage on the disks of the nodes. A Kubernetes cluster has one.
          properties:
            spec:
              description: Every field has a default.
              type: object
              properties:
                managers:
                  default: 3
                  description: How many managers to run. A majority of them must be up. Cannot be changed.
                  type: integer
                  enum:
                    - 1
                    - 3
                    - 5
                nodeSelector:
                  default: {}
                  description: Labels of the nodes that store data. Volumes can be used on every node.
                  type: object
                  additionalProperties:
                    type: string
                tolerations:
                  default: []
                  description: Taints that do not keep data off a node.
                  type: array
                  items:
                    type: object
                    properties:
                      key:
                        description: The taint's key. Without it, any.
                        type: string
                      operator:
                        description: Exists takes any value. Without it, Equal.
                        type: string
                        enum:
                          - Equal
                          - Exists
                      value:
                        description: The taint's value.
                        type: string
                      effect:
                        description: The taint's effect. Without it, any.
                        type: string
                        enum:
                          - ""
                          - NoSchedule
                          - PreferNoSchedule
                          - NoExecute
                      tolerationSeconds:
                        description: How long a pod stays under a NoExecute taint.
                        type: integer
                dataDir:
                  default: /var/lib/ashlar
                  description: The directory on each node that holds the data. Cannot be changed.
                  type: string
                  maxLength: 1024
                  pattern: ^(\/\.{0,2}[^/.][^/]*)+\/?$
                pairedDir:
                  description: A directory on a second disk of each node, for a second local copy. Cannot be changed.
                  type: string
                  maxLength: 1024
                  pattern: ^(\/\.{0,2}[^/.][^/]*)+\/?$
                capacity:
                  description: The most that each dataDir stores, such as 500Gi. Without it, the file system is the limit.
                  type: string
                  pattern: ^[0-9]+(\.[0-9]+)? ?([kKMGTP]i?)?B?$
                extraDataDirs:
                  default: []
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - path
                  description: Directories on further disks, each with a chunk server of its own.
                  maxItems: 64
                  type: array
                  items:
                    type: object
                    properties:
                      path:
                        type: string
                        maxLength: 1024
                        pattern: ^(\/\.{0,2}[^/.][^/]*)+\/?$
                        description: The directory, which lies outside all the others.
                      nodeSelector:
                        default: {}
                        description: Labels of the nodes that have it, among those that store data.
                        type: object
                        additionalProperties:
                          type: string
                      capacity:
                        description: The most that it stores. Without it, the file system is the limit.
                        type: string
                        pattern: ^[0-9]+(\.[0-9]+)? ?([kKMGTP]i?)?B?$
                    required:
                      - path
                rebuildAfter:
                  default: 10m
                  description: How long a chunk server may be away before its replicas are rebuilt elsewhere, at most 24d.
                  type: string
                  pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h|d))+$
                verifyWrites:
                  default: false
                  description: Read every write back from the disk before acknowledging it.
                  type: boolean
                kubeletDir:
                  default: /var/lib/kubelet
                  description: Kubelet's root directory, which k0s and MicroK8s move.
                  type: string
                  maxLength: 1024
                  pattern: ^(\/\.{0,2}[^/.][^/]*)+\/?$
                blockDriver:
                  default: auto
                  description: "How a volume becomes a device: the kernel's NBD driver, FUSE and a loop device, or NBD where there is
                    one."
                  type: string
                  enum:
                    - auto
                    - nbd
                    - loop
                resources:
                  default: {}
                  description: Replaces the small requests of a part's container. By default none has a limit.
                  type: object
                  properties:
                    manager:
                      description: Of each manager.
                      type: object
                      properties:
                        requests:
                          description: What the scheduler sets aside, such as cpu and memory.
                          type: object
                          additionalProperties:
                            anyOf:
                              - type: integer
                              - type: string
                            pattern: ^[0-9]+(\.[0-9]+)?(m|k|[KMGT]i|[MGT])?$
                            x-kubernetes-int-or-string: true
                        limits:
                          description: The most that it may use.
                          type: object
                          additionalProperties:
                            anyOf:
                              - type: integer
                              - type: string
                            pattern: ^[0-9]+(\.[0-9]+)?(m|k|[KMGT]i|[MGT])?$
                            x-kubernetes-int-or-string: true
                    chunkServer:
                      description: Of each chunk server.
                      type: object
                      properties:
                        requests:
                          description: What the scheduler sets aside, such as cpu and memory.
                          type: object
                          additionalProperties:
                            anyOf:
                              - type: integer
                              - type: string
                            pattern: ^[0-9]+(\.[0-9]+)?(m|k|[KMGT]i|[MGT])?$
                            x-kubernetes-int-or-string: true
                        limits:
                          description: The most that it may use.
                          type: object
                          additionalProperties:
                            anyOf:
                              - type: integer
                              - type: string
                            pattern: ^[0-9]+(\.[0-9]+)?(m|k|[KMGT]i|[MGT])?$
                            x-kubernetes-int-or-string: true
                    gateway:
                      description: Of each gateway.
                      type: object
                      properties:
                        requests:
                          description: What the scheduler sets aside, such as cpu and memory.
                          type: object
                          additionalProperties:
                            anyOf:
                              - type: integer
                              - type: string
                            pattern: ^[0-9]+(\.[0-9]+)?(m|k|[KMGT]i|[MGT])?$
                            x-kubernetes-int-or-string: true
                        limits:
                          description: The most that it may use.
                          type: object
                          additionalProperties:
                            anyOf:
                              - type: integer
                              - type: string
                            pattern: ^[0-9]+(\.[0-9]+)?(m|k|[KMGT]i|[MGT])?$
                            x-kubernetes-int-or-string: true
                    attacher:
                      description: Of each attacher.
                      type: object
                      properties:
                        requests:
                          description: What the scheduler sets aside, such as cpu and memory.
                          type: object
                          additionalProperties:
                            anyOf:
                              - type: integer
                              - type: string
                            pattern: ^[0-9]+(\.[0-9]+)?(m|k|[KMGT]i|[MGT])?$
                            x-kubernetes-int-or-string: true
                        limits:
                          description: The most that it may use.
                          type: object
                          additionalProperties:
                            anyOf:
                              - type: integer
                              - type: string
                            pattern: ^[0-9]+(\.[0-9]+)?(m|k|[KMGT]i|[MGT])?$
                            x-kubernetes-int-or-string: true
                    csiNode:
                      description: Of each node's CSI driver.
                      type: object
                      properties:
                        requests:
                          description: What the scheduler sets aside, such as cpu and memory.
                          type: object
                          additionalProperties:
                            anyOf:
                              - type: integer
                              - type: string
                            pattern: ^[0-9]+(\.[0-9]+)?(m|k|[KMGT]i|[MGT])?$
                            x-kubernetes-int-or-string: true
                        limits:
                          description: The most that it may use.
                          type: object
                          additionalProperties:
                            anyOf:
                              - type: integer
                              - type: string
                            pattern: ^[0-9]+(\.[0-9]+)?(m|k|[KMGT]i|[MGT])?$
                            x-kubernetes-int-or-string: true
                    csiController:
                      description: Of each CSI controller, without its sidecars.
                      type: object
                      properties:
                        requests:
                          description: What the scheduler sets aside, such as cpu and memory.
                          type: object
                          additionalProperties:
                            anyOf:
                              - type: integer
                              - type: string
                            pattern: ^[0-9]+(\.[0-9]+)?(m|k|[KMGT]i|[MGT])?$
                            x-kubernetes-int-or-string: true
                        limits:
                          description: The most that it may use.
                          type: object
                          additionalProperties:
                            anyOf:
                              - type: integer
                              - type: string
                            pattern: ^[0-9]+(\.[0-9]+)?(m|k|[KMGT]i|[MGT])?$
                            x-kubernetes-int-or-string: true
                failover:
                  description: Moving pods off a node that has died.
                  default: {}
                  type: object
                  properties:
                    enabled:
                      default: true
                      description: Whether to move them. If not, they wait until a person gives the node up.
                      type: boolean
                    after:
                      default: 3s
                      description: How long a node must be silent before its pods are moved.
                      type: string
                      pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h|d))+$
                    controllers:
                      default:
                        - StatefulSet
                        - ReplicaSet
                        - ReplicationController
                      description: The kinds of owner that are trusted to recreate a deleted pod on another node.
                      type: array
                      items:
                        type: string
                        pattern: ^[A-Z][A-Za-z0-9]*$
                tls:
                  description: Mutual TLS between all parts, with certificates that the operator issues.
                  default: {}
                  type: object
                  properties:
                    enabled:
                      default: true
                      description: Changing it restarts every part at once. Set it through the chart, so that the CLI in the operator's pod
                        follows.
                      type: boolean
                    certificateDays:
                      default: 365
                      description: The life of a certificate, which is renewed halfway through.
                      type: integer
                      minimum: 2
                      maximum: 730
              default: {}
              x-kubernetes-validations:
                - rule: "has(self.managers) ? has(oldSelf.managers) && self.managers == oldSelf.managers : !has(oldSelf.managers)"
                  message: managers cannot be changed, because the stored data depends on it
                - rule: "has(self.dataDir) ? has(oldSelf.dataDir) && self.dataDir == oldSelf.dataDir : !has(oldSelf.dataDir)"
                  message: dataDir cannot be changed, because the stored data depends on it
                - rule: "has(self.pairedDir) ? has(oldSelf.pairedDir) && self.pairedDir == oldSelf.pairedDir : !has(oldSelf.pairedDir)"
                  message: pairedDir cannot be changed, because the stored data depends on it
            status:
              description: Written by the operator.
              type: object
              properties:
                observedGeneration:
                  type: integer
                  description: The last generation of the spec that the operator has seen.
                conditions:
                  type: array
                  items:
                    type: object
                    properties:
                      type:
                        type: string
                        description: Ready, Redundant, UpToDate, Settled, Drainable or Secured.
                      status:
                        type: string
                        enum:
                          - "True"
                          - "False"
                          - Unknown
                        description: Whether it holds.
                      reason:
                        type: string
                        description: Why, in one word.
                      message:
                        type: string
                        description: Why, or what the operator waits for.
                      observedGeneration:
                        type: integer
                        description: The generation of the spec that it is about.
                      lastTransitionTime:
                        type: string
                        format: date-time
                        description: When its status last changed.
                    required:
                      - type
                      - status
                      - reason
                      - message
                      - observedGeneration
                      - lastTransitionTime
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - type
                  description: What holds, and what the operator waits for.
                managerNodes:
                  type: array
                  items:
                    type: string
                  description: The node of each manager, by id.
                managerDirs:
                  type: array
                  items:
                    type: string
                  description: The directory of each manager within dataDir, by id.
                leavingServers:
                  type: array
                  items:
                    type: string
                  description: Chunk servers that the operator has drained, or is about to.
                clusterId:
                  type: string
                  description: The identity that the data on the disks belongs to.
                health:
                  type: string
                  description: "As in `ashlar status`: healthy, degraded or unavailable."
                managersUp:
                  type: integer
                  description: Managers that are part of the majority.
                chunkServersUp:
                  type: integer
                  description: Chunk servers that the managers hear.
                volumes:
                  type: integer
                  description: How many volumes there are.
                degradedVolumes:
                  type: integer
                  description: Volumes that lack a current copy, the unavailable ones included.
                capacity:
                  type: string
                  description: Of all chunk servers that take data, before replication.
                used:
                  type: string
                  description: The share of the capacity that is taken.
              default:
                observedGeneration: 0

---
# Source: ashlar/templates/network-policy.yaml
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ashlar
  namespace: "ashlar-system"
  labels:
    app.kubernetes.io/name: ashlar
    app.kubernetes.io/version: "0.1.0"
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: ashlar }
  policyTypes: [Ingress]
  ingress:
    # Without a namespaceSelector, only pods of this namespace match.
    - from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: ashlar }
    # Metrics and health are open to all, so Prometheus can scrape from any namespace.
    - ports:
        - { protocol: TCP, port: 7480 }

---
# Source: ashlar/templates/critical-pods.yaml
# Some clusters admit pods of these priority classes only to a namespace that has a quota for them.
apiVersion: v1
kind: ResourceQuota
metadata:
  name: ashlar-critical-pods
  namespace: "ashlar-system"
  labels:
    app.kubernetes.io/name: ashlar
    app.kubernetes.io/version: "0.1.0"
spec:
  hard: { pods: 1M }
  scopeSelector:
    matchExpressions:
      - { scopeName: PriorityClass, operator: In, values: [system-node-critical, system-cluster-critical] }

---
# Source: ashlar/templates/csi-rbac.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: ashlar-csi-controller
  namespace: "ashlar-system"
  labels:
    app.kubernetes.io/name: ashlar
    app.kubernetes.io/version: "0.1.0"

---
# Source: ashlar/templates/operator-rbac.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: ashlar-operator
  namespace: "ashlar-system"
  labels:
    app.kubernetes.io/name: ashlar
    app.kubernetes.io/version: "0.1.0"

---
# Source: ashlar/templates/storage-class.yaml
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: "ashlar"
  labels:
    app.kubernetes.io/name: ashlar
    app.kubernetes.io/version: "0.1.0"
provisioner: csi.ashlar.storage
reclaimPolicy: Delete
allowVolumeExpansion: true
volumeBindingMode: WaitForFirstConsumer
parameters:
  csi.storage.k8s.io/fstype: ext4

---
# Source: ashlar/templates/csi-rbac.yaml
# For the sidecars. Ashlar's own CSI containers never call the API server.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: ashlar-csi-controller
  labels:
    app.kubernetes.io/name: ashlar
    app.kubernetes.io/version: "0.1.0"
rules:
  - { apiGroups: [""], resources: [persistentvolumes], verbs: [get, list, watch, create, patch, delete] }
  - { apiGroups: [""], resources: [persistentvolumeclaims], verbs: [get, list, watch, update] }
  - { apiGroups: [""], resources: [persistentvolumeclaims/status], verbs: [patch] }
  - { apiGroups: [""], resources: [nodes], verbs: [get, list, watch] }
  - { apiGroups: [""], resources: [events], verbs: [create, patch] }
  - { apiGroups: [storage.k8s.io], resources: [storageclasses, volumeattributesclasses, csinodes], verbs: [get, list, watch] }
  - { apiGroups: [storage.k8s.io], resources: [volumeattachments], verbs: [get, list, watch, patch] }
  - { apiGroups: [storage.k8s.io], resources: [volumeattachments/status], verbs: [patch] }
  # Granted also where the snapshot CRDs are missing, so that they can be installed later.
  - { apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotclasses], verbs: [get, list, watch] }
  - { apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots], verbs: [get, list, watch, update] }
  - { apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotcontents], verbs: [get, list, watch, update, patch] }
  - { apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshotcontents/status], verbs: [update, patch] }

---
# Source: ashlar/templates/operator-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: ashlar-operator
  labels:
    app.kubernetes.io/name: ashlar
    app.kubernetes.io/version: "0.1.0"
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
# Source: ashlar/templates/csi-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: ashlar-csi-controller
  labels:
    app.kubernetes.io/name: ashlar
    app.kubernetes.io/version: "0.1.0"
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: ashlar-csi-controller }
subjects:
  - { kind: ServiceAccount, name: ashlar-csi-controller, namespace: "ashlar-system" }

---
# Source: ashlar/templates/operator-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: ashlar-operator
  labels:
    app.kubernetes.io/name: ashlar
    app.kubernetes.io/version: "0.1.0"
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: ashlar-operator }
subjects:
  - { kind: ServiceAccount, name: ashlar-operator, namespace: "ashlar-system" }

---
# Source: ashlar/templates/csi-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: ashlar-csi-controller
  namespace: "ashlar-system"
  labels:
    app.kubernetes.io/name: ashlar
    app.kubernetes.io/version: "0.1.0"
rules:
  - { apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, create, update] }
  - { apiGroups: [storage.k8s.io], resources: [csistoragecapacities], verbs: [get, list, watch, create, update, delete] }
  # The provisioner follows its pod's owners to the Deployment, which is to own the capacities.
  - { apiGroups: [""], resources: [pods], verbs: [get] }
  - { apiGroups: [apps], resources: [replicasets], verbs: [get] }

---
# Source: ashlar/templates/operator-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: ashlar-operator
  namespace: "ashlar-system"
  labels:
    app.kubernetes.io/name: ashlar
    app.kubernetes.io/version: "0.1.0"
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
  - { apiGroups: [ashlar.storage], resources: [storageclusters], verbs: [create] }

---
# Source: ashlar/templates/csi-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: ashlar-csi-controller
  namespace: "ashlar-system"
  labels:
    app.kubernetes.io/name: ashlar
    app.kubernetes.io/version: "0.1.0"
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: ashlar-csi-controller }
subjects:
  - { kind: ServiceAccount, name: ashlar-csi-controller, namespace: "ashlar-system" }

---
# Source: ashlar/templates/operator-rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: ashlar-operator
  namespace: "ashlar-system"
  labels:
    app.kubernetes.io/name: ashlar
    app.kubernetes.io/version: "0.1.0"
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: ashlar-operator }
subjects:
  - { kind: ServiceAccount, name: ashlar-operator, namespace: "ashlar-system" }

---
# Source: ashlar/templates/operator.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ashlar-operator
  namespace: "ashlar-system"
  labels:
    app.kubernetes.io/name: ashlar
    app.kubernetes.io/version: "0.1.0"
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: ashlar
      app.kubernetes.io/component: operator
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ashlar
        app.kubernetes.io/component: operator
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "7480"
    spec:
      serviceAccountName: ashlar-operator
      enableServiceLinks: false
      priorityClassName: system-cluster-critical
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: DoNotSchedule
          nodeTaintsPolicy: Honor
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: ashlar
              app.kubernetes.io/component: operator
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        # It leaves a dead node early, so that there is soon a standby again.
        - { key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 10 }
        - { key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 10 }
      containers:
        - name: operator
          image: "localhost/ashlar:0.1.0"
          imagePullPolicy: IfNotPresent
          args:
            - operator
            - "--namespace=ashlar-system"
            - "--image=localhost/ashlar:0.1.0"
            - "--image-pull-policy=IfNotPresent"
            - "--csi-provisioner-image=registry.k8s.io/sig-storage/csi-provisioner:v6.4.1"
            - "--csi-attacher-image=registry.k8s.io/sig-storage/csi-attacher:v4.12.0"
            - "--csi-snapshotter-image=registry.k8s.io/sig-storage/csi-snapshotter:v8.6.0"
            - "--csi-resizer-image=registry.k8s.io/sig-storage/csi-resizer:v2.3.1"
            # The spec of the StorageCluster that the operator creates if it finds none when it starts.
            - "--initial-spec={}"
            - --admin-tls-dir=/run/ashlar/admin
            - --metrics-listen=:7480
          env:
            - { name: ASHLAR_ADMIN, value: "ashlar-manager-0:7401,ashlar-manager-1:7401,ashlar-manager-2:7401" }
            - { name: ASHLAR_TLS_DIR, value: /run/ashlar/admin }
          volumeMounts:
            - { name: admin, mountPath: /run/ashlar/admin }
          ports:
            - { name: metrics, containerPort: 7480 }
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
          resources:
            requests:
              cpu: 20m
              memory: 96Mi
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile: { type: RuntimeDefault }
            capabilities: { drop: [ALL] }
      volumes:
        - { name: admin, emptyDir: { medium: Memory, sizeLimit: 1Mi } }

---
# Source: ashlar/templates/csi-driver.yaml
apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.ashlar.storage
  labels:
    app.kubernetes.io/name: ashlar
    app.kubernetes.io/version: "0.1.0"
spec:
  attachRequired: true
  podInfoOnMount: false
  fsGroupPolicy: File
  storageCapacity: true
  volumeLifecycleModes: [Persistent]
