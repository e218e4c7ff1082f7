-- Proposing templates.

CREATE TYPE wisedb.proposal AS (name text, query text, calls bigint, mean_time interval, total_time interval);
COMMENT ON TYPE wisedb.proposal IS 'A statement that could be a template.';

CREATE FUNCTION wisedb._discover(source regclass, top integer) RETURNS SETOF wisedb.proposal
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    -- The commands whose time goes into data. The rest define objects or steer a session.
    does_work CONSTANT text :=
        '^(\( )*(select|with|values|table|insert|update|delete|merge|call|do|copy|refresh'
        '|truncate|vacuum|analy[sz]e|cluster|reindex|create (unique )?index|create materialized view'
        '|create (\w+ ){0,2}table .* as (\( )*(select|with|values|table|execute))( |$)';
    wanted integer := greatest(top, 0);
    proposal wisedb.proposal;
BEGIN
    FOR proposal IN
        WITH statements AS MATERIALIZED (
            SELECT s.*, wisedb.fingerprint(query) AS fingerprint, total_ms + coalesce(plan_ms, 0) AS ms
            FROM wisedb._readable(source) r, unnest(r.statements) s
        ),
        known (fingerprint) AS (
            SELECT unnest(string_to_array(whole, ' ; ') || whole)
            FROM wisedb.templates, wisedb.fingerprint(query) whole
            UNION
            SELECT fingerprint FROM statements JOIN wisedb.templates USING (queryid)
        ),
        totals AS (
            SELECT left(encode(sha256(convert_to(fingerprint, getdatabaseencoding())), 'hex'), 8) AS digest,
                   (array_agg(query ORDER BY octet_length(query), query))[1] AS query,
                   sum(calls)::bigint AS calls, sum(ms) AS ms
            FROM statements
            WHERE fingerprint ~ does_work
              AND NOT string_to_array(fingerprint, ' ') && '{wisedb, pg_stat_statements, pg_stat_statements_reset}'
              AND fingerprint NOT IN (SELECT fingerprint FROM known WHERE fingerprint IS NOT NULL)
            GROUP BY fingerprint
        )
        SELECT 'q_' || digest, query, calls,
               least(ms / calls, 1e15) * interval '1 ms', least(ms, 1e15) * interval '1 ms'
        FROM totals
        ORDER BY ms DESC, digest
    LOOP
        EXIT WHEN wanted = 0;
        BEGIN
            -- One text that cannot be sent would fail the whole result.
            PERFORM convert_to(proposal.query, pg_client_encoding());
            RETURN NEXT proposal;
            wanted := wanted - 1;
        EXCEPTION WHEN character_not_in_repertoire OR untranslatable_character THEN
            RAISE NOTICE 'left out %, whose text has no form in the encoding %', proposal.name, pg_client_encoding()
                USING HINT = 'Set client_encoding to the database''s encoding to see it.';
        END;
    END LOOP;
END
$$;
COMMENT ON FUNCTION wisedb._discover IS 'Internal: discover_templates, once the source is found.';

CREATE FUNCTION wisedb.discover_templates(source text DEFAULT 'pg_stat_statements', top integer DEFAULT 20)
RETURNS SETOF wisedb.proposal LANGUAGE sql
BEGIN ATOMIC
    SELECT * FROM wisedb._discover(wisedb._source(source), top);
END;
COMMENT ON FUNCTION wisedb.discover_templates IS
    'The heaviest statements that are not templates yet. It stores nothing.';
