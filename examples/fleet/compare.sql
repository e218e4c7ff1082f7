SELECT id, state, date_trunc('milliseconds', released_at - requested_at) AS held,
       (SELECT count(*) FROM wisedb.queue WHERE vm = vms.id) AS queries
FROM wisedb.vms ORDER BY id;

SELECT id, template, state, attempts, vm FROM wisedb.queue WHERE attempts > 1;

\echo 'Response times in seconds. The prediction knew nothing of the crash.'
SELECT coalesce(template, 'all') AS template, count(*) AS queries,
       round(extract(epoch FROM avg(p.finish - p.arrival)), 2) AS predicted_mean,
       round(extract(epoch FROM avg(q.finished_at - q.arrived_at)), 2) AS actual_mean,
       round(extract(epoch FROM max(p.finish - p.arrival)), 2) AS predicted_worst,
       round(extract(epoch FROM max(q.finished_at - q.arrived_at)), 2) AS actual_worst
FROM predicted p JOIN (SELECT id - 1 AS id, template, arrived_at, finished_at FROM wisedb.queue) q USING (id, template)
GROUP BY ROLLUP (template) ORDER BY grouping(template), 1;

SELECT p.vms AS predicted_vms, (SELECT count(*) FROM wisedb.vms) AS actual_vms,
       round(p.total_cost::numeric, 4) AS predicted_cost, round(s.spend::numeric, 4) AS actual_cost
FROM predicted_cost p, wisedb.status s;
