\echo Use "ALTER EXTENSION wisedb UPDATE" to load this file. \quit

ALTER TABLE wisedb.vm_types
    ADD COLUMN slots integer NOT NULL DEFAULT 1 CONSTRAINT slots_is_from_1_to_1024 CHECK (slots BETWEEN 1 AND 1024),
    ADD COLUMN slowdown float8 NOT NULL DEFAULT 1
        CONSTRAINT slowdown_is_from_1_to_10000 CHECK (slowdown BETWEEN 1 AND 10000),
    ADD COLUMN warm_up interval NOT NULL DEFAULT '0'
        CONSTRAINT warm_up_is_from_0_to_3650_days CHECK (warm_up BETWEEN '0' AND '3650 days');
ALTER TABLE wisedb.vms
    ADD COLUMN planned_by text,
    ADD COLUMN failures integer NOT NULL DEFAULT 0,
    ADD COLUMN faults float8 NOT NULL DEFAULT 0,
    ADD COLUMN slots integer NOT NULL DEFAULT 1,
    ADD COLUMN working_since timestamptz,
    ADD COLUMN machine text,
    ADD COLUMN machine_error text;
ALTER TABLE wisedb.queue
    ADD COLUMN planned_type text,
    ADD COLUMN other_types text[],
    ADD COLUMN retry_at timestamptz,
    ADD COLUMN failed_on bigint[],
    ADD COLUMN timeout interval
        CONSTRAINT timeout_is_positive_and_at_most_3650_days CHECK (timeout > '0' AND timeout <= '3650 days'),
    ADD COLUMN keep_result boolean DEFAULT false,
    ADD COLUMN result_table text,
    ADD COLUMN row_count bigint,
    ADD COLUMN deadline timestamptz,
    ADD COLUMN run_at timestamptz,
    ADD COLUMN after bigint[];
ALTER TABLE wisedb._changes ADD COLUMN child bigint;
DROP INDEX wisedb.queue_waiting;
CREATE INDEX queue_waiting ON wisedb.queue (position, id) WHERE state = 'waiting';
DROP INDEX wisedb.queue_running;

-- No command adds a column to a function's result, and DROP FUNCTION would fail on users' views of it.
-- A view keeps the columns that it was made with, as it does when a table grows.
UPDATE pg_catalog.pg_proc
SET proargnames = proargnames || name, proallargtypes = proallargtypes || type::regtype::oid,
    proargmodes = proargmodes || 't'::"char"
FROM (VALUES ('wisedb.schedule(text, jsonb, text)', 'slot', 'integer'),
             ('wisedb.simulate(text, jsonb, text, integer, interval)', 'slot', 'integer'),
             ('wisedb.simulate_cost(text, jsonb, text, integer, interval)', 'tree_share', 'float8'))
    AS added (function, name, type)
WHERE oid = function::regprocedure;

DROP FUNCTION wisedb._give_back(bigint, text);
DROP FUNCTION wisedb._sweep(timestamptz);

ALTER TYPE wisedb._statement ADD ATTRIBUTE plan_ms float8;
ALTER TABLE wisedb._counters
    ADD COLUMN plan_ms float8,
    ADD COLUMN template text NOT NULL DEFAULT '',
    DROP CONSTRAINT _counters_pkey,
    ADD PRIMARY KEY (origin, userid, dbid, queryid, template);
-- Fingerprints have changed.
REINDEX INDEX wisedb.templates_fingerprint;

-- From here to the closing mark, scripts/refresh_upgrade.py copies from sql/install/.
COMMENT ON COLUMN wisedb.vm_types.slots IS 'How many queries a VM runs at once. It is billed until the last one ends.';
COMMENT ON COLUMN wisedb.vm_types.slowdown IS 'How many times longer a query takes while all the slots are busy.';
COMMENT ON COLUMN wisedb.vm_types.warm_up IS 'The time that a new VM loses to cold caches.';
COMMENT ON COLUMN wisedb.templates.query IS
    'Its SQL, with constants or $n. An executor runs it for a queued row that has no SQL of its own.';
COMMENT ON COLUMN wisedb.latencies.latency IS
    'The mean running time, alone on a warm VM. NULL, or no row, means the type cannot run it.';
COMMENT ON COLUMN wisedb.latencies.stddev IS
    'Its standard deviation, for online forecasts and the headroom argument of train.';

CREATE OR REPLACE FUNCTION wisedb._is_restoring() RETURNS boolean LANGUAGE sql STABLE
RETURN pg_catalog.current_setting('row_security') = 'off'
       AND pg_catalog.current_setting('check_function_bodies') = 'off'
    OR pg_catalog.current_setting('session_replication_role') = 'replica'
       AND pg_catalog.pg_backend_pid() IN (SELECT pid FROM pg_catalog.pg_stat_subscription);
COMMENT ON FUNCTION wisedb._is_restoring IS
    'Internal: whether rows come from pg_dump''s output or a subscription, and so were checked elsewhere.';

CREATE OR REPLACE TRIGGER create_template BEFORE INSERT OR UPDATE OF template, vm_type ON wisedb.latencies
    FOR EACH ROW EXECUTE FUNCTION wisedb._before_latency();

CREATE OR REPLACE FUNCTION wisedb._cascade() RETURNS trigger LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF wisedb._is_restoring() THEN
        RETURN NULL;
    END IF;
    EXECUTE format(
        CASE TG_OP
            WHEN 'UPDATE' THEN 'UPDATE wisedb.latencies SET %1$I = $2 WHERE %1$I = $1 AND $1 <> $2'
            WHEN 'DELETE' THEN 'DELETE FROM wisedb.latencies WHERE %I = $1'
            ELSE 'DELETE FROM wisedb.latencies'
        END,
        TG_ARGV[0]
    ) USING OLD.name, NEW.name;
    RETURN NULL;
END
$$;

CREATE OR REPLACE TRIGGER cascade_row AFTER UPDATE OF name OR DELETE ON wisedb.templates
    FOR EACH ROW EXECUTE FUNCTION wisedb._cascade('template');

CREATE OR REPLACE TRIGGER cascade_row AFTER UPDATE OF name OR DELETE ON wisedb.vm_types
    FOR EACH ROW EXECUTE FUNCTION wisedb._cascade('vm_type');

CREATE OR REPLACE TRIGGER cascade_all AFTER TRUNCATE ON wisedb.templates EXECUTE FUNCTION wisedb._cascade('template');

CREATE OR REPLACE TRIGGER cascade_all AFTER TRUNCATE ON wisedb.vm_types EXECUTE FUNCTION wisedb._cascade('vm_type');

ALTER TABLE wisedb.latencies ENABLE ALWAYS TRIGGER create_template;

ALTER TABLE wisedb.templates ENABLE ALWAYS TRIGGER cascade_row, ENABLE ALWAYS TRIGGER cascade_all;

ALTER TABLE wisedb.vm_types ENABLE ALWAYS TRIGGER cascade_row, ENABLE ALWAYS TRIGGER cascade_all;

CREATE OR REPLACE FUNCTION wisedb.schedule(model text, workload jsonb, method text DEFAULT 'best')
RETURNS TABLE (
    vm integer, vm_type text, seq integer, id bigint, template text, start interval, finish interval, late boolean,
    slot integer
) LANGUAGE c STABLE SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_schedule';

CREATE OR REPLACE FUNCTION wisedb._flush_at_commit() RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'wisedb_flush_at_commit';
COMMENT ON FUNCTION wisedb._flush_at_commit IS
    'Internal: has this transaction reach the disk whatever synchronous_commit says, and then wake wisedb.wait.';

CREATE OR REPLACE FUNCTION wisedb._caller() RETURNS name LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'wisedb_caller';
COMMENT ON FUNCTION wisedb._caller IS
    'Internal: the role that the session logged in as or has set, or the submitter whose rows it is delivering.';

CREATE INDEX vms_unstopped ON wisedb.vms (id) WHERE machine <> 'stopped';
COMMENT ON COLUMN wisedb.vms.asking_since IS 'Since when its executor has asked for work with no slot free.';
COMMENT ON COLUMN wisedb.vms.retiring IS
    'Whether it goes once it is idle, as its model no longer allows it or it fails what other VMs can run.';
COMMENT ON COLUMN wisedb.vms.planned_by IS
    'Why it was requested: forecast or tree for queries that waited, standby for those to come, pipeline or batch.';
COMMENT ON COLUMN wisedb.vms.failures IS
    'How many queries in a row it was the first to fail with a retry, or 3 if it failed one twice. At 3 it is suspect.';
COMMENT ON COLUMN wisedb.vms.faults IS
    'Queries that it failed and another VM ran, less a quarter for each that it ran itself. At 3 it is retired.';
COMMENT ON COLUMN wisedb.vms.slots IS 'How many queries it may run at once.';
COMMENT ON COLUMN wisedb.vms.working_since IS 'When it claimed its first query. Its warm-up runs from here.';
COMMENT ON COLUMN wisedb.vms.machine IS 'starting, running, stopping or stopped, as its provisioner has reported.';
COMMENT ON COLUMN wisedb.vms.machine_error IS 'What went wrong in starting, serving or stopping it.';

CREATE OR REPLACE FUNCTION wisedb._is_suspect(failures integer) RETURNS boolean LANGUAGE sql IMMUTABLE RETURN failures >= 3;
COMMENT ON FUNCTION wisedb._is_suspect IS
    'Internal: whether a VM has failed too many queries in a row to be counted on.';

CREATE OR REPLACE FUNCTION wisedb._is_sick(faults float8) RETURNS boolean LANGUAGE sql IMMUTABLE RETURN faults >= 3;
COMMENT ON FUNCTION wisedb._is_sick IS 'Internal: whether a VM has failed too much that other VMs then ran.';

CREATE INDEX queue_lanes ON wisedb.queue (model, planned_type, position, id)
    WHERE state = 'placed' AND planned_type IS NOT NULL;

CREATE INDEX queue_running ON wisedb.queue (vm) WHERE state = 'running';

CREATE INDEX queue_outcomes ON wisedb.queue (model, finished_at) WHERE state IN ('done', 'failed');
COMMENT ON COLUMN wisedb.queue.query IS 'Its SQL text, which also finds its template.';
COMMENT ON COLUMN wisedb.queue.payload IS 'Whatever its executor needs, such as sql and params.';
COMMENT ON COLUMN wisedb.queue.vm IS 'The VM that claimed it. Until one does, the VM that is expected to.';
COMMENT ON COLUMN wisedb.queue.position IS 'Placed queries are claimed in order of this.';
COMMENT ON COLUMN wisedb.queue.arrived_at IS 'Its response time runs from here, or from run_at if that is later.';
COMMENT ON COLUMN wisedb.queue.planned_type IS 'The type whose VMs may claim it; NULL if only its own VM may.';
COMMENT ON COLUMN wisedb.queue.other_types IS 'Types whose VMs may claim it when they have no work of their own.';
COMMENT ON COLUMN wisedb.queue.retry_at IS 'After an attempt has failed, it waits until this time.';
COMMENT ON COLUMN wisedb.queue.failed_on IS 'The VMs on which attempts failed. Others are preferred.';
COMMENT ON COLUMN wisedb.queue.timeout IS 'The longest that an attempt may run. Past it, the query fails.';
COMMENT ON COLUMN wisedb.queue.keep_result IS 'Whether its rows are stored for wisedb.result.';
COMMENT ON COLUMN wisedb.queue.result_table IS 'A table in this database that its rows are appended to.';
COMMENT ON COLUMN wisedb.queue.row_count IS 'The rows that it returned, or else changed. Set when it is done.';
COMMENT ON COLUMN wisedb.queue.deadline IS 'When it should be done, in place of the goal''s deadline.';
COMMENT ON COLUMN wisedb.queue.run_at IS 'It starts no sooner, and its response time runs from here.';
COMMENT ON COLUMN wisedb.queue.after IS 'The rows that must be done before it starts.';

CREATE OR REPLACE FUNCTION wisedb._is_subscriber() RETURNS boolean LANGUAGE sql STABLE
RETURN EXISTS (
    SELECT FROM pg_catalog.pg_subscription_rel WHERE srrelid IN ('wisedb.queue'::regclass, 'wisedb.vms'::regclass)
);
COMMENT ON FUNCTION wisedb._is_subscriber IS 'Internal: whether a subscription replicates the queue or its VMs.';
COMMENT ON TABLE wisedb._changes IS
    'Internal: what the worker is to read again. A query comes with the VM that it had. NULLs mean everything.';

CREATE OR REPLACE FUNCTION wisedb._before_query() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF greatest(octet_length(NEW.payload::text), octet_length(NEW.query)) > 1048576 THEN
        RAISE 'a payload or query may have at most 1048576 bytes, not %',
              greatest(octet_length(NEW.payload::text), octet_length(NEW.query))
            USING ERRCODE = 'program_limit_exceeded', HINT = 'Store it elsewhere, and queue a reference to it.';
    ELSIF num_nonnulls(NEW.template, NEW.latency, NEW.query) = 0 THEN
        RAISE 'a queued query needs a template, a latency or a query'
            USING ERRCODE = 'check_violation', HINT = 'For example: INSERT INTO wisedb.queue (model, template) ...';
    ELSIF NEW.template IS NULL AND NEW.query IS NOT NULL AND NOT wisedb._is_restoring() THEN
        NEW.template := wisedb._template_of(NEW.query);
    END IF;
    IF NEW.result_table IS NOT NULL THEN
        PERFORM wisedb._result_table(NEW.result_table, NEW.submitted_by) WHERE NOT wisedb._is_restoring();
    END IF;
    RETURN NEW;
END
$$;

CREATE OR REPLACE TRIGGER check_query BEFORE INSERT ON wisedb.queue FOR EACH ROW
    WHEN (NEW.template IS NULL OR NEW.query IS NOT NULL OR NEW.result_table IS NOT NULL
          OR octet_length(NEW.payload::text) > 1048576)
    EXECUTE FUNCTION wisedb._before_query();

CREATE OR REPLACE FUNCTION wisedb._after_queries() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    odd record;
    has_unusual boolean := false;
    has_steps boolean := false;
    is_started boolean;
BEGIN
    FOR odd IN
        SELECT *
        FROM (
            SELECT model,
                   EXISTS (SELECT FROM wisedb.models WHERE name = model) AS is_known,
                   state = 'waiting' AND position IS NULL AS is_new,
                   num_nonnulls(deadline, run_at, after) > 0 AS is_step
            FROM inserted
            WHERE finished_at IS NULL
        ) each
        WHERE is_step OR NOT is_new OR NOT is_known
    LOOP
        has_unusual := has_unusual OR NOT (odd.is_new AND odd.is_known);
        has_steps := has_steps OR odd.is_step;
        IF NOT (odd.is_known OR wisedb._is_restoring()) THEN
            RAISE 'model "%" does not exist', left(odd.model, 200)
                USING ERRCODE = 'undefined_object',
                      HINT = 'See wisedb.models for the names, or make it with wisedb.train.';
        END IF;
    END LOOP;
    IF has_steps THEN
        PERFORM wisedb._admit_steps(ARRAY(
            SELECT id FROM inserted WHERE finished_at IS NULL AND num_nonnulls(deadline, run_at, after) > 0
        ))
        WHERE NOT wisedb._is_restoring();
    END IF;
    IF NOT has_unusual OR wisedb._is_subscriber() THEN
        -- The worker finds new waiting rows by itself.
    ELSIF EXISTS (SELECT FROM inserted i WHERE NOT EXISTS (SELECT FROM wisedb.vms WHERE id = i.vm AND pinned)) THEN
        INSERT INTO wisedb._changes (model) SELECT DISTINCT model FROM inserted;
    ELSE
        -- Of a batch plan it needs only the VMs.
        INSERT INTO wisedb._changes (vm) SELECT DISTINCT vm FROM inserted;
    END IF;
    is_started := NOT wisedb._is_restoring() AND wisedb._wake(true);
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION wisedb._after_queries IS 'Internal: checks new queries, and wakes the worker.';

CREATE OR REPLACE TRIGGER wake_worker AFTER INSERT ON wisedb.queue REFERENCING NEW TABLE AS inserted
    FOR EACH STATEMENT EXECUTE FUNCTION wisedb._after_queries();

CREATE OR REPLACE FUNCTION wisedb._note_change() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF current_setting('session_replication_role') = 'replica' THEN
        IF wisedb._is_subscriber() THEN
            RETURN NULL;
        END IF;
    END IF;
    -- Clients act on a final state, so a crash must not take it back.
    IF TG_OP = 'UPDATE' AND TG_TABLE_NAME <> 'models' THEN
        IF NEW.state IN ('done', 'failed', 'cancelled', 'released', 'lost') THEN
            PERFORM wisedb._flush_at_commit();
        END IF;
    END IF;
    IF TG_OP = 'TRUNCATE' THEN
        INSERT INTO wisedb._changes DEFAULT VALUES;
    ELSIF TG_TABLE_NAME = 'queue' THEN
        INSERT INTO wisedb._changes (query, vm) VALUES (OLD.id, OLD.vm);
    ELSIF TG_TABLE_NAME = 'vms' THEN
        INSERT INTO wisedb._changes (vm) VALUES (OLD.id);
    ELSIF EXISTS (SELECT FROM wisedb._worker() WHERE pid IS NOT NULL) OR EXISTS (SELECT FROM wisedb.queue) THEN
        INSERT INTO wisedb._changes (model) SELECT DISTINCT unnest(array_remove(ARRAY[OLD.name, NEW.name], NULL));
    ELSE
        -- Those who only plan batches get no worker.
        RETURN NULL;
    END IF;
    IF NOT wisedb._is_restoring() THEN
        PERFORM wisedb._wake(true);
    END IF;
    RETURN NULL;
END
$$;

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

CREATE OR REPLACE FUNCTION wisedb._keep_live_model() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NEW.name IS DISTINCT FROM OLD.name AND NOT wisedb._is_subscriber() AND EXISTS (
        SELECT FROM wisedb.queue
        WHERE model = OLD.name AND (state = 'waiting' OR state = 'placed' OR state = 'running')
    ) THEN
        RAISE 'model "%" has unfinished queries', OLD.name
            USING ERRCODE = 'object_in_use', HINT = 'Let them finish, or cancel them with wisedb.cancel.';
    END IF;
    RETURN coalesce(NEW, OLD);
END
$$;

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

