-- Learning latencies: from pg_stat_statements, from the queue, and from files.

CREATE FUNCTION wisedb.fingerprint(query text) RETURNS text
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 100 AS 'MODULE_PATHNAME', 'wisedb_fingerprint';
COMMENT ON FUNCTION wisedb.fingerprint IS 'A query without its constants, case, spacing and comments. Equal texts are one template.';

CREATE INDEX templates_fingerprint ON wisedb.templates USING hash (wisedb.fingerprint(query));

CREATE FUNCTION wisedb._template_of(query text) RETURNS text LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
    SELECT name FROM wisedb.templates t WHERE wisedb.fingerprint(t.query) = (SELECT wisedb.fingerprint($1))
    ORDER BY t.query = $1 DESC, name LIMIT 1
$$;
COMMENT ON FUNCTION wisedb._template_of IS 'Internal: the template that a SQL text belongs to.';

CREATE TABLE wisedb._counters (
    origin      text,
    userid      bigint,
    dbid        bigint,
    queryid     bigint,
    calls       bigint NOT NULL,
    total_ms    float8 NOT NULL,
    squares     float8,
    min_ms      float8,
    max_ms      float8,
    stats_since timestamptz,
    PRIMARY KEY (origin, userid, dbid, queryid)
);
COMMENT ON TABLE wisedb._counters IS 'Internal: each top-level statement''s counters when they were last recorded.';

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
            USING ERRCODE = 'undefined_table', HINT = 'Name a view, foreign table or table with the columns of pg_stat_statements.';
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
    missing text := (SELECT min(name) FROM unnest(ARRAY['queryid', 'query', 'calls', 'total' || suffix]) name WHERE name <> ALL (has));
    columns text;
