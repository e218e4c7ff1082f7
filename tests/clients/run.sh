#!/usr/bin/env bash
# Prints one client's transcript. Needs CLIENTS from fetch-clients.sh, a scratch HOME, PG* and a fresh schema.sql.
# run.sh psycopg|asyncpg|sqlalchemy|jdbc|node|dbt
set -euo pipefail
here="$(cd "$(dirname "$0")" && pwd)"
export LC_ALL=C.UTF-8 TZ=UTC PYTHONDONTWRITEBYTECODE=1 PYTHONUNBUFFERED=1
cd "$HOME"

case "${1:-}" in
psycopg | asyncpg | sqlalchemy) exec "$CLIENTS/python/bin/python" "$here/with_$1.py" ;;
jdbc) exec java -XX:TieredStopAtLevel=1 -cp "$CLIENTS/postgresql.jar" "$here/WithJdbc.java" ;;
node) NODE_PATH="$CLIENTS/node_modules" exec node "$here/with_node.js" ;;
dbt)
    cd "$(mktemp -d "$HOME/dbt.XXXXXX")"
    cp -r "$here/dbt/." .
    export DBT_SEND_ANONYMOUS_USAGE_STATS=false DO_NOT_TRACK=1 DBT_VERSION_CHECK=false
    exec "$CLIENTS/python/bin/python" "$here/with_dbt.py"
    ;;
*)
    echo "usage: run.sh psycopg|asyncpg|sqlalchemy|jdbc|node|dbt" >&2
    exit 2
    ;;
esac