CREATE OR REPLACE FUNCTION wisedb.cancel(id bigint, running boolean) RETURNS boolean
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    was_on bigint;
BEGIN
    PERFORM FROM wisedb.queue q
    WHERE q.id = cancel.id
      AND (q.submitted_by = wisedb._caller() OR has_table_privilege(wisedb._caller(), 'wisedb.queue', 'DELETE'));
    IF NOT FOUND THEN
        RAISE 'query % does not exist, or is another role''s', id
            USING ERRCODE = 'undefined_object', HINT = 'See wisedb.queue for your queries.';
    END IF;
    UPDATE wisedb.queue q SET state = 'cancelled', finished_at = clock_timestamp()
    WHERE q.id = cancel.id AND (q.state IN ('waiting', 'placed') OR running AND q.state = 'running')
    RETURNING CASE WHEN started_at IS NOT NULL THEN vm END INTO was_on;
    IF was_on IS NOT NULL THEN
        PERFORM pg_notify('wisedb_vm_' || was_on, 'cancel');
    END IF;
    RETURN FOUND;
END
$$;
COMMENT ON FUNCTION wisedb.cancel(bigint, boolean) IS
    'With running, also cancels a query that has started: its executor stops it, and it delivers nothing.';

CREATE OR REPLACE FUNCTION wisedb.cancel(id bigint) RETURNS boolean
    LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
RETURN wisedb.cancel(id, false);
COMMENT ON FUNCTION wisedb.cancel(bigint) IS
    'Cancels a query that has not started. False if it is running or finished.';

CREATE OR REPLACE FUNCTION wisedb.start_worker() RETURNS boolean
    LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
RETURN wisedb._wake(true);

CREATE TABLE wisedb._waits (
    parent     bigint,
    child      bigint,
    not_before timestamptz NOT NULL DEFAULT '-infinity',
    PRIMARY KEY (parent, child)
) WITH (autovacuum_vacuum_scale_factor = 0.02, autovacuum_vacuum_threshold = 1000, vacuum_truncate = false);

CREATE INDEX _waits_of_child ON wisedb._waits (child, not_before);
COMMENT ON TABLE wisedb._waits IS
    'Internal: the parents that each waiting row still waits for, and how soon each could be done.';

CREATE OR REPLACE FUNCTION wisedb._is_blocked(id bigint) RETURNS boolean LANGUAGE plpgsql STABLE
    SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    RETURN (SELECT not_before FROM wisedb._waits WHERE child = id ORDER BY not_before DESC LIMIT 1) IS NOT NULL;
END
$$;
COMMENT ON FUNCTION wisedb._is_blocked IS 'Internal: whether a row still waits for another.';

CREATE OR REPLACE FUNCTION wisedb._free_children(done bigint) RETURNS void LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
DECLARE
    children bigint[];
BEGIN
    WITH unlinked AS (
        DELETE FROM wisedb._waits
        WHERE ctid = ANY (ARRAY(SELECT ctid FROM wisedb._waits WHERE parent = done FOR UPDATE SKIP LOCKED))
        RETURNING child
    )
    SELECT array_agg(child) INTO children FROM unlinked;
    -- Two parents that end at once each see the other still running, so the worker has the last word.
    INSERT INTO wisedb._changes (child) SELECT unnest(children);
    PERFORM wisedb._wake(true);

    -- The VM is about to claim again, and must not miss an urgent child for want of the worker's next cycle.
    -- The simulator follows the same rule, in src/online/world.rs.
    UPDATE wisedb.queue q
    SET state = 'placed', vm = v.id, planned_start = clock_timestamp()
    FROM (
        SELECT id, model, planned_type FROM wisedb.queue
        WHERE id = ANY (ARRAY(SELECT id FROM unnest(children) id WHERE NOT wisedb._is_blocked(id)))
          AND state || '' = 'waiting' AND planned_type IS NOT NULL AND (run_at > clock_timestamp()) IS NOT TRUE
        FOR NO KEY UPDATE SKIP LOCKED
    ) freed,
    LATERAL (
        SELECT id FROM wisedb.vms
        WHERE (model, vm_type) = (freed.model, freed.planned_type) AND released_at IS NULL
          AND NOT (pinned OR retiring OR wisedb._is_suspect(failures))
        LIMIT 1
    ) v
    WHERE q.id = freed.id;
END
$$;
COMMENT ON FUNCTION wisedb._free_children IS 'Internal: has rows stop waiting for one that is done.';

CREATE OR REPLACE FUNCTION wisedb._end_descendants(cause bigint, outcome text) RETURNS void LANGUAGE sql
    SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
    WITH RECURSIVE doomed (id) AS (
        SELECT cause
        UNION
        SELECT unnest(ARRAY(SELECT child FROM wisedb._waits WHERE parent = d.id)) FROM doomed d
    ),
    links AS (
        SELECT child, min(d.id) FILTER (WHERE d.id <> cause) AS parent, bool_or(d.id = cause) AS is_direct
        FROM doomed d, unnest(ARRAY(SELECT child FROM wisedb._waits WHERE parent = d.id)) child
        GROUP BY child
    ),
    free AS (
        SELECT l.*, q.state
        FROM links l, LATERAL (SELECT state FROM wisedb.queue WHERE id = l.child FOR NO KEY UPDATE SKIP LOCKED) q
        UNION ALL
        SELECT l.*, NULL FROM links l WHERE (SELECT id FROM wisedb.queue WHERE id = l.child) IS NULL
    ),
    unlinked AS (
        DELETE FROM wisedb._waits
        WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM wisedb._waits WHERE child = ANY (ARRAY(SELECT child FROM free)) FOR UPDATE SKIP LOCKED
        ))
    )
    UPDATE wisedb.queue q
    SET state = CASE outcome WHEN 'failed' THEN 'failed' ELSE 'cancelled' END,
        finished_at = clock_timestamp(),
        error = CASE WHEN is_direct THEN format('it waited for query %s, which %s', cause, outcome)
                     ELSE format('it waited for query %s, which could not run as query %s %s', parent, cause, outcome)
                END
    FROM free
    WHERE q.id = free.child AND free.state = 'waiting'
$$;
COMMENT ON FUNCTION wisedb._end_descendants IS
    'Internal: ends all that wait for a row that will never be done, however indirectly.';

CREATE OR REPLACE FUNCTION wisedb._pass_on(parent bigint) RETURNS void LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    CASE coalesce((SELECT state FROM wisedb.queue WHERE id = parent), 'deleted')
        WHEN 'done' THEN PERFORM wisedb._free_children(parent);
        WHEN 'failed' THEN PERFORM wisedb._end_descendants(parent, 'failed');
        WHEN 'cancelled' THEN PERFORM wisedb._end_descendants(parent, 'was cancelled');
        WHEN 'deleted' THEN PERFORM wisedb._end_descendants(parent, 'was deleted');
        ELSE NULL;
    END CASE;
END
$$;
COMMENT ON FUNCTION wisedb._pass_on IS 'Internal: frees or ends the children of a row, if that has ended.';

CREATE OR REPLACE FUNCTION wisedb._after_end() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
    SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
BEGIN
    IF current_setting('session_replication_role') = 'replica' THEN
        IF wisedb._is_subscriber() THEN
            RETURN NULL;
        END IF;
    END IF;
    IF TG_OP = 'TRUNCATE' THEN
        DELETE FROM wisedb._waits;
        RETURN NULL;
    ELSIF OLD.state = 'waiting' AND OLD.after IS NOT NULL THEN
        DELETE FROM wisedb._waits
        WHERE ctid = ANY (ARRAY(SELECT ctid FROM wisedb._waits WHERE child = OLD.id FOR UPDATE SKIP LOCKED));
    END IF;
    IF EXISTS (SELECT FROM wisedb._waits WHERE parent = OLD.id) THEN
        PERFORM wisedb._pass_on(OLD.id);
    END IF;
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION wisedb._after_end IS 'Internal: passes the end of a row on to those that wait for it.';

CREATE OR REPLACE TRIGGER pass_on_end AFTER UPDATE OF state ON wisedb.queue FOR EACH ROW
    WHEN (NEW.state IN ('done', 'failed', 'cancelled') AND NEW.state <> OLD.state) EXECUTE FUNCTION wisedb._after_end();

CREATE OR REPLACE TRIGGER pass_on_delete AFTER DELETE ON wisedb.queue FOR EACH ROW
    WHEN (OLD.finished_at IS NULL) EXECUTE FUNCTION wisedb._after_end();

CREATE OR REPLACE TRIGGER pass_on_truncate AFTER TRUNCATE ON wisedb.queue EXECUTE FUNCTION wisedb._after_end();

CREATE OR REPLACE FUNCTION wisedb._link(children bigint[]) RETURNS bigint[] LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
BEGIN
    INSERT INTO wisedb._waits (parent, child)
    SELECT awaited, q.id FROM wisedb.queue q, unnest(q.after) awaited
    WHERE q.id = ANY (children) AND q.state || '' = 'waiting'
      AND (SELECT state <> 'done' FROM wisedb.queue WHERE id = awaited)
    EXCEPT
    SELECT parent, child FROM wisedb._waits WHERE child = ANY (children);
    RETURN ARRAY(
        SELECT DISTINCT parent FROM wisedb._waits
        WHERE child = ANY (children)
          AND (SELECT state IN ('waiting', 'placed', 'running') FROM wisedb.queue WHERE id = parent) IS NOT TRUE
    );
END
$$;
COMMENT ON FUNCTION wisedb._link IS
    'Internal: records what these rows wait for, where that is missing. Returns those parents that have ended.';

CREATE OR REPLACE FUNCTION wisedb._earliest_ends(queries bigint[]) RETURNS TABLE (id bigint, finish timestamptz)
    LANGUAGE c STABLE SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_earliest_ends';
COMMENT ON FUNCTION wisedb._earliest_ends IS
    'Internal: how soon new rows and their parents could be done. Refuses a cycle, and warns of a hopeless deadline.';

CREATE OR REPLACE FUNCTION wisedb._check_time(name text, given timestamptz) RETURNS void LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF given NOT BETWEEN now() - interval '3650 days' AND now() + interval '3650 days' THEN
        RAISE '% must be within 3650 days of now, not %', name, given
            USING ERRCODE = 'invalid_parameter_value',
                  HINT = 'Leave it NULL if there is none, and otherwise look for a mistyped year.';
    END IF;
END
$$;
COMMENT ON FUNCTION wisedb._check_time IS 'Internal: refuses a deadline or a start time that is absurdly far off.';

CREATE OR REPLACE FUNCTION wisedb._admit_steps(steps bigint[]) RETURNS void LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
DECLARE
    stray record;
BEGIN
    PERFORM wisedb._check_time('deadline', deadline), wisedb._check_time('run_at', run_at)
    FROM wisedb.queue WHERE id = ANY (steps);
    -- The lock keeps retention off each parent until its child is committed, and hinders nothing else.
    SELECT parent INTO stray FROM wisedb.queue q, unnest(q.after) parent
    WHERE q.id = ANY (steps)
      AND (
          SELECT true FROM wisedb.queue p WHERE (p.id, p.submitted_by) = (parent, q.submitted_by) FOR KEY SHARE
      ) IS NULL
    LIMIT 1;
    IF FOUND THEN
        RAISE '"after" names query %, which does not exist or is another role''s', coalesce(stray.parent::text, 'NULL')
            USING ERRCODE = 'undefined_object',
                  HINT = 'Name rows of wisedb.queue that the same role has inserted, and that retention still keeps.';
    END IF;
    WITH ends AS MATERIALIZED (SELECT * FROM wisedb._earliest_ends(steps)),
    links AS (SELECT DISTINCT parent, id AS child FROM wisedb.queue, unnest(after) parent WHERE id = ANY (steps))
    -- A full join is always made by hashing or merging, and reads the ends even where there is no link.
    INSERT INTO wisedb._waits
    SELECT parent, child, finish FROM (SELECT * FROM links FULL JOIN ends ON id = parent OFFSET 0) joined
    WHERE child IS NOT NULL AND finish IS NOT NULL;
    PERFORM wisedb._pass_on(parent) FROM unnest(wisedb._link(steps)) parent;
END
$$;
COMMENT ON FUNCTION wisedb._admit_steps IS
    'Internal: checks new rows that have a deadline, a start time or parents, and records what they wait for.';

CREATE OR REPLACE FUNCTION wisedb._before_retiming() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF wisedb._is_subscriber() THEN
        RETURN NEW;
    ELSIF NEW.after IS DISTINCT FROM OLD.after THEN
        RAISE 'the "after" of query % cannot be changed', OLD.id
            USING ERRCODE = 'feature_not_supported', HINT = 'Cancel the query, and submit it again.';
    END IF;
    PERFORM wisedb._check_time('deadline', NEW.deadline), wisedb._check_time('run_at', NEW.run_at);
    IF NEW.state = 'placed' THEN
        SELECT 'waiting', NULL, NULL, NULL, NULL, NULL
        INTO NEW.state, NEW.vm, NEW.position, NEW.planned_start, NEW.planned_type, NEW.other_types;
    END IF;
    INSERT INTO wisedb._changes (query, vm) VALUES (OLD.id, OLD.vm);
    PERFORM wisedb._wake(true);
    RETURN NEW;
END
$$;
COMMENT ON FUNCTION wisedb._before_retiming IS
    'Internal: has a row placed again when its deadline or start time moves.';

CREATE OR REPLACE TRIGGER retime BEFORE UPDATE OF deadline, run_at, after ON wisedb.queue FOR EACH ROW
    WHEN (OLD.finished_at IS NULL
          AND (NEW.deadline, NEW.run_at, NEW.after) IS DISTINCT FROM (OLD.deadline, OLD.run_at, OLD.after))
    EXECUTE FUNCTION wisedb._before_retiming();

ALTER TABLE wisedb.queue
    ENABLE ALWAYS TRIGGER pass_on_end,
    ENABLE ALWAYS TRIGGER pass_on_delete,
    ENABLE ALWAYS TRIGGER pass_on_truncate,
    ENABLE ALWAYS TRIGGER retime;

CREATE OR REPLACE FUNCTION wisedb._expectations()
RETURNS TABLE (id bigint, deadline timestamptz, needed_by timestamptz, start timestamptz, finish timestamptz)
    LANGUAGE c STABLE SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_expectations';
COMMENT ON FUNCTION wisedb._expectations IS 'Internal: plans all unfinished rows, and gives the times of each.';

CREATE OR REPLACE FUNCTION wisedb._undone(parents bigint[]) RETURNS bigint[] LANGUAGE plpgsql STABLE STRICT
    SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN ARRAY(SELECT id FROM wisedb.queue WHERE id = ANY (parents) AND state <> 'done' ORDER BY id);
END
$$;
COMMENT ON FUNCTION wisedb._undone IS 'Internal: those of these rows that are not done.';

CREATE OR REPLACE FUNCTION wisedb._forecast() RETURNS TABLE (
    id bigint, model text, template text, state text, waits_for bigint[], run_at timestamptz, deadline timestamptz,
    needed_by timestamptz, expected_start timestamptz, expected_finish timestamptz, slack interval
) LANGUAGE sql STABLE SECURITY DEFINER
    SET search_path = pg_catalog, pg_temp SET enable_nestloop = off SET jit = off AS $$
    SELECT q.id, q.model, q.template, q.state, coalesce(wisedb._undone(q.after), '{}'), q.run_at,
           coalesce(e.deadline, q.deadline), e.needed_by, e.start, e.finish, e.needed_by - e.finish
    FROM wisedb.queue q LEFT JOIN wisedb._expectations() e USING (id)
    WHERE (q.state = 'waiting' OR q.state = 'placed' OR q.state = 'running')
      AND (q.submitted_by = wisedb._caller()
           OR (SELECT has_table_privilege(wisedb._caller(), 'wisedb.models'::regclass, 'SELECT')))
$$;
COMMENT ON FUNCTION wisedb._forecast IS 'Internal: the rows of wisedb.forecast that the caller may see.';

CREATE OR REPLACE VIEW wisedb.forecast AS SELECT * FROM wisedb._forecast();
COMMENT ON VIEW wisedb.forecast IS
    'For each unfinished query: what it waits for, when it should finish, and its slack.';
COMMENT ON COLUMN wisedb.forecast.waits_for IS 'The rows in its after that are not done yet.';
COMMENT ON COLUMN wisedb.forecast.deadline IS 'Its own, or else the one that the goal gives it.';
COMMENT ON COLUMN wisedb.forecast.needed_by IS 'Its deadline, or sooner if the rows that wait for it need that.';
COMMENT ON COLUMN wisedb.forecast.expected_start IS 'When it started or should start. NULL if that cannot be told.';
COMMENT ON COLUMN wisedb.forecast.expected_finish IS 'When it should finish, with the VMs that are going to be rented.';
COMMENT ON COLUMN wisedb.forecast.slack IS 'needed_by less expected_finish. If negative, something should be late.';

CREATE OR REPLACE FUNCTION wisedb._read_jobs(model text, workload jsonb)
RETURNS TABLE (
    place bigint, latency interval, timeout interval, run_at timestamptz, deadline timestamptz, after bigint[]
) LANGUAGE c STABLE SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_read_jobs';
COMMENT ON FUNCTION wisedb._read_jobs IS
    'Internal: checks a list of jobs, and gives each one''s times and the places of its parents.';

CREATE OR REPLACE FUNCTION wisedb._outer_search_path() RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'wisedb_outer_search_path';
COMMENT ON FUNCTION wisedb._outer_search_path IS 'Internal: the search_path that the calling function has replaced.';

CREATE OR REPLACE FUNCTION wisedb._table_on_path(name text, path text) RETURNS text LANGUAGE plpgsql STRICT
    SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM set_config('search_path', replace(path, '"$user"', quote_ident(wisedb._caller())), true);
    RETURN (
        pg_catalog.pg_identify_object('pg_catalog.pg_class'::pg_catalog.regclass, name::pg_catalog.regclass, 0)
    ).identity;
EXCEPTION WHEN syntax_error_or_access_rule_violation OR invalid_schema_name OR feature_not_supported THEN
    -- The queue's trigger says what is wrong.
    RETURN name;
END
$$;
COMMENT ON FUNCTION wisedb._table_on_path IS 'Internal: a table''s name with the schema that this search_path finds.';

CREATE OR REPLACE FUNCTION wisedb._enqueue_jobs(model_name text, workload jsonb, path text)
RETURNS TABLE (id bigint, entry_id jsonb)
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_nestloop = off SET jit = off AS $$
DECLARE
    jobs jsonb := coalesce(nullif(workload->'jobs', 'null'), '[]');
    ids bigint[] := ARRAY(SELECT nextval('wisedb.queue_id_seq') FROM generate_series(1, jsonb_array_length(jobs)));
