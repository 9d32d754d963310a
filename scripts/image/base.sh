#!/bin/bash
# Writes FILE: a tar of minimal Debian with the file-system tools, from the release and mirror that this machine uses.
set -euo pipefail
release=$(. /etc/os-release && echo "$VERSION_CODENAME")
sources=()
for list in /etc/apt/sources.list.d/debian.sources /etc/apt/sources.list; do
  if [ -s "$list" ]; then sources=("$list") && break; fi
done

# Half of the bytes are there only for xfs_scrub and for the one-time merge of /usr.
purge() {
  local unused='^(python3|libpython3|libicu|perl$|perl-modules|libperl|usrmerge)|-perl$'
  # Their removal scripts would need the very interpreters that are going.
  rm -f "$1"/var/lib/dpkg/info/*.{prerm,postrm}
  local packages said
  packages=$(chroot "$1" dpkg-query -W -f '${Package}\n' | grep -E "$unused")
  if ! said=$(xargs chroot "$1" dpkg --purge --force-depends <<<"$packages" 2>&1); then echo "$said" >&2 && exit 1; fi
  rm -rf "$1"/usr/{lib,share}/python3*
}
if [ "$1" = --purge ]; then
  purge "$2"
  exit
fi
export SELF=$0

partial=$1.$$.tar
trap 'rm -f "$partial"' EXIT
mmdebstrap --quiet --variant=essential --include=libstdc++6,libgcrypt20,e2fsprogs,xfsprogs,mount \
  --dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-include=/usr/share/doc/*/copyright' \
  --dpkgopt='path-exclude=/usr/share/man/*' --dpkgopt='path-exclude=/usr/share/info/*' \
  --dpkgopt='path-exclude=/usr/share/locale/*' --dpkgopt='path-exclude=/usr/lib/*/gconv/*' \
  --customize-hook='"$SELF" --purge "$1"' \
  "$release" "$partial" "${sources[@]}"
# Nothing may describe the building machine: its mirrors, its proxies, its name or its resolver.
tar --delete --file "$partial" ./etc/apt ./etc/hostname ./etc/resolv.conf ./var/lib/apt ./var/cache ./var/log ./dev
mv "$partial" "$1"
