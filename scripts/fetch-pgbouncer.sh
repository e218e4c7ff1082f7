#!/usr/bin/env bash
# Prints the path of a PgBouncer for the tests. If there is none, Debian's is unpacked into target/,
# since installing it would also start a service.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

home="$target/pgbouncer"
if PATH="$PATH:/usr/sbin:$home/usr/sbin" command -v pgbouncer; then
    exit 0
fi
command -v apt-get >/dev/null || die "the tests need pgbouncer on the PATH"
apt-cache show pgbouncer >/dev/null 2>&1 || as_root apt-get update -qq >&2
mapfile -t libraries < <(apt-cache depends pgbouncer | sed -n 's/^ *Depends: \(lib.*\)/\1/p')
scripts/setup.sh "${libraries[@]}"
download="$(mktemp -d)"
trap 'rm -rf "$download"' EXIT
(cd "$download" && apt-get download -qq -o APT::Sandbox::User="$(id -un)" pgbouncer) >&2
mkdir -p "$home"
dpkg-deb -x "$download"/*.deb "$home"
echo "$home/usr/sbin/pgbouncer"
