\echo Use "ALTER EXTENSION wisedb UPDATE" to load this file. \quit

-- From here to the closing mark, scripts/refresh_upgrade.py copies from sql/install/.

CREATE OR REPLACE TRIGGER create_template BEFORE INSERT OR UPDATE OF template, vm_type ON wisedb.latencies
    FOR EACH ROW EXECUTE FUNCTION wisedb._before_latency();

CREATE OR REPLACE TRIGGER cascade_row AFTER UPDATE OF name OR DELETE ON wisedb.templates
    FOR EACH ROW EXECUTE FUNCTION wisedb._cascade('template');

CREATE OR REPLACE TRIGGER cascade_row AFTER UPDATE OF name OR DELETE ON wisedb.vm_types
    FOR EACH ROW EXECUTE FUNCTION wisedb._cascade('vm_type');

CREATE OR REPLACE TRIGGER cascade_all AFTER TRUNCATE ON wisedb.templates EXECUTE FUNCTION wisedb._cascade('template');

CREATE OR REPLACE TRIGGER cascade_all AFTER TRUNCATE ON wisedb.vm_types EXECUTE FUNCTION wisedb._cascade('vm_type');

ALTER TABLE wisedb.latencies ENABLE ALWAYS TRIGGER create_template;

ALTER TABLE wisedb.templates ENABLE ALWAYS TRIGGER cascade_row, ENABLE ALWAYS TRIGGER cascade_all;

ALTER TABLE wisedb.vm_types ENABLE ALWAYS TRIGGER cascade_row, ENABLE ALWAYS TRIGGER cascade_all;

CREATE OR REPLACE TRIGGER check_query BEFORE INSERT ON wisedb.queue FOR EACH ROW
    WHEN (NEW.template IS NULL OR NEW.query IS NOT NULL OR NEW.result_table IS NOT NULL
          OR octet_length(NEW.payload::text) > 1048576)
    EXECUTE FUNCTION wisedb._before_query();

CREATE OR REPLACE TRIGGER wake_worker AFTER INSERT ON wisedb.queue REFERENCING NEW TABLE AS inserted
    FOR EACH STATEMENT EXECUTE FUNCTION wisedb._after_queries();

CREATE OR REPLACE TRIGGER note_state AFTER UPDATE OF state ON wisedb.queue FOR EACH ROW
    WHEN (NEW.state <> 'placed' AND NEW.state <> OLD.state) EXECUTE FUNCTION wisedb._note_change();

CREATE OR REPLACE TRIGGER note_delete AFTER DELETE ON wisedb.queue FOR EACH ROW
    WHEN (OLD.finished_at IS NULL) EXECUTE FUNCTION wisedb._note_change();

CREATE OR REPLACE TRIGGER note_truncate AFTER TRUNCATE ON wisedb.queue EXECUTE FUNCTION wisedb._note_change();

CREATE OR REPLACE TRIGGER note_state AFTER UPDATE OF state, retiring, failures ON wisedb.vms FOR EACH ROW
    WHEN (NEW.state <> OLD.state OR NEW.retiring <> OLD.retiring OR NEW.failures <> OLD.failures)
    EXECUTE FUNCTION wisedb._note_change();

CREATE OR REPLACE TRIGGER note_truncate AFTER TRUNCATE ON wisedb.vms EXECUTE FUNCTION wisedb._note_change();

CREATE OR REPLACE TRIGGER note_change AFTER INSERT OR UPDATE OR DELETE ON wisedb.models
    FOR EACH ROW EXECUTE FUNCTION wisedb._note_change();

CREATE OR REPLACE TRIGGER keep_live_model BEFORE DELETE OR UPDATE OF name ON wisedb.models
    FOR EACH ROW EXECUTE FUNCTION wisedb._keep_live_model();

ALTER TABLE wisedb.queue
    ENABLE ALWAYS TRIGGER check_query,
    ENABLE ALWAYS TRIGGER wake_worker,
    ENABLE ALWAYS TRIGGER note_state,
    ENABLE ALWAYS TRIGGER note_delete,
    ENABLE ALWAYS TRIGGER note_truncate;

