#!/bin/sh
# Builds the packages of the Python and Node libraries, and adds them to SHA256SUMS.
#
#   scripts/dist-sdk.sh DIRECTORY
set -eu
mkdir -p "$1"
out=$(cd "$1" && pwd)
cd "$(dirname "$0")/../sdk"

# Building in a copy keeps the leftovers of earlier builds out of the packages.
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/python" "$work/node" "$work/out"
cp -R python/pyproject.toml python/titanic "$work/python"
cp -R node/.npmrc node/package.json node/package-lock.json node/tsconfig.json node/src "$work/node"

cd "$work"
/usr/bin/python3 -m build --no-isolation --outdir out python >&2
(cd node && npm ci --include=dev --no-audit --no-fund && npm pack --pack-destination ../out) >&2

cd out
sha256sum -- * >>"$out/SHA256SUMS"
for file in *; do
	mv "$file" "$out"
	echo "$out/$file"
done
