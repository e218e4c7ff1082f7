#!/usr/bin/env bash
# Runs examples/demo.sql on a throwaway cluster. Expects with-postgres.sh.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

start_cluster "$WISEDB_STAGE/demo"
"$WISEDB_PG_BIN/psql" -X -q -h "$WISEDB_STAGE/demo" -U postgres -v ON_ERROR_STOP=1 -P pager=off \
    -v report="$target/report.html" -v log="$target/made-up.log" -v advice="$target/advice.html" -f examples/demo.sql
