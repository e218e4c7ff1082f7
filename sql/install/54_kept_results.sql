-- Results that are kept with their query.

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
ALTER TABLE wisedb.queue ENABLE ALWAYS TRIGGER drop_result, ENABLE ALWAYS TRIGGER drop_results;

-- In C, since the setting is unknown to a session that has not loaded the library.
CREATE FUNCTION wisedb._result_limit() RETURNS bigint LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'wisedb_result_limit';
COMMENT ON FUNCTION wisedb._result_limit IS 'Internal: wisedb.max_result_size in bytes.';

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
