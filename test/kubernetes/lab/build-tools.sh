#!/bin/bash
# build-tools.sh DIR bin          the lab's Go programs, with the snapshot CRDs in crds/
# build-tools.sh DIR conformance  Kubernetes' own test suite and its helpers, after bin
# Each lands in the directory of that name under DIR, which appears only when it is complete.
# They are dependencies of one throwaway module, so the Kubernetes libraries are compiled once for all of them.
set -euo pipefail
[ ! -d "$1/$2" ] || exit 0

minor=37 patch=2
stamp="-X k8s.io/component-base/version"
link="-s -w $stamp.gitVersion=v1.$minor.$patch $stamp.gitMajor=1 $stamp.gitMinor=$minor"
export CGO_ENABLED=0 GOFLAGS='-mod=mod -buildvcs=false -gcflags=all=-dwarf=false'

if [ "$2" = conformance ]; then
  cd "$1" && rm -rf partial
  # The suite mostly waits, so optimising it would cost more than it saves.
  flags=(-o partial/ -ldflags "$link" -gcflags 'k8s.io/kubernetes/test/...=-N -l -dwarf=false')
  go test -c -vet=off "${flags[@]}" k8s.io/kubernetes/test/e2e
  go build "${flags[@]}" k8s.io/kubernetes/test/images/agnhost github.com/onsi/ginkgo/v2/ginkgo
  mv partial conformance
  exit
fi

rm -rf "$1" && mkdir -p "$1/dns" && cd "$1"
sig=github.com/kubernetes-csi
modules=(
  "k8s.io/kubernetes v1.$minor.$patch"
  "helm.sh/helm/v4 v4.3.2"
  "github.com/coredns/coredns v1.14.4"
  "$sig/csi-test/v5 v5.6.0"
  "$sig/external-attacher/v4 v4.12.0"
  "$sig/external-provisioner/v6 v6.4.1"
  "$sig/external-resizer/v2 v2.3.1"
  "$sig/external-snapshotter/v8 v8.6.0"
  "$sig/external-snapshotter/client/v8 v8.7.0"
)
programs=(
  k8s.io/kubernetes/cmd/{kube-apiserver,kube-controller-manager,kube-scheduler,kube-proxy,kubelet,kubectl}
  helm.sh/helm/v4/cmd/helm
  "$sig/csi-test/v5/cmd/csi-sanity"
  "$sig/external-attacher/v4/cmd/csi-attacher"
  "$sig/external-provisioner/v6/cmd/csi-provisioner"
  "$sig/external-resizer/v2/cmd/csi-resizer"
  "$sig"/external-snapshotter/v8/cmd/{csi-snapshotter,snapshot-controller}
  go.etcd.io/etcd/server/v3
  ./dns
)

# Kubernetes' go.mod points at its staging directories, which a dependent has to swap for their releases.
upstream=$(go list -m -f '{{.GoMod}}' "k8s.io/kubernetes@v1.$minor.$patch")
go mod init lab
{
  printf 'require %s\n' "${modules[@]}"
  sed -n "s|^\s*\(k8s.io/\S*\) => ./staging/.*|replace \1 => \1 v0.$minor.$patch|p" "$upstream"
} >>go.mod

# CoreDNS with only the plugin that answers for Services.
printf '%s\n' 'package main' \
  'import "github.com/coredns/coredns/coremain"' \
  'import _ "github.com/coredns/coredns/plugin/kubernetes"' \
  'func main() { coremain.Run() }' >dns/main.go

go build -o partial/ -ldflags "$link" "${programs[@]}"
install -D -m 644 -t partial/crds \
  "$(go list -m -f '{{.Dir}}' "$sig/external-snapshotter/client/v8")"/config/crd/snapshot.*.yaml
mv partial/server partial/etcd
mv partial/dns partial/coredns
mv partial bin
