-- Training, planning a batch, and advice.

CREATE TYPE wisedb.training AS (
    model text, goal wisedb.goal, tree_size integer, tree_depth integer, training_time interval,
    proved_share float8, tree_gap float8, samples_reused integer, vertices_expanded bigint
);
COMMENT ON TYPE wisedb.training IS 'What train, retrain and shift report.';

CREATE FUNCTION wisedb.train(
    model text, goal wisedb.goal, templates text[] DEFAULT NULL, vm_types text[] DEFAULT NULL,
    samples integer DEFAULT 3000, sample_size integer DEFAULT 18, seed bigint DEFAULT 0,
    replace boolean DEFAULT false, headroom float8 DEFAULT 0
) RETURNS SETOF wisedb.training LANGUAGE c ROWS 1 SET search_path = pg_catalog, pg_temp
    AS 'MODULE_PATHNAME', 'wisedb_train';
COMMENT ON FUNCTION wisedb.train IS 'Learns a decision tree from optimal schedules, and stores it as a model.';

CREATE FUNCTION wisedb.retrain(model text) RETURNS SETOF wisedb.training
    LANGUAGE c ROWS 1 SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_retrain';
COMMENT ON FUNCTION wisedb.retrain IS
    'Trains a model again in place, with its old settings, on current latencies and prices.';

CREATE FUNCTION wisedb.shift(
    model text, new_model text, tighten float8 DEFAULT NULL, goal wisedb.goal DEFAULT NULL,
    replace boolean DEFAULT false
) RETURNS SETOF wisedb.training LANGUAGE c ROWS 1 SET search_path = pg_catalog, pg_temp
    AS 'MODULE_PATHNAME', 'wisedb_shift';
COMMENT ON FUNCTION wisedb.shift IS
    'Adapts a model to a tighter or looser goal of the same kind. Give tighten or goal.';

CREATE FUNCTION wisedb.schedule(model text, workload jsonb, method text DEFAULT 'best')
RETURNS TABLE (
    vm integer, vm_type text, seq integer, id bigint, template text, start interval, finish interval, late boolean,
    slot integer
) LANGUAGE c STABLE SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_schedule';
COMMENT ON FUNCTION wisedb.schedule IS
    'Plans a batch: a row for each query. The method is best, tree, optimal, ffd, ffi or pack9.';

CREATE FUNCTION wisedb.schedule_cost(model text, workload jsonb, method text DEFAULT 'best')
RETURNS TABLE (
    queries bigint, vms bigint, rental_cost float8, penalty float8, total_cost float8, lower_bound float8,
    goal_met boolean, makespan interval
) LANGUAGE c STABLE ROWS 1 SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_schedule_cost';
COMMENT ON FUNCTION wisedb.schedule_cost IS
    'What the plan from schedule costs, and a proven bound on what any plan costs.';

CREATE FUNCTION wisedb.recommend(model text, k integer DEFAULT 3)
RETURNS TABLE (
    model text, goal wisedb.goal, cost_per_query float8,
    mean_response interval, p95_response interval, worst_response interval
) LANGUAGE c ROWS 3 SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_recommend';
COMMENT ON FUNCTION wisedb.recommend IS 'Stores k models around this one that differ most in cost; loosest first.';

CREATE FUNCTION wisedb.estimate_cost(model text, workload jsonb) RETURNS float8
    LANGUAGE c STABLE SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_estimate_cost';
COMMENT ON FUNCTION wisedb.estimate_cost IS 'The cost of a large batch from average costs, with no planning.';

CREATE FUNCTION wisedb.fit_budget(model text, workload jsonb, budget float8)
RETURNS TABLE (goal wisedb.goal, total_cost float8, vms bigint, makespan interval)
    LANGUAGE c STABLE ROWS 1 SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_fit_budget';
COMMENT ON FUNCTION wisedb.fit_budget IS
    'The tightest goal of the model''s kind that the workload can meet for this much money.';

CREATE FUNCTION wisedb.explain(model text) RETURNS TABLE (rule integer, share float8, condition text, action text)
    LANGUAGE c STABLE SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_explain';
COMMENT ON FUNCTION wisedb.explain(text) IS 'The model''s tree as rules, most used first.';

CREATE FUNCTION wisedb.explain(model text, workload jsonb)
RETURNS TABLE (step bigint, action text, subject text, rule integer, condition text, fallback boolean)
    LANGUAGE c STABLE SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_explain_workload';
COMMENT ON FUNCTION wisedb.explain(text, jsonb) IS 'Each decision of the tree on a workload, and the rule behind it.';

CREATE FUNCTION wisedb.report(model text, workload jsonb) RETURNS text
    LANGUAGE c STABLE SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_report';
COMMENT ON FUNCTION wisedb.report IS 'One self-contained HTML page that shows the plan and its cost.';
