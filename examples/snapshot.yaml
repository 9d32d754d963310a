# A snapshot of the claim in pvc.yaml, which must be applied first. It holds what was synced, and copies no data.
# The cluster needs Kubernetes' snapshot CRDs and their controller: see docs/csi.md.
#
#   kubectl apply -f examples/snapshot.yaml
#   kubectl wait --for=jsonpath='{.status.readyToUse}'=true volumesnapshot/hello --timeout=5m
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshot
metadata:
  name: hello
spec:
  volumeSnapshotClassName: ashlar
  source:
    persistentVolumeClaimName: hello
