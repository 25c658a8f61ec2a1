#!/bin/sh
# Copies a program to a directory, with sudo only if that is not writable.
#
#   scripts/install.sh PROGRAM DIRECTORY
set -eu

sudo=''
if ! mkdir -p "$2" 2>/dev/null || [ ! -w "$2" ]; then
	echo "$2 is not writable, so using sudo; PREFIX=\$HOME/.local avoids that" >&2
	sudo=sudo
	sudo mkdir -p "$2"
fi
$sudo install -m 755 "$1" "$2/"
echo "Installed $2/$(basename "$1")"
