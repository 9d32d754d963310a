#!/bin/bash
# Installs the Debian packages that one of the repository's commands needs, if any are missing.
#   debian-packages.sh system|kubernetes|bench|image
set -euo pipefail

clients=(fio qemu-utils libnbd-bin)
file_systems=(e2fsprogs xfsprogs mount util-linux)
virtual_machine=(qemu-system-x86 busybox-static cpio kmod)
cluster=(containerd runc containernetworking-plugins iproute2 iptables conntrack busybox-static jq openssl procps mmdebstrap)
case ${1:-} in
  system)
    packages=("${clients[@]}" "${file_systems[@]}" "${virtual_machine[@]}" iproute2 nftables postgresql prometheus strace
      spin gcc libc6-dev)
    ;;
  kubernetes)
    packages=("${cluster[@]}" "${file_systems[@]}" postgresql)
    ;;
  bench)
    packages=("${clients[@]}" "${file_systems[@]}" "${cluster[@]}" nftables postgresql nbdkit ceph-mon ceph-osd ceph-mgr
      ceph-common)
    ;;
  image) packages=(mmdebstrap) ;;
  *) echo "usage: $0 system|kubernetes|bench|image" >&2 && exit 2 ;;
esac

if [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null; then
  echo "This command needs root on Debian." >&2
  exit 1
fi

missing=()
for package in "${packages[@]}"; do
  [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
done
if [ ${#missing[@]} -gt 0 ]; then
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
fi
