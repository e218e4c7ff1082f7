-- Matching SQL texts, and reading pg_stat_statements and its likes.

CREATE FUNCTION wisedb.fingerprint(query text) RETURNS text
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 100 AS 'MODULE_PATHNAME', 'wisedb_fingerprint';
COMMENT ON FUNCTION wisedb.fingerprint IS
    'A query without its constants, case, spacing and comments. Equal texts are one template.';

CREATE INDEX templates_fingerprint ON wisedb.templates USING hash (wisedb.fingerprint(query));

CREATE FUNCTION wisedb._template_of(query text) RETURNS text LANGUAGE sql STABLE
    SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
    SELECT name FROM wisedb.templates t
    WHERE wisedb.fingerprint(t.query) = (SELECT wisedb.fingerprint($1))
    ORDER BY t.query = $1 DESC, name LIMIT 1
$$;
COMMENT ON FUNCTION wisedb._template_of IS 'Internal: the template that a SQL text belongs to.';

CREATE TYPE wisedb._statement AS (
    userid bigint, dbid bigint, queryid bigint, query text,
    calls bigint, total_ms float8, stddev_ms float8, min_ms float8, max_ms float8, stats_since timestamptz,
    plan_ms float8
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
COMMENT ON FUNCTION wisedb._source IS 'Internal: finds a source of statistics, or says how to get one.';

CREATE FUNCTION wisedb._statements(source regclass) RETURNS SETOF wisedb._statement
    LANGUAGE c STRICT SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_statements';
COMMENT ON FUNCTION wisedb._statements IS
    'Internal: the keys and texts of this server''s top-level statements, with NULL for a text of a foreign encoding.';

CREATE FUNCTION wisedb._readable(source regclass, OUT statements wisedb._statement[], OUT hidden bigint)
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
