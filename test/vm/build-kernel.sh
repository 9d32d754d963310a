#!/bin/bash
# Puts Debian's kernel, its modules and an initial RAM disk into a new directory.
#   build-kernel.sh DIR
set -euo pipefail
here=$(dirname "$(realpath "$0")")
work=$(mktemp -d "$1.XXXXXX")
trap 'rm -rf "$work"' EXIT
cd "$work"

download() {
  apt-get download -qq -o APT::Sandbox::User=root "$(apt-cache depends linux-image-amd64 | awk '/Depends/ { print $2; exit }')"
}
download || { apt-get update -qq && download; }
mkdir -p out initrd/{bin,modules}
dpkg --fsys-tarfile linux-image-*.deb | tar -x -C out --wildcards './boot/vmlinuz-*' '*/modules.*' \
  '*/kernel/'{arch,crypto,fs,lib,net/9p,drivers/block,drivers/char,drivers/virtio}
[ -d out/lib ] || mv out/usr/lib out/lib
version=$(ls out/lib/modules)
mv "out/boot/vmlinuz-$version" out/vmlinuz
depmod -b out "$version"

# Only what it takes to reach the host's files. The rest is loaded on demand, as on a real node.
modprobe -a -d out -S "$version" --show-depends virtio_pci virtio_console 9pnet_virtio 9p overlay |
  awk '$1 == "insmod" && !seen[$2]++ { print $2 }' | nl -w2 -nrz |
  while read -r order file; do cp "$file" "initrd/modules/$order-$(basename "$file")"; done
cp /bin/busybox initrd/bin/
cp "$here/init.sh" initrd/init
(cd initrd && find . | cpio -o -H newc --quiet) >out/initrd
mv -T out "$1"
