#!/bin/sh
# Installs what is missing for the named needs, with apt-get or Homebrew.
#
#   scripts/deps.sh [--dry-run] build|node|test|lint|chaos|bench|powerloss|dist ...
set -eu

say() { printf '%s\n' "$*" >&2; }
fail() { say "error: $*"; exit 1; }
has() { command -v "$1" >/dev/null 2>&1; }

has_any() {
	for candidate; do has "$candidate" && return; done
	return 1
}

has_pyzmq() {
	for python in /usr/bin/python3 python3; do
		"$python" -c 'import zmq' >/dev/null 2>&1 && return
	done
	return 1
}

has_postgres() {
	has_any initdb /usr/lib/postgresql/*/bin/initdb /opt/homebrew/opt/postgresql*/bin/initdb \
		/usr/local/opt/postgresql*/bin/initdb /home/linuxbrew/.linuxbrew/opt/postgresql*/bin/initdb
}

has_chrome() {
	has_any "${CHROMIUM:-chromium}" chromium-browser google-chrome '/Applications/Google Chrome.app/Contents/MacOS/Google Chrome'
}

missing='' debs='' formulae='' snaps=''

# want WHAT DEBIAN-PACKAGES HOMEBREW-FORMULA
want() {
	case "$missing," in *", $1,"*) return 0 ;; esac
	missing="$missing, $1" debs="$debs${2:+ $2}" formulae="$formulae${3:+ $3}"
}

need_build() {
	has go || fail "Go is not on PATH; install it from https://go.dev/dl/"
	if ! has_any cc gcc clang || ! has_any c++ g++ clang++; then
		[ "$(uname)" != Darwin ] || fail "there is no C compiler; run: xcode-select --install"
		want 'a C and C++ compiler' build-essential gcc
	fi
	has pkg-config || want pkg-config pkg-config pkgconf
	pkg-config --exists libzmq 2>/dev/null || want libzmq libzmq3-dev zeromq
}

need_chaos() {
	need_build
	has_postgres || want PostgreSQL postgresql postgresql@17
}

# npm refuses to install the Node library's tools under a Node.js that is too old.
need_node() {
	has node || want Node.js nodejs node
	has npm || want npm npm node
}

need_lint() {
	has flake8 || want flake8 flake8 flake8
	has mypy || want mypy mypy mypy
}

need_test() {
	need_chaos
	need_node
	has_pyzmq || want pyzmq python3-zmq pyzmq
	has curl || want curl curl curl
	has jq || want jq jq jq
	has_any pgbouncer /usr/sbin/pgbouncer || want PgBouncer pgbouncer pgbouncer
	has promtool || want promtool prometheus prometheus
	has_chrome && return
	if grep -Eqs '^ID(_LIKE)?=.*ubuntu' /etc/os-release; then
		# Ubuntu's package only installs the snap.
		has snap || fail "the tests need a browser, and Ubuntu ships Chromium only as a snap; install snapd, put google-chrome on PATH, or set CHROMIUM to any Chrome"
		want Chromium '' ''
		snaps=chromium
	else
		want Chromium chromium google-chrome
	fi
}

need_bench() {
	need_chaos
	has redis-server || want Redis redis-server redis
	has beanstalkd || want beanstalkd beanstalkd beanstalkd
}

need_powerloss() {
	need_build
	[ "$(uname)" = Linux ] || fail "the power-loss test needs Linux"
	has_any mkfs.ext4 /sbin/mkfs.ext4 || want mkfs.ext4 e2fsprogs ''
	has_any losetup /sbin/losetup || want losetup mount ''
}

need_dist() {
	need_build
	has apt-get || fail "packages are built on Debian or Ubuntu; elsewhere use: make install"
	has dpkg-shlibdeps || want dpkg-shlibdeps dpkg-dev ''
	has git || want git git ''
	need_node
	# Debian's packages serve its own python3, which may not be the one on PATH.
	/usr/bin/python3 -c 'import build.__main__, ensurepip, setuptools, wheel' 2>/dev/null ||
		want "Python's build tools" 'python3-build python3-setuptools python3-venv python3-wheel' ''
	# With these, pip builds from source in a test and needs no index.
	ls /usr/share/python-wheels/setuptools-* /usr/share/python-wheels/wheel-* >/dev/null 2>&1 ||
		want "pip's build wheels" 'python3-setuptools-whl python3-wheel-whl' ''
}

as_root() {
	if [ "$(id -u)" = 0 ]; then
		"$@"
	elif has sudo; then
		sudo "$@"
	else
		fail "this needs root and there is no sudo; as root, run: $*"
	fi
}

# Debian starts a server as it installs it, but tests and benchmarks start their
# own. This policy refuses only within our apt-get, so it is harmless if a kill
# leaves it behind.
policy=/usr/sbin/policy-rc.d
hold_services() {
	[ ! -e $policy ] || return 0
	trap 'as_root rm -f $policy' EXIT
	trap 'exit 130' INT TERM
	# shellcheck disable=SC2016 # expanded when the policy runs
	printf '#!/bin/sh\n[ -z "${TITANIC_INSTALLING:-}" ] || exit 101\n' | as_root tee $policy >/dev/null
	as_root chmod 755 $policy
}

install_debs() {
	services=''
	for deb in $debs; do
		case $deb in postgresql | pgbouncer | prometheus | redis-server | beanstalkd) services="$services $deb" ;; esac
	done
	as_root apt-get update || say "apt-get update failed; trying with the package lists at hand"
	[ -z "$services" ] || hold_services
	# shellcheck disable=SC2086 # a list of words
	as_root env TITANIC_INSTALLING=1 DEBIAN_FRONTEND=noninteractive \
		apt-get install --yes --no-install-recommends -o DPkg::Lock::Timeout=300 $debs
	if [ -n "$services" ] && [ -d /run/systemd/system ]; then
		say "Leaving these services stopped and disabled:$services"
		# shellcheck disable=SC2086 # a list of words
		as_root systemctl disable $services
	fi
}

dry_run=false
[ "${1:-}" != --dry-run ] || { dry_run=true && shift; }
for need; do
	case $need in
	build | node | test | lint | chaos | bench | powerloss | dist) "need_$need" ;;
	*) fail "unknown need '$need'; use build, node, test, lint, chaos, bench, powerloss or dist" ;;
	esac
done
[ -n "$missing" ] || exit 0

say "Missing:${missing#,}."
if has apt-get; then
	[ -z "$debs" ] || say "Installing with apt-get:$debs"
	[ -z "$snaps" ] || say "Installing with snap: $snaps"
	! $dry_run || exit 0
	[ -z "$debs" ] || install_debs >&2
	[ -z "$snaps" ] || as_root snap install "$snaps" >&2
elif has brew; then
	say "Installing with Homebrew:$formulae"
	# shellcheck disable=SC2086 # a list of words
	$dry_run || brew install $formulae >&2
else
	fail "there is neither apt-get nor Homebrew; install them with your package manager"
fi
