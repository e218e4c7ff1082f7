-- Who may submit what, and which class a gateway's client gets.

CREATE CAST (text AS wisedb.role) WITH INOUT AS ASSIGNMENT;
CREATE CAST (name AS wisedb.role) WITH INOUT AS ASSIGNMENT;

CREATE TABLE wisedb.permits (
    model    text NOT NULL,
    role     wisedb.role NOT NULL,
    class    text,
    deadline boolean NOT NULL DEFAULT false,
    CONSTRAINT is_for_a_class_or_for_deadlines CHECK (class IS NULL OR NOT deadline)
);
COMMENT ON TABLE wisedb.permits IS
    'Once a model, a class or the use of deadline has a row here, only the roles that have one may submit with it.';
COMMENT ON COLUMN wisedb.permits.model IS 'With no class and no deadline, the row is for the model as a whole.';
COMMENT ON COLUMN wisedb.permits.role IS 'Its members have the permit too. Compare role::text with a name.';
COMMENT ON COLUMN wisedb.permits.class IS 'The class that it may name.';
COMMENT ON COLUMN wisedb.permits.deadline IS 'Whether the row is for giving queries deadlines of their own.';

CREATE TABLE wisedb.class_rules (
    model            text NOT NULL,
    class            text NOT NULL,
    role             wisedb.role,
    application_name text CONSTRAINT application_name_is_at_most_200_characters CHECK (length(application_name) <= 200)
);
COMMENT ON TABLE wisedb.class_rules IS 'The class that a gateway gives each client. The most specific rule wins.';
COMMENT ON COLUMN wisedb.class_rules.model IS 'The gateway''s --model.';
COMMENT ON COLUMN wisedb.class_rules.class IS 'A rule is passed over if the client has no permit for this.';
COMMENT ON COLUMN wisedb.class_rules.role IS 'The role that the client logged in as, or is a member of; NULL for any.';
COMMENT ON COLUMN wisedb.class_rules.application_name IS 'A pattern as LIKE takes, with no escapes; NULL for any.';

ALTER TABLE wisedb.permits REPLICA IDENTITY FULL;
ALTER TABLE wisedb.class_rules REPLICA IDENTITY FULL;

CREATE FUNCTION wisedb._before_rule() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- A model or a class that is renamed takes its rules along, whatever has become of their roles.
    IF wisedb._is_restoring() OR NEW.model IS NULL OR TG_OP = 'UPDATE' AND pg_trigger_depth() > 1 THEN
        RETURN NEW;
    ELSIF NEW.role::text = '' THEN
        RAISE 'the role does not exist'
            USING ERRCODE = 'undefined_object', HINT = 'Create it first, and give its name without double quotes.';
    END IF;
    PERFORM wisedb._check_model(NEW.model);
    PERFORM wisedb._check_class(NEW.model, NEW.class) WHERE NEW.class IS NOT NULL;
    RETURN NEW;
END
$$;
COMMENT ON FUNCTION wisedb._before_rule IS 'Internal: checks the model, class and role of a permit or a rule.';
CREATE TRIGGER check_rule BEFORE INSERT OR UPDATE ON wisedb.permits
    FOR EACH ROW EXECUTE FUNCTION wisedb._before_rule();
CREATE TRIGGER check_rule BEFORE INSERT OR UPDATE ON wisedb.class_rules
    FOR EACH ROW EXECUTE FUNCTION wisedb._before_rule();
ALTER TABLE wisedb.permits ENABLE ALWAYS TRIGGER check_rule;
ALTER TABLE wisedb.class_rules ENABLE ALWAYS TRIGGER check_rule;

-- A permit whose role has been dropped lets nobody in, and still keeps the others out.
CREATE FUNCTION wisedb._is_permitted(submitter wisedb.role, model text, class text, deadline boolean) RETURNS boolean
    LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT coalesce(bool_or(coalesce(pg_has_role($1::oid, p.role::oid, 'MEMBER'), false)), true)
    FROM wisedb.permits p WHERE p.model = $2 AND p.class IS NOT DISTINCT FROM $3 AND p.deadline = $4
$$;
COMMENT ON FUNCTION wisedb._is_permitted IS 'Internal: whether a role may use a model, one of its classes, or deadlines.';

CREATE FUNCTION wisedb._check_submission(submitter wisedb.role, model text, class text, has_deadline boolean)
    RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    denied text := CASE
        WHEN NOT wisedb._is_permitted(submitter, model, NULL, false) THEN ''
        WHEN class IS NOT NULL AND NOT wisedb._is_permitted(submitter, model, class, false)
            THEN format('class "%s" of ', class)
        WHEN has_deadline AND NOT wisedb._is_permitted(submitter, model, NULL, true) THEN 'deadlines of its own in '
    END;
BEGIN
    IF denied IS NOT NULL THEN
        RAISE 'role "%" may not use %model "%"', submitter, denied, model
            USING ERRCODE = 'insufficient_privilege', HINT = 'An admin can add the role to wisedb.permits.';
    ELSIF class IS NOT NULL THEN
        PERFORM wisedb._check_class(model, class);
    END IF;
END
$$;
COMMENT ON FUNCTION wisedb._check_submission IS 'Internal: refuses a query whose class is unknown, or that lacks a permit.';

-- A superuser counts as a member of every role, and so is matched only by name.
CREATE FUNCTION wisedb._class_for(client wisedb.role, model text, application_name text) RETURNS text
    LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT r.class FROM wisedb.class_rules r
    WHERE r.model = $2 AND (r.application_name IS NULL OR $3 LIKE r.application_name ESCAPE '')
      AND (r.role IS NULL OR r.role::oid = $1::oid
           OR pg_has_role($1::oid, r.role::oid, 'MEMBER') AND NOT (SELECT rolsuper FROM pg_roles WHERE oid = $1::oid))
      AND EXISTS (SELECT FROM wisedb.classes c WHERE (c.model, c.name) = (r.model, r.class))
      AND wisedb._is_permitted($1, r.model, r.class, false)
    ORDER BY r.application_name IS NULL, r.role IS NULL, r.role::oid <> $1::oid,
             length(replace(r.application_name, '%', '')) DESC, r.class COLLATE "C"
    LIMIT 1
$$;
COMMENT ON FUNCTION wisedb._class_for IS 'Internal: the class that the rules give a gateway''s client; NULL if none does.';
