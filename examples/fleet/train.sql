-- The work is sized from what calibration found. A wave gives each VM about four seconds of it, and the deadline
-- is too tight for a fleet with one VM fewer.
SELECT ceil(4 * max_vms / work)::integer AS wave_size,
       round(
           (extract(epoch FROM boot_time + warm_up) + 4 * max_vms / greatest(max_vms - 0.75, 0.6))::numeric, 1
       ) AS deadline
FROM wisedb.vm_types,
     LATERAL (SELECT extract(epoch FROM avg(latency)) * slowdown / slots FROM wisedb.latencies) each (work) \gset

SELECT goal, tree_size, training_time FROM wisedb.train('reports', wisedb.max_goal(:'deadline'), samples => 500);

-- A wave comes within half a second. The last one is for the second act.
INSERT INTO arrivals
SELECT n + 1,
       n / :wave_size + 1,
       n / :wave_size * (:deadline + 2) + n % :wave_size * 0.5 / :wave_size,
       (SELECT name FROM wisedb.templates ORDER BY name OFFSET n % 3 LIMIT 1),
       date '1992-01-01' + n / 3
FROM generate_series(0, (:waves + 1) * :wave_size - 1) n;

CREATE VIEW workload AS SELECT jsonb_agg(arrivals) AS list FROM arrivals WHERE wave <= :waves;
CREATE TABLE predicted AS
SELECT vms, total_cost, goal_met, responses.*
FROM workload, wisedb.simulate_cost('reports', list), LATERAL (
    SELECT extract(epoch FROM avg(finish - arrival)) AS mean,
           extract(epoch FROM max(finish - arrival)) AS worst,
           extract(epoch FROM avg(finish - start)) AS running
    FROM wisedb.simulate('reports', list)
) responses;
