#!/usr/bin/env bash
# Installs the Debian packages that are missing, without creating a cluster.
# setup.sh [MORE_PACKAGES...]
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

install_missing() {
    local package missing=()
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    echo "wisedb: installing ${missing[*]}" >&2
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-upgrade --no-install-recommends "${missing[@]}" >&2
}

command -v cargo >/dev/null || die "Rust is needed; install it from https://rustup.rs"
if ! command -v apt-get >/dev/null; then
    echo "wisedb: no apt-get here, so PostgreSQL, its headers, libpq and libclang must be installed already" >&2
    exit 0
fi
install_missing build-essential pkg-config libclang-dev libpq-dev openssl "$@"
[[ -z ${PG_CONFIG:-} ]] || exit 0

install_missing postgresql-common
major="$(pg_config --version 2>/dev/null | sed -E 's/^PostgreSQL ([0-9]+).*/\1/')" || true
[[ -n $major ]] && apt-cache show "postgresql-$major" >/dev/null 2>&1 ||
    major="$(/usr/share/postgresql-common/supported-versions 2>/dev/null | tail -n 1)"
if [[ ! -x /usr/lib/postgresql/$major/bin/postgres ]]; then
    hold=/etc/postgresql-common/createcluster.d/wisedb-setup.conf
    as_root mkdir -p "$(dirname "$hold")"
    echo 'create_main_cluster = false' | as_root tee "$hold" >/dev/null
    trap 'as_root rm -f "$hold"' EXIT
fi
install_missing "postgresql-$major" "postgresql-server-dev-$major" "postgresql-$major-cron"
