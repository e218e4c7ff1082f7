-- What a query is to run, and waiting for it.

CREATE FUNCTION wisedb._sql_of(query wisedb.queue, OUT sql text, OUT is_template boolean) LANGUAGE plpgsql STABLE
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

CREATE TYPE wisedb.job AS (
    id bigint, attempt integer, sql text, is_template boolean, params jsonb, timeout interval, result_table text,
    keep_bytes bigint, lock_key bigint, system_identifier bigint, wal_lsn pg_lsn, submitter text, replace_rows boolean
);
COMMENT ON TYPE wisedb.job IS 'A claimed query, with all that an executor needs to run it.';

CREATE FUNCTION wisedb.claim_job(vm bigint) RETURNS SETOF wisedb.job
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
                PERFORM wisedb._result_table(query.result_table, query.submitter::text, query.replace_rows);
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
    job.submitter := nullif(query.submitter::text, '');
    job.replace_rows := query.replace_rows;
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

CREATE FUNCTION wisedb._check_delivery(id bigint, attempt integer, columns text[]) RETURNS wisedb.queue
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    running wisedb.queue;
BEGIN
    SELECT * INTO running FROM wisedb.queue q
    WHERE q.id = _check_delivery.id AND attempts = attempt AND state = 'running';
    IF NOT FOUND THEN
        RAISE 'attempt % of query % is not running', attempt, id
            USING ERRCODE = 'object_not_in_prerequisite_state',
                  HINT = 'Pass the id and the attempts that claim returned. If the VM was lost, drop this result.';
    ELSIF columns IS NULL OR num_nulls(VARIADIC columns) > 0 THEN
        RAISE 'columns must not be NULL' USING ERRCODE = 'null_value_not_allowed', HINT = 'Name each column.';
    END IF;
    RETURN running;
END
$$;
COMMENT ON FUNCTION wisedb._check_delivery IS 'Internal: the row of an attempt that may store rows with these columns.';

CREATE FUNCTION wisedb._visible_query(id bigint) RETURNS wisedb.queue LANGUAGE plpgsql STABLE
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

CREATE FUNCTION wisedb._await_finish(seen bigint, most interval) RETURNS bigint
    LANGUAGE c AS 'MODULE_PATHNAME', 'wisedb_await_finish';
COMMENT ON FUNCTION wisedb._await_finish IS
    'Internal: sleeps until the count of transactions that ended a query has passed seen, and returns it.';

CREATE FUNCTION wisedb._is_uncommitted(xid bigint) RETURNS boolean
    LANGUAGE c AS 'MODULE_PATHNAME', 'wisedb_is_uncommitted';
COMMENT ON FUNCTION wisedb._is_uncommitted IS 'Internal: whether an xmin is this transaction''s own.';

CREATE FUNCTION wisedb.wait(id bigint, timeout interval DEFAULT NULL) RETURNS SETOF wisedb.queue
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
