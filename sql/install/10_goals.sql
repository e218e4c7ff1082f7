-- Goals. A goal is text in a fixed form, so it prints, compares and dumps as text does.

-- Whoever owns the schema can replace its tables, and the worker would then run their code.
DO $$
BEGIN
    IF NOT (
        SELECT rolsuper
        FROM pg_catalog.pg_roles r JOIN pg_catalog.pg_namespace n ON n.nspowner = r.oid
        WHERE n.nspname = 'wisedb'
    ) THEN
        RAISE 'schema "wisedb" already exists and belongs to a role that is not a superuser'
            USING ERRCODE = 'insufficient_privilege', HINT = 'Drop or rename that schema first.';
    END IF;
END
$$;

CREATE FUNCTION wisedb._check_goal(goal text) RETURNS boolean
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'wisedb_check_goal';
COMMENT ON FUNCTION wisedb._check_goal IS 'Internal: raises an error unless the text is a goal.';

CREATE DOMAIN wisedb.goal AS text CONSTRAINT is_a_goal CHECK (wisedb._check_goal(VALUE));
COMMENT ON DOMAIN wisedb.goal IS
    'A performance goal and its penalties, such as "max 9 min, hard". Make one with a *_goal function.';

CREATE FUNCTION wisedb.max_goal(
    deadline interval, penalty_per_second float8 DEFAULT NULL, penalty_per_miss float8 DEFAULT NULL
) RETURNS wisedb.goal LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'wisedb_max_goal';
COMMENT ON FUNCTION wisedb.max_goal IS 'Every query finishes within the deadline. With no penalty the goal is hard.';

CREATE FUNCTION wisedb.per_query_goal(
    factor float8 DEFAULT NULL, deadlines jsonb DEFAULT NULL,
    penalty_per_second float8 DEFAULT NULL, penalty_per_miss float8 DEFAULT NULL
) RETURNS wisedb.goal LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'wisedb_per_query_goal';
COMMENT ON FUNCTION wisedb.per_query_goal IS
    'Each template has its own deadline: the one in deadlines, or else factor times its fastest latency.';

CREATE FUNCTION wisedb.average_goal(
    deadline interval, penalty_per_second float8 DEFAULT NULL, penalty_per_miss float8 DEFAULT NULL
) RETURNS wisedb.goal LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'wisedb_average_goal';
COMMENT ON FUNCTION wisedb.average_goal IS 'The mean response time is within the deadline.';

CREATE FUNCTION wisedb.percentile_goal(
    fraction float8, deadline interval, penalty_per_second float8 DEFAULT NULL, penalty_per_miss float8 DEFAULT NULL
) RETURNS wisedb.goal LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'wisedb_percentile_goal';
COMMENT ON FUNCTION wisedb.percentile_goal IS 'At least this fraction of the queries finish within the deadline.';
