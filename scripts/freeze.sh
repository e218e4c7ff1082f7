#!/usr/bin/env bash
# Writes the fixtures that every later version must open. Run it under with-postgres.sh for a
# version that is about to be released, and never for one that has been.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
find_postgres

start_cluster "$WISEDB_STAGE/freeze"
export PGHOST="$WISEDB_STAGE/freeze" PGUSER=postgres PGOPTIONS='-c client_min_messages=warning'
sql() { "$WISEDB_PG_BIN/psql" -XqAt -v ON_ERROR_STOP=1 "$@"; }
out="tests/fixtures/releases/$version"
freeze_scenario() {
    sql -c 'CREATE EXTENSION wisedb' -f "tests/fixtures/$1/populate.sql" >/dev/null
    sql -f "tests/fixtures/$1/contents.sql" >"$out/$1/contents.txt"
    "$WISEDB_PG_BIN/pg_dump" | grep -Ev '^\\(un)?restrict |^--|^$' >"$out/$1/dump.sql"
}
mkdir -p "$out/night"
gzip -9n <"$target/pg$pg_major/extension/wisedb--$version.sql" >"$out/install.sql.gz"
freeze_scenario .
sql -f tests/fixtures/surface.sql >"$out/surface.txt"
sql -c "SELECT json_build_object('format_version', format_version, 'goal', goal, 'settings', settings, 'snapshot', snapshot,
               'tree', tree, 'costs', costs, 'samples', samples) FROM wisedb.models WHERE name = 'each'" >"$out/model.json"
sql -c 'CREATE DATABASE night'
PGDATABASE=night freeze_scenario night
