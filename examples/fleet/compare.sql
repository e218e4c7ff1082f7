CREATE TABLE actual AS
SELECT (SELECT count(*) FROM wisedb.vms) AS vms, spend AS total_cost, goal_met, responses.*
FROM wisedb.status, (
    SELECT extract(epoch FROM avg(finished_at - arrived_at)) AS mean,
           extract(epoch FROM max(finished_at - arrived_at)) AS worst,
           extract(epoch FROM avg(finished_at - started_at)) AS running
    FROM wisedb.queue
) responses;

SELECT figure, round(predicted, digits) AS predicted, round(actual, digits) AS actual,
       to_char(100 * (actual / predicted - 1), 'FMSG990%') AS difference
FROM predicted p, actual a, LATERAL (
    VALUES ('mean response, s', p.mean, a.mean, 2),
           ('worst response, s', p.worst, a.worst, 2),
           ('mean running time, s', p.running, a.running, 2),
           ('cost', p.total_cost::numeric, a.total_cost::numeric, 4),
           ('VMs started', p.vms, a.vms, 0)
) AS figures (figure, predicted, actual, digits);

SELECT goal, done AS queries, goal_met FROM wisedb.status;
