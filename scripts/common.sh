# shellcheck shell=bash
# Shared by the other scripts: finds the project, the PostgreSQL to use, and a user to run it as.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
export PATH="$PATH:$HOME/.cargo/bin"
target="${CARGO_TARGET_DIR:-$PWD/target}"
version="$(sed -n "s/^default_version = '\(.*\)'/\1/p" wisedb.control)"
export target version

die() {
    echo "wisedb: $*" >&2
    exit 1
}

# Sets PG_CONFIG and pg_major.
find_postgres() {
    PG_CONFIG="$(command -v "${PG_CONFIG:-pg_config}")" || die "pg_config not found; run 'make setup', or set PG_CONFIG"
    pg_major="$("$PG_CONFIG" --version | sed -E 's/^PostgreSQL ([0-9]+).*/\1/')"
    ((pg_major >= 14 && pg_major <= 18)) || die "PostgreSQL 14 to 18 is needed, and $PG_CONFIG is $pg_major"
    export PG_CONFIG PGRX_PG_CONFIG_PATH="$PG_CONFIG"
}

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# PostgreSQL refuses to run as root.
as_server_user() {
    if ((EUID == 0)); then (cd / && runuser -u nobody -- "$@"); else "$@"; fi
}

give_to_server_user() {
    if ((EUID == 0)); then chown -R nobody "$@"; fi
}

# Starts a cluster from with-postgres.sh that listens only on a socket in its own directory.
# start_cluster DIRECTORY [SETTING...]
start_cluster() {
    local directory=$1
    shift
    [[ -d $directory ]] || cp -a "$WISEDB_STAGE/template" "$directory"
    printf '%s\n' "unix_socket_directories = '$directory'" "$@" >>"$directory/postgresql.conf"
    as_server_user "$WISEDB_PG_BIN/pg_ctl" -s -w -D "$directory" -l "$directory/log" start
}
