#!/bin/bash
# Runs a command under the major version of Node that the Dockerfile names. If this machine has another, conda-forge's
# build is kept in the cache; delete it there to pick up Node's updates.
set -euo pipefail
major=$(sed -n 's/^FROM node:\([0-9]*\).*/\1/p' "$(dirname "$0")/../Dockerfile" | tail -n 1)
found=$(node --version)
if [[ $found == "v$major."* ]]; then exec "$@"; fi

prefix=${XDG_CACHE_HOME:-$HOME/.cache}/ashlar/node-$major
# Made last, and without the environment's other programs.
link=$prefix/alone/node
if [ ! -x "$link" ] && command -v micromamba >/dev/null; then
  echo "Installing Node $major from conda-forge into $prefix." >&2
  rm -rf "$prefix"
  micromamba create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge "nodejs=$major" >&2
  mkdir "$prefix/alone"
  ln -s ../bin/node "$link"
fi
if [ -x "$link" ]; then
  export PATH=$prefix/alone:$PATH
else
  echo "WARNING: going on with Node $found, though Ashlar ships on Node $major. Install that, or micromamba." >&2
fi
exec "$@"