BEGIN
    IF missing IS NOT NULL THEN
        RAISE 'source % has no column "%"', source, replace(missing, 'total_time', 'total_exec_time')
            USING ERRCODE = 'undefined_column', HINT = 'It needs queryid, query, calls, and total_exec_time or total_time.';
    END IF;
    -- A table loaded from an export may hold everything as text, and lack the optional columns.
    SELECT string_agg(format('%s::%s', CASE WHEN name = ANY (has) THEN format('nullif(%I::text, '''')', name) ELSE otherwise END, type), ', ' ORDER BY place)
    INTO columns
    FROM unnest(ARRAY['userid', 'dbid', 'queryid', 'query', 'calls', 'total' || suffix, 'stddev' || suffix, 'min' || suffix, 'max' || suffix, 'stats_since'],
                '{int8, int8, int8, text, int8, float8, float8, float8, float8, timestamptz}'::text[],
                '{0, 0, "NULL", "NULL", "NULL", "NULL", "NULL", "NULL", "NULL", "NULL"}'::text[]) WITH ORDINALITY AS c (name, type, otherwise, place);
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
COMMENT ON FUNCTION wisedb._readable IS 'Internal: a source''s usable statements, with a warning for those that are hidden.';

CREATE FUNCTION wisedb._store_latency(template text, vm_type text, calls numeric, mean_ms float8, stddev_ms float8)
RETURNS wisedb.latencies LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    INSERT INTO wisedb.latencies AS l (template, vm_type, latency, stddev, calls, measured_at)
    VALUES ($1, $2, greatest(least(mean_ms, 3e11) * interval '1 ms', '1 us'),
            CASE WHEN $3 > 1 AND stddev_ms <= 3e11 THEN stddev_ms * interval '1 ms' END, $3, clock_timestamp())
    ON CONFLICT (template, vm_type) DO UPDATE
    SET latency = excluded.latency, stddev = coalesce(excluded.stddev, l.stddev), calls = excluded.calls, measured_at = excluded.measured_at
    RETURNING l
$$;
COMMENT ON FUNCTION wisedb._store_latency IS 'Internal: replaces a latency with a new measurement.';

CREATE TYPE wisedb.recording AS (
    template text, vm_type text, status text, calls bigint, latency interval, stddev interval, detail text
);
COMMENT ON TYPE wisedb.recording IS 'What was recorded for a template: its status is recorded, unchanged or unmatched.';

CREATE FUNCTION wisedb._record(on_type text, source regclass, min_calls integer, only_dbid oid, server text)
RETURNS SETOF wisedb.recording LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
#variable_conflict use_column
DECLARE
    kind "char" := (SELECT relkind FROM pg_class WHERE oid = source);
    -- This server's counters go on whichever type it is called; an export is known only by its type.
    this_origin text := CASE WHEN server IS NOT NULL THEN 'server ' || server
                             WHEN kind = 'v' AND source = to_regclass((SELECT extnamespace::regnamespace || '.pg_stat_statements' FROM pg_extension WHERE extname = 'pg_stat_statements')) THEN 'local'
                             WHEN kind IN ('v', 'f') THEN format('%s as %s', source, on_type)
                             ELSE 'export of ' || on_type END;
    reset_at timestamptz;
    seen record;
BEGIN
    IF NOT EXISTS (SELECT FROM wisedb.vm_types WHERE name = on_type) THEN
        RAISE 'VM type "%" does not exist', on_type USING ERRCODE = 'undefined_object', HINT = 'Insert it into wisedb.vm_types first.';
    END IF;
    -- Two recordings at once would both count the same calls.
    LOCK wisedb._counters IN SHARE ROW EXCLUSIVE MODE;
    SELECT * INTO seen FROM wisedb._readable(source);
    IF this_origin = 'local' AND to_regclass(source || '_info') IS NOT NULL THEN
        EXECUTE format('SELECT stats_reset FROM %s', to_regclass(source || '_info')) INTO reset_at;
    END IF;
    IF kind IN ('v', 'f') AND seen.hidden = 0 THEN
        DELETE FROM wisedb._counters c WHERE origin = this_origin
            AND NOT EXISTS (SELECT FROM unnest(seen.statements) s WHERE (s.userid, s.dbid, s.queryid) = (c.userid, c.dbid, c.queryid));
    END IF;

    RETURN QUERY
    WITH statements AS MATERIALIZED (
        SELECT DISTINCT ON (userid, dbid, queryid) userid, dbid, queryid, calls, total_ms, min_ms, max_ms,
               calls * stddev_ms ^ 2 + total_ms ^ 2 / calls AS squares, coalesce(stats_since, reset_at) AS stats_since,
               stats_since IS NULL AS keeps_extremes, wisedb.fingerprint(query) AS fingerprint
        FROM unnest(seen.statements) WHERE dbid = coalesce(only_dbid::bigint, dbid) ORDER BY userid, dbid, queryid, calls DESC
    ),
    known AS MATERIALIZED (SELECT name, queryid, query IS NOT NULL AS has_text, wisedb.fingerprint(query) AS fingerprint FROM wisedb.templates),
    matches AS (
        SELECT k.name, s.* FROM known k JOIN statements s USING (fingerprint)
        UNION SELECT k.name, s.* FROM known k JOIN statements s USING (queryid)
    ),
    -- Counters that could not have grown from the stored ones were reset or evicted, and count from zero.
    growth AS (
        SELECT m.*, m.calls - coalesce(c.calls, 0) AS new_calls, greatest(m.total_ms - coalesce(c.total_ms, 0), 0) AS new_ms,
               m.squares - CASE WHEN c.calls IS NULL THEN 0 ELSE c.squares END AS new_squares
        FROM matches m LEFT JOIN wisedb._counters c
          ON (c.origin, c.userid, c.dbid, c.queryid) = (this_origin, m.userid, m.dbid, m.queryid)
         AND c.stats_since IS NOT DISTINCT FROM m.stats_since
         AND CASE WHEN m.calls = c.calls THEN abs(m.total_ms - c.total_ms) <= 1e-9 * c.total_ms ELSE m.calls > c.calls AND m.total_ms >= c.total_ms END
         AND (m.keeps_extremes AND (m.min_ms > c.min_ms OR m.max_ms < c.max_ms)) IS NOT TRUE
    ),
    totals AS (
        SELECT name, sum(new_calls) AS calls, sum(new_ms) FILTER (WHERE new_calls > 0) / nullif(sum(new_calls), 0) AS mean_ms,
               sum(new_squares) FILTER (WHERE new_calls > 0) / nullif(sum(new_calls), 0) AS mean_square, sum(new_calls) >= greatest(min_calls, 1) AS is_enough
        FROM growth GROUP BY name
    ),
    counted AS (
        INSERT INTO wisedb._counters
        SELECT DISTINCT this_origin, userid, dbid, queryid, g.calls, total_ms, squares, min_ms, max_ms, stats_since
        FROM growth g JOIN totals USING (name) WHERE is_enough
        ON CONFLICT (origin, userid, dbid, queryid) DO UPDATE SET (calls, total_ms, squares, min_ms, max_ms, stats_since)
            = (excluded.calls, excluded.total_ms, excluded.squares, excluded.min_ms, excluded.max_ms, excluded.stats_since)
    ),
    stored AS MATERIALIZED (
        SELECT l.* FROM (SELECT * FROM totals WHERE is_enough OFFSET 0) t,
            wisedb._store_latency(name, on_type, t.calls, mean_ms, CASE WHEN mean_square IS NOT NULL THEN sqrt(greatest(mean_square - mean_ms ^ 2, 0)) END) l
    )
    SELECT k.name, on_type, CASE WHEN t.is_enough THEN 'recorded' WHEN t.name IS NOT NULL THEN 'unchanged' ELSE 'unmatched' END,
           coalesce(s.calls, 0), s.latency, s.stddev,
           CASE WHEN t.is_enough THEN NULL
                WHEN t.name IS NOT NULL THEN format('%s new calls since the last recording', t.calls)
                WHEN k.has_text AND k.fingerprint IS NULL THEN 'its text in wisedb.templates.query is not SQL'
                WHEN NOT k.has_text AND k.queryid IS NULL THEN 'it has no text in wisedb.templates.query'
                ELSE 'no top-level statement has its text' || CASE WHEN seen.hidden > 0 THEN format(', but %s are hidden', seen.hidden) ELSE '' END END
    FROM known k LEFT JOIN totals t USING (name) LEFT JOIN stored s ON s.template = k.name ORDER BY k.name;
END
$$;
COMMENT ON FUNCTION wisedb._record IS 'Internal: record_latencies, once the source is found.';

CREATE FUNCTION wisedb.record_latencies(
    vm_type text, source text DEFAULT 'pg_stat_statements', min_calls integer DEFAULT 1, dbid oid DEFAULT NULL, server text DEFAULT NULL
) RETURNS SETOF wisedb.recording LANGUAGE sql
BEGIN ATOMIC
    SELECT * FROM wisedb._record(vm_type, wisedb._source(source), min_calls, dbid, server);
END;
COMMENT ON FUNCTION wisedb.record_latencies IS 'Sets each template''s latency on a VM type from its calls since the last recording.';

CREATE FUNCTION wisedb.record_queue_latencies(min_calls integer DEFAULT 5) RETURNS SETOF wisedb.recording
    LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    WITH runs AS (
        SELECT q.id, q.template, v.vm_type, extract(epoch FROM q.finished_at - q.started_at)::float8 * 1000 AS ms
        FROM wisedb.queue q JOIN wisedb.vms v ON v.id = q.vm
        WHERE q.state = 'done' AND NOT q.measured AND q.latency IS NULL
          AND q.template IN (SELECT name FROM wisedb.templates) AND v.vm_type IN (SELECT name FROM wisedb.vm_types)
        FOR NO KEY UPDATE OF q SKIP LOCKED
    ),
    totals AS (
        SELECT template, vm_type, count(*) AS calls, avg(ms) AS mean_ms, stddev_pop(ms) AS stddev_ms, array_agg(id) AS ids
        FROM runs GROUP BY 1, 2
    ),
    counted AS (UPDATE wisedb.queue SET measured = true WHERE id IN (SELECT unnest(ids) FROM totals WHERE calls >= min_calls))
    SELECT l.template, l.vm_type, 'recorded', l.calls, l.latency, l.stddev, NULL
    FROM (SELECT * FROM totals WHERE calls >= min_calls OFFSET 0) t, wisedb._store_latency(template, vm_type, calls, mean_ms, stddev_ms) l
    UNION ALL
    SELECT template, vm_type, 'unchanged', 0, NULL, NULL, format('%s new runs so far', calls) FROM totals WHERE calls < min_calls
    ORDER BY 1, 2
$$;
COMMENT ON FUNCTION wisedb.record_queue_latencies IS 'Sets latencies from the queue''s finished rows, counting each row once.';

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
        WHERE split_part(ltrim(fingerprint, '( '), ' ', 1) IN ('select', 'with', 'values', 'table', 'insert', 'update', 'delete', 'merge')
          AND NOT string_to_array(fingerprint, ' ') && '{wisedb, pg_stat_statements, pg_stat_statements_reset}'
          AND NOT (fingerprint LIKE 'select %' AND 'into' = ANY (string_to_array(fingerprint, ' ')))
          AND wisedb._template_of(query) IS NULL
        GROUP BY fingerprint ORDER BY 4 DESC, 1 LIMIT greatest(top, 0)
    )
    SELECT name, query, calls, total_ms / calls * interval '1 ms', least(total_ms, 1e15) * interval '1 ms' FROM heaviest ORDER BY total_ms DESC, name
$$;
COMMENT ON FUNCTION wisedb._discover IS 'Internal: discover_templates, once the source is found.';

CREATE FUNCTION wisedb.discover_templates(source text DEFAULT 'pg_stat_statements', top integer DEFAULT 20)
RETURNS SETOF wisedb.proposal LANGUAGE sql
BEGIN ATOMIC
    SELECT * FROM wisedb._discover(wisedb._source(source), top);
END;
COMMENT ON FUNCTION wisedb.discover_templates IS 'The heaviest statements that are not templates yet. It stores nothing.';

CREATE FUNCTION wisedb.import_latencies(file bytea, encoding text DEFAULT NULL, unit text DEFAULT NULL, decimal_mark text DEFAULT NULL)
RETURNS TABLE (template text, vm_type text, latency interval)
    LANGUAGE c SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_import_latencies';
COMMENT ON FUNCTION wisedb.import_latencies IS 'Loads a long or wide CSV file of latencies, whole or not at all.';

CREATE VIEW wisedb.drift AS
WITH trained AS (
    SELECT m.name AS model, t->>'name' AS template, v.vm_type,
           wisedb._number(t->'latencies'->v.place::integer) * interval '1 microsecond' AS latency
    FROM wisedb.models m CROSS JOIN jsonb_path_query(m.snapshot, 'lax $.templates[*]') t JOIN wisedb._model_vm_types v ON v.model = m.name
),
current AS (
    SELECT m.name AS model, l.template, l.vm_type, l.latency FROM wisedb.models m JOIN wisedb.latencies l
      ON (m.templates IS NULL OR l.template = ANY (m.templates)) AND (m.vm_types IS NULL OR l.vm_type = ANY (m.vm_types))
),
changes (model, change, reason) AS (
    SELECT model, ratio - 1, format('%s on %s: latency %s, trained on %s', template, vm_type,
                                    coalesce(c.latency::text, 'none'), coalesce(t.latency::text, 'none'))
    FROM trained t FULL JOIN current c USING (model, template, vm_type),
         LATERAL (SELECT (extract(epoch FROM c.latency) / nullif(extract(epoch FROM t.latency), 0))::float8) AS r (ratio)
    WHERE (t.latency IS NULL) <> (c.latency IS NULL)
       OR abs(ratio - 1) > coalesce(nullif(current_setting('wisedb.drift_tolerance', true), '')::float8, 0.1)
    UNION ALL
    SELECT t.model, c.price_per_hour / nullif(t.price_per_hour, 0) - 1, format('%s: its prices or terms have changed', t.vm_type)
    FROM wisedb._model_vm_types t LEFT JOIN wisedb.vm_types c ON c.name = t.vm_type
    WHERE (t.price_per_hour, t.startup_cost, t.boot_time, t.min_billed, t.max_vms)
          IS DISTINCT FROM (c.price_per_hour, c.startup_cost, c.boot_time, c.min_billed, c.max_vms)
)
SELECT model, count(*) AS changes, (array_agg(change ORDER BY abs(change) DESC NULLS FIRST, reason))[1] AS largest_change,
       (array_agg(reason ORDER BY abs(change) DESC NULLS FIRST, reason))[1] AS reason
FROM changes GROUP BY model;
COMMENT ON VIEW wisedb.drift IS 'The models whose latencies or prices have moved since training. wisedb.retrain mends one.';
COMMENT ON COLUMN wisedb.drift.changes IS 'How many latencies and VM types differ.';
COMMENT ON COLUMN wisedb.drift.largest_change IS 'As a fraction; NULL where something was added or removed.';
COMMENT ON COLUMN wisedb.drift.reason IS 'That change, in words.';
