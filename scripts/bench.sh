#!/usr/bin/env bash
# Runs benches/run.py on a throwaway cluster with default durability. Expects with-postgres.sh.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

python="$(scripts/python.sh -r benches/requirements.txt)"
start_cluster "$WISEDB_STAGE/bench"
PGHOST="$WISEDB_STAGE/bench" PGUSER=postgres PGDATABASE=postgres "$python" -B benches/run.py "$@"
