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

-- End of the copied statements.

-- A worker that has the old library loaded must not meet the new tables. It is started again.
SELECT pg_catalog.pg_terminate_backend(pid) FROM pg_catalog.pg_stat_activity
WHERE backend_type = 'wisedb worker' AND datname = pg_catalog.current_database();
