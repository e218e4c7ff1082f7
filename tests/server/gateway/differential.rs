//! Random sessions must get the same bytes through the gateway as directly. WISEDB_SOAK multiplies their number.

use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::raw::Raw;
use super::site::{ALL, Site};
use crate::runner::PASSWORD;

const SCHEMA: &str = "
    CREATE TABLE t AS
    SELECT n, n % 3 AS tenant, n / 7.0 AS share, n / 7.0::float8 AS ratio, chr(230 + n) AS letter,
           timestamptz '2020-01-01 00:00 UTC' + n * interval '50 h' AS at, int4send(n) AS bytes
    FROM generate_series(1, 12) n;
    CREATE SCHEMA other;
    CREATE TABLE other.t AS SELECT * FROM t WHERE n > 8;
    CREATE UNLOGGED TABLE scratch (n int);
    CREATE FUNCTION public.tenant() RETURNS int STABLE LANGUAGE plpgsql
        AS $$BEGIN RETURN coalesce(nullif(current_setting('app.tenant', true), ''), '0'); END$$;
    CREATE FUNCTION enter(n int) RETURNS text LANGUAGE sql AS $$SELECT set_config('app.' || 'tenant', n::text, n = 1)$$;
    CREATE FUNCTION loud(n int) RETURNS int STABLE LANGUAGE plpgsql AS $$BEGIN RAISE NOTICE 'at %', n; RETURN n; END$$;
    CREATE POLICY own ON t USING (tenant = tenant());
    ALTER TABLE t ENABLE ROW LEVEL SECURITY;
    CREATE VIEW flagged AS SELECT n, current_setting('app.flag', true) AS flag FROM t;
    GRANT ALL ON t, scratch, flagged TO team";

/// `#` stands for a small number.
const READS: [&str; 17] = [
    "SELECT * FROM t ORDER BY n",
    "SELECT * FROM t WHERE n > # ORDER BY n",
    "SELECT count(*), sum(n), max(at) - min(at), current_user, current_schema FROM t",
    "SELECT * FROM public.flagged ORDER BY n",
    "SELECT current_setting('app.tenant', true), current_setting('work_mem'), #",
    "SELECT public.loud(n) FROM t WHERE n < 4 ORDER BY n",
    "SELECT 12 / (n - #) FROM (SELECT n FROM t ORDER BY n) ordered",
    "SELECT 1 / (# - 1)",
    "SELECT nothing FROM t",
    "SELECT FROM",
    "SELECT count(*) FROM public.scratch",
    "SELECT n FROM t ORDER BY n LIMIT 2 FOR UPDATE",
    "SELECT date '01/02/2020', NULL = NULL, # WHERE # > 0",
    "WITH gone AS (DELETE FROM public.scratch RETURNING n) SELECT count(*) FROM gone",
    "COPY (SELECT * FROM t ORDER BY n) TO STDOUT (FORMAT csv, HEADER)",
    "COPY (SELECT 1 / (n - 2) FROM t ORDER BY n) TO STDOUT",
    "VALUES (#), (2)",
];
const COMMANDS: [&str; 38] = [
    "BEGIN",
    "BEGIN",
    "BEGIN",
    "BEGIN ISOLATION LEVEL REPEATABLE READ",
    "COMMIT",
    "COMMIT",
    "COMMIT AND CHAIN",
    "ROLLBACK",
    "SAVEPOINT s",
    "SAVEPOINT s",
    "ROLLBACK TO s",
    "RELEASE s",
    "SET search_path = other, public",
    "SET LOCAL search_path = other",
    "RESET search_path",
    "SET ROLE team",
    "SET LOCAL ROLE team",
    "RESET ROLE",
    "SET app.tenant = #",
    "SET LOCAL app.flag = 'f#'",
    "SELECT public.enter(#)",
    "SET TIME ZONE #",
    "SET DateStyle = SQL, DMY",
    "SET IntervalStyle = iso_8601",
    "SET extra_float_digits = -#",
    "SET bytea_output = escape",
    "SET client_encoding = LATIN1",
    "SET transform_null_equals = on",
    "SET work_mem = '1#MB'",
    "RESET ALL",
    "DISCARD ALL",
    "DEALLOCATE ALL",
    "INSERT INTO t (n, tenant) SELECT max(n) + 1, # FROM t",
    "INSERT INTO public.scratch VALUES (#)",
    "CREATE TEMP TABLE t AS SELECT * FROM public.t WHERE n < 3",
    "DROP TABLE IF EXISTS pg_temp.t",
    "MOVE 2 IN c",
    "FETCH 2 FROM c",
];
const STEPS: usize = 80;

