-- What executors call, and what the worker does to VMs. A VM's row is always locked before its queries' rows.

CREATE FUNCTION wisedb._give_back(vm bigint, reason text) RETURNS void LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM wisedb._wake(true);
    UPDATE wisedb.queue q SET state = 'failed', finished_at = clock_timestamp(),
        error = format('%s, on attempt %s', reason, attempts)
    WHERE q.vm = _give_back.vm AND state = 'running' AND attempts >= current_setting('wisedb.max_attempts')::integer;
    UPDATE wisedb.queue q SET state = 'waiting', vm = NULL, position = NULL, planned_start = NULL, started_at = NULL,
        error = reason
    WHERE q.vm = _give_back.vm AND state = 'running';
END
$$;
COMMENT ON FUNCTION wisedb._give_back IS
    'Internal: puts a VM''s running query back to wait, or fails it after its last attempt.';

-- A row that another transaction holds is left; the worker moves it once it learns that the VM is gone.
CREATE FUNCTION wisedb._unplace(vm bigint) RETURNS void LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    UPDATE wisedb.queue SET state = 'waiting', vm = NULL, position = NULL, planned_start = NULL
    WHERE id = ANY (ARRAY(SELECT id FROM wisedb.queue q WHERE q.vm = $1 AND state = 'placed'
        FOR NO KEY UPDATE SKIP LOCKED))
$$;
COMMENT ON FUNCTION wisedb._unplace IS 'Internal: puts the queries that wait on a VM back to be placed again.';

CREATE FUNCTION wisedb._close_vm(vm bigint, state text) RETURNS void LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM wisedb._give_back(vm, format('VM %s was %s', vm, state)), wisedb._unplace(vm);
    UPDATE wisedb.vms SET state = _close_vm.state, released_at = greatest(clock_timestamp(), requested_at)
        WHERE id = vm;
    PERFORM pg_notify('wisedb_vm_' || vm, '');
END
$$;
COMMENT ON FUNCTION wisedb._close_vm IS 'Internal: ends a locked VM, and takes back its queries.';

CREATE FUNCTION wisedb._end_vm(vm bigint, state text) RETURNS boolean LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    machine wisedb.vms;
BEGIN
    SELECT * INTO machine FROM wisedb.vms WHERE id = vm FOR UPDATE SKIP LOCKED;
    IF NOT FOUND THEN
        RETURN NOT EXISTS (SELECT FROM wisedb.vms WHERE id = vm);
    ELSIF machine.released_at IS NOT NULL THEN
        RETURN true;
    ELSIF _end_vm.state = 'lost' AND machine.state = 'ready'
          OR EXISTS (SELECT FROM wisedb.queue q WHERE q.vm = _end_vm.vm AND q.state = 'running') THEN
        RETURN false;
    ELSIF machine.requested_at > clock_timestamp() THEN
        PERFORM wisedb._unplace(vm);
        DELETE FROM wisedb.vms WHERE id = vm;
    ELSE
        PERFORM wisedb._close_vm(vm, _end_vm.state);
    END IF;
    RETURN true;
END
$$;
COMMENT ON FUNCTION wisedb._end_vm IS
    'Internal: the worker releases or gives up on a VM. False if the VM has become busy.';

CREATE FUNCTION wisedb._retire_vms(model_name text, is_readable boolean) RETURNS void
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    UPDATE wisedb.vms v SET retiring = NOT retiring
    FROM (SELECT id, vm_type, row_number() OVER (PARTITION BY vm_type ORDER BY pinned DESC, ready_at, id) AS place
          FROM wisedb.vms WHERE model = model_name AND released_at IS NULL) live
    LEFT JOIN wisedb._model_vm_types t ON is_readable AND t.model = model_name AND t.vm_type = live.vm_type
    WHERE v.id = live.id AND retiring <> (t.vm_type IS NULL OR coalesce(live.place > t.max_vms, false));
    PERFORM wisedb._unplace(id) FROM wisedb.vms WHERE model = model_name AND released_at IS NULL AND retiring;
END
$$;
COMMENT ON FUNCTION wisedb._retire_vms IS 'Internal: marks a model''s VMs whose type is gone, or past its cap.';

CREATE FUNCTION wisedb._sweep_vm(vm bigint, silent_since timestamptz) RETURNS void LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    machine wisedb.vms;
    running bigint[];
