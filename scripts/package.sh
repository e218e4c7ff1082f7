#!/usr/bin/env bash
# Builds Debian packages into target/: the extension, the executor, the provisioner and the gateway. Prints their paths.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
scripts/setup.sh dpkg-dev
find_postgres
umask 022
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
mkdir "$work/debian"
touch "$work/debian/control"

# pack NAME MORE_DEPENDENCIES SUMMARY
pack() {
    local root="$work/$1" architecture binaries libraries
    architecture="$(dpkg --print-architecture)"
    mapfile -t binaries < <(find "$root" -type f -perm -u+x)
    strip --strip-unneeded "${binaries[@]}"
    libraries="$(cd "$work" && dpkg-shlibdeps -O "${binaries[@]}" 2>/dev/null | sed -n 's/^shlibs:Depends=//p')"
    install -D -m 644 -t "$root/usr/share/doc/$1" README.md
    cp -r docs examples "$root/usr/share/doc/$1/"
    mkdir "$root/DEBIAN"
    printf '%s\n' "Package: $1" "Version: $version" "Architecture: $architecture" 'Section: database' 'Priority: optional' \
        "Maintainer: ${DEB_MAINTAINER:-The wisedb project}" "Depends: $libraries$2" "Description: $3" >"$root/DEBIAN/control"
    dpkg-deb --root-owner-group --build "$root" "$target/${1}_${version}_$architecture.deb" >/dev/null
    echo "$target/${1}_${version}_$architecture.deb"
}

extension="postgresql-$pg_major-wisedb"
scripts/install.sh "$work/$extension" >&2
pack "$extension" ", postgresql-$pg_major" 'cost-optimal scheduling of queries on rented VMs'

scripts/install-programs.sh "$work/wisedb-provisioner" /usr >&2
for file in bin/wisedb-{executor,gateway} lib/systemd/system/wisedb-gateway.service; do
    folder="$work/$(basename "$file" .service)/usr/$(dirname "$file")"
    mkdir -p "$folder"
    mv "$work/wisedb-provisioner/usr/$file" "$folder"
done
pack wisedb-executor '' 'runs the queries that wisedb places on one VM'
pack wisedb-provisioner ", wisedb-executor (= $version)" 'starts, stops and measures the machines that wisedb asks for'
pack wisedb-gateway '' "runs unchanged clients' heavy reads on the replicas that wisedb rents"