BEGIN
    INSERT INTO wisedb.queue (
        id, model, template, latency, vm_type, query, payload, timeout, keep_result, result_table,
        run_at, deadline, after
    )
    SELECT ids[place], model_name, entry->>'template', j.latency, entry->>'vm_type', entry->>'query',
           nullif(entry->'payload', 'null'), j.timeout, coalesce((entry->>'keep_result')::boolean, false),
           wisedb._table_on_path(entry->>'result_table', path), j.run_at, j.deadline,
           nullif(ARRAY(SELECT ids[parent] FROM unnest(j.after) parent), '{}')
    FROM wisedb._read_jobs(model_name, workload) j
    LEFT JOIN jsonb_array_elements(jobs) WITH ORDINALITY AS e (entry, place) USING (place);
    RETURN QUERY
    SELECT ids[place], CASE WHEN bool_or(entry->'id' <> 'null') OVER () THEN entry->'id' ELSE to_jsonb(place) END
    FROM jsonb_array_elements(jobs) WITH ORDINALITY AS e (entry, place);
END
$$;
COMMENT ON FUNCTION wisedb._enqueue_jobs IS 'Internal: inserts a list of jobs, with their own ids in after translated.';

CREATE OR REPLACE FUNCTION wisedb._enqueue_batch(model_name text, workload jsonb, method text)
RETURNS TABLE (id bigint, entry_id jsonb, vm bigint, planned_start timestamptz)
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_column
DECLARE
    list jsonb := CASE jsonb_typeof(workload) WHEN 'array' THEN workload ELSE '[]' END;
    numbered jsonb;
    over_cap text;
BEGIN
    -- Entries are matched to the plan's rows by their place in the list.
    SELECT jsonb_agg(
        CASE jsonb_typeof(entry) WHEN 'object' THEN entry - 'payload' || jsonb_build_object('id', place) ELSE entry END
        ORDER BY place
    )
    INTO numbered
    FROM jsonb_array_elements(list) WITH ORDINALITY AS entries (entry, place);

    RETURN QUERY
    WITH plan AS (
        SELECT *, clock_timestamp() AS at FROM wisedb.schedule(model_name, coalesce(numbered, workload), method)
    ),
    start AS (SELECT min(at) AS at FROM plan),
    fleet AS (
        SELECT vm, vm_type, nextval('wisedb.vms_id_seq') AS id
        FROM (SELECT DISTINCT vm, vm_type FROM plan ORDER BY vm) vms
    ),
    rented AS (
        INSERT INTO wisedb.vms (
            id, model, vm_type, requested_at, pinned, planned_by, price_per_hour, startup_cost, min_billed, slots
        )
        SELECT f.id, model_name, f.vm_type, start.at, true, 'batch',
               t.price_per_hour, t.startup_cost, t.min_billed, t.slots
        FROM fleet f JOIN wisedb._model_vm_types t ON t.model = model_name AND t.vm_type = f.vm_type, start
    ),
    queries AS (
        SELECT nextval('wisedb.queue_id_seq') AS id, f.id AS vm, p.seq, p.template, p.start, e.entry
        FROM plan p
        JOIN fleet f USING (vm)
        LEFT JOIN jsonb_array_elements(list) WITH ORDINALITY AS e (entry, place) ON e.place = p.id
    ),
    queued AS (
        INSERT INTO wisedb.queue (
            id, model, template, latency, vm_type, query, payload, state, vm, position, arrived_at, planned_start
        )
        SELECT q.id, model_name, q.template, (entry->>'latency')::interval, entry->>'vm_type', entry->>'query',
               nullif(entry->'payload', 'null'), 'placed', q.vm, q.seq, start.at, start.at + q.start
        FROM queries q, start
    )
    SELECT q.id, q.entry->'id', q.vm, start.at + q.start FROM queries q, start ORDER BY q.vm, q.seq;

    SELECT t.vm_type INTO over_cap FROM wisedb._model_vm_types t
    WHERE t.model = model_name
      AND t.max_vms < (
          SELECT count(*) FROM wisedb.vms v WHERE (v.model, v.vm_type) = (t.model, t.vm_type) AND v.released_at IS NULL
      );
    IF FOUND THEN
        RAISE 'with the VMs that model "%" already has, the plan exceeds max_vms of VM type "%"', model_name, over_cap
            USING ERRCODE = 'configuration_limit_exceeded',
                  HINT = 'Wait for its fleet to drain, or INSERT the queries into the queue.';
    END IF;
END
$$;
COMMENT ON FUNCTION wisedb._enqueue_batch IS 'Internal: plans a batch, and queues it on VMs of its own.';

CREATE OR REPLACE FUNCTION wisedb.enqueue(model text, workload jsonb, method text DEFAULT 'best')
RETURNS TABLE (id bigint, entry_id jsonb, vm bigint, planned_start timestamptz)
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF jsonb_typeof(workload->'jobs') IN ('array', 'null') THEN
        RETURN QUERY
        SELECT *, NULL::bigint, NULL::timestamptz
        FROM wisedb._enqueue_jobs(model, workload, wisedb._outer_search_path());
    ELSE
        RETURN QUERY SELECT * FROM wisedb._enqueue_batch(model, workload, method);
    END IF;
END
$$;
COMMENT ON FUNCTION wisedb.enqueue IS
    'Queues {"jobs": [...]} to be placed online, or plans any other workload as a batch on VMs of its own.';

CREATE OR REPLACE FUNCTION wisedb._running_on(vm bigint) RETURNS bigint[] LANGUAGE plpgsql STABLE
    SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN ARRAY(SELECT id FROM wisedb.queue q WHERE q.vm = _running_on.vm AND state = 'running');
END
$$;
COMMENT ON FUNCTION wisedb._running_on IS 'Internal: the queries that a VM is running.';

CREATE OR REPLACE FUNCTION wisedb._give_back(queries bigint[], reason text) RETURNS void LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM wisedb._wake(true);
    UPDATE wisedb.queue q
    SET state = 'failed', finished_at = clock_timestamp(), error = format('%s, on attempt %s', reason, attempts)
    WHERE id = ANY (queries) AND state = 'running' AND attempts >= current_setting('wisedb.max_attempts')::integer;
    UPDATE wisedb.queue q
    SET state = 'waiting', vm = NULL, position = NULL, planned_start = NULL, planned_type = NULL, other_types = NULL,
        started_at = NULL, error = reason
    WHERE id = ANY (queries) AND state = 'running';
END
$$;
COMMENT ON FUNCTION wisedb._give_back IS
    'Internal: puts running queries back to wait, or fails those that have had their last attempt.';

CREATE OR REPLACE FUNCTION wisedb._unplace(vm bigint) RETURNS void LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    UPDATE wisedb.queue
    SET state = 'waiting', vm = NULL, position = NULL, planned_start = NULL, planned_type = NULL, other_types = NULL
    WHERE id = ANY (ARRAY(
        SELECT id FROM wisedb.queue q WHERE q.vm = $1 AND state = 'placed' FOR NO KEY UPDATE SKIP LOCKED
    ))
$$;

CREATE OR REPLACE FUNCTION wisedb._close_vm(vm bigint, state text) RETURNS void LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM wisedb._give_back(wisedb._running_on(vm), format('VM %s was %s', vm, state)), wisedb._unplace(vm);
    UPDATE wisedb.vms
    SET state = _close_vm.state, released_at = greatest(clock_timestamp(), requested_at)
    WHERE id = vm;
    PERFORM pg_notify('wisedb_vm_' || vm, 'end');
END
$$;

CREATE OR REPLACE FUNCTION wisedb._end_vm(vm bigint, state text) RETURNS boolean LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    machine wisedb.vms;
BEGIN
    SELECT * INTO machine FROM wisedb.vms WHERE id = vm FOR UPDATE SKIP LOCKED;
    IF NOT FOUND THEN
        RETURN NOT EXISTS (SELECT FROM wisedb.vms WHERE id = vm);
    ELSIF machine.released_at IS NOT NULL THEN
        RETURN true;
    ELSIF _end_vm.state = 'lost' AND machine.state = 'ready' OR wisedb._running_on(vm) <> '{}' THEN
        RETURN false;
    ELSIF machine.requested_at > clock_timestamp() THEN
        PERFORM wisedb._unplace(vm);
        DELETE FROM wisedb.vms WHERE id = vm;
    ELSE
        PERFORM wisedb._close_vm(vm, _end_vm.state);
    END IF;
    RETURN true;
END
$$;

CREATE OR REPLACE FUNCTION wisedb._retire_vms(model_name text, is_readable boolean) RETURNS void
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    UPDATE wisedb.vms v SET retiring = NOT retiring
    FROM (
        SELECT id, vm_type, row_number() OVER (PARTITION BY vm_type ORDER BY pinned DESC, ready_at, id) AS place
        FROM wisedb.vms
        WHERE model = model_name AND released_at IS NULL AND NOT wisedb._is_sick(faults)
    ) live
    LEFT JOIN wisedb._model_vm_types t ON is_readable AND t.model = model_name AND t.vm_type = live.vm_type
    WHERE v.id = live.id AND retiring <> (t.vm_type IS NULL OR coalesce(live.place > t.max_vms, false));
    PERFORM wisedb._unplace(id) FROM wisedb.vms WHERE model = model_name AND released_at IS NULL AND retiring;
    -- A batch keeps the slots that it was planned for.
    UPDATE wisedb.vms v SET slots = t.slots
    FROM wisedb._model_vm_types t
    WHERE is_readable AND (t.model, t.vm_type) = (model_name, v.vm_type) AND v.model = model_name
      AND released_at IS NULL AND NOT pinned AND v.slots <> t.slots;
END
$$;
COMMENT ON FUNCTION wisedb._retire_vms IS
    'Internal: marks a model''s VMs whose type is gone or past its cap, and gives the others its slots.';

CREATE OR REPLACE FUNCTION wisedb._sweep_vm(vm bigint, silent_since timestamptz) RETURNS void LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    machine wisedb.vms;
    running bigint[];
BEGIN
    SELECT * INTO machine FROM wisedb.vms WHERE id = vm AND released_at IS NULL FOR NO KEY UPDATE SKIP LOCKED;
    IF machine.state = 'ready' AND machine.seen_at < silent_since THEN
        running := wisedb._running_on(vm);
        -- The worker waits for no row, so a VM with a locked query is left for the next sweep.
        IF running <@ ARRAY(SELECT id FROM wisedb.queue WHERE id = ANY (running) FOR NO KEY UPDATE SKIP LOCKED) THEN
            PERFORM wisedb._close_vm(vm, 'lost');
        END IF;
    ELSIF machine.retiring THEN
        PERFORM wisedb._end_vm(vm, 'released');
    END IF;
END
$$;
COMMENT ON FUNCTION wisedb._sweep_vm IS
    'Internal: loses a VM that is silent, or releases one that is retiring and idle.';

CREATE OR REPLACE FUNCTION wisedb._picked(names text[], bits bigint) RETURNS text[] LANGUAGE plpgsql IMMUTABLE
    SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN ARRAY(
        SELECT name FROM unnest(names) WITH ORDINALITY AS types (name, place)
        WHERE bits >> (place - 1)::integer & 1 = 1
    );
END
$$;
COMMENT ON FUNCTION wisedb._picked IS 'Internal: the VM types whose bits are set, the first being the lowest.';

CREATE OR REPLACE FUNCTION wisedb.heartbeat(vm bigint) RETURNS boolean
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    at timestamptz := clock_timestamp();
BEGIN
    PERFORM wisedb._wake(false);
    UPDATE wisedb.vms
    SET state = 'ready', seen_at = at, ready_at = coalesce(ready_at, at), requested_at = least(requested_at, at)
    WHERE id = vm AND released_at IS NULL;
    IF NOT FOUND AND NOT coalesce(vm BETWEEN 1 AND pg_sequence_last_value('wisedb.vms_id_seq'), false) THEN
        RAISE 'VM % does not exist', vm
            USING ERRCODE = 'undefined_object', HINT = 'Take an id from wisedb.vms, or from wisedb.take_vm.';
    END IF;
    RETURN FOUND;
END
$$;

CREATE OR REPLACE FUNCTION wisedb.take_vm(vm_type text DEFAULT NULL, model text DEFAULT NULL) RETURNS bigint
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    taken bigint;
BEGIN
    PERFORM wisedb._wake(false);
    SELECT id INTO taken FROM wisedb.vms v
    WHERE released_at IS NULL AND state = 'requested' AND requested_at <= clock_timestamp()
      AND v.vm_type = coalesce(take_vm.vm_type, v.vm_type) AND v.model = coalesce(take_vm.model, v.model)
    ORDER BY requested_at, id LIMIT 1 FOR NO KEY UPDATE SKIP LOCKED;
    IF FOUND THEN
        PERFORM wisedb.heartbeat(taken);
    ELSIF NOT EXISTS (
        SELECT FROM wisedb.fleet f
        WHERE f.vm_type = coalesce(take_vm.vm_type, f.vm_type) AND f.model = coalesce(take_vm.model, f.model)
    ) THEN
        RAISE 'no fleet has VM type % and model %',
              coalesce('"' || vm_type || '"', 'any'), coalesce('"' || model || '"', 'any')
            USING ERRCODE = 'undefined_object', HINT = 'See wisedb.fleet for the names.';
    END IF;
    RETURN taken;
END
$$;

CREATE OR REPLACE FUNCTION wisedb._fail_if_unsendable(taken bigint) RETURNS boolean LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM convert_to(q::text, pg_client_encoding()) FROM wisedb.queue q WHERE id = taken;
    RETURN false;
EXCEPTION WHEN untranslatable_character OR character_not_in_repertoire THEN
    UPDATE wisedb.queue
    SET state = 'failed', finished_at = clock_timestamp(),
        error = 'its text cannot be sent to the executor: ' || SQLERRM
    WHERE id = taken;
    RETURN true;
END
$$;
COMMENT ON FUNCTION wisedb._fail_if_unsendable IS
    'Internal: fails a query whose text has no form in the client''s encoding, and says whether it did.';

CREATE OR REPLACE FUNCTION wisedb._await_worker(xid bigint) RETURNS boolean
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'wisedb_await_worker';
COMMENT ON FUNCTION wisedb._await_worker IS
    'Internal: waits a moment for a transaction if it is the worker''s, and says whether that has ended.';

CREATE OR REPLACE FUNCTION wisedb._next_query(machine wisedb.vms) RETURNS bigint LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    is_shared boolean := NOT machine.pinned AND NOT wisedb._is_suspect(machine.failures);
    lane text := '';
    offered record;
    taken bigint;
BEGIN
    -- The first query is worth waiting for while the worker rewrites its forecast, which it may do twice running.
    FOR turn IN 1 .. CASE WHEN is_shared THEN 3 ELSE 0 END LOOP
        SELECT id INTO offered FROM wisedb.queue
        WHERE state = 'placed' AND model = machine.model AND planned_type = machine.vm_type
        ORDER BY position, id LIMIT 1;
        EXIT WHEN NOT FOUND;
        SELECT CASE WHEN (state, planned_type) = ('placed', machine.vm_type) AND failed_on IS NULL THEN id END
        INTO taken FROM wisedb.queue WHERE id = offered.id FOR NO KEY UPDATE SKIP LOCKED;
        EXIT WHEN FOUND;
        EXIT WHEN wisedb._await_worker((SELECT xmax::text::bigint FROM wisedb.queue WHERE id = offered.id)) IS NOT TRUE;
    END LOOP;
    -- A VM passes over a query that it has failed, unless the worker has found no other VM for it.
    IF is_shared AND taken IS NULL THEN
        SELECT id INTO taken FROM wisedb.queue
        WHERE state = 'placed' AND model = machine.model AND planned_type = machine.vm_type
          AND (vm = machine.id OR (machine.id = ANY (failed_on)) IS NOT TRUE)
        ORDER BY position, id LIMIT 1 FOR NO KEY UPDATE SKIP LOCKED;
    END IF;
    IF taken IS NULL THEN
        SELECT id INTO taken FROM wisedb.queue
        WHERE state = 'placed' AND vm = machine.id
        ORDER BY position LIMIT 1 FOR NO KEY UPDATE SKIP LOCKED;
    END IF;
    IF taken IS NOT NULL OR NOT is_shared THEN
        RETURN taken;
    END IF;

    -- With nothing of its own type to run, it looks a short way down each other type's queries.
    LOOP
        SELECT planned_type INTO lane FROM wisedb.queue
        WHERE state = 'placed' AND model = machine.model AND planned_type > lane
        ORDER BY planned_type LIMIT 1;
        EXIT WHEN NOT FOUND;
        FOR offered IN
            SELECT id, other_types, failed_on FROM wisedb.queue
            WHERE state = 'placed' AND model = machine.model AND planned_type = lane
            ORDER BY position, id LIMIT 100
        LOOP
            CONTINUE WHEN (machine.vm_type = ANY (offered.other_types)) IS NOT TRUE
                       OR machine.id = ANY (offered.failed_on);
            SELECT CASE state WHEN 'placed' THEN id END INTO taken
            FROM wisedb.queue WHERE id = offered.id FOR NO KEY UPDATE SKIP LOCKED;
            IF taken IS NOT NULL THEN
                RETURN taken;
            END IF;
        END LOOP;
    END LOOP;
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION wisedb._next_query IS 'Internal: locks the most fitting query that a VM can run, if there is one.';

CREATE OR REPLACE FUNCTION wisedb.claim(vm bigint) RETURNS SETOF wisedb.queue
    LANGUAGE plpgsql SECURITY DEFINER ROWS 1
    SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    machine wisedb.vms;
    taken bigint;
BEGIN
    IF NOT wisedb.heartbeat(vm) THEN
        RETURN;
    END IF;
    SELECT * INTO machine FROM wisedb.vms WHERE id = vm;
    IF cardinality(wisedb._running_on(vm)) >= machine.slots THEN
        -- An executor that keeps asking for work has lost its queries, such as to a crash after their claims.
        IF machine.asking_since IS NULL THEN
            UPDATE wisedb.vms SET asking_since = clock_timestamp() WHERE id = vm;
        ELSIF machine.asking_since < clock_timestamp() - wisedb._duration_setting('wisedb.lease') THEN
            PERFORM wisedb._give_back(wisedb._running_on(vm), format('the executor of VM %s dropped it', vm));
        END IF;
        RETURN;
    END IF;
    WHILE NOT machine.retiring LOOP
        taken := wisedb._next_query(machine);
        EXIT WHEN taken IS NULL OR pg_client_encoding() = getdatabaseencoding()
               OR NOT wisedb._fail_if_unsendable(taken);
    END LOOP;
    IF machine.asking_since IS NOT NULL OR machine.working_since IS NULL AND taken IS NOT NULL THEN
        UPDATE wisedb.vms
        SET asking_since = NULL,
            working_since = coalesce(working_since, CASE WHEN taken IS NOT NULL THEN clock_timestamp() END)
        WHERE id = vm;
    END IF;
    RETURN QUERY
    UPDATE wisedb.queue
    SET state = 'running', vm = machine.id, started_at = clock_timestamp(), attempts = attempts + 1
    WHERE id = taken
    RETURNING *;
