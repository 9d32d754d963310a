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
        - name: Reason
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
          priority: 0
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
          priority: 0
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
              type: object
              properties:
                managers:
                  default: 3
                  description: How many managers to run. A majority of them must be up.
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
                        type: string
                      operator:
                        type: string
                        enum:
                          - Equal
                          - Exists
                      value:
                        type: string
                      effect:
                        type: string
                        enum:
                          - ""
                          - NoSchedule
                          - PreferNoSchedule
                          - NoExecute
                      tolerationSeconds:
                        type: integer
                dataDir:
                  default: /var/lib/ashlar
                  description: The directory on each node that holds the data.
                  type: string
                  maxLength: 1024
                  pattern: ^(\/\.{0,2}[^/.][^/]*)+\/?$
                pairedDir:
                  description: A directory on a second disk of each node, for a second local copy.
                  type: string
                  maxLength: 1024
                  pattern: ^(\/\.{0,2}[^/.][^/]*)+\/?$
                capacity:
                  description: The most that each node stores, such as 500Gi. Without it, the file system is the limit.
                  type: string
                  pattern: ^[0-9]+(\.[0-9]+)? ?([kKMGTP]i?)?B?$
                rebuildAfter:
                  default: 10m
                  description: How long a chunk server may be away before its replicas are rebuilt elsewhere.
                  type: string
                  pattern: ^([0-9]+(\.[0-9]+)?(ms|s|m|h|d))+$
                verifyWrites:
                  default: false
                  description: Read every write back from the disk before acknowledging it.
                  type: boolean
                kubeletDir:
                  default: /var/lib/kubelet
                  description: Kubelet's root directory.
                  type: string
                  maxLength: 1024
                  pattern: ^(\/\.{0,2}[^/.][^/]*)+\/?$
              default: {}
              x-kubernetes-validations:
                - rule: "has(self.managers) ? has(oldSelf.managers) && self.managers == oldSelf.managers : !has(oldSelf.managers)"
                  message: managers cannot be changed, because the stored data depends on it
                - rule: "has(self.dataDir) ? has(oldSelf.dataDir) && self.dataDir == oldSelf.dataDir : !has(oldSelf.dataDir)"
                  message: dataDir cannot be changed, because the stored data depends on it
                - rule: "has(self.pairedDir) ? has(oldSelf.pairedDir) && self.pairedDir == oldSelf.pairedDir : !has(oldSelf.pairedDir)"
                  message: pairedDir cannot be changed, because the stored data depends on it
            status:
              type: object
              properties:
                observedGeneration:
                  type: integer
                conditions:
                  type: array
                  items:
                    type: object
                    properties:
                      type:
                        type: string
                      status:
                        type: string
                        enum:
                          - "True"
                          - "False"
                          - Unknown
                      reason:
                        type: string
                      message:
                        type: string
                      observedGeneration:
                        type: integer
                      lastTransitionTime:
                        type: string
                        format: date-time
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
                managerNodes:
                  type: array
                  items:
                    type: string
                  description: The node of each manager, by id.
                clusterId:
                  type: string
                  description: The identity that the data on the disks belongs to.
                health:
                  type: string
                  description: "As in `ashlar status`: healthy, degraded or unavailable."
                managersUp:
                  type: integer
                chunkServersUp:
                  type: integer
                volumes:
                  type: integer
              default:
                observedGeneration: 0
