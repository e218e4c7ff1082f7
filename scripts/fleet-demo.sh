#!/usr/bin/env bash
# The whole loop on one machine, with streaming replicas as the VMs. Expects with-postgres.sh.
# fleet-demo.sh [short]
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

if [[ ${1:-} == short ]]; then scale=0.05 queries=24; else scale=0.1 queries=96; fi
examples="$PWD/examples/fleet"
python="$(scripts/python.sh tpchgen-cli)"
primary="$WISEDB_STAGE/primary"
PGPASSWORD="$(openssl rand -hex 16)"
export PGPASSWORD PGUSER=postgres PGDATABASE=postgres
declare -A executors ports
background=()
trap 'kill "${background[@]}" "${executors[@]}" 2>/dev/null || true' EXIT

say() { printf '\n== %s\n' "$*"; }
free_port() { "$python" -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])'; }
sql() { "$WISEDB_PG_BIN/psql" -Xq -h "$primary" -p "$primary_port" -v ON_ERROR_STOP=1 -v password="$PGPASSWORD" -P pager=off "$@"; }
ask() { sql -At -F ' ' -c "$1"; }

start_replica() {
    ports[$1]="$(free_port)"
    cp -a "$WISEDB_STAGE/image" "$WISEDB_STAGE/replica-$1"
    start_cluster "$WISEDB_STAGE/replica-$1" "port = ${ports[$1]}"
}

stop_replica() {
    as_server_user "$WISEDB_PG_BIN/pg_ctl" -s -D "$WISEDB_STAGE/replica-$1" -m immediate stop
    rm -rf "$WISEDB_STAGE/replica-$1"
}

start_vm() {
    start_replica "$1"
    WISEDB_QUEUE="host=127.0.0.1 port=$primary_port user=runner dbname=postgres" \
        WISEDB_TARGET="host=127.0.0.1 port=${ports[$1]} user=runner dbname=postgres" \
        "$target/debug/wisedb-executor" --vm "$1" --heartbeat-ms 200 2>>"$WISEDB_STAGE/executors.log" &
    executors[$1]=$!
    disown
    echo "started VM $1 on port ${ports[$1]}"
}

stop_vm() {
    kill -s "$2" "${executors[$1]}" 2>/dev/null || true
    unset "executors[$1]"
    stop_replica "$1"
}

# One round of a provisioner: make the machines match wisedb.vms.
provision() {
    local vm state
    while read -r vm state; do
        if [[ $state == requested && -z ${ports[$vm]:-} ]]; then
            start_vm "$vm"
        elif [[ $state =~ released|lost && -n ${executors[$vm]:-} ]]; then
            stop_vm "$vm" TERM
            echo "stopped VM $vm, which is $state"
        fi
    done < <(ask 'SELECT id, state FROM wisedb.vms WHERE requested_at <= now() ORDER BY id')
}

# The executor is frozen first, so that its query cannot finish just before the kill.
kill_a_busy_vm() {
    local vm
    vm="$(ask "SELECT vm FROM wisedb.queue WHERE state = 'running' AND id > $queries / 3 ORDER BY started_at DESC LIMIT 1")"
    [[ -n $vm ]] && kill -s STOP "${executors[$vm]}" || return 0
    if [[ $(ask "SELECT count(*) FROM wisedb.queue, pg_sleep(0.05) WHERE state = 'running' AND vm = $vm") == 0 ]]; then
        kill -s CONT "${executors[$vm]}"
    else
        victim=$vm
        stop_vm "$vm" KILL
        echo "KILLED VM $vm in the middle of a query"
    fi
}

say "A primary with TPC-H at scale $scale"
primary_port="$(free_port)"
cp -a "$WISEDB_STAGE/template" "$primary"
printf '%s\n' 'local all all trust' 'local replication all trust' 'host all all 127.0.0.1/32 scram-sha-256' >"$primary/pg_hba.conf"
start_cluster "$primary" "listen_addresses = '127.0.0.1'" "port = $primary_port" 'fsync = off' 'max_parallel_workers_per_gather = 0' \
    "shared_preload_libraries = 'wisedb, pg_stat_statements'" "wisedb.lease = '2 s'" 'hot_standby_feedback = on' "wal_keep_size = '256MB'"
mkdir "$WISEDB_STAGE/tpch"
"$(dirname "$python")/tpchgen-cli" csv --quiet -s "$scale" --tables customer,orders,lineitem --output-dir "$WISEDB_STAGE/tpch"
(cd "$WISEDB_STAGE/tpch" && sql -f "$examples/tpch.sql")
sql -o /dev/null -v queries="$queries" -f "$examples/setup.sql" -f - <<<"ALTER ROLE postgres PASSWORD :'password'"
PGOPTIONS='-c client_min_messages=error' as_server_user "$WISEDB_PG_BIN/pg_basebackup" -h "$primary" -p "$primary_port" -U postgres -R -N -c fast -D "$WISEDB_STAGE/image"

say "Latencies from a replica's pg_stat_statements, and a model"
start_replica 0
ask "SELECT query || ';' FROM arrivals ORDER BY id LIMIT 18" | "$WISEDB_PG_BIN/psql" -Xq -h 127.0.0.1 -p "${ports[0]}" -v ON_ERROR_STOP=1 >/dev/null
sql -v port="${ports[0]}" -f "$examples/learn.sql"
stop_replica 0

say "$queries queries arrive, and replicas come and go as wisedb.vms asks"
sql -c 'CALL submit_arrivals()' &
background+=($!)
victim='' deadline=$((SECONDS + 300))
until [[ $(ask "SELECT count(finished_at) = $queries AND NOT EXISTS (SELECT FROM wisedb.vms WHERE released_at IS NULL) FROM wisedb.queue") == t ]]; do
    ((SECONDS < deadline)) || die "the queue did not drain; the executors said: $(cat "$WISEDB_STAGE/executors.log")"
    provision
    [[ -n $victim ]] || kill_a_busy_vm
    sleep 0.05
done
provision

say 'What happened'
sql -f "$examples/compare.sql"
[[ $(ask "SELECT done, lost_vms > 0 FROM wisedb.status") == "$queries t" ]] || die 'a query was lost, or no replica was'
echo "All $queries queries ran, although a replica was killed."