END
$$;
COMMENT ON FUNCTION wisedb.claim IS
    'The most fitting query that the VM can run, now running. No row if there is none, or no slot is free.';

CREATE OR REPLACE FUNCTION wisedb.renew(vm bigint, running bigint[]) RETURNS bigint[]
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    dropped bigint[];
BEGIN
    IF running IS NULL THEN
        RAISE 'running must not be NULL'
            USING ERRCODE = 'null_value_not_allowed',
                  HINT = 'Pass the ids of the queries that the executor holds, or ''{}'' if it holds none.';
    ELSIF NOT wisedb.heartbeat(vm) THEN
        RETURN NULL;
    END IF;
    -- A claim whose answer is still on its way cannot be named yet, so each has a whole lease.
    dropped := ARRAY(
        SELECT id FROM wisedb.queue q
        WHERE q.vm = renew.vm AND state = 'running' AND (id = ANY (running)) IS NOT TRUE
          AND started_at < clock_timestamp() - wisedb._duration_setting('wisedb.lease')
    );
    IF dropped <> '{}' THEN
        PERFORM wisedb._give_back(dropped, format('the executor of VM %s dropped it', vm));
    END IF;
    UPDATE wisedb.vms SET asking_since = NULL WHERE id = vm AND asking_since IS NOT NULL;
    RETURN ARRAY(SELECT id FROM unnest(wisedb._running_on(vm)) id WHERE id = ANY (running) ORDER BY id);
END
$$;
COMMENT ON FUNCTION wisedb.renew IS
    'A heartbeat that names the queries being run. Returns those to go on with, or NULL once the VM has ended.';

CREATE OR REPLACE FUNCTION wisedb._judge_vms(this_vm bigint, failed_on bigint[], has_run boolean) RETURNS void LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    others bigint[] := ARRAY(
        SELECT id FROM wisedb.vms
        WHERE id = ANY (failed_on) AND id <> this_vm AND released_at IS NULL
        FOR NO KEY UPDATE SKIP LOCKED
    );
BEGIN
    IF has_run THEN
        -- For a VM that is suspect already, one query that runs elsewhere is proof enough.
        UPDATE wisedb.vms SET faults = faults + CASE WHEN wisedb._is_suspect(failures) THEN failures ELSE 1 END
        WHERE id = ANY (others);
        UPDATE wisedb.vms SET retiring = true WHERE id = ANY (others) AND wisedb._is_sick(faults);
    ELSIF failed_on IS NULL THEN
        UPDATE wisedb.vms SET failures = failures + 1 WHERE id = this_vm;
    ELSIF failed_on = ARRAY[this_vm] THEN
        -- There was no other VM to try. Making this one suspect at once gets one before the last attempt.
        UPDATE wisedb.vms SET failures = greatest(failures + 1, 3) WHERE id = this_vm;
    ELSE
        UPDATE wisedb.vms SET failures = 0 WHERE id = ANY (others);
    END IF;
    PERFORM wisedb._unplace(id) FROM wisedb.vms
    WHERE id = ANY (others || this_vm)
      AND (retiring OR wisedb._is_suspect(failures) AND NOT wisedb._is_suspect(failures - 1) AND NOT pinned);
END
$$;
COMMENT ON FUNCTION wisedb._judge_vms IS
    'Internal: weighs an attempt that failed, or that followed a failure, against the VMs concerned.';

CREATE OR REPLACE FUNCTION wisedb._settle(id bigint, attempt integer, outcome text, error text, row_count bigint)
    RETURNS boolean LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    query record;
BEGIN
    UPDATE wisedb.vms v
    SET seen_at = clock_timestamp(),
        failures = CASE outcome WHEN 'done' THEN 0 ELSE failures END,
        faults = CASE WHEN outcome = 'done' AND NOT retiring THEN greatest(faults - 0.25, 0) ELSE faults END
    WHERE v.id = (SELECT vm FROM wisedb.queue q WHERE q.id = _settle.id AND state = 'running' AND attempts = attempt);
    SELECT state, attempts, vm, failed_on INTO query FROM wisedb.queue q WHERE q.id = _settle.id FOR NO KEY UPDATE;
    IF NOT FOUND THEN
        RAISE 'query % does not exist', id
            USING ERRCODE = 'undefined_object', HINT = 'Pass the id that claim returned.';
    ELSIF query.attempts = attempt AND query.state = outcome THEN
        RETURN false;
    ELSIF query.attempts IS DISTINCT FROM attempt OR query.state <> 'running' THEN
        RAISE 'attempt % of query % is stale: the query is % after % attempts', attempt, id, query.state, query.attempts
            USING ERRCODE = 'object_not_in_prerequisite_state',
                  HINT = 'Pass the attempts that claim returned. If the VM was lost, drop this result.';
    ELSIF outcome = 'waiting' THEN
        UPDATE wisedb.queue q
        SET failed_on = array_remove(failed_on, vm) || vm,
            retry_at = clock_timestamp() + least(0.5 * 2 ^ least(attempts - 1, 10), 60) * interval '1 s'
        WHERE q.id = _settle.id;
        PERFORM wisedb._give_back(ARRAY[id], coalesce(error, 'it failed'));
        PERFORM wisedb._judge_vms(query.vm, query.failed_on, false);
    ELSE
        UPDATE wisedb.queue q
        SET state = outcome, finished_at = clock_timestamp(), error = _settle.error, row_count = _settle.row_count
        WHERE q.id = _settle.id;
        IF outcome = 'done' AND query.failed_on IS NOT NULL THEN
            PERFORM wisedb._judge_vms(query.vm, query.failed_on, true);
        END IF;
    END IF;
    RETURN true;
END
$$;
COMMENT ON FUNCTION wisedb._settle(bigint, integer, text, text, bigint) IS
    'Internal: ends an attempt that is still the current one.';

CREATE OR REPLACE FUNCTION wisedb.complete(id bigint, attempt integer) RETURNS boolean
    LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
RETURN wisedb._settle(id, attempt, 'done', NULL, NULL);
COMMENT ON FUNCTION wisedb.complete(bigint, integer) IS
    'Marks a claimed query done. False if it already was; a stale attempt is an error.';

CREATE OR REPLACE FUNCTION wisedb.complete(id bigint, attempt integer, row_count bigint) RETURNS boolean
    LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
RETURN wisedb._settle(id, attempt, 'done', NULL, row_count);
COMMENT ON FUNCTION wisedb.complete(bigint, integer, bigint) IS 'The same, and sets the row''s row_count.';

CREATE OR REPLACE FUNCTION wisedb.fail(id bigint, attempt integer, error text, retry boolean DEFAULT false) RETURNS boolean
    LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
RETURN wisedb._settle(id, attempt, CASE WHEN retry THEN 'waiting' ELSE 'failed' END, left(error, 10000), NULL);
COMMENT ON FUNCTION wisedb.fail IS
    'Marks a claimed query failed, or with retry has it placed again after a pause, while attempts are left.';

CREATE OR REPLACE FUNCTION wisedb.release_vm(vm bigint) RETURNS boolean
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT wisedb.heartbeat(vm) THEN
        RETURN false;
    END IF;
    PERFORM wisedb._close_vm(vm, CASE wisedb._running_on(vm) WHEN '{}' THEN 'released' ELSE 'lost' END);
    RETURN true;
END
$$;

CREATE TABLE wisedb._results (
    query   bigint,
    attempt integer,
    part    integer,
    bytes   bigint NOT NULL,
    rows    jsonb NOT NULL,
    PRIMARY KEY (query, attempt, part)
);
COMMENT ON TABLE wisedb._results IS
    'Internal: kept rows, as a list of objects in each part. bytes is the size of all parts so far.';

CREATE OR REPLACE FUNCTION wisedb._drop_results() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        DELETE FROM wisedb._results;
    ELSE
        DELETE FROM wisedb._results WHERE query = OLD.id;
    END IF;
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION wisedb._drop_results IS 'Internal: deletes the kept rows of queries that are deleted.';

CREATE OR REPLACE TRIGGER drop_result AFTER DELETE ON wisedb.queue FOR EACH ROW
    WHEN (OLD.keep_result) EXECUTE FUNCTION wisedb._drop_results();

CREATE OR REPLACE TRIGGER drop_results AFTER TRUNCATE ON wisedb.queue EXECUTE FUNCTION wisedb._drop_results();

CREATE OR REPLACE FUNCTION wisedb._qualify_result_table() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.result_table := (
        pg_catalog.pg_identify_object(
            'pg_catalog.pg_class'::pg_catalog.regclass, NEW.result_table::pg_catalog.regclass, 0
        )
    ).identity;
    RETURN NEW;
EXCEPTION WHEN syntax_error_or_access_rule_violation OR invalid_schema_name OR feature_not_supported THEN
    -- The next trigger says what is wrong.
    RETURN NEW;
END
$$;
COMMENT ON FUNCTION wisedb._qualify_result_table IS 'Internal: adds the schema to a new query''s result_table.';

CREATE OR REPLACE TRIGGER add_schema BEFORE INSERT ON wisedb.queue FOR EACH ROW
    WHEN (NEW.result_table IS NOT NULL) EXECUTE FUNCTION wisedb._qualify_result_table();

ALTER TABLE wisedb.queue
    ENABLE ALWAYS TRIGGER add_schema,
    ENABLE ALWAYS TRIGGER drop_result,
    ENABLE ALWAYS TRIGGER drop_results;

CREATE OR REPLACE FUNCTION wisedb._result_table(name text, submitter name) RETURNS regclass LANGUAGE plpgsql STABLE
    SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    target record;
BEGIN
    BEGIN
        SELECT oid, relkind, relpersistence, relnamespace INTO STRICT target FROM pg_class WHERE oid = name::regclass;
    EXCEPTION
    WHEN syntax_error_or_access_rule_violation OR invalid_schema_name OR feature_not_supported OR no_data_found THEN
        RAISE 'result_table "%" does not exist', left(name, 200)
            USING ERRCODE = 'undefined_table', HINT = 'Name a table in the queue''s database, as you would in SQL.';
    END;
    IF target.relkind NOT IN ('r', 'p', 'v', 'f') OR target.relpersistence = 't' THEN
        RAISE 'result_table "%" is not a table that another session can insert into', name
            USING ERRCODE = 'wrong_object_type', HINT = 'Name a table or a view that is not temporary.';
    ELSIF NOT EXISTS (
        SELECT FROM pg_roles r
        WHERE rolname = submitter
          AND has_schema_privilege(r.oid, target.relnamespace, 'USAGE')
          AND has_any_column_privilege(r.oid, target.oid, 'INSERT')
    ) THEN
        RAISE 'role "%" may not insert into result_table "%"', submitter, name
            USING ERRCODE = 'insufficient_privilege',
            HINT = 'Rows are delivered with the submitter''s rights. Grant it INSERT there, and USAGE on the schema.';
    END IF;
    RETURN target.oid;
END
$$;
COMMENT ON FUNCTION wisedb._result_table IS 'Internal: the table of this name, if the role may deliver rows to it.';

CREATE OR REPLACE FUNCTION wisedb._sql_of(query wisedb.queue, OUT sql text, OUT is_template boolean) LANGUAGE plpgsql STABLE
    SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    given jsonb := nullif(
        CASE jsonb_typeof(query.payload) WHEN 'string' THEN query.payload ELSE query.payload->'sql' END,
        'null'
    );
BEGIN
    IF jsonb_typeof(given) <> 'string' THEN
        RAISE 'the payload''s sql must be a string, not a JSON %', jsonb_typeof(given)
            USING ERRCODE = 'invalid_parameter_value', HINT = 'Write a payload like {"sql": "SELECT 1"}.';
    ELSIF jsonb_typeof(query.payload->'params') NOT IN ('array', 'null') THEN
        RAISE 'params must be a JSON list'
            USING ERRCODE = 'invalid_parameter_value', HINT = 'Write a payload like {"params": ["north", 2]}.';
    END IF;
    sql := coalesce(given #>> '{}', query.query);
    is_template := sql IS NULL;
    IF is_template THEN
        SELECT t.query INTO sql FROM wisedb.templates t WHERE t.name = _sql_of.query.template;
    END IF;
    IF sql IS NULL THEN
        RAISE 'there is nothing to run'
            USING ERRCODE = 'invalid_parameter_value',
                  HINT = 'Give the row a query or a payload like {"sql": "SELECT 1"}, or give its template a query.';
    END IF;
    -- Text that cannot be sent would undo the claim, and then stop each executor that came for it.
    PERFORM convert_to(sql, pg_client_encoding());
END
$$;
COMMENT ON FUNCTION wisedb._sql_of IS 'Internal: what a query is to run, and whether that is its template''s text.';

CREATE OR REPLACE FUNCTION wisedb._result_limit() RETURNS bigint LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'wisedb_result_limit';
COMMENT ON FUNCTION wisedb._result_limit IS 'Internal: wisedb.max_result_size in bytes.';

CREATE TYPE wisedb.job AS (
    id bigint, attempt integer, sql text, is_template boolean, params jsonb, timeout interval, result_table text,
    keep_bytes bigint, lock_key bigint, system_identifier bigint, wal_lsn pg_lsn
);
COMMENT ON TYPE wisedb.job IS 'A claimed query, with all that an executor needs to run it.';

CREATE OR REPLACE FUNCTION wisedb.claim_job(vm bigint) RETURNS SETOF wisedb.job
    LANGUAGE plpgsql SECURITY DEFINER ROWS 1 SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    query wisedb.queue;
    job wisedb.job;
    hint text;
BEGIN
    LOOP
        SELECT * INTO query FROM wisedb.claim(vm);
        IF NOT FOUND THEN
            RETURN;
        END IF;
        BEGIN
            SELECT * INTO job.sql, job.is_template FROM wisedb._sql_of(query);
            IF query.result_table IS NOT NULL THEN
                PERFORM wisedb._result_table(query.result_table, query.submitted_by);
            END IF;
            EXIT;
        EXCEPTION WHEN data_exception OR syntax_error_or_access_rule_violation THEN
            GET STACKED DIAGNOSTICS hint = PG_EXCEPTION_HINT;
            PERFORM wisedb.fail(query.id, query.attempts, concat(SQLERRM, '. ' || nullif(hint, '')));
        END;
    END LOOP;
    job.id := query.id;
    job.attempt := query.attempts;
    job.params := nullif(query.payload->'params', 'null');
    job.timeout := query.timeout;
    job.result_table := query.result_table;
    job.keep_bytes := CASE WHEN query.keep_result THEN wisedb._result_limit() END;
    job.lock_key := hashtextextended(
        concat_ws(' ', current_database(), extract(epoch FROM query.arrived_at)),
        query.id
    );
    job.system_identifier := (pg_control_system()).system_identifier;
    -- A commit that was not flushed yet lies past the write position, but before this one.
    job.wal_lsn := pg_current_wal_insert_lsn();
    -- A standby is sent only what has been flushed, and the query is about to wait for this.
    PERFORM wisedb._flush_at_commit();
    RETURN NEXT job;
END
$$;
COMMENT ON FUNCTION wisedb.claim_job IS
    'As claim, but works out what to run. Rows that have nothing to run or nowhere to deliver are failed.';

CREATE OR REPLACE FUNCTION wisedb._check_delivery(id bigint, attempt integer, columns text[]) RETURNS wisedb.queue
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    running wisedb.queue;
    repeated text := (SELECT name FROM unnest(columns) name GROUP BY name HAVING count(*) > 1 LIMIT 1);
BEGIN
    SELECT * INTO running FROM wisedb.queue q
    WHERE q.id = _check_delivery.id AND attempts = attempt AND state = 'running';
    IF NOT FOUND THEN
        RAISE 'attempt % of query % is not running', attempt, id
            USING ERRCODE = 'object_not_in_prerequisite_state',
                  HINT = 'Pass the id and the attempts that claim returned. If the VM was lost, drop this result.';
    ELSIF columns IS NULL OR num_nulls(VARIADIC columns) > 0 THEN
        RAISE 'columns must not be NULL' USING ERRCODE = 'null_value_not_allowed', HINT = 'Name each column.';
    ELSIF repeated IS NOT NULL THEN
        RAISE 'the result has more than one column named "%"', repeated
            USING ERRCODE = 'duplicate_column', HINT = 'Give each column a name of its own, with AS.';
    END IF;
    RETURN running;
END
$$;
COMMENT ON FUNCTION wisedb._check_delivery IS 'Internal: the row of an attempt that may store rows with these columns.';

CREATE OR REPLACE FUNCTION wisedb._copy_as(role text, copy text, insert text) RETURNS boolean
    LANGUAGE c AS 'MODULE_PATHNAME', 'wisedb_copy_as';
COMMENT ON FUNCTION wisedb._copy_as IS 'Internal: stores the client''s COPY data with the rights of another role.';

CREATE PROCEDURE wisedb.deliver(id bigint, attempt integer, columns text[])
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path = pg_catalog, pg_temp SET xmloption = content SET array_nulls = on SET row_security = on AS $$
DECLARE
    query wisedb.queue := wisedb._check_delivery(id, attempt, columns);
    target regclass := wisedb._result_table(query.result_table, query.submitted_by);
    missing text := (
        SELECT name FROM unnest(columns) name
        WHERE NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = target AND attname = name AND attnum > 0)
        LIMIT 1
    );
    destination text;
    parameters text;
