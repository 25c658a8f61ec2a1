#!/bin/sh
# Builds a tarball and a .deb for this machine's architecture and libraries.
#
#   [VERSION=1.2.3] [MAINTAINER='Name <address>'] packaging/dist.sh DIRECTORY
set -eu
mkdir -p "$1"
out=$(cd "$1" && pwd)
cd "$(dirname "$0")/.."
umask 022

# The time of the last commit stamps every file, and orders untagged versions.
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export SOURCE_DATE_EPOCH
version=${VERSION:-$(git describe --tags --match 'v[0-9]*' 2>/dev/null || date -u -d "@$SOURCE_DATE_EPOCH" +0.0.0~%Y%m%d%H%M%S)}
# In Debian's order 1.0~rc1 comes before 1.0, and 1.0+3.gabc after it.
version=$(echo "${version#v}" | sed -E 's/-([0-9]+)-(g[0-9a-f]+)$/+\1.\2/; s/-/~/g')
dpkg --validate-version "$version"
arch=$(dpkg --print-architecture)

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
name=titanic_${version}_linux_$arch
tree=$work/$name

put() { install -D -m 644 "$1" "$2"; }

CGO_ENABLED=1 go build -trimpath -buildvcs=false -ldflags "-s -w -X main.version=$version" -o "$tree/bin/titanic" ./cmd/titanic
completion() { "$tree/bin/titanic" completion "$1" >"$work/completion" && put "$work/completion" "$tree/share/$2"; }
completion bash bash-completion/completions/titanic
completion zsh zsh/vendor-completions/_titanic
completion fish fish/vendor_completions.d/titanic.fish
packaging/install-docs.sh "$tree/share/doc/titanic"
tar -C "$work" --sort=name --owner=0 --group=0 --numeric-owner --mtime="@$SOURCE_DATE_EPOCH" -czf "$out/$name.tar.gz" "$name"

root=$work/debian/titanic
mkdir -p "$root/DEBIAN"
mv "$tree" "$root/usr"
for unit in titanic.service titanic-worker@.service; do
	put "packaging/$unit" "$root/lib/systemd/system/$unit"
done
put packaging/titanic.yaml "$root/etc/titanic/titanic.yaml"
install -m 755 packaging/debian/postinst packaging/debian/prerm packaging/debian/postrm "$root/DEBIAN/"
echo /etc/titanic/titanic.yaml >"$root/DEBIAN/conffiles"
(cd "$root" && find usr lib -type f | sort | xargs md5sum) >"$root/DEBIAN/md5sums"
: >"$work/debian/control" # dpkg-shlibdeps wants one
libraries=$(cd "$work" && dpkg-shlibdeps -O "$root/usr/bin/titanic")
cat >"$root/DEBIAN/control" <<END
Package: titanic
Version: $version
Architecture: $arch
Maintainer: ${MAINTAINER:-The Titanic project <root@localhost>}
Installed-Size: $(du -sk --apparent-size "$root" | cut -f1)
Depends: ${libraries#shlibs:Depends=}, adduser, init-system-helpers
Section: net
Priority: optional
Homepage: https://github.com/titanic/titanic
Description: disk-backed job service for ZeroMQ
 Titanic stores jobs on disk, hands them to Majordomo workers until they
 succeed, and keeps the replies until clients close them.
END
deb=titanic_${version}_$arch.deb
dpkg-deb --root-owner-group -Zgzip --build "$root" "$out/$deb" >/dev/null

cd "$out"
sha256sum "$name.tar.gz" "$deb" >SHA256SUMS
printf '%s\n' "$out/$name.tar.gz" "$out/$deb"