ALTER TABLE wisedb.vms ENABLE ALWAYS TRIGGER note_state, ENABLE ALWAYS TRIGGER note_truncate;

ALTER TABLE wisedb.models ENABLE ALWAYS TRIGGER note_change, ENABLE ALWAYS TRIGGER keep_live_model;

CREATE OR REPLACE TRIGGER forward INSTEAD OF INSERT ON wisedb.inbox FOR EACH ROW EXECUTE FUNCTION wisedb._forward();

CREATE OR REPLACE TRIGGER pass_on_end AFTER UPDATE OF state ON wisedb.queue FOR EACH ROW
    WHEN (NEW.state IN ('done', 'failed', 'cancelled') AND NEW.state <> OLD.state) EXECUTE FUNCTION wisedb._after_end();

CREATE OR REPLACE TRIGGER pass_on_delete AFTER DELETE ON wisedb.queue FOR EACH ROW
    WHEN (OLD.finished_at IS NULL) EXECUTE FUNCTION wisedb._after_end();

CREATE OR REPLACE TRIGGER pass_on_truncate AFTER TRUNCATE ON wisedb.queue EXECUTE FUNCTION wisedb._after_end();

CREATE OR REPLACE TRIGGER retime BEFORE UPDATE OF deadline, run_at, after ON wisedb.queue FOR EACH ROW
    WHEN (OLD.finished_at IS NULL
          AND (NEW.deadline, NEW.run_at, NEW.after) IS DISTINCT FROM (OLD.deadline, OLD.run_at, OLD.after))
    EXECUTE FUNCTION wisedb._before_retiming();

ALTER TABLE wisedb.queue
    ENABLE ALWAYS TRIGGER pass_on_end,
    ENABLE ALWAYS TRIGGER pass_on_delete,
    ENABLE ALWAYS TRIGGER pass_on_truncate,
    ENABLE ALWAYS TRIGGER retime;

CREATE OR REPLACE TRIGGER drop_result AFTER DELETE ON wisedb.queue FOR EACH ROW
    WHEN (OLD.keep_result) EXECUTE FUNCTION wisedb._drop_results();

CREATE OR REPLACE TRIGGER drop_results AFTER TRUNCATE ON wisedb.queue EXECUTE FUNCTION wisedb._drop_results();

CREATE OR REPLACE TRIGGER add_schema BEFORE INSERT ON wisedb.queue FOR EACH ROW
    WHEN (NEW.result_table IS NOT NULL) EXECUTE FUNCTION wisedb._qualify_result_table();

ALTER TABLE wisedb.queue
    ENABLE ALWAYS TRIGGER add_schema,
    ENABLE ALWAYS TRIGGER drop_result,
    ENABLE ALWAYS TRIGGER drop_results;

CREATE OR REPLACE VIEW wisedb._model_vm_types AS
SELECT m.name AS model, t->>'name' AS vm_type, place - 1 AS place,
       wisedb._number(t->'price_per_hour') AS price_per_hour,
       wisedb._number(t->'startup_cost') AS startup_cost,
       wisedb._number(t->'boot_time') * interval '1 microsecond' AS boot_time,
       wisedb._number(t->'min_billed') * interval '1 microsecond' AS min_billed,
       wisedb._number(t->'max_vms') AS max_vms,
       least(coalesce(wisedb._number(t->'slots'), 1), 1e9)::integer AS slots,
       coalesce(wisedb._number(t->'slowdown'), 1) AS slowdown,
       coalesce(wisedb._number(t->'warm_up'), 0) * interval '1 microsecond' AS warm_up
FROM wisedb.models m,
     -- A model has no more types than this. The planner would assume a thousand, and compile every query of the view.
     LATERAL (
         SELECT * FROM jsonb_path_query(m.snapshot, 'lax $.vm_types[*]') WITH ORDINALITY LIMIT 50
     ) AS types (t, place);

