#!/usr/bin/env bash
# A night's work on one host: calibrate, train, submit and provision, with streaming standbys as the VMs. Then a
# report from plain psql, through the gateway, and last a prompt and a patient class on the same standbys.
# It fails if a result is wrong, but never for being slow. Expects with-postgres.sh.
# fleet-demo.sh [short]
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

if [[ ${1:-} == short ]]; then scale=0.05 waves=1 budget=15s; else scale=0.1 waves=3 budget=45s; fi
# Each standby gets a core of its own, so that it is as fast beside the others as it was when it was measured.
# One more is left for the primary, the executors and the copying.
vms=$(($(nproc) > 4 ? 3 : $(nproc) > 2 ? $(nproc) - 1 : 1))
examples="$PWD/examples/fleet" primary="$WISEDB_STAGE/primary" log="$WISEDB_STAGE/provisioner.log"
gateway_log="$WISEDB_STAGE/gateway.log"
python="$(scripts/python.sh tpchgen-cli)"
password="$(openssl rand -hex 16)"
export PATH="$target/debug:$WISEDB_PG_BIN:$PATH" PGHOST="$primary" PGDATABASE=postgres PGPASSWORD="$password"
export WISEDB_LOCAL_DIR="$WISEDB_STAGE/standbys" WISEDB_LOCAL_USER=nobody
export WISEDB_LOCAL_CORES=1

say() { printf '\n== %s\n' "$*"; }
sql() { "$WISEDB_PG_BIN/psql" -Xq -U postgres -v ON_ERROR_STOP=1 -v vms="$vms" -v waves="$waves" -P pager=off "$@"; }
ask() { sql -Atc "$1"; }

# await CONDITION
await() {
    sql -c "SET statement_timeout = '5 min'" \
        -c "DO \$\$ BEGIN WHILE NOT ($1) LOOP COMMIT; PERFORM pg_sleep(0.05); END LOOP; END \$\$" ||
        die "the provisioner said: $(cat "$log")"
}

await_quiet() {
    await "NOT EXISTS (SELECT FROM wisedb.queue WHERE finished_at IS NULL)
           AND NOT EXISTS (SELECT FROM wisedb.vms WHERE released_at IS NULL OR machine <> 'stopped')"
}

# The second signal stops any query that is still running.
end_programs() {
    for _ in 1 2; do kill "${programs[@]}" 2>/dev/null && sleep 0.1; done || true
    wait "${programs[@]}"
}

show_vms() {
    sql -c "SELECT id, state, machine, date_trunc('milliseconds', ready_at - requested_at) AS boot,
                   date_trunc('milliseconds', released_at - requested_at) AS held,
                   (SELECT count(*) FROM wisedb.queue WHERE vm = vms.id) AS queries
            FROM wisedb.vms WHERE id > $1 ORDER BY id"
}

say "A primary with TPC-H at scale $scale"
cp -a "$WISEDB_STAGE/template" "$primary"
printf 'local %s\n' 'all postgres trust' 'all all scram-sha-256' 'replication all scram-sha-256' >"$primary/pg_hba.conf"
start_cluster "$primary" 'fsync = off' 'max_parallel_workers_per_gather = 0' "shared_preload_libraries = 'wisedb'" \
    "wisedb.lease = '3 s'" 'wisedb.patience = 0'
mkdir "$WISEDB_STAGE/tpch"
"$(dirname "$python")/tpchgen-cli" csv --quiet -s "$scale" --tables customer,orders,lineitem --output-dir "$WISEDB_STAGE/tpch"
(cd "$WISEDB_STAGE/tpch" && sql -f "$examples/tpch.sql")
sql -o /dev/null -f - -f "$examples/setup.sql" -c CHECKPOINT <<<"\\set password $password"

say 'Calibrate'
wisedb-provisioner calibrate --queue user=measurer --vm-type standby --budget "$budget" \
    --params={margins,late_orders,top_customers}='["1992-01-01"]'