BEGIN
    SELECT * INTO machine FROM wisedb.vms WHERE id = vm AND released_at IS NULL FOR NO KEY UPDATE SKIP LOCKED;
    IF machine.state = 'ready' AND machine.seen_at < silent_since THEN
        running := ARRAY(SELECT id FROM wisedb.queue q WHERE q.vm = machine.id AND state = 'running');
        -- The worker waits for no row, so a VM whose query is locked is left for the next sweep.
        IF running <@ ARRAY(SELECT id FROM wisedb.queue WHERE id = ANY (running) FOR NO KEY UPDATE SKIP LOCKED) THEN
            PERFORM wisedb._close_vm(vm, 'lost');
        END IF;
    ELSIF machine.retiring THEN
        PERFORM wisedb._end_vm(vm, 'released');
    END IF;
END
$$;
COMMENT ON FUNCTION wisedb._sweep_vm IS 'Internal: loses a VM that is silent, or releases one that is retiring and idle.';

CREATE FUNCTION wisedb.heartbeat(vm bigint) RETURNS boolean
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    at timestamptz := clock_timestamp();
BEGIN
    PERFORM wisedb._wake(false);
    UPDATE wisedb.vms SET state = 'ready', seen_at = at, ready_at = coalesce(ready_at, at),
        requested_at = least(requested_at, at)
    WHERE id = vm AND released_at IS NULL;
    IF NOT FOUND AND NOT coalesce(vm BETWEEN 1 AND pg_sequence_last_value('wisedb.vms_id_seq'), false) THEN
        RAISE 'VM % does not exist', vm USING ERRCODE = 'undefined_object',
            HINT = 'Take an id from wisedb.vms, or from wisedb.take_vm.';
    END IF;
    RETURN FOUND;
END
$$;
COMMENT ON FUNCTION wisedb.heartbeat IS
    'Marks a VM ready and renews its lease. False once it is released or lost: stop then.';

CREATE FUNCTION wisedb.take_vm(vm_type text DEFAULT NULL, model text DEFAULT NULL) RETURNS bigint
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    taken bigint;
BEGIN
    PERFORM wisedb._wake(false);
    SELECT id INTO taken FROM wisedb.vms v
    WHERE released_at IS NULL AND state = 'requested' AND requested_at <= clock_timestamp()
      AND v.vm_type = coalesce(take_vm.vm_type, v.vm_type) AND v.model = coalesce(take_vm.model, v.model)
    ORDER BY requested_at, id LIMIT 1 FOR NO KEY UPDATE SKIP LOCKED;
    IF FOUND THEN
        PERFORM wisedb.heartbeat(taken);
    ELSIF NOT EXISTS (SELECT FROM wisedb.fleet f WHERE f.vm_type = coalesce(take_vm.vm_type, f.vm_type)
                                                   AND f.model = coalesce(take_vm.model, f.model)) THEN
        RAISE 'no fleet has VM type % and model %', coalesce('"' || vm_type || '"', 'any'), coalesce('"' || model || '"', 'any')
            USING ERRCODE = 'undefined_object', HINT = 'See wisedb.fleet for the names.';
    END IF;
    RETURN taken;
END
$$;
COMMENT ON FUNCTION wisedb.take_vm IS
    'Gives a new executor the id of a requested VM that no other has; NULL if none is wanted.';

-- A row that cannot be sent would undo its own claim, and then stop each executor that came for it.
CREATE FUNCTION wisedb._fail_if_unsendable(job wisedb.queue) RETURNS boolean LANGUAGE plpgsql
    SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM convert_to(job::text, pg_client_encoding());
    RETURN false;
EXCEPTION WHEN untranslatable_character OR character_not_in_repertoire THEN
    UPDATE wisedb.queue SET state = 'failed', finished_at = clock_timestamp(),
        error = 'its text cannot be sent to the executor: ' || SQLERRM
    WHERE id = job.id;
    RETURN true;
END
$$;
COMMENT ON FUNCTION wisedb._fail_if_unsendable IS
    'Internal: fails a query whose text has no form in the client''s encoding, and says whether it did.';

CREATE FUNCTION wisedb.claim(vm bigint) RETURNS SETOF wisedb.queue
    LANGUAGE plpgsql SECURITY DEFINER ROWS 1 SET search_path = pg_catalog, pg_temp SET enable_seqscan = off
        SET jit = off AS $$
DECLARE
    job wisedb.queue;