CREATE OR REPLACE VIEW wisedb.fleet AS
SELECT model, vm_type,
       count(v.id) FILTER (WHERE v.requested_at <= statement_timestamp()) AS wanted,
       count(v.id) FILTER (WHERE v.state = 'ready') AS ready,
       count(v.id) FILTER (WHERE v.requested_at > statement_timestamp()) AS deferred,
       coalesce(sum(v.slots) FILTER (WHERE v.state = 'ready'), 0) AS slots,
       coalesce(sum(q.running), 0)::bigint AS busy_slots
FROM (SELECT model, vm_type FROM wisedb._model_vm_types) t
FULL JOIN (SELECT id, model, vm_type, state, requested_at, slots FROM wisedb.vms WHERE released_at IS NULL) v
    USING (model, vm_type)
LEFT JOIN (SELECT vm, count(*) AS running FROM wisedb.queue WHERE state = 'running' GROUP BY vm) q ON q.vm = v.id
GROUP BY model, vm_type;

CREATE OR REPLACE VIEW wisedb.status AS
SELECT m.name AS model, m.goal,
       CASE WHEN pg_is_in_recovery() THEN 'standby'
            WHEN current_setting('wisedb.paused')::boolean THEN 'paused'
            WHEN EXISTS (
                SELECT FROM pg_subscription_rel WHERE srrelid IN ('wisedb.queue'::regclass, 'wisedb.vms'::regclass)
            ) THEN 'subscriber'
            WHEN w.pid IS NULL THEN 'stopped'
            WHEN w.seen_at < clock_timestamp() - interval '10 s' THEN 'stalled'
            ELSE 'running' END AS worker,
       w.pid AS worker_pid, coalesce(q.waiting, 0) AS waiting, coalesce(q.placed, 0) AS placed,
       coalesce(q.running, 0) AS running, coalesce(q.waiting + q.placed, 0) AS backlog,
       clock_timestamp() - q.oldest AS oldest_wait, coalesce(q.done, 0) AS done, coalesce(q.failed, 0) AS failed,
       a.on_time AS attainment, a.goal_met, coalesce(v.vms, 0) AS vms, coalesce(v.lost_vms, 0) AS lost_vms,
       coalesce(v.spend, 0) AS spend, v.tree_share
FROM wisedb._worker() w
LEFT JOIN wisedb.models m ON true
LEFT JOIN LATERAL wisedb._attainment(m.name) a ON true
LEFT JOIN (
    SELECT model,
           count(*) FILTER (WHERE state = 'waiting') AS waiting,
           count(*) FILTER (WHERE state = 'placed') AS placed,
           count(*) FILTER (WHERE state = 'running') AS running,
           count(*) FILTER (WHERE state = 'done') AS done,
           count(*) FILTER (WHERE state = 'failed') AS failed,
           min(greatest(arrived_at, run_at)) FILTER (
               WHERE state IN ('waiting', 'placed') AND isfinite(arrived_at)
                 AND (run_at > clock_timestamp()) IS NOT TRUE
           ) AS oldest
    FROM wisedb.queue GROUP BY model
) q ON q.model = m.name
LEFT JOIN (
    SELECT model,
           count(*) FILTER (WHERE released_at IS NULL) AS vms,
           count(*) FILTER (WHERE state = 'lost') AS lost_vms,
           sum(
               startup_cost
               + price_per_hour / 3600
                 * extract(epoch FROM greatest(min_billed, coalesce(released_at, statement_timestamp()) - requested_at))
           ) AS spend,
           avg((planned_by = 'tree')::integer) FILTER (WHERE NOT pinned)::float8 AS tree_share
    FROM wisedb.vms WHERE requested_at <= statement_timestamp() GROUP BY model
) v ON v.model = m.name;

-- End of the copied statements.

-- A worker that has the old library loaded must not meet the new tables. It is started again.
SELECT pg_catalog.pg_terminate_backend(pid) FROM pg_catalog.pg_stat_activity
WHERE backend_type = 'wisedb worker' AND datname = pg_catalog.current_database();
