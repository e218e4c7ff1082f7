-- Dashboards may take three times what the report just did. The batch holds more work than that, so they meet their
-- goal only by going ahead of it.
SELECT ceil(3 * extract(epoch FROM finished_at - started_at)) + 2 AS prompt
FROM wisedb.queue WHERE gateway IS NOT NULL \gset

INSERT INTO wisedb.classes (model, name, goal) VALUES
('reports', 'dashboards', wisedb.max_goal(:'prompt')),
('reports', 'batch', 'max 5 min, hard');
INSERT INTO wisedb.class_rules (model, class, application_name) VALUES ('reports', 'dashboards', 'dashboard%');

WITH batch AS (
    INSERT INTO arrivals (template, since)
    SELECT 'late_orders', date '1992-01-01' + n
    FROM wisedb.latencies, wisedb.vm_types,
         generate_series(1, ceil(1.5 * :prompt * max_vms * slots / slowdown / extract(epoch FROM latency))::integer) n
    WHERE template = 'late_orders'
    RETURNING template, since
)
INSERT INTO wisedb.queue (model, class, template, payload, result_table)
SELECT 'reports', 'batch', template, jsonb_build_object('params', jsonb_build_array(since)), 'results' FROM batch;
