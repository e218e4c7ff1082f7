-- Queries that have already run, and what wisedb would have saved on them.

CREATE FUNCTION wisedb.read_log(file bytea) RETURNS TABLE (at timestamptz, duration interval, query text)
    LANGUAGE c STABLE SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'wisedb_read_log';
COMMENT ON FUNCTION wisedb.read_log IS
    'A row for each timed statement in a server log: stderr, csvlog, jsonlog or syslog, plain or in gzip.';
