#!/bin/busybox sh
# The guest's first program. Its root is the host's, with changes kept in memory. The kernel's command line gives
# $modules, $node and $agent.
set -e
/bin/busybox --install -s /bin
for module in /modules/*; do insmod "$module"; done
mkdir /host /changes /new
mount -t 9p -o trans=virtio,version=9p2000.L,cache=loose,msize=512000,ro host /host
mount -t tmpfs changes /changes
mkdir /changes/upper /changes/work
mount -t overlay -o lowerdir=/host,upperdir=/changes/upper,workdir=/changes/work root /new
mount -t proc proc /new/proc
mount -t sysfs sys /new/sys
mount -t devtmpfs dev /new/dev
mount -t tmpfs run /new/run
mkdir -p /new/lib/modules
mount --bind "/new$modules" /new/lib/modules
ip link set lo up
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
# The shell stays, to reap orphans.
exec /bin/switch_root /new /bin/sh -c '"$node" "$agent"; exit'
