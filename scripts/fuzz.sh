#!/bin/sh
# Runs every fuzz target in turn, since go test fuzzes one at a time.
#
#   scripts/fuzz.sh TIME [PATTERN]
set -eu
cd "$(dirname "$0")/.."

targets=$(grep -r --include='*_test.go' -o '^func Fuzz[A-Za-z0-9_]*' . | sed 's|/[^/]*:func | |' | grep -E "${2:-.}" | sort)
[ -n "$targets" ] || { echo "error: no fuzz target matches '${2:-}'" >&2 && exit 1; }

echo "$targets" | {
	failed=''
	while read -r package target; do
		echo "== $package $target"
		go test -run '^$' -fuzz "^$target\$" -fuzztime "$1" "$package" </dev/null || failed="$failed $package:$target"
	done
	[ -z "$failed" ] || { echo "failed:$failed" >&2 && exit 1; }
}
