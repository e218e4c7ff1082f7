-- Results that are delivered to a submitter's table.

-- This alone runs on the submitter's search_path, so it has the submitter's rights.
CREATE FUNCTION wisedb._qualify_result_table() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.result_table := (
        pg_catalog.pg_identify_object(
            'pg_catalog.pg_class'::pg_catalog.regclass, NEW.result_table::pg_catalog.regclass, 0
        )
    ).identity;
    RETURN NEW;
EXCEPTION WHEN syntax_error_or_access_rule_violation OR invalid_schema_name OR feature_not_supported THEN
    -- The next trigger says what is wrong.
    RETURN NEW;
END
$$;
COMMENT ON FUNCTION wisedb._qualify_result_table IS 'Internal: adds the schema to a new query''s result_table.';
CREATE TRIGGER add_schema BEFORE INSERT ON wisedb.queue FOR EACH ROW
    WHEN (NEW.result_table IS NOT NULL) EXECUTE FUNCTION wisedb._qualify_result_table();
ALTER TABLE wisedb.queue ENABLE ALWAYS TRIGGER add_schema;

CREATE FUNCTION wisedb._result_table(name text, submitter name, replace_rows boolean) RETURNS regclass
    LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    target record;
BEGIN
    BEGIN
        SELECT oid, relkind, relpersistence, relnamespace INTO STRICT target FROM pg_class WHERE oid = name::regclass;
    EXCEPTION
    WHEN syntax_error_or_access_rule_violation OR invalid_schema_name OR feature_not_supported OR no_data_found THEN
        RAISE 'result_table "%" does not exist', left(name, 200)
            USING ERRCODE = 'undefined_table', HINT = 'Name a table in the queue''s database, as you would in SQL.';
    END;
    IF target.relkind NOT IN ('r', 'p', 'v', 'f') OR target.relpersistence = 't' THEN
        RAISE 'result_table "%" is not a table that another session can insert into', name
            USING ERRCODE = 'wrong_object_type', HINT = 'Name a table or a view that is not temporary.';
    ELSIF submitter = '' THEN
        RAISE 'the role that submitted it has been dropped'
            USING ERRCODE = 'insufficient_privilege', HINT = 'Submit it again as a role that may insert into the table.';
    ELSIF NOT EXISTS (
        SELECT FROM pg_roles r
        WHERE rolname = submitter
          AND has_schema_privilege(r.oid, target.relnamespace, 'USAGE')
          AND has_any_column_privilege(r.oid, target.oid, 'INSERT')
    ) THEN
        RAISE 'role "%" may not insert into result_table "%"', submitter, name
            USING ERRCODE = 'insufficient_privilege',
            HINT = 'Rows are delivered with the submitter''s rights. Grant it INSERT there, and USAGE on the schema.';
    ELSIF replace_rows AND NOT has_table_privilege(submitter, target.oid, 'DELETE') THEN
        RAISE 'role "%" may not delete from result_table "%"', submitter, name
            USING ERRCODE = 'insufficient_privilege', HINT = 'Grant it DELETE there, which replace_rows needs.';
    END IF;
    RETURN target.oid;
END
$$;
COMMENT ON FUNCTION wisedb._result_table IS 'Internal: the table of this name, if the role may deliver rows to it.';

CREATE INDEX queue_appends ON wisedb.queue (result_table, arrived_at)
    WHERE result_table IS NOT NULL AND finished_at IS NULL;

-- Whoever empties a table while queueing a query to fill it means to replace its rows. The lock shows the write, even
-- if it found no row to delete.
CREATE FUNCTION wisedb._warn_of_overlap(name text) RETURNS void LANGUAGE plpgsql STRICT
    SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF EXISTS (SELECT FROM wisedb.queue WHERE result_table = name AND finished_at IS NULL AND arrived_at < now()) THEN
        PERFORM FROM pg_locks
        WHERE pid = pg_backend_pid() AND relation = to_regclass(name)
          AND mode IN ('RowExclusiveLock', 'AccessExclusiveLock');
        IF FOUND THEN
            RAISE WARNING 'an earlier query has yet to append to %, so the table will get the rows of both', name
                USING HINT = 'To replace a table''s rows, set replace_rows rather than emptying the table first.';
        END IF;
    END IF;
END
$$;
COMMENT ON FUNCTION wisedb._warn_of_overlap IS
    'Internal: warns if this transaction has written to a table that an earlier query will still append to.';

CREATE FUNCTION wisedb._copy_as(role text, copy text, insert text, delete text) RETURNS boolean
    LANGUAGE c AS 'MODULE_PATHNAME', 'wisedb_copy_as';
COMMENT ON FUNCTION wisedb._copy_as IS 'Internal: stores the client''s COPY data with the rights of another role.';

-- A SELECT would describe its own result to the client first, and COPY could then not begin.
CREATE PROCEDURE wisedb.deliver(id bigint, attempt integer, columns text[])
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path = pg_catalog, pg_temp SET xmloption = content SET array_nulls = on SET row_security = on AS $$
DECLARE
    query wisedb.queue := wisedb._check_delivery(id, attempt, columns);
    target regclass := wisedb._result_table(query.result_table, query.submitter::text, query.replace_rows);
    full_name text := (pg_identify_object('pg_class'::regclass, target, 0)).identity;
    repeated text := (SELECT name FROM unnest(columns) name GROUP BY name HAVING count(*) > 1 LIMIT 1);
    missing text := (
        SELECT name FROM unnest(columns) name
        WHERE NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = target AND attname = name AND attnum > 0)
        LIMIT 1
    );
    destination text;
    parameters text;
BEGIN
    IF cardinality(columns) = 0 THEN
        RAISE 'the result has no columns to put into %', query.result_table
            USING ERRCODE = 'undefined_column', HINT = 'Select at least one column.';
    ELSIF repeated IS NOT NULL THEN
        RAISE 'the result has more than one column named "%"', repeated
            USING ERRCODE = 'duplicate_column', HINT = 'Give each column a name of its own, with AS.';
    ELSIF missing IS NOT NULL THEN
        RAISE 'result_table % has no column "%"', query.result_table, missing
            USING ERRCODE = 'undefined_column',
                  HINT = 'Columns are matched by name. Add it to the table, or rename it in the query with AS.';
    END IF;
    SELECT format('%s (%s)', full_name, string_agg(quote_ident(name), ', ' ORDER BY place)),
           string_agg('$' || place, ', ' ORDER BY place)
    INTO destination, parameters
    FROM unnest(columns) WITH ORDINALITY AS names (name, place);
    -- Two at once would each miss the other's new rows, and both sets would stay.
    PERFORM pg_advisory_xact_lock(hashtextextended('wisedb replaces', target::oid::bigint)) WHERE query.replace_rows;
    -- At commit a deferred trigger would have the executor's rights.
    SET CONSTRAINTS ALL IMMEDIATE;
    PERFORM wisedb._copy_as(
        query.submitter::text,
        format('COPY %s FROM STDIN', destination),
        (SELECT format('INSERT INTO %s OVERRIDING SYSTEM VALUE VALUES (%s)', destination, parameters)
         FROM pg_class WHERE oid = target AND (relrowsecurity OR relhasrules)),
        CASE WHEN query.replace_rows THEN 'DELETE FROM ' || full_name END
    );
END
$$;
COMMENT ON PROCEDURE wisedb.deliver IS
    'Reads rows as COPY FROM STDIN does, into the query''s result_table. Call complete in the same transaction.';