BEGIN
    IF cardinality(columns) = 0 THEN
        RAISE 'the result has no columns to put into %', query.result_table
            USING ERRCODE = 'undefined_column', HINT = 'Select at least one column.';
    ELSIF missing IS NOT NULL THEN
        RAISE 'result_table % has no column "%"', query.result_table, missing
            USING ERRCODE = 'undefined_column',
                  HINT = 'Columns are matched by name. Add it to the table, or rename it in the query with AS.';
    END IF;
    SELECT format('%s (%s)',
                  (pg_identify_object('pg_class'::regclass, target, 0)).identity,
                  string_agg(quote_ident(name), ', ' ORDER BY place)),
           string_agg('$' || place, ', ' ORDER BY place)
    INTO destination, parameters
    FROM unnest(columns) WITH ORDINALITY AS names (name, place);
    -- At commit a deferred trigger would have the executor's rights.
    SET CONSTRAINTS ALL IMMEDIATE;
    PERFORM wisedb._copy_as(
        query.submitted_by,
        format('COPY %s FROM STDIN', destination),
        (SELECT format('INSERT INTO %s OVERRIDING SYSTEM VALUE VALUES (%s)', destination, parameters)
         FROM pg_class WHERE oid = target AND (relrowsecurity OR relhasrules))
    );
END
$$;
COMMENT ON PROCEDURE wisedb.deliver IS
    'Reads rows as COPY FROM STDIN does, into the query''s result_table. Call complete in the same transaction.';

CREATE OR REPLACE FUNCTION wisedb.keep_rows(id bigint, attempt integer, columns text[], types oid[], rows text) RETURNS void
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET extra_float_digits = 3
    SET xmloption = content SET array_nulls = on SET jit = off AS $$
DECLARE
    -- These have a JSON form of their own. The same oids name them on every server.
    native CONSTANT regtype[] := '{bool, int2, int4, int8, float4, float8, numeric, json, jsonb, date, timestamp,
                                   timestamptz}';
    first_user_oid CONSTANT oid := 10000;
    kept wisedb._results;
    fields text;
BEGIN
    IF (wisedb._check_delivery(id, attempt, columns)).keep_result IS NOT TRUE THEN
        RAISE 'query % does not keep its result', id
            USING ERRCODE = 'object_not_in_prerequisite_state',
                  HINT = 'Store rows only for a query whose keep_result is true.';
    END IF;
    SELECT id, keep_rows.attempt, coalesce(max(part), 0) + 1, coalesce(max(bytes), 0) + octet_length(keep_rows.rows)
    INTO kept FROM wisedb._results r WHERE (r.query, r.attempt) = (id, keep_rows.attempt);
    IF kept.bytes > wisedb._result_limit() THEN
        RAISE 'the result is larger than wisedb.max_result_size, which is %', current_setting('wisedb.max_result_size')
            USING ERRCODE = 'program_limit_exceeded', HINT = 'Use result_table, which has no limit.';
    END IF;
    SELECT string_agg(
        format(
            '(raw->>%s)::%s AS %I',
            place - 1,
            CASE WHEN t.oid = ANY (native) OR element.oid = ANY (native) THEN t.oid::regtype
                 WHEN element.typdelim = ',' THEN 'text[]'::regtype
                 ELSE 'text'::regtype END,
            name
        ),
        ', ' ORDER BY place
    )
    INTO fields
    FROM unnest(columns, types) WITH ORDINALITY AS c (name, type, place)
    LEFT JOIN pg_type t ON t.oid = type AND t.oid < first_user_oid
    LEFT JOIN pg_type element ON element.typarray = t.oid AND element.oid = t.typelem;
    EXECUTE format('SELECT coalesce(jsonb_agg(to_jsonb(typed.*) ORDER BY given.place), ''[]'')
                    FROM jsonb_array_elements($1::jsonb) WITH ORDINALITY AS given (raw, place),
                         LATERAL (SELECT %s) typed', fields)
    INTO kept.rows USING keep_rows.rows;
    INSERT INTO wisedb._results VALUES (kept.*);
END
$$;
COMMENT ON FUNCTION wisedb.keep_rows IS
    'Adds to a kept result: rows is a JSON list of lists of text. Call complete in the same transaction.';

CREATE OR REPLACE FUNCTION wisedb._visible_query(id bigint) RETURNS wisedb.queue LANGUAGE plpgsql STABLE
    SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    visible wisedb.queue;
BEGIN
    SELECT * INTO visible FROM wisedb.queue q WHERE q.id = _visible_query.id;
    IF NOT FOUND THEN
        RAISE 'query % does not exist, or is another role''s', id
            USING ERRCODE = 'undefined_object',
                  HINT = 'See wisedb.queue for your queries. Finished ones are kept for wisedb.retention.';
    END IF;
    RETURN visible;
END
$$;
COMMENT ON FUNCTION wisedb._visible_query IS 'Internal: a row of the queue, if the caller may see it.';

CREATE OR REPLACE FUNCTION wisedb.result(id bigint) RETURNS SETOF jsonb LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    wanted wisedb.queue := wisedb._visible_query(id);
    each_part jsonb;
BEGIN
    IF wanted.keep_result IS NOT TRUE THEN
        RAISE 'query % does not keep its result', id
            USING ERRCODE = 'object_not_in_prerequisite_state', HINT = 'Insert the query with keep_result set to true.';
    ELSIF wanted.state <> 'done' THEN
        RAISE 'query % has no result, as it is %', id, wanted.state
            USING ERRCODE = 'object_not_in_prerequisite_state',
                  HINT = 'Wait for it with wisedb.wait. If it failed, see its error column.';
    END IF;
    FOR each_part IN SELECT rows FROM wisedb._results WHERE (query, attempt) = (id, wanted.attempts) ORDER BY part LOOP
        RETURN QUERY SELECT jsonb_array_elements(each_part);
    END LOOP;
    IF NOT FOUND THEN
        RAISE 'the executor of query % did not store its result', id
            USING ERRCODE = 'object_not_in_prerequisite_state',
                  HINT = 'Run it with wisedb-executor 0.2.0 or later, or have your own executor call wisedb.keep_rows.';
    END IF;
END
$$;
COMMENT ON FUNCTION wisedb.result IS 'The rows of a done query that has keep_result, in order, each as an object.';

CREATE OR REPLACE FUNCTION wisedb._await_finish(seen bigint, most interval) RETURNS bigint
    LANGUAGE c AS 'MODULE_PATHNAME', 'wisedb_await_finish';
COMMENT ON FUNCTION wisedb._await_finish IS
    'Internal: sleeps until the count of transactions that ended a query has passed seen, and returns it.';

CREATE OR REPLACE FUNCTION wisedb._is_uncommitted(xid bigint) RETURNS boolean
    LANGUAGE c AS 'MODULE_PATHNAME', 'wisedb_is_uncommitted';
COMMENT ON FUNCTION wisedb._is_uncommitted IS 'Internal: whether an xmin is this transaction''s own.';

CREATE OR REPLACE FUNCTION wisedb.wait(id bigint, timeout interval DEFAULT NULL) RETURNS SETOF wisedb.queue
    LANGUAGE plpgsql ROWS 1 SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    until timestamptz := clock_timestamp() + least(timeout, '3650 days');
    -- Counted before the row is read, so that no finish is missed between the two.
    seen bigint := wisedb._await_finish(NULL, '0');
    awaited wisedb.queue;
BEGIN
    LOOP
        SELECT * INTO awaited FROM wisedb._visible_query(id);
        EXIT WHEN awaited.state IN ('done', 'failed', 'cancelled') OR clock_timestamp() >= until;
        IF current_setting('transaction_isolation') IN ('repeatable read', 'serializable') THEN
            RAISE 'a % transaction would never see query % finish', current_setting('transaction_isolation'), id
                USING ERRCODE = 'invalid_transaction_state', HINT = 'Wait in a READ COMMITTED transaction.';
        ELSIF (SELECT wisedb._is_uncommitted(xmin::text::bigint) FROM wisedb.queue q WHERE q.id = wait.id) THEN
            RAISE 'query % cannot start until this transaction commits', id
                USING ERRCODE = 'invalid_transaction_state', HINT = 'Commit the insert, and then wait.';
        END IF;
        seen := wisedb._await_finish(seen, until - clock_timestamp());
    END LOOP;
    RETURN NEXT awaited;
END
$$;
COMMENT ON FUNCTION wisedb.wait IS 'Sleeps until a query has finished or the timeout has passed, and returns its row.';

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
FROM wisedb.models m, jsonb_path_query(m.snapshot, 'lax $.vm_types[*]') WITH ORDINALITY AS types (t, place);

CREATE OR REPLACE VIEW wisedb.fleet AS
SELECT model, vm_type,
       count(v.id) FILTER (WHERE v.requested_at <= statement_timestamp()) AS wanted,
       count(v.id) FILTER (WHERE v.state = 'ready') AS ready,
       count(v.id) FILTER (WHERE v.requested_at > statement_timestamp()) AS deferred,
       coalesce(sum(v.slots) FILTER (WHERE v.state = 'ready'), 0) AS slots,
       coalesce(
           sum((SELECT count(*) FROM wisedb.queue q WHERE q.vm = v.id AND q.state = 'running')), 0
       )::bigint AS busy_slots
FROM (SELECT model, vm_type FROM wisedb._model_vm_types) t
FULL JOIN (SELECT id, model, vm_type, state, requested_at, slots FROM wisedb.vms WHERE released_at IS NULL) v
    USING (model, vm_type)
GROUP BY model, vm_type;
COMMENT ON COLUMN wisedb.fleet.slots IS 'How many queries the ready VMs can run at once.';
COMMENT ON COLUMN wisedb.fleet.busy_slots IS 'How many they are running.';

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
       w.pid AS worker_pid, q.waiting, q.placed, q.running, q.waiting + q.placed AS backlog,
       clock_timestamp() - q.oldest AS oldest_wait, q.done, q.failed, a.on_time AS attainment, a.goal_met,
       v.vms, v.lost_vms, v.spend, v.tree_share
FROM wisedb._worker() w
LEFT JOIN wisedb.models m ON true
LEFT JOIN LATERAL wisedb._attainment(m.name) a ON true,
LATERAL (
    SELECT count(*) FILTER (WHERE state = 'waiting') AS waiting,
           count(*) FILTER (WHERE state = 'placed') AS placed,
           count(*) FILTER (WHERE state = 'running') AS running,
           count(*) FILTER (WHERE state = 'done') AS done,
           count(*) FILTER (WHERE state = 'failed') AS failed,
           min(greatest(arrived_at, run_at)) FILTER (
               WHERE state IN ('waiting', 'placed') AND isfinite(arrived_at)
                 AND (run_at > clock_timestamp()) IS NOT TRUE
           ) AS oldest
    FROM wisedb.queue WHERE model = m.name
) q,
LATERAL (
    SELECT count(*) FILTER (WHERE released_at IS NULL) AS vms,
           count(*) FILTER (WHERE state = 'lost') AS lost_vms,
           coalesce(sum(
               startup_cost
               + price_per_hour / 3600
                 * extract(epoch FROM greatest(min_billed, coalesce(released_at, statement_timestamp()) - requested_at))
           ), 0) AS spend,
           avg((planned_by = 'tree')::integer) FILTER (WHERE NOT pinned)::float8 AS tree_share
    FROM wisedb.vms WHERE model = m.name AND requested_at <= statement_timestamp()
) v;
COMMENT ON COLUMN wisedb.status.worker IS
    'running, stalled, stopped (normal until the queue is first used), paused, standby or subscriber.';
COMMENT ON COLUMN wisedb.status.attainment IS
    'The share of the last wisedb.goal_window finished queries that were done on time. A failed one was not.';
COMMENT ON COLUMN wisedb.status.tree_share IS
    'The share of those VMs, batches aside, that were rented on the tree''s plan.';

CREATE OR REPLACE FUNCTION wisedb.simulate(
    model text, arrivals jsonb,
    policy text DEFAULT 'wisedb', queue_length integer DEFAULT 1, idle interval DEFAULT '2 min'
) RETURNS TABLE (
    vm integer, vm_type text, seq integer, id bigint, template text, start interval, finish interval, late boolean,
    arrival interval, vm_requested interval, vm_released interval, slot integer
) LANGUAGE c STABLE SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_simulate';
COMMENT ON FUNCTION wisedb.simulate IS
    'Replays arrivals on a virtual clock, under the policy wisedb, tree, greedy, fixed or threshold.';

CREATE OR REPLACE FUNCTION wisedb.simulate_cost(
    model text, arrivals jsonb,
    policy text DEFAULT 'wisedb', queue_length integer DEFAULT 1, idle interval DEFAULT '2 min'
) RETURNS TABLE (
    queries bigint, vms bigint, rental_cost float8, penalty float8, total_cost float8, lower_bound float8,
    goal_met boolean, makespan interval, placements bigint, tree_share float8
) LANGUAGE c STABLE ROWS 1 SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_simulate_cost';
COMMENT ON FUNCTION wisedb.simulate_cost IS 'What the run from simulate costs, and how much of it the tree planned.';

CREATE OR REPLACE FUNCTION wisedb.queue_id() RETURNS text LANGUAGE sql STABLE SECURITY DEFINER
    SET search_path = pg_catalog, pg_temp
RETURN (
    SELECT left(encode(sha256(int8send(system_identifier) || oidsend(d.oid)), 'hex'), 12)
    FROM pg_control_system(), pg_database d
    WHERE datname = current_database()
);
COMMENT ON FUNCTION wisedb.queue_id IS
    'What this queue''s machines are tagged with. A failover keeps it, and a restored dump gets another.';

CREATE OR REPLACE FUNCTION wisedb.report_machine(vm bigint, machine text, error text DEFAULT NULL) RETURNS boolean
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    is_live boolean;
BEGIN
    IF machine NOT IN ('starting', 'running', 'stopping', 'stopped') THEN
        RAISE 'a machine cannot be "%"', left(machine, 200)
            USING ERRCODE = 'invalid_parameter_value',
                  HINT = 'Pass starting, running, stopping or stopped, or NULL to leave it as it is.';
    END IF;
    -- A machine that is started on the strength of this must not be forgotten in a crash.
    PERFORM wisedb._flush_at_commit() WHERE machine = 'starting';
    UPDATE wisedb.vms v
    SET machine = coalesce(report_machine.machine, v.machine),
        machine_error = CASE WHEN strpos(machine_error, error) > 0 THEN machine_error
                             ELSE nullif(left(concat_ws('; ', machine_error, error), 4000), '') END
    WHERE id = vm
    RETURNING released_at IS NULL INTO is_live;
    DELETE FROM wisedb._calibrations WHERE id = vm AND machine = 'stopped';
    RETURN coalesce(is_live, false);
END
$$;
COMMENT ON FUNCTION wisedb.report_machine IS
    'Sets a VM''s machine column, and adds to its machine_error. False once the VM is released or lost.';

CREATE OR REPLACE FUNCTION wisedb.fail_vm(vm bigint, error text) RETURNS boolean
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT wisedb.report_machine(vm, NULL, error) THEN
        RETURN false;
    END IF;
    PERFORM wisedb._close_vm(vm, 'lost');
    RETURN true;
END
$$;
COMMENT ON FUNCTION wisedb.fail_vm IS 'Gives up on a VM, such as one that could not be started. It is lost at once.';

CREATE OR REPLACE FUNCTION wisedb._retire_vm(vm bigint) RETURNS void
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    UPDATE wisedb.vms SET retiring = true WHERE id = vm AND released_at IS NULL;
    PERFORM wisedb._unplace(vm);
END
$$;
COMMENT ON FUNCTION wisedb._retire_vm IS
    'Internal: gives a VM no more queries, so that it is released once it is idle.';

CREATE UNLOGGED TABLE wisedb._provisioners (
    token    uuid PRIMARY KEY,
    vm_types text[],
    pid      integer NOT NULL,
    seen_at  timestamptz NOT NULL
);
COMMENT ON TABLE wisedb._provisioners IS 'Internal: the provisioners that are in charge, each of some types or of all.';

CREATE OR REPLACE FUNCTION wisedb._lead(token uuid, vm_types text[], lease interval) RETURNS boolean
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    LOCK wisedb._provisioners IN EXCLUSIVE MODE;
    -- One whose session has ended too is most likely dead, as it would have connected again.
    DELETE FROM wisedb._provisioners p
    WHERE p.token <> _lead.token
      AND seen_at < clock_timestamp()
                    - CASE WHEN EXISTS (SELECT FROM pg_stat_get_activity(p.pid)) THEN lease ELSE lease / 4 END;
    IF wisedb._is_subscriber() OR EXISTS (
        SELECT FROM wisedb._provisioners p WHERE p.token <> _lead.token AND coalesce(p.vm_types && _lead.vm_types, true)
    ) THEN
        RETURN false;
    END IF;
    INSERT INTO wisedb._provisioners VALUES (token, vm_types, pg_backend_pid(), clock_timestamp())
    ON CONFLICT ON CONSTRAINT _provisioners_pkey DO UPDATE SET pid = excluded.pid, seen_at = excluded.seen_at;
    -- After a restart of the server, nothing else may have started the worker.
    PERFORM wisedb._wake(false);
    RETURN true;
END
$$;
COMMENT ON FUNCTION wisedb._lead IS
    'Internal: takes or keeps charge of these types, unless another provisioner has it.';

CREATE OR REPLACE FUNCTION wisedb._resign(token uuid) RETURNS void LANGUAGE sql SECURITY DEFINER
    SET search_path = pg_catalog, pg_temp AS $$
    DELETE FROM wisedb._provisioners p WHERE p.token = $1
$$;
COMMENT ON FUNCTION wisedb._resign IS 'Internal: lets another provisioner take charge at once.';

CREATE TABLE wisedb._calibrations (
    id         bigint PRIMARY KEY,
    vm_type    text NOT NULL,
    held_until timestamptz NOT NULL
);
COMMENT ON TABLE wisedb._calibrations IS
    'Internal: machines that are being measured. Their ids are from the VMs'' sequence. '
    'Past held_until, they are stopped.';

CREATE OR REPLACE FUNCTION wisedb._machines(listed bigint[])
RETURNS TABLE (
    id bigint, model text, vm_type text, state text, machine text, seen_at timestamptz,
    retiring boolean, max_vms bigint, boot_seconds float8
) LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
    SET enable_seqscan = off SET plan_cache_mode = force_generic_plan SET jit = off AS $$
BEGIN
    -- This loads the library, without which the caller could not read wisedb's settings.
    PERFORM wisedb._result_limit();
    RETURN QUERY
    WITH known AS (
        SELECT v.id, v.model, v.vm_type,
               CASE WHEN v.state = 'requested' AND requested_at > statement_timestamp() THEN 'deferred'
                    ELSE v.state END,
               v.machine, v.seen_at, v.retiring
        FROM wisedb.vms v
        WHERE released_at IS NULL OR v.machine <> 'stopped' OR v.id = ANY (listed)
        UNION ALL
        SELECT c.id, NULL, c.vm_type, CASE WHEN held_until > statement_timestamp() THEN 'calibrating' ELSE 'lost' END,
               'running', NULL, false
        FROM wisedb._calibrations c
    ),
    trained AS MATERIALIZED (SELECT t.model, t.vm_type, t.max_vms FROM wisedb._model_vm_types t)
    SELECT k.*,
           CASE WHEN k.state = 'requested' AND k.machine IS NULL THEN
               least(
                   t.max_vms,
                   (SELECT min(m.max_vms) FROM trained m WHERE (m.model, m.vm_type) = (k.model, k.vm_type))
               )::bigint
           END,
           coalesce(extract(epoch FROM t.boot_time), 0)::float8
    FROM known k LEFT JOIN wisedb.vm_types t ON t.name = k.vm_type
    UNION ALL
    SELECT stray, NULL, NULL, 'unknown', NULL, NULL, false, NULL, 0
    FROM (SELECT unnest(listed) EXCEPT SELECT k.id FROM known k) strays (stray);
END
$$;
COMMENT ON FUNCTION wisedb._machines IS
    'Internal: each VM that needs a machine or may have one, and what is known of the ids that a driver has listed.';

CREATE OR REPLACE FUNCTION wisedb._hold_calibration(id bigint, vm_type text, lease interval) RETURNS bigint
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    cap bigint := (SELECT max_vms FROM wisedb.vm_types WHERE name = vm_type);
BEGIN
    IF id IS NULL THEN
        LOCK wisedb._calibrations IN EXCLUSIVE MODE;
        IF cap <= (
            SELECT count(*) FROM wisedb._machines('{}') m
            WHERE m.vm_type = _hold_calibration.vm_type AND (m.machine <> 'stopped' OR m.state = 'ready')
        ) THEN
            RAISE 'VM type "%" already has as many machines as its max_vms of % allows', vm_type, cap
                USING ERRCODE = 'configuration_limit_exceeded', HINT = 'Try again when it is idle, or raise max_vms.';
        END IF;
        id := nextval('wisedb.vms_id_seq');
        PERFORM wisedb._flush_at_commit();
    END IF;
    INSERT INTO wisedb._calibrations VALUES (id, vm_type, clock_timestamp() + lease)
    ON CONFLICT ON CONSTRAINT _calibrations_pkey DO UPDATE SET held_until = excluded.held_until;
    RETURN id;
END
$$;
COMMENT ON FUNCTION wisedb._hold_calibration IS
    'Internal: keeps provisioners from stopping a machine that is being measured. Without an id, it gives a new one.';

CREATE OR REPLACE FUNCTION wisedb._template_of(query text) RETURNS text LANGUAGE sql STABLE
    SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
    SELECT name FROM wisedb.templates t
    WHERE wisedb.fingerprint(t.query) = (SELECT wisedb.fingerprint($1))
    ORDER BY t.query = $1 DESC, name LIMIT 1
$$;

CREATE OR REPLACE FUNCTION wisedb._source(source text) RETURNS regclass LANGUAGE plpgsql STABLE AS $$
DECLARE
    found_as regclass;
BEGIN
    BEGIN
        found_as := pg_catalog.to_regclass(source);
    EXCEPTION WHEN invalid_name OR syntax_error OR feature_not_supported THEN
    END;
    IF found_as IS NULL AND source = 'pg_stat_statements' THEN
        SELECT pg_catalog.to_regclass(extnamespace::regnamespace || '.pg_stat_statements') INTO found_as
        FROM pg_catalog.pg_extension WHERE extname = 'pg_stat_statements';
        IF found_as IS NULL THEN
            RAISE 'pg_stat_statements is not installed in this database'
                USING ERRCODE = 'object_not_in_prerequisite_state',
                      HINT = 'Add pg_stat_statements to shared_preload_libraries in postgresql.conf, '
                             'restart the server, and run CREATE EXTENSION pg_stat_statements;';
        END IF;
    ELSIF found_as IS NULL THEN
        RAISE 'source "%" does not exist', source
            USING ERRCODE = 'undefined_table',
                  HINT = 'Name a view, foreign table or table with the columns of pg_stat_statements.';
    END IF;
    RETURN found_as;
END
$$;

CREATE OR REPLACE FUNCTION wisedb._statements(source regclass) RETURNS SETOF wisedb._statement
    LANGUAGE c STRICT SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_statements';
COMMENT ON FUNCTION wisedb._statements IS
    'Internal: the keys and texts of this server''s top-level statements, with NULL for a text of a foreign encoding.';

CREATE OR REPLACE FUNCTION wisedb._readable(source regclass, OUT statements wisedb._statement[], OUT hidden bigint)
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET extra_float_digits = 3 AS $$
DECLARE
    has text[] := ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = source AND attnum > 0 AND NOT attisdropped);
    suffix text := CASE WHEN 'total_exec_time' = ANY (has) THEN '_exec_time' ELSE '_time' END;
    is_top_level text := CASE WHEN 'toplevel' = ANY (has) THEN 'toplevel::text::boolean' ELSE 'true' END;
    missing text;
    reading text;
    unconverted bigint;
