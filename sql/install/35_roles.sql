-- Whose a row is, and whom a session acts for. src/pg/role_type.rs says why regrole will not do.

CREATE TYPE wisedb.role;
CREATE FUNCTION wisedb._role_in(cstring) RETURNS wisedb.role
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'wisedb_role_in';
CREATE FUNCTION wisedb._role_out(wisedb.role) RETURNS cstring
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'wisedb_role_out';
CREATE FUNCTION wisedb._role_receive(internal) RETURNS wisedb.role
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'wisedb_role_receive';
CREATE FUNCTION wisedb._role_send(wisedb.role) RETURNS bytea
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'wisedb_role_send';
CREATE TYPE wisedb.role (
    LIKE = oid, INPUT = wisedb._role_in, OUTPUT = wisedb._role_out,
    RECEIVE = wisedb._role_receive, SEND = wisedb._role_send
);
CREATE CAST (wisedb.role AS oid) WITHOUT FUNCTION AS IMPLICIT;
COMMENT ON TYPE wisedb.role IS
    'A role itself, whatever it is renamed to. As text it is its present name, or empty once it is dropped.';
COMMENT ON FUNCTION wisedb._role_in IS 'Internal: the role of this name, or nobody.';
COMMENT ON FUNCTION wisedb._role_out IS 'Internal: a role''s present name.';
COMMENT ON FUNCTION wisedb._role_receive IS 'Internal: _role_in for the binary protocol.';
COMMENT ON FUNCTION wisedb._role_send IS 'Internal: _role_out for the binary protocol.';

-- Inside a definer function current_user is the owner, so rows belong to this role instead.
CREATE FUNCTION wisedb._caller() RETURNS name LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'wisedb_caller';
COMMENT ON FUNCTION wisedb._caller IS
    'Internal: the role that the session logged in as or has set, or the submitter that it acts for.';

CREATE FUNCTION wisedb._confine(submitter text) RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'wisedb_confine';
COMMENT ON FUNCTION wisedb._confine IS
    'Internal: on a standby, shows this session no more of the queue than the submitter sees, until it ends.';
