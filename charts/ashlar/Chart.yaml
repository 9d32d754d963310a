apiVersion: v2
name: ashlar
description: Replicated block storage for Kubernetes, on the disks that the nodes already have
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: '>=1.26.0-0'
keywords: [storage, csi, block]