BEGIN
    SELECT min(name) INTO missing
    FROM unnest(ARRAY['queryid', 'query', 'calls', 'total' || suffix]) name
    WHERE name <> ALL (has);
    IF missing IS NOT NULL THEN
        RAISE 'source % has no column "%"', source, replace(missing, 'total_time', 'total_exec_time')
            USING ERRCODE = 'undefined_column',
                  HINT = 'It needs queryid, query, calls, and total_exec_time or total_time.';
    END IF;

    -- A table loaded from an export may hold everything as text, and lack the optional columns.
    SELECT format('SELECT array_agg((%s)::wisedb._statement)', string_agg(value, ', ' ORDER BY place)) INTO reading
    FROM unnest(ARRAY[
        'userid', 'dbid', 'queryid', 'query', 'calls',
        'total' || suffix, 'stddev' || suffix, 'min' || suffix, 'max' || suffix, 'stats_since', 'total_plan_time'
    ]) WITH ORDINALITY AS c (name, place),
    LATERAL (
        SELECT CASE WHEN name = ANY (has) THEN format($f$nullif(s.%I::text, '')$f$, name) ELSE 'NULL' END
    ) AS v (value);
    BEGIN
        EXECUTE format('%s FROM %s s WHERE %s', reading, source, is_top_level) INTO statements;
    EXCEPTION
    WHEN object_not_in_prerequisite_state THEN
        RAISE '%', SQLERRM
            USING ERRCODE = 'object_not_in_prerequisite_state',
                  HINT = 'Add pg_stat_statements to shared_preload_libraries in that server''s postgresql.conf, '
                         'and restart it.';
    WHEN invalid_text_representation OR numeric_value_out_of_range OR invalid_datetime_format THEN
        RAISE 'source % cannot be read: %', source, SQLERRM
            USING ERRCODE = 'invalid_text_representation',
                  HINT = 'If the export was loaded with its header line, load it again with the HEADER option.';
    WHEN character_not_in_repertoire OR untranslatable_character OR undefined_function THEN
        -- One text from a database of another encoding fails the whole view, so the texts are read apart.
        statements := ARRAY(SELECT t FROM wisedb._statements(source) t);
        SELECT count(*) INTO unconverted FROM unnest(statements) WHERE query IS NULL;
        RAISE NOTICE 'skipped the texts of % statements that have no form in this database''s encoding', unconverted;
        EXECUTE format($f$
            %s FROM %s(false) s
            LEFT JOIN unnest($1) t ON (t.userid, t.dbid, t.queryid) = (s.userid::bigint, s.dbid::bigint, s.queryid)
            WHERE %s
        $f$, replace(reading, 's.query::', 't.query::'), source, is_top_level)
        INTO statements USING statements;
    END;

    -- A hidden row has no queryid, and a mark for its text unless that was read apart.
    SELECT count(*) INTO hidden FROM unnest(statements)
    WHERE query = '<insufficient privilege>' OR (queryid IS NULL AND unconverted IS NOT NULL);
    IF hidden > 0 THEN
        RAISE WARNING 'skipped % statements that this role may not see', hidden
            USING HINT = 'Grant pg_read_all_stats to the role that reads the statistics.';
    END IF;

    -- Rows with one whole key are copies, of which the fullest counts. Where the source leaves out
    -- the user or the database, they are the rows of different ones, and add up.
    WITH usable AS (
        SELECT *, row_number() OVER (PARTITION BY userid, dbid, queryid ORDER BY calls DESC, query) AS place
        FROM unnest(statements)
        WHERE queryid IS NOT NULL AND calls > 0 AND total_ms BETWEEN 0 AND 1e18
    ),
    added AS (
        SELECT coalesce(userid, 0) AS userid, coalesce(dbid, 0) AS dbid, queryid,
               (array_agg(query ORDER BY place))[1] AS query, sum(calls) AS calls, sum(total_ms) AS total_ms,
               CASE WHEN every(stddev_ms IS NOT NULL)
                    THEN sum(calls * stddev_ms ^ 2 + total_ms ^ 2 / calls) END AS squares,
               min(min_ms) AS min_ms, max(max_ms) AS max_ms, min(stats_since) AS stats_since,
               sum(plan_ms) FILTER (WHERE plan_ms BETWEEN 0 AND 1e18) AS plan_ms
        FROM usable
        WHERE place = 1 OR userid IS NULL OR dbid IS NULL
        GROUP BY 1, 2, 3
    )
    SELECT array_agg((
        userid, dbid, queryid, query, calls, total_ms, stddev_ms, min_ms, max_ms, stats_since, plan_ms
    )::wisedb._statement)
    INTO statements
    FROM added, LATERAL (SELECT sqrt(abs(squares / calls - (total_ms / calls) ^ 2))) AS d (stddev_ms);
END
$$;
COMMENT ON FUNCTION wisedb._readable IS
    'Internal: a source''s usable top-level statements, one for each key, with a warning for those that are hidden.';

CREATE OR REPLACE FUNCTION wisedb._discover(source regclass, top integer) RETURNS SETOF wisedb.proposal
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    -- The commands whose time goes into data. The rest define objects or steer a session.
    does_work CONSTANT text :=
        '^(\( )*(select|with|values|table|insert|update|delete|merge|call|do|copy|refresh'
        '|truncate|vacuum|analy[sz]e|cluster|reindex|create (unique )?index|create materialized view'
        '|create (\w+ ){0,2}table .* as (\( )*(select|with|values|table|execute))( |$)';
    wanted integer := greatest(top, 0);
    proposal wisedb.proposal;
BEGIN
    FOR proposal IN
        WITH statements AS MATERIALIZED (
            SELECT s.*, wisedb.fingerprint(query) AS fingerprint, total_ms + coalesce(plan_ms, 0) AS ms
            FROM wisedb._readable(source) r, unnest(r.statements) s
        ),
        known (fingerprint) AS (
            SELECT unnest(string_to_array(whole, ' ; ') || whole)
            FROM wisedb.templates, wisedb.fingerprint(query) whole
            UNION
            SELECT fingerprint FROM statements JOIN wisedb.templates USING (queryid)
        ),
        totals AS (
            SELECT left(encode(sha256(convert_to(fingerprint, getdatabaseencoding())), 'hex'), 8) AS digest,
                   (array_agg(query ORDER BY octet_length(query), query))[1] AS query,
                   sum(calls)::bigint AS calls, sum(ms) AS ms
            FROM statements
            WHERE fingerprint ~ does_work
              AND NOT string_to_array(fingerprint, ' ') && '{wisedb, pg_stat_statements, pg_stat_statements_reset}'
              AND fingerprint NOT IN (SELECT fingerprint FROM known WHERE fingerprint IS NOT NULL)
            GROUP BY fingerprint
        )
        SELECT 'q_' || digest, query, calls,
               least(ms / calls, 1e15) * interval '1 ms', least(ms, 1e15) * interval '1 ms'
        FROM totals
        ORDER BY ms DESC, digest
    LOOP
        EXIT WHEN wanted = 0;
        BEGIN
            -- One text that cannot be sent would fail the whole result.
            PERFORM convert_to(proposal.query, pg_client_encoding());
            RETURN NEXT proposal;
            wanted := wanted - 1;
        EXCEPTION WHEN character_not_in_repertoire OR untranslatable_character THEN
            RAISE NOTICE 'left out %, whose text has no form in the encoding %', proposal.name, pg_client_encoding()
                USING HINT = 'Set client_encoding to the database''s encoding to see it.';
        END;
    END LOOP;
END
$$;
COMMENT ON TABLE wisedb._counters IS
    'Internal: each top-level statement''s counters when they were last recorded for a template.';

CREATE OR REPLACE FUNCTION wisedb._store_latency(template text, vm_type text, calls numeric, mean_ms float8, stddev_ms float8)
RETURNS wisedb.latencies LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    INSERT INTO wisedb.latencies AS l (template, vm_type, latency, stddev, calls, measured_at)
    VALUES (
        $1, $2,
        greatest(least(mean_ms, 3e11) * interval '1 ms', '1 us'),
        CASE WHEN $3 > 1 AND stddev_ms <= 3e11 THEN stddev_ms * interval '1 ms' END,
        $3, clock_timestamp()
    )
    ON CONFLICT (template, vm_type) DO UPDATE
    SET latency = excluded.latency, stddev = coalesce(excluded.stddev, l.stddev), calls = excluded.calls,
        measured_at = excluded.measured_at
    RETURNING l
$$;

CREATE OR REPLACE FUNCTION wisedb._record(on_type text, source regclass, min_calls integer, only_dbid oid, server text)
RETURNS SETOF wisedb.recording LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
#variable_conflict use_column
DECLARE
    -- These take no time to speak of, and every job shares their counters. SET CONSTRAINTS runs checks.
    steers_session CONSTANT text :=
        '^(begin|start|commit|end|rollback|abort|savepoint|release|set(?! constraints)|reset|show|deallocate)( |$)';
    is_live boolean := (SELECT relkind IN ('v', 'f') FROM pg_class WHERE oid = source);
    local_view regclass := (
        SELECT to_regclass(extnamespace::regnamespace || '.pg_stat_statements')
        FROM pg_extension WHERE extname = 'pg_stat_statements'
    );
    -- This server's counters go on whichever type it is called; an export is known only by its type.
    this_origin text := CASE WHEN server IS NOT NULL THEN 'server ' || server
                             WHEN source = local_view THEN 'local'
                             WHEN is_live THEN format('%s as %s', source, on_type)
                             ELSE 'export of ' || on_type END;
    reset_at timestamptz;
    seen record;
BEGIN
    IF NOT EXISTS (SELECT FROM wisedb.vm_types WHERE name = on_type) THEN
        RAISE 'VM type "%" does not exist', on_type
            USING ERRCODE = 'undefined_object', HINT = 'Insert it into wisedb.vm_types first.';
    END IF;
    -- Two recordings at once would both count the same calls.
    LOCK wisedb._counters IN SHARE ROW EXCLUSIVE MODE;
    SELECT * INTO seen FROM wisedb._readable(source);
    IF this_origin = 'local' AND to_regclass(source || '_info') IS NOT NULL THEN
        EXECUTE format('SELECT stats_reset FROM %s', to_regclass(source || '_info')) INTO reset_at;
    END IF;
    IF is_live AND seen.hidden = 0 THEN
        DELETE FROM wisedb._counters c
        WHERE origin = this_origin AND NOT EXISTS (
            SELECT FROM unnest(seen.statements) s WHERE (s.userid, s.dbid, s.queryid) = (c.userid, c.dbid, c.queryid)
        );
    END IF;

    RETURN QUERY
    WITH statements AS MATERIALIZED (
        SELECT userid, dbid, queryid, calls, total_ms, plan_ms, min_ms, max_ms,
               calls * stddev_ms ^ 2 + total_ms ^ 2 / calls AS squares, coalesce(stats_since, reset_at) AS stats_since,
               stats_since IS NULL AS keeps_extremes, wisedb.fingerprint(query) AS fingerprint
        FROM unnest(seen.statements)
        WHERE dbid = coalesce(only_dbid::bigint, dbid)
    ),
    known AS MATERIALIZED (
        SELECT name, queryid, query IS NOT NULL AS has_text, wisedb.fingerprint(query) AS fingerprint
        FROM wisedb.templates
    ),
    whole_matches AS (
        SELECT k.name, s.* FROM known k JOIN statements s USING (fingerprint)
        UNION
        SELECT k.name, s.* FROM known k JOIN statements s USING (queryid)
    ),
    -- A template is one part if the source has it whole. Otherwise its statements are its parts.
    parts AS (
        SELECT name, part.fingerprint, min(place) AS place, count(*) AS repeats
        FROM known k, unnest(string_to_array(k.fingerprint, ' ; ')) WITH ORDINALITY AS part (fingerprint, place)
        WHERE part.fingerprint !~ steers_session AND name NOT IN (SELECT name FROM whole_matches)
        GROUP BY 1, 2
        UNION ALL
        SELECT DISTINCT name, NULL, 0, 1 FROM whole_matches
    ),
    matches AS (
        SELECT 0 AS place, * FROM whole_matches
        UNION ALL
        SELECT p.place, p.name, s.* FROM parts p JOIN statements s USING (fingerprint)
    ),
    -- Each template has counters of its own, as templates that share a statement are recorded at
    -- different times. Until it has, it goes on from those that no template owns, as after a rename.
    -- Counters that could not have grown from the stored ones were reset or evicted, and count from zero.
    growth AS (
        SELECT m.*, m.calls - coalesce(c.calls, 0) AS new_calls,
               greatest(m.total_ms - coalesce(c.total_ms, 0), 0) AS new_ms,
               m.squares - CASE WHEN c.calls IS NULL THEN 0 ELSE c.squares END AS new_squares,
               -- Where no planning time was stored, the earlier calls are taken to have had their share.
               greatest(m.plan_ms - coalesce(c.plan_ms, m.plan_ms * c.calls / m.calls, 0), 0) AS new_plan_ms
        FROM matches m
        LEFT JOIN LATERAL (
            SELECT * FROM wisedb._counters c
            WHERE (c.origin, c.userid, c.dbid, c.queryid) = (this_origin, m.userid, m.dbid, m.queryid)
              AND (c.template = m.name OR c.template NOT IN (SELECT name FROM known))
            ORDER BY c.template = m.name DESC, c.calls DESC
            LIMIT 1
        ) c ON c.stats_since IS NOT DISTINCT FROM m.stats_since
           AND CASE WHEN m.calls = c.calls THEN abs(m.total_ms - c.total_ms) <= 1e-9 * c.total_ms
                    ELSE m.calls > c.calls AND m.total_ms >= c.total_ms END
           AND (m.keeps_extremes AND (m.min_ms > c.min_ms OR m.max_ms < c.max_ms)) IS NOT TRUE
    ),
    part_means AS (
        SELECT name, place, sum(new_calls) AS calls, sum(new_ms + new_plan_ms) / sum(new_calls) AS mean_ms,
               sum(new_squares) / sum(new_calls) - (sum(new_ms) / sum(new_calls)) ^ 2 AS variance
        FROM growth
        WHERE new_calls > 0
        GROUP BY name, place
    ),
    -- Other jobs may run a statement too, so a template ran as often as its rarest part.
    totals AS (
        SELECT name, min(div(coalesce(calls, 0), repeats)) AS calls, sum(repeats * mean_ms) AS mean_ms,
               CASE WHEN every(variance IS NOT NULL) THEN sqrt(sum(repeats * greatest(variance, 0))) END AS stddev_ms,
               min(place) FILTER (WHERE (name, place) NOT IN (SELECT name, place FROM matches)) AS first_missing
        FROM parts LEFT JOIN part_means USING (name, place)
        GROUP BY name
    ),
    enough AS MATERIALIZED (SELECT * FROM totals WHERE calls >= greatest(min_calls, 1)),
    counted AS (
        INSERT INTO wisedb._counters (
            origin, userid, dbid, queryid, template, calls, total_ms, plan_ms, squares, min_ms, max_ms, stats_since
        )
        SELECT this_origin, userid, dbid, queryid, name, calls, total_ms, plan_ms, squares, min_ms, max_ms, stats_since
        FROM matches
        WHERE name IN (SELECT name FROM enough)
        ON CONFLICT (origin, userid, dbid, queryid, template) DO UPDATE
        SET calls = excluded.calls, total_ms = excluded.total_ms, plan_ms = excluded.plan_ms,
            squares = excluded.squares, min_ms = excluded.min_ms, max_ms = excluded.max_ms,
            stats_since = excluded.stats_since
    ),
    stored AS MATERIALIZED (
        SELECT l.* FROM enough e, wisedb._store_latency(e.name, on_type, e.calls, e.mean_ms, e.stddev_ms) l
    )
    SELECT k.name, on_type, status, coalesce(s.calls, 0), s.latency, s.stddev,
           CASE WHEN status = 'recorded'
                THEN (SELECT 'taken to have run alone; give busy_slots if they did not'
                      FROM wisedb.vm_types v WHERE v.name = on_type AND slowdown > 1)
                WHEN status = 'unchanged' THEN format('%s new calls since the last recording', t.calls)
                WHEN k.has_text AND k.fingerprint IS NULL THEN 'its text in wisedb.templates.query is not SQL'
                WHEN NOT k.has_text AND k.queryid IS NULL THEN 'it has no text in wisedb.templates.query'
                ELSE concat('no top-level statement has ', sought, ', but ' || nullif(seen.hidden, 0) || ' are hidden')
           END
    FROM known k
    LEFT JOIN totals t USING (name)
    LEFT JOIN stored s ON s.template = k.name,
    LATERAL (
        SELECT CASE WHEN s.template IS NOT NULL THEN 'recorded'
                    WHEN t.name IS NOT NULL AND t.first_missing IS NULL THEN 'unchanged'
                    ELSE 'unmatched' END,
               CASE WHEN k.fingerprint LIKE '% ; %' AND t.first_missing IS NOT NULL
                    THEN format('the text of its statement %s', t.first_missing)
                    ELSE 'its text' END
    ) AS outcome (status, sought)
    ORDER BY k.name;
