-- Queries that have already run, and what wisedb would have saved on them.

CREATE FUNCTION wisedb.read_log(file bytea)
RETURNS TABLE (at timestamptz, duration interval, query text, user_name text, database text, application text)
    LANGUAGE c STABLE SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_read_log';
COMMENT ON FUNCTION wisedb.read_log IS
    'A row for each timed statement in a server log: stderr, csvlog or jsonlog, also as platforms hand them out.';

-- This one runs under the caller's search_path, as that is what the name is relative to.
CREATE FUNCTION wisedb._history(history text) RETURNS regclass LANGUAGE plpgsql STABLE AS $$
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

CREATE FUNCTION wisedb._past_runs(history regclass)
RETURNS TABLE (at timestamptz, duration interval, query text, class text)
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
    class_column text := CASE WHEN types ? 'class' THEN 'left(class::text, 200)' ELSE 'NULL::text' END;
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
                    CASE WHEN isfinite(start_time) AND isfinite(end_time) AND %s THEN end_time - start_time END,
                    command::text, %s
             FROM %s',
            -- The time until a failure says nothing of how long the job takes.
            CASE WHEN types ? 'status' THEN $sql$status::text IS DISTINCT FROM 'failed'$sql$ ELSE 'true' END,
            class_column, history);
    ELSE
        RETURN QUERY EXECUTE format('SELECT at::timestamptz, duration::interval, query::text, %s FROM %s', class_column, history);
    END IF;
END
$$;
COMMENT ON FUNCTION wisedb._past_runs IS 'Internal: the rows of a history, or of pg_cron''s job_run_details.';

CREATE FUNCTION wisedb._past_goals(history regclass) RETURNS TABLE (class text, goal text, during text)
    LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF EXISTS (SELECT FROM pg_attribute WHERE attrelid = history AND attname = 'goal' AND NOT attisdropped) THEN
        RETURN QUERY EXECUTE format(
            'SELECT DISTINCT left(class::text, 200), goal::text, NULL::text FROM %s
             WHERE class IS NOT NULL AND goal IS NOT NULL ORDER BY 1, 2',
            history);
    END IF;
END
$$;
COMMENT ON FUNCTION wisedb._past_goals IS 'Internal: the goals that a history with classes gives them in a column.';

CREATE FUNCTION wisedb._past_templates(history regclass, min_duration interval)
RETURNS TABLE (
    kind text, name text, query text, calls bigint, mean_seconds float8, stddev_seconds float8,
    first_start timestamptz, last_finish timestamptz, starts timestamptz[], seconds float8[], classes text[]
) LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH runs AS (
        SELECT at, date_part('epoch', duration) AS seconds, query, class,
               coalesce(wisedb.fingerprint(query), query, '') AS fingerprint,
               coalesce(at BETWEEN '1900-01-01' AND '9999-01-01' AND duration BETWEEN '0' AND '3650 days', false)
                   AS is_usable
        FROM wisedb._past_runs(history)
    ),
    templates AS (
        SELECT is_usable, fingerprint, coalesce(min(query COLLATE "C"), '') AS query, count(*) AS calls,
               avg(seconds) FILTER (WHERE is_usable) AS mean, stddev_pop(seconds) FILTER (WHERE is_usable) AS stddev,
               min(at) AS first_start, max(at + seconds * interval '1 s') FILTER (WHERE is_usable) AS last_finish,
               array_agg(at) AS starts, array_agg(seconds) AS seconds,
               CASE WHEN count(class) > 0 THEN array_agg(coalesce(class, '')) END AS classes
        FROM runs
        GROUP BY is_usable, fingerprint
    )
    SELECT kind,
           CASE WHEN kind = 'replayed' THEN coalesce(
               wisedb._template_of(query COLLATE "default"),
               'q_' || left(encode(sha256(convert_to(fingerprint, getdatabaseencoding())), 'hex'), 8)
           ) END,
           query, calls, mean, stddev, first_start, last_finish, starts, seconds, classes
    FROM templates, LATERAL (
        SELECT CASE WHEN NOT is_usable THEN 'unusable'
                    WHEN mean < date_part('epoch', min_duration) THEN 'trivial'
                    ELSE 'replayed' END
    ) AS k (kind)
$$;
COMMENT ON FUNCTION wisedb._past_templates IS 'Internal: a history''s runs, gathered by fingerprint.';

CREATE FUNCTION wisedb.find_templates(history text, min_duration interval DEFAULT '1 s')
RETURNS TABLE (name text, query text, calls bigint, latency interval, stddev interval) LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT name, query, calls, mean_seconds * interval '1 s', stddev_seconds * interval '1 s'
    FROM wisedb._past_templates(wisedb._history(history), min_duration) AS found
    WHERE kind = 'replayed'
    ORDER BY calls * mean_seconds DESC, name;
END;
COMMENT ON FUNCTION wisedb.find_templates IS
    'The templates of a history that are not trivial, the heaviest first. It stores nothing.';

CREATE TYPE wisedb.advice AS (
    policy text, vms bigint, rental_cost float8, penalty float8, total_cost float8, monthly_cost float8,
    goal_met boolean, mean_response interval, p95_response interval, worst_response interval, goal wisedb.goal,
    note text, learning_cost float8, settled_cost float8, settled_monthly_cost float8, settled_from timestamptz
);
COMMENT ON TYPE wisedb.advice IS 'What one policy would have cost on a history.';

CREATE FUNCTION wisedb._advise(history regclass, vm_type text, goal wisedb.goal, vms integer, min_duration interval)
RETURNS SETOF wisedb.advice
    LANGUAGE c STABLE ROWS 5 SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_advise';
COMMENT ON FUNCTION wisedb._advise IS 'Internal: advise, once the history is found.';

CREATE FUNCTION wisedb.advise(
    history text, vm_type text DEFAULT NULL, goal wisedb.goal DEFAULT NULL, vms integer DEFAULT 1,
    min_duration interval DEFAULT '1 s'
) RETURNS SETOF wisedb.advice LANGUAGE sql STABLE ROWS 5
BEGIN ATOMIC
    SELECT * FROM wisedb._advise(wisedb._history(history), vm_type, goal, vms, min_duration);
END;
COMMENT ON FUNCTION wisedb.advise IS
    'Replays a history on today''s fleet, the best fixed one, an autoscaler, a timetable and wisedb. It stores nothing.';

CREATE FUNCTION wisedb._advise_report(
    history regclass, vm_type text, goal wisedb.goal, vms integer, min_duration interval
) RETURNS text LANGUAGE c STABLE SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_advise_report';
COMMENT ON FUNCTION wisedb._advise_report IS 'Internal: advise_report, once the history is found.';

CREATE FUNCTION wisedb.advise_report(
    history text, vm_type text DEFAULT NULL, goal wisedb.goal DEFAULT NULL, vms integer DEFAULT 1,
    min_duration interval DEFAULT '1 s'
) RETURNS text LANGUAGE sql STABLE
RETURN wisedb._advise_report(wisedb._history(history), vm_type, goal, vms, min_duration);
COMMENT ON FUNCTION wisedb.advise_report IS 'What advise finds, as one self-contained HTML page with charts.';
