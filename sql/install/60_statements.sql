-- Matching SQL texts, reading pg_stat_statements and its likes, and proposing templates.

CREATE FUNCTION wisedb.fingerprint(query text) RETURNS text
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 100 AS 'MODULE_PATHNAME', 'wisedb_fingerprint';
COMMENT ON FUNCTION wisedb.fingerprint IS
    'A query without its constants, case, spacing and comments. Equal texts are one template.';

CREATE INDEX templates_fingerprint ON wisedb.templates USING hash (wisedb.fingerprint(query));

CREATE FUNCTION wisedb._template_of(query text) RETURNS text LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp
    SET enable_seqscan = off SET jit = off AS $$
    SELECT name FROM wisedb.templates t WHERE wisedb.fingerprint(t.query) = (SELECT wisedb.fingerprint($1))
    ORDER BY t.query = $1 DESC, name LIMIT 1
$$;
COMMENT ON FUNCTION wisedb._template_of IS 'Internal: the template that a SQL text belongs to.';

CREATE TYPE wisedb._statement AS (
    userid bigint, dbid bigint, queryid bigint, query text,
    calls bigint, total_ms float8, stddev_ms float8, min_ms float8, max_ms float8, stats_since timestamptz
);
COMMENT ON TYPE wisedb._statement IS 'Internal: a row of pg_stat_statements, whatever its version.';

-- This one runs under the caller's search_path, as that is what the name is relative to.
CREATE FUNCTION wisedb._source(source text) RETURNS regclass LANGUAGE plpgsql STABLE AS $$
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
                      HINT = 'Add pg_stat_statements to shared_preload_libraries in postgresql.conf, restart the server, '
                             'and run CREATE EXTENSION pg_stat_statements;';
        END IF;
    ELSIF found_as IS NULL THEN
        RAISE 'source "%" does not exist', source
            USING ERRCODE = 'undefined_table',
                HINT = 'Name a view, foreign table or table with the columns of pg_stat_statements.';
    END IF;
    RETURN found_as;
END
$$;
COMMENT ON FUNCTION wisedb._source IS 'Internal: finds a source of statistics, or says how to get one.';

CREATE FUNCTION wisedb._statements(source regclass) RETURNS SETOF wisedb._statement
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET extra_float_digits = 3 AS $$
DECLARE
    has text[] := ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = source AND attnum > 0 AND NOT attisdropped);
    suffix text := CASE WHEN 'total_exec_time' = ANY (has) THEN '_exec_time' ELSE '_time' END;
    missing text := (SELECT min(name) FROM unnest(ARRAY['queryid', 'query', 'calls', 'total' || suffix]) name
        WHERE name <> ALL (has));
    columns text;
BEGIN
    IF missing IS NOT NULL THEN
        RAISE 'source % has no column "%"', source, replace(missing, 'total_time', 'total_exec_time')
            USING ERRCODE = 'undefined_column',
                HINT = 'It needs queryid, query, calls, and total_exec_time or total_time.';
    END IF;
    -- A table loaded from an export may hold everything as text, and lack the optional columns.
    SELECT string_agg(format('%s::%s', CASE WHEN name = ANY (has) THEN format('nullif(%I::text, '''')', name)
        ELSE otherwise END, type), ', ' ORDER BY place)
    INTO columns
    FROM unnest(ARRAY['userid', 'dbid', 'queryid', 'query', 'calls', 'total' || suffix, 'stddev' || suffix,
        'min' || suffix, 'max' || suffix, 'stats_since'],
                '{int8, int8, int8, text, int8, float8, float8, float8, float8, timestamptz}'::text[],
                '{0, 0, "NULL", "NULL", "NULL", "NULL", "NULL", "NULL", "NULL", "NULL"}'::text[]) WITH ORDINALITY
                    AS c (name, type, otherwise, place);
    RETURN QUERY EXECUTE format('SELECT %s FROM %s WHERE %s', columns, source,
                                CASE WHEN 'toplevel' = ANY (has) THEN 'toplevel::text::boolean' ELSE 'true' END);
EXCEPTION WHEN object_not_in_prerequisite_state THEN
    RAISE '%', SQLERRM USING ERRCODE = 'object_not_in_prerequisite_state',
        HINT = 'Add pg_stat_statements to shared_preload_libraries in that server''s postgresql.conf, and restart it.';
END
$$;
COMMENT ON FUNCTION wisedb._statements IS 'Internal: the top-level statements of a source.';

CREATE FUNCTION wisedb._readable(source regclass, OUT statements wisedb._statement[], OUT hidden bigint)
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    SELECT array_agg(s) FILTER (WHERE queryid IS NOT NULL AND calls > 0 AND total_ms BETWEEN 0 AND 1e18),
           count(*) FILTER (WHERE query = '<insufficient privilege>')
    INTO statements, hidden FROM wisedb._statements(source) s;
    IF hidden > 0 THEN
        RAISE WARNING 'skipped % statements that this role may not see', hidden
            USING HINT = 'Grant pg_read_all_stats to the role that reads the statistics.';
    END IF;
END
$$;
COMMENT ON FUNCTION wisedb._readable IS
    'Internal: a source''s usable statements, with a warning for those that are hidden.';

CREATE TYPE wisedb.proposal AS (name text, query text, calls bigint, mean_time interval, total_time interval);
COMMENT ON TYPE wisedb.proposal IS 'A statement that could be a template.';

CREATE FUNCTION wisedb._discover(source regclass, top integer) RETURNS SETOF wisedb.proposal
    LANGUAGE sql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH statements AS MATERIALIZED (
        SELECT s.*, wisedb.fingerprint(query) AS fingerprint FROM wisedb._readable(source) r, unnest(r.statements) s
    ),
    heaviest AS (
        SELECT 'q_' || left(encode(sha256(convert_to(fingerprint, 'UTF8')), 'hex'), 8) AS name, min(query) AS query,
               sum(calls)::bigint AS calls, sum(total_ms) AS total_ms
        FROM statements
        WHERE split_part(ltrim(fingerprint, '( '), ' ', 1) IN ('select', 'with', 'values', 'table', 'insert',
            'update', 'delete', 'merge')
          AND NOT string_to_array(fingerprint, ' ') && '{wisedb, pg_stat_statements, pg_stat_statements_reset}'
          AND NOT (fingerprint LIKE 'select %' AND 'into' = ANY (string_to_array(fingerprint, ' ')))
          AND wisedb._template_of(query) IS NULL
        GROUP BY fingerprint ORDER BY 4 DESC, 1 LIMIT greatest(top, 0)
    )
    SELECT name, query, calls, total_ms / calls * interval '1 ms', least(total_ms, 1e15) * interval '1 ms'
        FROM heaviest ORDER BY total_ms DESC, name
$$;
COMMENT ON FUNCTION wisedb._discover IS 'Internal: discover_templates, once the source is found.';

CREATE FUNCTION wisedb.discover_templates(source text DEFAULT 'pg_stat_statements', top integer DEFAULT 20)
RETURNS SETOF wisedb.proposal LANGUAGE sql
BEGIN ATOMIC
    SELECT * FROM wisedb._discover(wisedb._source(source), top);
END;
COMMENT ON FUNCTION wisedb.discover_templates IS
    'The heaviest statements that are not templates yet. It stores nothing.';