END
$$;

CREATE OR REPLACE FUNCTION wisedb.record_latencies(
    vm_type text, source text DEFAULT 'pg_stat_statements', min_calls integer DEFAULT 1,
    dbid oid DEFAULT NULL, server text DEFAULT NULL
) RETURNS SETOF wisedb.recording LANGUAGE sql
BEGIN ATOMIC
    SELECT * FROM wisedb._record(vm_type, wisedb._source(source), min_calls, dbid, server);
END;
COMMENT ON FUNCTION wisedb.record_latencies(text, text, integer, oid, text) IS
    'Sets each template''s latency on a VM type from its calls since the last recording.';

CREATE OR REPLACE FUNCTION wisedb._slowdown_at(busy_slots float8, slots integer, slowdown float8) RETURNS float8
    LANGUAGE sql IMMUTABLE
RETURN CASE WHEN busy_slots >= slots THEN slowdown
            ELSE 1 + (slowdown - 1) * greatest(busy_slots - 1, 0) / greatest(slots - 1, 1) END;
COMMENT ON FUNCTION wisedb._slowdown_at IS
    'Internal: the slowdown with this many slots busy, on a straight line from one to all.';

CREATE OR REPLACE FUNCTION wisedb._as_if_alone(recording wisedb.recording, busy_slots float8) RETURNS wisedb.recording
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    factor float8 := (
        SELECT wisedb._slowdown_at(busy_slots, slots, slowdown) FROM wisedb.vm_types WHERE name = recording.vm_type
    );
BEGIN
    IF (busy_slots BETWEEN 1 AND 1024) IS NOT TRUE THEN
        RAISE 'busy_slots must be from 1 to 1024, not %', busy_slots
            USING ERRCODE = 'invalid_parameter_value',
                  HINT = 'It is how many queries the measured server ran at once, on average.';
    ELSIF recording.status = 'recorded' THEN
        -- A single call leaves the earlier deviation in place.
        UPDATE wisedb.latencies
        SET latency = greatest(latency / factor, '1 us'), stddev = stddev / CASE WHEN calls > 1 THEN factor ELSE 1 END
        WHERE (template, vm_type) = (recording.template, recording.vm_type)
        RETURNING latency, stddev, NULL INTO recording.latency, recording.stddev, recording.detail;
    END IF;
    RETURN recording;
END
$$;
COMMENT ON FUNCTION wisedb._as_if_alone IS 'Internal: takes the slowdown out of a latency that was just recorded.';

CREATE OR REPLACE FUNCTION wisedb.record_latencies(
    vm_type text, busy_slots float8, source text DEFAULT 'pg_stat_statements', min_calls integer DEFAULT 1,
    dbid oid DEFAULT NULL, server text DEFAULT NULL
) RETURNS SETOF wisedb.recording LANGUAGE sql
BEGIN ATOMIC
    SELECT alone.*
    FROM wisedb._record(vm_type, wisedb._source(source), min_calls, dbid, server) recording,
         wisedb._as_if_alone(recording, busy_slots) alone;
END;
COMMENT ON FUNCTION wisedb.record_latencies(text, float8, text, integer, oid, text) IS
    'The same for a server that ran this many queries at once: their slowdown is taken out.';

CREATE OR REPLACE FUNCTION wisedb._runs_on(vms bigint[]) RETURNS TABLE (id bigint, busy_slots float8, first_start timestamptz)
    LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    WITH ends AS (
        SELECT id, vm, step, at, extract(epoch FROM at) AS seconds
        FROM wisedb.queue, LATERAL (VALUES (1, started_at), (-1, coalesce(finished_at, now()))) AS ends (step, at)
        WHERE vm IN (SELECT unnest(vms)) AND isfinite(started_at) AND isfinite(at)
    ),
    areas AS (
        SELECT *, seconds * sum(step) OVER so_far - sum(step * seconds) OVER so_far AS area,
               first_value(at) OVER so_far AS first_start
        FROM ends WINDOW so_far AS (PARTITION BY vm ORDER BY at)
    )
    SELECT id, coalesce(sum(step * area) / nullif(sum(step * seconds), 0), 1)::float8, min(first_start)
    FROM areas GROUP BY id
$$;
COMMENT ON FUNCTION wisedb._runs_on IS
    'Internal: for each run on these VMs, how many slots were busy on average, and when its VM first ran any.';

CREATE OR REPLACE FUNCTION wisedb.record_queue_latencies(min_calls integer DEFAULT 5) RETURNS SETOF wisedb.recording
    LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    WITH fresh AS (
        SELECT q.id, q.template, q.vm, q.started_at, q.finished_at, v.vm_type, v.working_since,
               t.slots, t.slowdown, t.warm_up
        FROM wisedb.queue q
        JOIN wisedb.vms v ON v.id = q.vm
        JOIN wisedb.vm_types t ON t.name = v.vm_type
        WHERE q.state = 'done' AND NOT q.measured AND q.latency IS NULL
          AND q.template IN (SELECT name FROM wisedb.templates)
        FOR NO KEY UPDATE OF q SKIP LOCKED
    ),
    runs AS (
        SELECT id, template, vm_type, warm_from = started_at AS is_warm,
               extract(epoch FROM finished_at - warm_from)::float8 * 1000
                   / wisedb._slowdown_at(coalesce(busy_slots, 1), slots, slowdown) AS ms
        FROM fresh
        LEFT JOIN wisedb._runs_on(ARRAY(SELECT vm FROM fresh WHERE slowdown > 1 OR warm_up > '0')) USING (id),
        LATERAL (
            SELECT greatest(started_at, least(working_since, first_start) + nullif(warm_up, '0'))
        ) AS warm (warm_from)
    ),
    -- What a cold run lost is only known roughly, so it counts only where there are too few warm ones.
    judged AS (
        SELECT *, is_warm OR ms > 0 AND count(*) FILTER (WHERE is_warm) OVER alike < greatest(min_calls, 1) AS counts
        FROM runs WINDOW alike AS (PARTITION BY template, vm_type)
    ),
    totals AS (
        SELECT template, vm_type, count(*) FILTER (WHERE counts) AS calls, avg(ms) FILTER (WHERE counts) AS mean_ms,
               stddev_pop(ms) FILTER (WHERE counts) AS stddev_ms, array_agg(id) AS ids
        FROM judged GROUP BY 1, 2
    ),
    enough AS MATERIALIZED (SELECT * FROM totals WHERE calls >= greatest(min_calls, 1)),
    counted AS (UPDATE wisedb.queue SET measured = true WHERE id IN (SELECT unnest(ids) FROM enough))
    SELECT l.template, l.vm_type, 'recorded', l.calls, l.latency, l.stddev, NULL
    FROM enough, wisedb._store_latency(template, vm_type, calls, mean_ms, stddev_ms) l
    UNION ALL
    SELECT template, vm_type, 'unchanged', 0, NULL, NULL, format('%s new runs so far', calls)
    FROM totals
    WHERE calls < greatest(min_calls, 1)
    ORDER BY 1, 2
$$;
COMMENT ON FUNCTION wisedb.record_queue_latencies IS
    'Sets latencies from the queue''s finished rows, less slowdown and warm-up, counting each row once.';

CREATE OR REPLACE FUNCTION wisedb.import_latencies(
    file bytea, encoding text DEFAULT NULL, unit text DEFAULT NULL, decimal_mark text DEFAULT NULL
) RETURNS TABLE (template text, vm_type text, latency interval)
    LANGUAGE c SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_import_latencies';

CREATE OR REPLACE VIEW wisedb.drift AS
WITH trained AS (
    SELECT m.name AS model, t->>'name' AS template, v.vm_type,
           wisedb._number(t->'latencies'->v.place::integer) * interval '1 microsecond' AS latency
    FROM wisedb.models m
    CROSS JOIN jsonb_path_query(m.snapshot, 'lax $.templates[*]') t
    JOIN wisedb._model_vm_types v ON v.model = m.name
),
current AS (
    SELECT m.name AS model, l.template, l.vm_type, l.latency
    FROM wisedb.models m
    JOIN wisedb.latencies l
      ON (m.templates IS NULL OR l.template = ANY (m.templates))
     AND (m.vm_types IS NULL OR l.vm_type = ANY (m.vm_types))
),
changes (model, change, reason) AS (
    SELECT model, ratio - 1,
           format('%s on %s: latency %s, trained on %s',
                  template, vm_type, coalesce(c.latency::text, 'none'), coalesce(t.latency::text, 'none'))
    FROM trained t
    FULL JOIN current c USING (model, template, vm_type),
    LATERAL (SELECT (extract(epoch FROM c.latency) / nullif(extract(epoch FROM t.latency), 0))::float8) AS r (ratio)
    WHERE (t.latency IS NULL) <> (c.latency IS NULL)
       OR abs(ratio - 1) > coalesce(nullif(current_setting('wisedb.drift_tolerance', true), '')::float8, 0.1)
    UNION ALL
    SELECT t.model, c.price_per_hour / nullif(t.price_per_hour, 0) - 1,
           format('%s: its prices or terms have changed', t.vm_type)
    FROM wisedb._model_vm_types t LEFT JOIN wisedb.vm_types c ON c.name = t.vm_type
    WHERE (t.price_per_hour, t.startup_cost, t.boot_time, t.min_billed, t.max_vms, t.slots, t.slowdown, t.warm_up)
          IS DISTINCT FROM
          (c.price_per_hour, c.startup_cost, c.boot_time, c.min_billed, c.max_vms, c.slots, c.slowdown, c.warm_up)
)
SELECT model, count(*) AS changes,
       (array_agg(change ORDER BY abs(change) DESC NULLS FIRST, reason))[1] AS largest_change,
       (array_agg(reason ORDER BY abs(change) DESC NULLS FIRST, reason))[1] AS reason
FROM changes GROUP BY model;

CREATE TYPE wisedb.retraining AS (model text, status text, reason text, training_time interval, error text);
COMMENT ON TYPE wisedb.retraining IS 'What became of a drifted model: its status is retrained or failed.';

CREATE OR REPLACE FUNCTION wisedb.retrain_drifted() RETURNS SETOF wisedb.retraining
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    outcome wisedb.retraining;
    hint text;
BEGIN
    FOR outcome IN SELECT model, 'retrained', reason, NULL, NULL FROM wisedb.drift ORDER BY model LOOP
        BEGIN
            SELECT training_time INTO outcome.training_time FROM wisedb.retrain(outcome.model);
        EXCEPTION WHEN OTHERS THEN
            GET STACKED DIAGNOSTICS outcome.error = MESSAGE_TEXT, hint = PG_EXCEPTION_HINT;
            outcome.status := 'failed';
            -- pg_cron discards the rows, but a warning reaches the server's log.
            RAISE WARNING 'model "%" was not retrained: %', outcome.model, outcome.error
                USING ERRCODE = SQLSTATE, HINT = coalesce(nullif(hint, ''), 'It stays in use as it was.');
        END;
        RETURN NEXT outcome;
    END LOOP;
END
$$;
COMMENT ON FUNCTION wisedb.retrain_drifted IS
    'Retrains each model in wisedb.drift. One that fails gets a warning, and does not stop the others.';

CREATE OR REPLACE FUNCTION wisedb.read_log(file bytea) RETURNS TABLE (at timestamptz, duration interval, query text)
    LANGUAGE c STABLE SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_read_log';
COMMENT ON FUNCTION wisedb.read_log IS
    'A row for each timed statement in a server log: stderr, csvlog, jsonlog or syslog, plain or in gzip.';

CREATE OR REPLACE FUNCTION wisedb._history(history text) RETURNS regclass LANGUAGE plpgsql STABLE AS $$
DECLARE
    found_as regclass;
BEGIN
    BEGIN
        found_as := pg_catalog.to_regclass(history);
    EXCEPTION WHEN invalid_name OR syntax_error OR feature_not_supported THEN
    END;
    IF found_as IS NULL THEN
        RAISE 'history "%" does not exist', history
            USING ERRCODE = 'undefined_table',
                  HINT = 'Name a table or view with the columns at, duration and query, such as one made of read_log.';
    END IF;
    RETURN found_as;
END
$$;
COMMENT ON FUNCTION wisedb._history IS 'Internal: finds the relation that holds a history.';

CREATE OR REPLACE FUNCTION wisedb._past_runs(history regclass) RETURNS TABLE (at timestamptz, duration interval, query text)
    LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    types jsonb := (
        SELECT coalesce(jsonb_object_agg(attname, coalesce(nullif(typbasetype, 0), t.oid)::regtype), '{}')
        FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
        WHERE attrelid = history AND attnum > 0 AND NOT attisdropped
    );
    view_hint CONSTANT text := 'Make a view with the columns at timestamptz, duration interval and query text. '
                               'For a number of milliseconds, write ms * interval ''1 ms''.';
    is_from_pg_cron boolean := NOT types ? 'at' AND types ?& '{start_time, end_time, command}';
    wanted record;
