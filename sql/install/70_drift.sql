-- Models that no longer fit.

CREATE VIEW wisedb.drift AS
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
COMMENT ON VIEW wisedb.drift IS
    'The models whose latencies or prices have moved since training. wisedb.retrain mends one.';
COMMENT ON COLUMN wisedb.drift.changes IS 'How many latencies and VM types differ.';
COMMENT ON COLUMN wisedb.drift.largest_change IS 'As a fraction; NULL where something was added or removed.';
COMMENT ON COLUMN wisedb.drift.reason IS 'That change, in words.';

CREATE TYPE wisedb.retraining AS (model text, status text, reason text, training_time interval, error text);
COMMENT ON TYPE wisedb.retraining IS 'What became of a drifted model: its status is retrained or failed.';

CREATE FUNCTION wisedb.retrain_drifted() RETURNS SETOF wisedb.retraining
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
