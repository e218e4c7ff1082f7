-- Results that are kept with their query.

CREATE TABLE wisedb._results (
    query   bigint,
    attempt integer,
    part    integer,
    bytes   bigint NOT NULL,
    rows    jsonb NOT NULL,
    fields  jsonb,
    columns text[],
    types   text[],
    PRIMARY KEY (query, attempt, part)
);
COMMENT ON TABLE wisedb._results IS
    'Internal: kept rows in parts, both as objects and as lists of text. bytes is the size of all parts so far. '
    'The first part has the columns and their types.';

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

CREATE FUNCTION wisedb._distinct_keys(columns text[]) RETURNS text[] LANGUAGE plpgsql IMMUTABLE
    SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    keys text[] := '{}';
    name text;
    key text;
    number integer;
BEGIN
    FOREACH name IN ARRAY columns LOOP
        key := name;
        number := cardinality(array_positions(columns[:cardinality(keys)], name));
        WHILE key = ANY (keys) OR key <> name AND key = ANY (columns) LOOP
            number := number + 1;
            -- A key is first a column's name, which is cut at 63 bytes.
            WHILE octet_length(name || '_' || number) > 63 LOOP
                name := left(name, -1);
            END LOOP;
            key := name || '_' || number;
        END LOOP;
        keys := keys || key;
    END LOOP;
    RETURN keys;
END
$$;
COMMENT ON FUNCTION wisedb._distinct_keys IS 'Internal: the names, with _2, _3 and so on after those that repeat.';

CREATE FUNCTION wisedb._as_objects(columns text[], types oid[], fields jsonb) RETURNS jsonb LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp SET extra_float_digits = 3 SET xmloption = content SET array_nulls = on
    SET jit = off AS $$
DECLARE
    -- These have a JSON form of their own. The same oids name them on every server.
    native CONSTANT regtype[] := '{bool, int2, int4, int8, float4, float8, numeric, json, jsonb, date, timestamp,
                                   timestamptz}';
    first_user_oid CONSTANT oid := 10000;
    casts text;
    objects jsonb;