BEGIN
    FOR wanted IN
        SELECT name, pattern, types ->> name AS type
        FROM (VALUES (false, 'at', 'timestamp%'), (false, 'duration', 'interval'), (false, 'query', '%'),
                     (true, 'start_time', 'timestamp%'), (true, 'end_time', 'timestamp%')) AS c (of_cron, name, pattern)
        WHERE of_cron = is_from_pg_cron
    LOOP
        IF wanted.type IS NULL THEN
            RAISE 'history % has no column "%"', history, wanted.name
                USING ERRCODE = 'undefined_column', HINT = view_hint;
        ELSIF wanted.type NOT LIKE wanted.pattern OR (wanted.pattern <> '%' AND wanted.type LIKE '%[]') THEN
            RAISE 'column "%" of history % is of type %', wanted.name, history, wanted.type
                USING ERRCODE = 'datatype_mismatch', HINT = view_hint;
        END IF;
    END LOOP;
    IF is_from_pg_cron THEN
        RETURN QUERY EXECUTE format(
            'SELECT start_time::timestamptz,
                    CASE WHEN isfinite(start_time) AND isfinite(end_time) THEN end_time - start_time END,
                    command::text
             FROM %s', history);
    ELSE
        RETURN QUERY EXECUTE format('SELECT at::timestamptz, duration::interval, query::text FROM %s', history);
    END IF;
END
$$;
COMMENT ON FUNCTION wisedb._past_runs IS 'Internal: the rows of a history, or of pg_cron''s job_run_details.';

CREATE OR REPLACE FUNCTION wisedb._past_templates(history regclass, min_duration interval)
RETURNS TABLE (
    kind text, name text, query text, calls bigint, mean_seconds float8, stddev_seconds float8,
    first_start timestamptz, last_finish timestamptz, starts timestamptz[], seconds float8[]
) LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH runs AS (
        SELECT at, date_part('epoch', duration) AS seconds, query,
               coalesce(wisedb.fingerprint(query), query, '') AS fingerprint,
               coalesce(at BETWEEN '1900-01-01' AND '9999-01-01' AND duration BETWEEN '0' AND '3650 days', false)
                   AS is_usable
        FROM wisedb._past_runs(history)
    ),
    templates AS (
        SELECT is_usable, fingerprint, coalesce(min(query COLLATE "C"), '') AS query, count(*) AS calls,
               avg(seconds) FILTER (WHERE is_usable) AS mean, stddev_pop(seconds) FILTER (WHERE is_usable) AS stddev,
               min(at) AS first_start, max(at + seconds * interval '1 s') FILTER (WHERE is_usable) AS last_finish,
               array_agg(at) AS starts, array_agg(seconds) AS seconds
        FROM runs
        GROUP BY is_usable, fingerprint
    )
    SELECT kind,
           CASE WHEN kind = 'replayed' THEN coalesce(
               wisedb._template_of(query COLLATE "default"),
               'q_' || left(encode(sha256(convert_to(fingerprint, getdatabaseencoding())), 'hex'), 8)
           ) END,
           query, calls, mean, stddev, first_start, last_finish, starts, seconds
    FROM templates, LATERAL (
        SELECT CASE WHEN NOT is_usable THEN 'unusable'
                    WHEN mean < date_part('epoch', min_duration) THEN 'trivial'
                    ELSE 'replayed' END
    ) AS k (kind)
$$;
COMMENT ON FUNCTION wisedb._past_templates IS 'Internal: a history''s runs, gathered by fingerprint.';

CREATE OR REPLACE FUNCTION wisedb.find_templates(history text, min_duration interval DEFAULT '1 s')
RETURNS TABLE (name text, query text, calls bigint, latency interval, stddev interval) LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT name, query, calls, mean_seconds * interval '1 s', stddev_seconds * interval '1 s'
    FROM wisedb._past_templates(wisedb._history(history), min_duration)
    WHERE kind = 'replayed'
    ORDER BY calls * mean_seconds DESC, name;
END;
COMMENT ON FUNCTION wisedb.find_templates IS
    'The templates of a history that are not trivial, the heaviest first. It stores nothing.';

CREATE TYPE wisedb.advice AS (
    policy text, vms bigint, rental_cost float8, penalty float8, total_cost float8, monthly_cost float8,
    goal_met boolean, mean_response interval, p95_response interval, worst_response interval, goal wisedb.goal,
    note text
);
COMMENT ON TYPE wisedb.advice IS 'What one policy would have cost on a history.';

CREATE OR REPLACE FUNCTION wisedb._advise(history regclass, vm_type text, goal wisedb.goal, vms integer, min_duration interval)
RETURNS SETOF wisedb.advice
    LANGUAGE c STABLE ROWS 4 SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_advise';
COMMENT ON FUNCTION wisedb._advise IS 'Internal: advise, once the history is found.';

CREATE OR REPLACE FUNCTION wisedb.advise(
    history text, vm_type text DEFAULT NULL, goal wisedb.goal DEFAULT NULL, vms integer DEFAULT 1,
    min_duration interval DEFAULT '1 s'
) RETURNS SETOF wisedb.advice LANGUAGE sql STABLE ROWS 4
BEGIN ATOMIC
    SELECT * FROM wisedb._advise(wisedb._history(history), vm_type, goal, vms, min_duration);
END;
COMMENT ON FUNCTION wisedb.advise IS
    'Replays a history on today''s fleet, the best fixed fleet, a tuned autoscaler and wisedb. It stores nothing.';

CREATE OR REPLACE FUNCTION wisedb._advise_report(
    history regclass, vm_type text, goal wisedb.goal, vms integer, min_duration interval
) RETURNS text LANGUAGE c STABLE SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_advise_report';
COMMENT ON FUNCTION wisedb._advise_report IS 'Internal: advise_report, once the history is found.';

CREATE OR REPLACE FUNCTION wisedb.advise_report(
    history text, vm_type text DEFAULT NULL, goal wisedb.goal DEFAULT NULL, vms integer DEFAULT 1,
    min_duration interval DEFAULT '1 s'
) RETURNS text LANGUAGE sql STABLE
RETURN wisedb._advise_report(wisedb._history(history), vm_type, goal, vms, min_duration);
COMMENT ON FUNCTION wisedb.advise_report IS 'What advise finds, as one self-contained HTML page with charts.';

CREATE OR REPLACE VIEW wisedb._foreign_triggers AS
SELECT t.oid, t.tgname AS name, c.oid::regclass AS relation, c.relkind = 'v' AS is_on_view,
       r.rolsuper OR r.oid = c.relowner AS has_trusted_function
FROM pg_class c
JOIN pg_trigger t ON t.tgrelid = c.oid
JOIN pg_proc p ON p.oid = t.tgfoid
JOIN pg_roles r ON r.oid = p.proowner
WHERE c.oid IN ('wisedb.queue'::regclass, 'wisedb.vms'::regclass, 'wisedb._changes'::regclass,
                'wisedb.models'::regclass, 'wisedb.latencies'::regclass, 'wisedb.templates'::regclass,
                'wisedb.vm_types'::regclass, 'wisedb._counters'::regclass, 'wisedb.inbox'::regclass,
                'wisedb._results'::regclass, 'wisedb._provisioners'::regclass, 'wisedb._calibrations'::regclass,
                'wisedb._waits'::regclass)
  AND NOT t.tgisinternal AND t.tgenabled <> 'D'
  AND NOT (p.pronamespace = c.relnamespace AND (t.tgenabled = 'A' OR c.relkind = 'v' AND t.tgname = 'forward'));
COMMENT ON VIEW wisedb._foreign_triggers IS 'Internal: the enabled triggers on wisedb''s tables that are not its own.';

CREATE OR REPLACE FUNCTION wisedb._disarm(trigger_oid oid) RETURNS void LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    foreign_trigger wisedb._foreign_triggers;
    hint constant text :=
        'To trust it, a superuser must own its function, and then run ALTER TABLE ... ENABLE TRIGGER.';
BEGIN
    SELECT * INTO STRICT foreign_trigger FROM wisedb._foreign_triggers WHERE oid = trigger_oid;
    IF foreign_trigger.is_on_view THEN
        RAISE WARNING 'dropping %, as it would run with other roles'' rights', pg_get_triggerdef(trigger_oid)
            USING HINT = hint;
        EXECUTE format('DROP TRIGGER %I ON %s', foreign_trigger.name, foreign_trigger.relation);
    ELSE
        EXECUTE format('LOCK %s IN SHARE ROW EXCLUSIVE MODE NOWAIT', foreign_trigger.relation);
        EXECUTE format('ALTER TABLE %s DISABLE TRIGGER %I', foreign_trigger.relation, foreign_trigger.name);
        RAISE WARNING 'trigger "%" on % is disabled, as it would run with a superuser''s rights',
              foreign_trigger.name, foreign_trigger.relation
            USING HINT = hint;
    END IF;
END
$$;
COMMENT ON FUNCTION wisedb._disarm IS
    'Internal: disables a trigger, or drops one on a view, where it cannot be disabled.';

CREATE OR REPLACE FUNCTION wisedb._check_new_triggers() RETURNS event_trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM wisedb._disarm(t.oid)
    FROM pg_event_trigger_ddl_commands() c
    JOIN wisedb._foreign_triggers t ON c.classid = 'pg_trigger'::regclass AND t.oid = c.objid
    WHERE NOT (t.has_trusted_function AND (SELECT rolsuper FROM pg_roles WHERE rolname = wisedb._caller()));
END
$$;
COMMENT ON FUNCTION wisedb._check_new_triggers IS
    'Internal: disables a new trigger on wisedb''s tables unless a superuser made it and owns its function.';

CREATE EVENT TRIGGER wisedb_check_new_triggers ON ddl_command_end WHEN TAG IN ('CREATE TRIGGER')
    EXECUTE FUNCTION wisedb._check_new_triggers();
COMMENT ON EVENT TRIGGER wisedb_check_new_triggers IS 'Keeps untrusted triggers on wisedb''s tables from running.';

ALTER TABLE wisedb._results ENABLE ROW LEVEL SECURITY;

CREATE POLICY as_its_query ON wisedb._results USING (EXISTS (SELECT FROM wisedb.queue q WHERE q.id = _results.query));
COMMENT ON POLICY as_its_query ON wisedb._results IS 'Whoever sees a query sees its result.';

CREATE OR REPLACE VIEW wisedb._privileges (levels, privilege, object) AS
WITH functions (levels, names) AS (VALUES
    ('{read, admin}'::text[],
        '{max_goal, per_query_goal, average_goal, percentile_goal, _check_goal, schedule, schedule_cost, estimate_cost,
          fit_budget, explain, report, simulate, simulate_cost, fingerprint, _template_of, _worker, _attainment,
          read_log, find_templates, advise, advise_report, _history, _past_runs, _past_templates, _advise,
          _advise_report}'::name[]),
    ('{read, submit, admin}', '{_caller, result, wait, _visible_query, _await_finish, _is_uncommitted, _forecast}'),
    ('{read, execute, admin}', '{_number}'),
    ('{submit, admin}', '{cancel}'),
    ('{execute, admin}',
        '{take_vm, claim, claim_job, heartbeat, renew, deliver, keep_rows, complete, fail, release_vm, start_worker,
          queue_id, report_machine, fail_vm, _retire_vm, _lead, _resign, _machines}'),
    ('{admin}',
        '{train, retrain, retrain_drifted, shift, recommend, enqueue, import_latencies, record_latencies,
          record_queue_latencies, discover_templates, _source, _statements, _readable, _record, _store_latency,
          _discover, _is_restoring, _as_if_alone, _slowdown_at, _hold_calibration}')
)
SELECT levels, 'EXECUTE', format('ROUTINE wisedb.%I(%s)', proname, pg_get_function_identity_arguments(p.oid))
FROM functions
JOIN pg_proc p ON proname = ANY (names)
WHERE pronamespace = (SELECT oid FROM pg_namespace WHERE nspname = 'wisedb')
UNION ALL VALUES
    ('{read, submit, execute, admin}'::text[], 'USAGE', 'SCHEMA wisedb'),
    ('{read, admin}', 'SELECT',
        'wisedb.vm_types, wisedb.templates, wisedb.latencies, wisedb.models, wisedb.status, wisedb.drift'),
    ('{read, execute, admin}', 'SELECT', 'wisedb.vms, wisedb.fleet'),
    ('{read, submit, admin}', 'SELECT', 'wisedb.queue, wisedb._results, wisedb.forecast'),
    ('{submit, admin}', 'INSERT (model, template, latency, vm_type, query, payload)', 'wisedb.queue, wisedb.inbox'),
    ('{submit, admin}', 'INSERT (timeout, keep_result, result_table, deadline, run_at, after)', 'wisedb.queue'),
    ('{submit, admin}', 'USAGE', 'SEQUENCE wisedb.queue_id_seq'),
    ('{admin}', 'SELECT, INSERT, UPDATE, DELETE', 'wisedb._counters'),
    ('{admin}', 'INSERT, UPDATE, DELETE', 'wisedb.vm_types, wisedb.templates, wisedb.latencies, wisedb.models'),
    ('{admin}', 'DELETE', 'wisedb.queue');

CREATE OR REPLACE FUNCTION wisedb._grant_again(role name, level text) RETURNS boolean
    LANGUAGE c SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_grant_again';
COMMENT ON FUNCTION wisedb._grant_again IS 'Internal: grant_access for upgrade scripts, such that pg_dump keeps it.';

CREATE OR REPLACE VIEW wisedb._grants AS
WITH schema AS (SELECT * FROM pg_namespace WHERE nspname = 'wisedb'),
objects (object, classid, objid, objsubid, owner, acl) AS (
    SELECT 'SCHEMA wisedb', 'pg_namespace'::regclass, oid, 0, nspowner, nspacl FROM schema
    UNION ALL
    SELECT format('TABLE wisedb.%I', relname), 'pg_class'::regclass, c.oid, 0, relowner, relacl
    FROM pg_class c JOIN schema s ON s.oid = relnamespace
    UNION ALL
    SELECT format('TABLE wisedb.%I', relname), 'pg_class'::regclass, c.oid, attnum, relowner, attacl
    FROM pg_class c JOIN schema s ON s.oid = relnamespace JOIN pg_attribute ON attrelid = c.oid AND NOT attisdropped
    UNION ALL
    SELECT format('ROUTINE wisedb.%I(%s)', proname, pg_get_function_identity_arguments(p.oid)), 'pg_proc'::regclass,
           p.oid, 0, proowner, coalesce(proacl, acldefault('f', proowner))
    FROM pg_proc p JOIN schema s ON s.oid = pronamespace
)
SELECT object, classid, objid, objsubid, grantee, privilege_type AS privilege, nullif(grantor, owner) AS passed_on_by
FROM objects, aclexplode(acl) WHERE grantee <> owner;
COMMENT ON VIEW wisedb._grants IS 'Internal: every privilege in the schema but the owners''. Grantee 0 is PUBLIC.';

CREATE OR REPLACE FUNCTION wisedb._revoke_all(from_role oid) RETURNS void LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    caller text := current_setting('role');
    held record;
BEGIN
    FOR held IN SELECT DISTINCT object, passed_on_by FROM wisedb._grants WHERE grantee = from_role LOOP
        -- A role that passed a privilege on is the only one that can take it back.
        IF held.passed_on_by IS NOT NULL THEN
            PERFORM set_config('role', pg_get_userbyid(held.passed_on_by), true);
        END IF;
        EXECUTE format('REVOKE ALL ON %s FROM %s CASCADE', held.object,
                       CASE from_role WHEN 0 THEN 'PUBLIC' ELSE from_role::regrole::text END);
        PERFORM set_config('role', caller, true);
    END LOOP;
END
$$;
COMMENT ON FUNCTION wisedb._revoke_all IS 'Internal: takes every privilege in the schema from a role, or from PUBLIC.';

CREATE OR REPLACE FUNCTION wisedb.revoke_access(role name) RETURNS void LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM wisedb._revoke_all(oid) FROM pg_roles WHERE rolname = role;
    IF NOT FOUND THEN
        RAISE 'role "%" does not exist', role
            USING ERRCODE = 'undefined_object', HINT = 'Give its name without quotes.';
    ELSIF has_schema_privilege(role, 'wisedb', 'USAGE') THEN
        RAISE WARNING 'role "%" can still use wisedb', role
            USING HINT = 'It is a superuser, or has access through PUBLIC or a role that it is a member of.';
    END IF;
END
$$;
COMMENT ON FUNCTION wisedb.revoke_access IS 'Takes from a role every privilege in the schema, however it was granted.';

SELECT pg_catalog.pg_extension_config_dump('wisedb._results', '');

-- End of the copied statements.

DROP FUNCTION wisedb._settle(bigint, integer, text, text);

-- A worker that has the old library loaded must not meet the new tables. It is started again.
SELECT pg_catalog.pg_terminate_backend(pid) FROM pg_catalog.pg_stat_activity
WHERE backend_type = 'wisedb worker' AND datname = pg_catalog.current_database();

-- Default privileges may have let any role make triggers, and PostgreSQL does not record who made one.
SELECT wisedb._disarm(t.oid) FROM wisedb._foreign_triggers t JOIN pg_catalog.pg_class c ON c.oid = t.relation
WHERE NOT t.has_trusted_function
   OR EXISTS (SELECT FROM aclexplode(c.relacl) WHERE privilege_type = 'TRIGGER' AND grantee <> c.relowner);

-- Thousands of years of work on one VM overflowed these, and pg_dump cannot print the result.
UPDATE wisedb.queue SET planned_start = now() + interval '365000 days'
WHERE planned_start NOT BETWEEN '2000-01-01' AND '9999-01-01';

-- Leave only what grant_access gave. 0.1.0 kept no list of levels, and default privileges may have given a role
-- parts of any. So a role keeps a level if it holds the level's telling privileges, and got one of them after
-- the install. Where that leaves a doubt, it gets the lesser level, and a warning.
DO $$
DECLARE
    holder record;
    kept text[];
    kept_levels jsonb := '[]';
BEGIN
    FOR holder IN
        WITH grants AS (
            SELECT grantee, concat_ws(' ', privilege, object, objsubid) AS fact,
                   CASE WHEN objsubid > 0 THEN 'column of ' ELSE privilege || ' ' END
                       || substring(object FROM '(\w+)(?:\(|$)') AS name,
                   NOT EXISTS (SELECT FROM pg_init_privs i, aclexplode(initprivs) a
                               WHERE (i.classoid, i.objoid, i.objsubid) = (g.classid, g.objid, g.objsubid)
                                 AND (a.grantee, a.privilege_type) = (g.grantee, g.privilege)) AS is_later
            FROM wisedb._grants g
        )
        SELECT grantee, array_agg(fact) AS facts, array_agg(name) AS held,
               coalesce(array_agg(name) FILTER (WHERE is_later), '{}') AS later
        FROM grants GROUP BY grantee
    LOOP
        kept := ARRAY(
            SELECT level FROM (VALUES
                ('read', '{EXECUTE schedule, SELECT models}'::text[], '{EXECUTE schedule, SELECT models}'::text[]),
                ('submit', '{EXECUTE cancel, column of inbox}', '{column of inbox}'),
                ('execute', '{EXECUTE claim, SELECT vms}',
                 CASE WHEN 'SELECT models' = ANY (holder.later) THEN '{EXECUTE claim}'
                      ELSE '{EXECUTE claim, SELECT vms}' END::text[]),
                ('admin', '{EXECUTE train, INSERT models, column of inbox}', '{EXECUTE train, INSERT models}')
            ) AS levels (level, needs, tells)
            WHERE holder.grantee <> 0 AND holder.held @> (needs || '{USAGE wisedb}') AND holder.later && tells
        );
        PERFORM wisedb._revoke_all(holder.grantee);
        kept_levels := kept_levels || jsonb_build_object('role', holder.grantee, 'levels', kept, 'facts', holder.facts);
    END LOOP;
    REVOKE ALL ON ALL TABLES IN SCHEMA wisedb FROM PUBLIC;

    FOR holder IN
        SELECT * FROM jsonb_to_recordset(kept_levels) AS kept (role oid, levels text[], facts text[]) WHERE role <> 0
    LOOP
        PERFORM wisedb._grant_again(pg_get_userbyid(holder.role), level) FROM unnest(holder.levels) level;
        IF NOT holder.facts <@ ARRAY(SELECT concat_ws(' ', privilege, object, objsubid) FROM wisedb._grants
                                     WHERE grantee = holder.role) THEN
            RAISE WARNING 'role % loses privileges, and keeps these levels: %',
                holder.role::regrole, coalesce(nullif(array_to_string(holder.levels, ', '), ''), 'none')
                USING HINT = 'It had privileges from elsewhere, which can hide a level. '
                             'If it needs more, call wisedb.grant_access.';
        END IF;
    END LOOP;
END
$$;
