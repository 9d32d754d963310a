#!/bin/bash
# node.sh HOME NAME
# The first process of a node, in new namespaces. HOME holds the node's configuration and disk.
set -euo pipefail
home=$1 name=$2

# The lab gives this process its network and cgroups and then sends a line. Those cgroups become the node's root.
if [ $# = 2 ]; then
  read -r
  exec unshare --cgroup "$0" "$home" "$name" wired
fi

hostname "$name"
mount -t sysfs sysfs /sys
if [ "$(grep -vc '^0::' /proc/self/cgroup)" = 0 ]; then
  mount -t cgroup2 cgroup2 /sys/fs/cgroup
  mkdir -p /sys/fs/cgroup/init && echo $$ >/sys/fs/cgroup/init/cgroup.procs
  sed -E 's/\w+/+&/g' /sys/fs/cgroup/cgroup.controllers >/sys/fs/cgroup/cgroup.subtree_control
else
  mount -t tmpfs tmpfs /sys/fs/cgroup
  while IFS=: read -r _ controllers _; do
    [ -z "$controllers" ] || mount --mkdir -t cgroup -o "$controllers" cgroup "/sys/fs/cgroup/${controllers#name=}"
  done < <(cat /proc/self/cgroup)
fi

mount -t tmpfs tmpfs /run
for path in /var/lib /var/log /opt; do
  mkdir -p "$home/disk$path"
  mount --bind "$home/disk$path" "$path"
done
# Images are most of a node's files. In memory they load sooner, and go when the node does.
mount --mkdir -t tmpfs tmpfs /var/lib/containerd
# Kubelet sets these kernel parameters, which are the machine's. It gets plain files to write to.
for parameter in /proc/sys/{vm/{overcommit_memory,panic_on_oom},kernel/{panic,panic_on_oops,keys/root_max{keys,bytes}}}; do
  decoy=$(mktemp -p /run)
  cat "$parameter" >"$decoy"
  mount --bind "$decoy" "$parameter"
done
mount --make-rshared /

containerd --config "$home/containerd.toml" &>"$home/containerd.log" &
# A second line says that the images are loaded, so that no pod backs off for want of one.
read -r
kube-proxy --kubeconfig "$KUBECONFIG" --conntrack-max-per-core 0 --oom-score-adj 0 &>"$home/kube-proxy.log" &
echo "maxOpenFiles: $(ulimit -Hn)" | cat "$home/kubelet.yaml" - >/run/kubelet.yaml
kubelet --config /run/kubelet.yaml --kubeconfig "$KUBECONFIG" --node-ip "$NODE_IP" --root-dir "$KUBELET_DIR" \
  &>"$home/kubelet.log" &
wait
