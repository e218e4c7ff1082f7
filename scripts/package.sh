#!/usr/bin/env bash
# Builds two Debian packages into target/: the extension, and the executor. Prints their paths.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
scripts/setup.sh dpkg-dev
find_postgres
umask 022
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
mkdir "$work/debian"
touch "$work/debian/control"

# pack NAME BINARY MORE_DEPENDENCIES SUMMARY
pack() {
    local root="$work/$1" architecture libraries
    architecture="$(dpkg --print-architecture)"
    strip --strip-unneeded "$root$2"
    libraries="$(cd "$work" && dpkg-shlibdeps -O "$root$2" 2>/dev/null | sed -n 's/^shlibs:Depends=//p')"
    install -D -m 644 -t "$root/usr/share/doc/$1" README.md
    cp -r docs "$root/usr/share/doc/$1/"
    mkdir "$root/DEBIAN"
    printf '%s\n' "Package: $1" "Version: $version" "Architecture: $architecture" 'Section: database' 'Priority: optional' \
        "Maintainer: ${DEB_MAINTAINER:-The wisedb project}" "Depends: $libraries$3" "Description: $4" >"$root/DEBIAN/control"
    dpkg-deb --root-owner-group --build "$root" "$target/${1}_${version}_$architecture.deb" >/dev/null
    echo "$target/${1}_${version}_$architecture.deb"
}

extension="postgresql-$pg_major-wisedb"
scripts/install.sh "$work/$extension" >&2
pack "$extension" "$("$PG_CONFIG" --pkglibdir)/wisedb.so" ", postgresql-$pg_major" 'cost-optimal scheduling of queries on rented VMs'

cargo build --locked --release -p wisedb-executor >&2
install -D -t "$work/wisedb-executor/usr/bin" "$target/release/wisedb-executor"
pack wisedb-executor /usr/bin/wisedb-executor '' 'runs the queries that wisedb places on one VM'