BEGIN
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
    INTO casts
    FROM unnest(wisedb._distinct_keys(columns), types) WITH ORDINALITY AS c (name, type, place)
    LEFT JOIN pg_type t ON t.oid = type AND t.oid < first_user_oid
    LEFT JOIN pg_type element ON element.typarray = t.oid AND element.oid = t.typelem;
    EXECUTE format('SELECT coalesce(jsonb_agg(to_jsonb(typed.*) ORDER BY given.place), ''[]'')
                    FROM jsonb_array_elements($1) WITH ORDINALITY AS given (raw, place),
                         LATERAL (SELECT %s) typed', casts)
    INTO objects USING fields;
    RETURN objects;
END
$$;
COMMENT ON FUNCTION wisedb._as_objects IS 'Internal: rows that are lists of text, as objects with typed values.';

CREATE FUNCTION wisedb._check_result_size(bytes bigint) RETURNS void LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF bytes > wisedb._result_limit() THEN
        RAISE 'the result is larger than wisedb.max_result_size, which is %', current_setting('wisedb.max_result_size')
            USING ERRCODE = 'program_limit_exceeded', HINT = 'Use result_table, which has no limit.';
    END IF;
END
$$;
COMMENT ON FUNCTION wisedb._check_result_size IS 'Internal: refuses to keep more than wisedb.max_result_size.';

CREATE FUNCTION wisedb.keep_rows(id bigint, attempt integer, columns text[], types oid[], rows text, type_names text[])
    RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    kept wisedb._results;
BEGIN
    IF (wisedb._check_delivery(id, attempt, columns)).keep_result IS NOT TRUE THEN
        RAISE 'query % does not keep its result', id
            USING ERRCODE = 'object_not_in_prerequisite_state',
                  HINT = 'Store rows only for a query whose keep_result is true.';
    END IF;
    SELECT id, keep_rows.attempt, coalesce(max(part), 0) + 1, coalesce(max(bytes), 0)
    INTO kept FROM wisedb._results r WHERE (r.query, r.attempt) = (id, keep_rows.attempt);
    PERFORM wisedb._check_result_size(kept.bytes + octet_length(rows));
    kept.fields := rows;
    kept.rows := wisedb._as_objects(columns, types, kept.fields);
    -- Each object repeats the columns' names, which can be most of it.
    kept.bytes := kept.bytes + greatest(octet_length(rows), octet_length(kept.rows::text));
    PERFORM wisedb._check_result_size(kept.bytes);
    IF kept.part = 1 THEN
        kept.columns := columns;
        kept.types := type_names;
    END IF;
    INSERT INTO wisedb._results VALUES (kept.*);
END
$$;
COMMENT ON FUNCTION wisedb.keep_rows(bigint, integer, text[], oid[], text, text[]) IS
    'Adds to a kept result: rows is a JSON list of lists of text. Call complete in the same transaction.';

CREATE FUNCTION wisedb.keep_rows(id bigint, attempt integer, columns text[], types oid[], rows text) RETURNS void
    LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT wisedb.keep_rows(id, attempt, columns, types, rows, ARRAY(
        SELECT CASE WHEN type < 10000 THEN format_type(type, NULL) END FROM unnest(types) type
    ))
$$;
COMMENT ON FUNCTION wisedb.keep_rows(bigint, integer, text[], oid[], text) IS
    'The same, with names for the built-in types alone.';

CREATE FUNCTION wisedb._first_part(id bigint, needs_columns boolean) RETURNS wisedb._results LANGUAGE plpgsql STABLE
    SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    wanted wisedb.queue := wisedb._visible_query(id);
    first wisedb._results;
BEGIN
    IF wanted.keep_result IS NOT TRUE THEN
        RAISE 'query % does not keep its result', id
            USING ERRCODE = 'object_not_in_prerequisite_state', HINT = 'Insert the query with keep_result set to true.';
    ELSIF wanted.state <> 'done' THEN
        RAISE 'query % has no result, as it is %', id, wanted.state
            USING ERRCODE = 'object_not_in_prerequisite_state',
                  HINT = 'Wait for it with wisedb.wait. If it failed, see its error column.';
    END IF;
    SELECT query, attempt, part, bytes, NULL, NULL, columns, types INTO first
    FROM wisedb._results WHERE (query, attempt, part) = (id, wanted.attempts, 1);
    IF NOT FOUND THEN
        RAISE 'the executor of query % did not store its result', id
            USING ERRCODE = 'object_not_in_prerequisite_state',
                  HINT = 'Run it with wisedb-executor 0.2.0 or later, or have your own executor call wisedb.keep_rows.';
    ELSIF needs_columns AND first.columns IS NULL THEN
        RAISE 'the result of query % was kept by wisedb 0.2.0, without its columns', id
            USING ERRCODE = 'object_not_in_prerequisite_state', HINT = 'Read it with wisedb.result, or run it again.';
    END IF;
    RETURN first;
END
$$;
COMMENT ON FUNCTION wisedb._first_part IS 'Internal: the head of a kept result that the caller may see, without rows.';

CREATE FUNCTION wisedb.result(id bigint) RETURNS SETOF jsonb LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    first wisedb._results := wisedb._first_part(id, false);
    objects jsonb;
BEGIN
    FOR objects IN SELECT rows FROM wisedb._results WHERE (query, attempt) = (id, first.attempt) ORDER BY part LOOP
        RETURN QUERY SELECT jsonb_array_elements(objects);
    END LOOP;
    -- Retention may have deleted it since.
    PERFORM wisedb._first_part(id, false) WHERE NOT FOUND;
END
$$;
COMMENT ON FUNCTION wisedb.result IS 'The rows of a done query that has keep_result, in order, each as an object.';

CREATE FUNCTION wisedb.result_columns(id bigint) RETURNS TABLE (place bigint, name text, type text, key text)
    LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT c.place, c.name, c.type, c.key
    FROM wisedb._first_part(id, true) first,
         unnest(first.columns, first.types, wisedb._distinct_keys(first.columns))
             WITH ORDINALITY AS c (name, type, key, place)
$$;
COMMENT ON FUNCTION wisedb.result_columns IS
    'The columns of a kept result in order, with their types and their keys in wisedb.result.';

-- It has no settings of its own, so that it can be inlined. COPY would take a lone \. for the end of its data.
CREATE FUNCTION wisedb._csv_field(value text, is_alone boolean) RETURNS text LANGUAGE sql IMMUTABLE
RETURN CASE WHEN value = '' OR value ~ E'[",\\n\\r]' OR is_alone AND value = E'\\.'
            THEN '"' || replace(value, '"', '""') || '"'
            ELSE coalesce(value, '') END;
COMMENT ON FUNCTION wisedb._csv_field IS 'Internal: a value as COPY writes it in CSV.';

CREATE FUNCTION wisedb.result_csv(id bigint) RETURNS SETOF text LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    first wisedb._results := wisedb._first_part(id, true);
    is_alone boolean := cardinality(first.columns) = 1;
    lists jsonb;
BEGIN
    RETURN NEXT array_to_string(ARRAY(SELECT wisedb._csv_field(name, is_alone) FROM unnest(first.columns) name), ',');
    FOR lists IN SELECT fields FROM wisedb._results WHERE (query, attempt) = (id, first.attempt) ORDER BY part LOOP
        RETURN QUERY
        SELECT array_to_string(
            ARRAY(SELECT wisedb._csv_field(value, is_alone) FROM jsonb_array_elements_text(list) value), ','
        )
        FROM jsonb_array_elements(lists) list;
    END LOOP;
    PERFORM wisedb._first_part(id, true) WHERE NOT FOUND;
END
$$;
COMMENT ON FUNCTION wisedb.result_csv IS 'A kept result as COPY writes CSV with a header, one record to a row.';