say 'Train, and predict'
sql -f "$examples/train.sql"

say "Submit $(ask "SELECT count(*) FROM arrivals WHERE wave <= $waves") queries, and provision standbys, $vms at a time"
wisedb-provisioner --queue user=runner --templates-only 2>"$log" &
programs=($!)
trap end_programs EXIT
await 'EXISTS (SELECT FROM wisedb._provisioners)'
sql -c "CALL submit(1, $waves)"
await_quiet
show_vms 0
sql -f "$examples/compare.sql"

say 'Second act: another wave, and a standby is killed'
last_vm="$(ask 'SELECT max(id) FROM wisedb.vms')"
sql -c "CALL submit($waves + 1, $waves + 1)"
await "EXISTS (SELECT FROM wisedb.queue WHERE state = 'running')"
victim="$(ask "SELECT min(id) FROM wisedb.vms WHERE state = 'ready'")"
as_server_user "$WISEDB_PG_BIN/pg_ctl" -s -m immediate -D "$WISEDB_LOCAL_DIR"/*/"$victim/data" stop
echo "killed VM $victim"
await_quiet
show_vms "$last_vm"
sql -c 'SELECT id, template, state, attempts, failed_on, vm FROM wisedb.queue WHERE attempts > 1'

say 'Third act: psql, through the gateway, with a query that is in no template'
wisedb-gateway --listen 127.0.0.1:0 --home "host=$primary" --queue user=runner --model reports 2>"$gateway_log" &
programs+=($!)
until port="$(grep -oP 'listening on .*:\K\d+' "$gateway_log")"; do
    kill -0 "${programs[1]}" || die "the gateway said: $(cat "$gateway_log")"
    sleep 0.05
done
client() { "$WISEDB_PG_BIN/psql" -Xq -h 127.0.0.1 -p "$port" -U analyst -v ON_ERROR_STOP=1 -P pager=off -f "$examples/client.sql"; }
client
await_quiet
[[ $(ask "SELECT string_agg(state || ' ' || submitted_by, ',') FROM wisedb.queue WHERE gateway IS NOT NULL") == 'done analyst' ]] ||
    die 'the heavy query, and only that, should have moved'

say 'Fourth act: a patient batch in the queue, and dashboards through the gateway while it runs'
last_vm="$(ask 'SELECT max(id) FROM wisedb.vms')"
sql -f "$examples/classes.sql"
await "EXISTS (SELECT FROM wisedb.queue WHERE class = 'batch' AND started_at IS NOT NULL)"
for _ in 1 2 3; do PGAPPNAME=dashboard client &>/dev/null || die "the gateway said: $(cat "$gateway_log")"; done
await_quiet
sql -c "SELECT vm, class, count(*) AS queries FROM wisedb.queue WHERE vm > $last_vm GROUP BY 1, 2 ORDER BY 1, 2" \
    -c 'SELECT class, goal, queries, worst_response, goal_met FROM wisedb.class_status WHERE class IS NOT NULL'
[[ $(ask "SELECT count(*) FROM wisedb.queue WHERE class = 'dashboards' AND state = 'done'") == 3 ]] ||
    die 'the rule should have made three moved queries dashboards'

say 'The results, against the same queries on the primary'
sql -c 'SELECT * FROM results ORDER BY since, report, item LIMIT 3' -c 'CREATE TABLE wanted AS SELECT * FROM expected()'
differences="$(ask 'SELECT count(*) FROM ((TABLE results EXCEPT ALL TABLE wanted) UNION ALL (TABLE wanted EXCEPT ALL TABLE results)) rows')"
((differences == 0)) || die "$differences rows differ"
[[ $(ask 'SELECT lost_vms > 0 FROM wisedb.status') == t ]] || die 'no standby was lost'
[[ -z $(find "$WISEDB_LOCAL_DIR" -mindepth 2) ]] || die 'a standby was left behind'
echo "All $(ask 'SELECT count(*) FROM results') rows are equal, and no standby is left."