BEGIN
    IF NOT wisedb.heartbeat(vm) THEN
        RETURN;
    END IF;
    IF EXISTS (SELECT FROM wisedb.queue q WHERE q.vm = claim.vm AND state = 'running') THEN
        -- An executor that keeps asking for work has lost the query, such as to a crash after its claim.
        UPDATE wisedb.vms SET asking_since = clock_timestamp() WHERE id = vm AND asking_since IS NULL;
        PERFORM wisedb._give_back(vm, format('the executor of VM %s dropped it', vm)) FROM wisedb.vms
        WHERE id = vm AND asking_since < clock_timestamp() - wisedb._duration_setting('wisedb.lease');
        RETURN;
    END IF;
    UPDATE wisedb.vms SET asking_since = NULL WHERE id = vm AND asking_since IS NOT NULL;
    LOOP
        SELECT * INTO job FROM wisedb.queue q WHERE q.vm = claim.vm AND state = 'placed'
        ORDER BY position LIMIT 1 FOR NO KEY UPDATE SKIP LOCKED;
        EXIT WHEN NOT FOUND OR pg_client_encoding() = getdatabaseencoding() OR NOT wisedb._fail_if_unsendable(job);
    END LOOP;
    RETURN QUERY
    UPDATE wisedb.queue SET state = 'running', started_at = clock_timestamp(), attempts = attempts + 1
    WHERE id = job.id RETURNING *;
END
$$;
COMMENT ON FUNCTION wisedb.claim IS
    'The VM''s next query, now running. No row if it has none, or is still running one.';

CREATE FUNCTION wisedb._settle(id bigint, attempt integer, outcome text, error text) RETURNS boolean
    LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    query record;
BEGIN
    UPDATE wisedb.vms v SET seen_at = clock_timestamp()
    WHERE v.id = (SELECT vm FROM wisedb.queue q WHERE q.id = _settle.id AND state = 'running' AND attempts = attempt);
    SELECT state, attempts, vm INTO query FROM wisedb.queue q WHERE q.id = _settle.id FOR NO KEY UPDATE;
    IF NOT FOUND THEN
        RAISE 'query % does not exist', id USING ERRCODE = 'undefined_object',
            HINT = 'Pass the id that claim returned.';
    ELSIF query.attempts = attempt AND query.state = outcome THEN
        RETURN false;
    ELSIF query.attempts IS DISTINCT FROM attempt OR query.state <> 'running' THEN
        RAISE 'attempt % of query % is stale: the query is % after % attempts', attempt, id, query.state, query.attempts
            USING ERRCODE = 'object_not_in_prerequisite_state',
                  HINT = 'Pass the attempts that claim returned. If the VM was lost, drop this result.';
    ELSIF outcome = 'waiting' THEN
        PERFORM wisedb._give_back(query.vm, coalesce(error, 'it failed'));
    ELSE
        UPDATE wisedb.queue q SET state = outcome, finished_at = clock_timestamp(), error = _settle.error
            WHERE q.id = _settle.id;
    END IF;
    RETURN true;
END
$$;
COMMENT ON FUNCTION wisedb._settle IS 'Internal: ends an attempt that is still the current one.';

CREATE FUNCTION wisedb.complete(id bigint, attempt integer) RETURNS boolean
    LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
RETURN wisedb._settle(id, attempt, 'done', NULL);
COMMENT ON FUNCTION wisedb.complete IS
    'Marks a claimed query done. False if it already was; a stale attempt is an error.';

CREATE FUNCTION wisedb.fail(id bigint, attempt integer, error text, retry boolean DEFAULT false) RETURNS boolean
    LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
RETURN wisedb._settle(id, attempt, CASE WHEN retry THEN 'waiting' ELSE 'failed' END, left(error, 10000));
COMMENT ON FUNCTION wisedb.fail IS
    'Marks a claimed query failed, or with retry has it placed again while attempts are left.';

CREATE FUNCTION wisedb.release_vm(vm bigint) RETURNS boolean
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT wisedb.heartbeat(vm) THEN
        RETURN false;
    END IF;
    PERFORM wisedb._close_vm(vm, CASE WHEN EXISTS (SELECT FROM wisedb.queue q
        WHERE q.vm = release_vm.vm AND state = 'running')
                                      THEN 'lost' ELSE 'released' END);
    RETURN true;
END
$$;
COMMENT ON FUNCTION wisedb.release_vm IS
    'Says that a VM is going away, so that its queries are placed again without waiting for the lease.';
