#!/bin/sh
# Copies the manual, and the files that it links to, as the packages install them.
#
#   packaging/install-docs.sh DIRECTORY
set -eu
mkdir -p "$1"
out=$(cd "$1" && pwd)
cd "$(dirname "$0")/.."

for file in README.md docs/* examples/*/* packaging/titanic.yaml packaging/*.service packaging/alerts.yml packaging/Containerfile; do
	[ -f "$file" ] || continue
	mkdir -p "$out/$(dirname "$file")"
	install -m 644 "$file" "$out/$file"
done
[ ! -e LICENSE ] || install -m 644 LICENSE "$out/copyright"