fn pick(random: &mut ChaCha8Rng, texts: &[&str]) -> String {
    texts.choose(random).unwrap().replace('#', &random.gen_range(0..3).to_string())
}

/// Sends some messages of the extended protocol, and says what they were.
fn extended_step(random: &mut ChaCha8Rng, client: &mut Raw) -> String {
    let (statement, portal) = (*["", "a", "b"].choose(random).unwrap(), *["", "c"].choose(random).unwrap());
    let (most_rows, is_binary) = (*[0, 0, 1, 3].choose(random).unwrap(), random.gen_bool(0.3));
    let read = READS.choose(random).unwrap().replace('#', "$1::int");
    let parameters = if read.contains('$') { &["1"][..] } else { &[] };
    match random.gen_range(0..10) {
        0..3 => {
            client.message(b'C', format!("S{statement}\0")).message(b'C', format!("P{portal}\0"));
            client.parse(statement, &read).bind(portal, statement, parameters, is_binary).describe(portal);
            client.execute(portal, most_rows);
        }
        3 => _ = client.parse(statement, &read),
        4 => _ = client.message(b'C', format!("P{portal}\0")).bind(portal, statement, parameters, is_binary),
        5..8 => _ = client.execute(portal, most_rows),
        _ => {
            // A portal that has moved takes FETCH and MOVE only as simple queries.
            let command = pick(random, &COMMANDS[..COMMANDS.len() - 2]);
            client.extended(&command, &[]);
            return command;
        }
    }
    format!("{statement:?} {portal:?} {most_rows} {read}")
}

fn transcript(seed: u64, mut client: Raw, database: &str) -> Vec<String> {
    let (mut random, mut lines) = (ChaCha8Rng::seed_from_u64(seed), Vec::new());
    assert_eq!(client.log_in("carol", PASSWORD, &[("database", database)]), "ready I");
    for _ in 0..STEPS {
        let has_failed = lines.last().is_some_and(|last| last == "ready E");
        let simple = match random.gen_range(0..10) {
            0..7 if has_failed => Some(pick(&mut random, &["ROLLBACK", "ROLLBACK TO s"])),
            0..3 => Some(pick(&mut random, &COMMANDS)),
            3..5 => Some(pick(&mut random, &READS)),
            _ => None,
        };
        if let Some(sql) = simple {
            client.query(&sql);
            lines.push(format!("> {sql}"));
        } else {
            // PostgreSQL 15 itself can crash on an Execute of the portal that a failed simple query has left.
            if has_failed {
                client.message(b'C', "P\0");
            }
            for _ in 0..*[1, 1, 1, 2, 3].choose(&mut random).unwrap() {
                lines.push(format!(">> {}", extended_step(&mut random, &mut client)));
            }
            client.sync();
        }
        // A server may report a setting at any time, so only the values at the end count.
        let answer = client.lines().into_iter().filter(|line| !line.starts_with("S "));
        lines.push(format!("settings {:?}", client.settings));
        lines.extend(answer);
        assert!(lines.last().is_some_and(|last| last != "closed"), "seed {seed} in {database}:\n{}", lines.join("\n"));
    }
    client.run("ROLLBACK");
    lines
}

#[test]
fn random_sessions_get_the_same_answers_as_they_do_directly() {
    let mut site = Site::new(SCHEMA);
    site.db.run("CREATE DATABASE twin TEMPLATE app OWNER carol");
    let gateway = site.gateway(&ALL);
    let sessions = 40 * std::env::var("WISEDB_SOAK").map_or(1, |times| times.parse().unwrap());
    for seed in 0..sessions {
        let direct = transcript(seed, Raw::direct(&site.home), "twin");
        let through = transcript(seed, Raw::at(gateway.port), "app");
        if let Some(place) = direct.iter().zip(&through).position(|(direct, through)| direct != through) {
            let before = direct[place.saturating_sub(80)..place].join("\n");
            panic!(
                "seed {seed}:\n{before}\ndirectly: {:?}\nthrough:  {:?}",
                &direct[place..][..1],
                &through[place..][..1]
            );
        }
    }
    let states = site.rows("state, error");
    assert!(!states.contains("at home"), "{states}");
    assert!(states.matches("done").count() as u64 > 5 * sessions, "{states}");
}
