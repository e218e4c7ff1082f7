-- What a query is to run, where its rows go, and waiting for it.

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

CREATE FUNCTION wisedb._drop_results() RETURNS trigger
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
CREATE TRIGGER drop_result AFTER DELETE ON wisedb.queue FOR EACH ROW
    WHEN (OLD.keep_result) EXECUTE FUNCTION wisedb._drop_results();
CREATE TRIGGER drop_results AFTER TRUNCATE ON wisedb.queue EXECUTE FUNCTION wisedb._drop_results();

-- This alone runs on the submitter's search_path, so it has the submitter's rights.
CREATE FUNCTION wisedb._qualify_result_table() RETURNS trigger LANGUAGE plpgsql AS $$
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
CREATE TRIGGER add_schema BEFORE INSERT ON wisedb.queue FOR EACH ROW
    WHEN (NEW.result_table IS NOT NULL) EXECUTE FUNCTION wisedb._qualify_result_table();
ALTER TABLE wisedb.queue
    ENABLE ALWAYS TRIGGER add_schema,
    ENABLE ALWAYS TRIGGER drop_result,
    ENABLE ALWAYS TRIGGER drop_results;

CREATE FUNCTION wisedb._result_table(name text, submitter name) RETURNS regclass LANGUAGE plpgsql STABLE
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
    ELSIF submitter = '' THEN
        RAISE 'the role that submitted it has been dropped'
            USING ERRCODE = 'insufficient_privilege', HINT = 'Submit it again as a role that may insert into the table.';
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

-- In C, since the setting is unknown to a session that has not loaded the library.
CREATE FUNCTION wisedb._result_limit() RETURNS bigint LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'wisedb_result_limit';
COMMENT ON FUNCTION wisedb._result_limit IS 'Internal: wisedb.max_result_size in bytes.';

CREATE TYPE wisedb.job AS (
    id bigint, attempt integer, sql text, is_template boolean, params jsonb, timeout interval, result_table text,
    keep_bytes bigint, lock_key bigint, system_identifier bigint, wal_lsn pg_lsn, submitter text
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
                PERFORM wisedb._result_table(query.result_table, query.submitter::text);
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

CREATE FUNCTION wisedb._copy_as(role text, copy text, insert text) RETURNS boolean
    LANGUAGE c AS 'MODULE_PATHNAME', 'wisedb_copy_as';
COMMENT ON FUNCTION wisedb._copy_as IS 'Internal: stores the client''s COPY data with the rights of another role.';

-- A SELECT would describe its own result to the client first, and COPY could then not begin.
CREATE PROCEDURE wisedb.deliver(id bigint, attempt integer, columns text[])
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path = pg_catalog, pg_temp SET xmloption = content SET array_nulls = on SET row_security = on AS $$
DECLARE
    query wisedb.queue := wisedb._check_delivery(id, attempt, columns);
    target regclass := wisedb._result_table(query.result_table, query.submitter::text);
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
        query.submitter::text,
        format('COPY %s FROM STDIN', destination),
        (SELECT format('INSERT INTO %s OVERRIDING SYSTEM VALUE VALUES (%s)', destination, parameters)
         FROM pg_class WHERE oid = target AND (relrowsecurity OR relhasrules))
    );
END
$$;
COMMENT ON PROCEDURE wisedb.deliver IS
    'Reads rows as COPY FROM STDIN does, into the query''s result_table. Call complete in the same transaction.';

CREATE FUNCTION wisedb.keep_rows(id bigint, attempt integer, columns text[], types oid[], rows text) RETURNS void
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

CREATE FUNCTION wisedb.result(id bigint) RETURNS SETOF jsonb LANGUAGE plpgsql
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
