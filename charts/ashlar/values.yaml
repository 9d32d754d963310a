# No image is published. Build one and load or push it: see docs/kubernetes.md.
image:
  repository: localhost/ashlar
  # Empty means the chart's appVersion.
  tag: ''
  pullPolicy: IfNotPresent
  # Names of Secrets in the release's namespace.
  pullSecrets: []

csi:
  provisionerImage: registry.k8s.io/sig-storage/csi-provisioner:v6.4.1
  attacherImage: registry.k8s.io/sig-storage/csi-attacher:v4.12.0
  snapshotterImage: registry.k8s.io/sig-storage/csi-snapshotter:v8.6.0
  resizerImage: registry.k8s.io/sig-storage/csi-resizer:v2.3.1

operator:
  # One leads. Another, on another node, moves the pods if the leader's node dies.
  replicas: 2
  nodeSelector: {}
  tolerations: []
  resources:
    requests: { cpu: 20m, memory: 96Mi }

storageCluster:
  create: true
  # `operator` is for plain manifests, which cannot create a CRD and a resource of its kind in one step.
  createdBy: helm
  # The StorageCluster's spec. Every field has a default.
  spec: {}

storageClass:
  create: true
  name: ashlar
  # Whether claims that name no class get this one.
  default: false
  reclaimPolicy: Delete
  fsType: ext4
  # Such as `replicas: 2`.
  parameters: {}

snapshotClass:
  # Only where the cluster has the snapshot CRDs.
  create: true
  name: ashlar
  # Whether snapshots that name no class get this one.
  default: false
  deletionPolicy: Delete

networkPolicy:
  # Admits only Ashlar's own pods to the storage ports.
  create: true

monitoring:
  # For the PodMonitors and the PrometheusRule, such as `release: kube-prometheus-stack`.
  labels: {}
  # Each of these two only where the cluster has its CRD.
  podMonitors:
    enabled: true
  rules:
    enabled: true
  # ConfigMaps for Grafana's sidecar.
  dashboards:
    enabled: true
    labels: { grafana_dashboard: '1' }
    annotations: {}
