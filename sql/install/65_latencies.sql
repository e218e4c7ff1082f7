-- Setting latencies: from statistics, from the queue, and from files.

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
    plan_ms     float8,
    template    text NOT NULL DEFAULT '',
    PRIMARY KEY (origin, userid, dbid, queryid, template)
);
COMMENT ON TABLE wisedb._counters IS
    'Internal: each top-level statement''s counters when they were last recorded for a template.';

CREATE FUNCTION wisedb._store_latency(template text, vm_type text, calls numeric, mean_ms float8, stddev_ms float8)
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
COMMENT ON FUNCTION wisedb._store_latency IS 'Internal: replaces a latency with a new measurement.';

CREATE TYPE wisedb.recording AS (
    template text, vm_type text, status text, calls bigint, latency interval, stddev interval, detail text
);
COMMENT ON TYPE wisedb.recording IS 'What was recorded for a template: its status is recorded, unchanged or unmatched.';

CREATE FUNCTION wisedb._record(on_type text, source regclass, min_calls integer, only_dbid oid, server text)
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
COMMENT ON FUNCTION wisedb._record IS 'Internal: record_latencies, once the source is found.';

CREATE FUNCTION wisedb.record_latencies(
    vm_type text, source text DEFAULT 'pg_stat_statements', min_calls integer DEFAULT 1,
    dbid oid DEFAULT NULL, server text DEFAULT NULL
) RETURNS SETOF wisedb.recording LANGUAGE sql
BEGIN ATOMIC
    SELECT * FROM wisedb._record(vm_type, wisedb._source(source), min_calls, dbid, server);
END;
COMMENT ON FUNCTION wisedb.record_latencies(text, text, integer, oid, text) IS
    'Sets each template''s latency on a VM type from its calls since the last recording.';

CREATE FUNCTION wisedb._slowdown_at(busy_slots float8, slots integer, slowdown float8) RETURNS float8
    LANGUAGE sql IMMUTABLE
RETURN CASE WHEN busy_slots >= slots THEN slowdown
            ELSE 1 + (slowdown - 1) * greatest(busy_slots - 1, 0) / greatest(slots - 1, 1) END;
COMMENT ON FUNCTION wisedb._slowdown_at IS
    'Internal: the slowdown with this many slots busy, on a straight line from one to all.';

CREATE FUNCTION wisedb._as_if_alone(recording wisedb.recording, busy_slots float8) RETURNS wisedb.recording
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

CREATE FUNCTION wisedb.record_latencies(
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

-- The area under a VM's count of running queries, between a run's ends, gives its mean number of busy slots.
CREATE FUNCTION wisedb._runs_on(vms bigint[]) RETURNS TABLE (id bigint, busy_slots float8, first_start timestamptz)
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

CREATE FUNCTION wisedb.record_queue_latencies(min_calls integer DEFAULT 5) RETURNS SETOF wisedb.recording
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

CREATE FUNCTION wisedb.import_latencies(
    file bytea, encoding text DEFAULT NULL, unit text DEFAULT NULL, decimal_mark text DEFAULT NULL
) RETURNS TABLE (template text, vm_type text, latency interval)
    LANGUAGE c SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_import_latencies';
COMMENT ON FUNCTION wisedb.import_latencies IS 'Loads a long or wide CSV file of latencies, whole or not at all.';
