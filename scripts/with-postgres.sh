#!/usr/bin/env bash
# Runs a command with a private, temporary copy of PostgreSQL that has the extension installed, so
# that no cluster on this machine sees a changed file. The command gets:
#   WISEDB_PG_BIN   the copy's programs
#   WISEDB_STAGE    a scratch directory, whose template/ is a new cluster to copy
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
find_postgres

WISEDB_STAGE="$(mktemp -d /tmp/wisedb.XXXXXX)"
# What with-major.sh fetches is private and temporary already, and would not find its files if it were moved.
if [[ -n ${WISEDB_PG_IS_PRIVATE:-} ]]; then root=; else root="$WISEDB_STAGE/root"; fi
WISEDB_PG_BIN="$root$("$PG_CONFIG" --bindir)"
export WISEDB_STAGE WISEDB_PG_BIN
clean_up() {
    local pid_file
    for pid_file in "$WISEDB_STAGE"/*/postmaster.pid; do
        [[ -f $pid_file ]] && as_server_user "$WISEDB_PG_BIN/pg_ctl" -s -D "$(dirname "$pid_file")" -m immediate stop
    done 2>/dev/null || true
    rm -rf "$WISEDB_STAGE"
}
trap clean_up EXIT

# PostgreSQL finds its files relative to its programs, so the copy keeps the same layout.
umask 022
if [[ -n $root ]]; then
    for directory in bindir pkglibdir sharedir; do
        path="$("$PG_CONFIG" "--$directory")"
        mkdir -p "$root$path"
        find "$path/" -mindepth 1 -maxdepth 1 ! -name bitcode ! -name man -exec cp -RL -t "$root$path" {} +
    done
    rm -f "$root$("$PG_CONFIG" --sharedir)"/extension/wisedb*
fi
if [[ -n ${WISEDB_DEB:-} ]]; then dpkg-deb -x "$WISEDB_DEB" "$root"; else scripts/install.sh "$root"; fi
mkdir "$WISEDB_STAGE/template"
chmod -R a+rX "$WISEDB_STAGE"
give_to_server_user "$WISEDB_STAGE"

# The caller's connection settings must not lead anything to another server.
unset "${!PGHOST@}" "${!PGSERVICE@}" "${!PGSSL@}" PGPORT PGDATA PGDATABASE PGUSER PGPASSWORD PGOPTIONS
as_server_user "$WISEDB_PG_BIN/initdb" -D "$WISEDB_STAGE/template" -U postgres -A trust -E UTF8 --locale=C --no-sync >/dev/null
printf '%s\n' "listen_addresses = ''" 'jit = off' >>"$WISEDB_STAGE/template/postgresql.conf"
"$@"
