-- A night's reports on two kinds of VM. `make demo` runs this on a throwaway cluster.
CREATE EXTENSION wisedb;

INSERT INTO wisedb.vm_types (name, price_per_hour, startup_cost, boot_time, min_billed)
VALUES ('medium', 0.052, 0.0008, '30 s', '1 min'), ('small', 0.026, 0.0008, '30 s', '1 min');

-- The small type is slower, and has too little memory for the forecast.
INSERT INTO wisedb.latencies (template, vm_type, latency) VALUES
    ('forecast', 'medium', '6 min'),
    ('churn',    'medium', '5 min'),      ('churn',   'small', '11 min'),
    ('report',   'medium', '4 min'),      ('report',  'small', '4 min 25 s'),
    ('export',   'medium', '3 min'),      ('export',  'small', '6 min 40 s'),
    ('billing',  'medium', '2 min 30 s'), ('billing', 'small', '2 min 45 s'),
    ('rollup',   'medium', '2 min'),      ('rollup',  'small', '2 min 10 s');

\echo 'Training a model whose queries must all finish within 15 minutes:'
SELECT goal, tree_size, training_time, proved_share, round(tree_gap::numeric, 4) AS tree_gap
FROM wisedb.train('nightly', wisedb.max_goal('15 min', penalty_per_second => 0.01));

\echo 'A plan for twelve queries:'
SELECT * FROM wisedb.schedule('nightly',
    '{"forecast": 2, "churn": 1, "report": 3, "export": 2, "billing": 2, "rollup": 2}');

\set batch '{"forecast": 600, "churn": 700, "report": 1100, "export": 800, "billing": 900, "rollup": 900}'
\echo 'The cost of 5,000 queries, beside the heuristics:'
SELECT method, vms, round(total_cost::numeric, 4) AS total_cost, round(lower_bound::numeric, 4) AS lower_bound, goal_met
FROM unnest('{best,tree,ffd,ffi,pack9}'::text[]) method, wisedb.schedule_cost('nightly', :'batch', method);

\echo 'What other deadlines would cost:'
SELECT model, goal, round(cost_per_query::numeric, 6) AS cost_per_query, date_trunc('second', mean_response) AS mean_response
FROM wisedb.recommend('nightly');

SELECT wisedb.report('nightly', :'batch') \g (format=unaligned tuples_only=on) :report
\echo 'The plan as a page:' :report

\echo
\echo 'What would wisedb save on a week of queries? This writes a made-up server log,' :log
\ir made-up-log.sql
TABLE made_up_log \g (format=unaligned tuples_only=on) :log
\lo_import :log
CREATE TABLE last_week AS SELECT * FROM wisedb.read_log(lo_get(:LASTOID));

INSERT INTO wisedb.vm_types (name, price_per_hour, boot_time, min_billed, slots)
VALUES ('replica', 0.96, '5 min', '10 min', 8);
\set goal 'percentile 0.95 within 20 min, hard'
\echo 'Today, two replicas run all the time. The goal is' :goal
SELECT policy, vms, round(monthly_cost::numeric) AS monthly_cost, goal_met,
       date_trunc('second', mean_response) AS mean_response, date_trunc('second', p95_response) AS p95_response
FROM wisedb.advise('last_week', 'replica', :'goal', vms => 2);

SET client_min_messages = warning;
SELECT wisedb.advise_report('last_week', 'replica', :'goal', vms => 2) \g (format=unaligned tuples_only=on) :advice
\echo 'The advice as a page:' :advice
