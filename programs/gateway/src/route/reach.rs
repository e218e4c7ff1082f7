//! Following a statement's names through the catalogs, to all that it can read or call.
//!
//! Views, policies, functions, aggregates, operators, domains and casts bring more SQL, whose names are followed in
//! turn. That also finds the custom settings that matter. PostgreSQL has no list of those, and a function can set one
//! unseen, but whatever reads one must name it.

use std::collections::BTreeSet;

use wisedb_client::text::array;

use super::{Stop, ask};
use crate::relay::Relay;
use crate::server::batch::{Batch, Row};
use crate::sql::names::{self, Names};

/// Each round is a question to home.
const MOST_ROUNDS: usize = 20;

/// These are volatile or start with `pg_`, yet write nothing and read nothing that only home has.
const HARMLESS: [&str; 18] = [
    "bernoulli",
    "clock_timestamp",
    "gen_random_uuid",
    "pg_collation_for",
    "pg_column_size",
    "pg_has_role",
    "pg_input_is_valid",
    "pg_is_in_recovery",
    "pg_size_bytes",
    "pg_size_pretty",
    "pg_sleep",
    "pg_sleep_for",
    "pg_sleep_until",
    "pg_typeof",
    "system",
    "timeofday",
    "uuidv4",
    "uuidv7",
];
/// Built-in functions whose names start so describe the server, the session or the catalogs.
const INTROSPECTIVE: [&str; 8] =
    ["pg_", "txid_", "inet_client_", "to_reg", "current_schemas", "table_to_xml", "schema_to_xml", "database_to_xml"];

/// Gives each object's id and name, what speaks against it, its SQL, whether that is PL/pgSQL, and its `search_path`.
/// Ids below 16384 are built in. The parameters are words, calls, operators, the ids that are known already, and
/// [`HARMLESS`]. A cast can be applied unseen, so all count. A `regclass` can name a table in a string.
const OBJECTS: &str = "
    SELECT c.oid, relname,
           CASE WHEN c.oid < 16384 THEN 'a catalog' WHEN relpersistence = 't' THEN 'temporary'
                WHEN relpersistence = 'u' THEN 'unlogged' WHEN relkind = 'S' THEN 'a sequence'
                WHEN relkind = 'f' THEN 'a foreign table' END,
           CASE WHEN relkind = 'v' AND c.oid >= 16384 THEN pg_catalog.pg_get_viewdef(c.oid)
                WHEN relrowsecurity THEN (
                    SELECT pg_catalog.string_agg(pg_catalog.pg_get_expr(polqual, polrelid), ', ')
                    FROM pg_catalog.pg_policy WHERE polrelid = c.oid AND polcmd IN ('r', '*')) END,
           false, NULL::pg_catalog.text
    FROM pg_catalog.pg_class c
    WHERE relname = ANY ($1) AND relkind NOT IN ('i', 'I', 'c') AND c.oid <> ALL ($4)
      AND (pg_catalog.pg_table_is_visible(c.oid)
           OR (SELECT nspname FROM pg_catalog.pg_namespace n WHERE n.oid = relnamespace) = ANY ($1))
    UNION ALL
    SELECT p.oid, proname,
           CASE WHEN provolatile = 'v' THEN 'volatile, and so may write'
                WHEN provolatile = 's' AND language NOT IN ('sql', 'plpgsql', 'c', 'internal')
                THEN 'in a language that the gateway cannot read'
                WHEN provolatile = 's' AND language = 'c' AND proretset THEN 'in C, and may run SQL for its rows'
                WHEN 'pg_catalog.refcursor'::pg_catalog.regtype = ANY (prorettype || proallargtypes)
                THEN 'a source of cursors' END,
           pg_catalog.concat_ws(pg_catalog.chr(10),
               CASE WHEN language IN ('sql', 'plpgsql') THEN coalesce(pg_catalog.pg_get_function_sqlbody(p.oid), prosrc) END,
               pg_catalog.pg_get_expr(proargdefaults, 0),
               (SELECT pg_catalog.format('%s() %s()', aggtransfn, aggfinalfn)
                FROM pg_catalog.pg_aggregate WHERE aggfnoid = p.oid)),
           language = 'plpgsql',
           (SELECT pg_catalog.substr(line, 13) FROM pg_catalog.unnest(proconfig) line WHERE line ^@ 'search_path=')
    FROM pg_catalog.pg_proc p, LATERAL (SELECT lanname FROM pg_catalog.pg_language l WHERE l.oid = prolang) l (language)
    WHERE proname = ANY ($2) AND (p.oid >= 16384 OR provolatile = 'v' AND proname <> ALL ($5)) AND p.oid <> ALL ($4)
      AND (pg_catalog.pg_function_is_visible(p.oid)
           OR (SELECT nspname FROM pg_catalog.pg_namespace n WHERE n.oid = pronamespace) = ANY ($1))
    UNION ALL
    SELECT o.oid, oprname, NULL, pg_catalog.format('%s()', oprcode), false, NULL
    FROM pg_catalog.pg_operator o WHERE oprname = ANY ($3) AND o.oid >= 16384 AND o.oid <> ALL ($4)
    UNION ALL
    SELECT t.oid, typname, NULL,
           pg_catalog.concat_ws(' ', pg_catalog.format_type(typbasetype, NULL), (
               SELECT pg_catalog.string_agg(pg_catalog.pg_get_expr(conbin, 0), ' ')
               FROM pg_catalog.pg_constraint WHERE contypid = t.oid)),
           false, NULL
    FROM pg_catalog.pg_type t WHERE typname = ANY ($1) AND typtype = 'd' AND t.oid >= 16384 AND t.oid <> ALL ($4)
    UNION ALL
    SELECT c.oid, proname, NULL, coalesce(pg_catalog.pg_get_function_sqlbody(p.oid), prosrc), true, NULL
    FROM pg_catalog.pg_cast c JOIN pg_catalog.pg_proc p ON p.oid = castfunc
    WHERE c.oid >= 16384 AND c.oid <> ALL ($4) AND provolatile <> 'i'
      AND prolang IN (SELECT oid FROM pg_catalog.pg_language WHERE lanname IN ('sql', 'plpgsql'))
    UNION ALL
    SELECT oid, relname, 'temporary', NULL, false, NULL FROM pg_catalog.pg_class
    WHERE 'regclass' = ANY ($1) AND pg_catalog.pg_my_temp_schema() <> 0
      AND relnamespace = pg_catalog.pg_my_temp_schema()";

/// Adds all that `names` lead to.
pub async fn follow(relay: &mut Relay, names: &mut Names) -> Result<(), Stop> {
    let mut known: BTreeSet<String> = BTreeSet::new();
    for _ in 0..MOST_ROUNDS {
        check_names(names)?;
        let lists = [array(&names.words), array(&names.calls), array(&names.operators), array(&known), array(HARMLESS)];
        let results = ask(relay, Batch::default().run(OBJECTS, &lists.each_ref().map(Vec::as_slice))).await?;
        let count = names.count();
        for object in results.iter().flatten() {
            known.extend(object.text(0).map(str::to_owned));
            add(object, names)?;
        }
        if names.count() == count {
            return Ok(());
        }
    }
    Err("its views and functions are nested too deeply".into())
}

fn check_names(names: &Names) -> Result<(), Stop> {
    let is_introspective = |name: &&String| {
        INTROSPECTIVE.iter().any(|start| name.starts_with(start)) && !HARMLESS.contains(&name.as_str())
    };
    if let Some(name) = names.calls.iter().find(is_introspective) {
        return Err(Stop::Stay(format!("{name} describes the server or the session")));
    } else if names.words.iter().any(|word| word.starts_with("pg_temp")) {
        return Err("it uses something temporary".into());
    } else if names.settings.iter().any(|name| name.contains("transaction_")) {
        return Err("it asks about its transaction".into());
    }
    Ok(())
}

fn add(object: &Row, names: &mut Names) -> Result<(), Stop> {
    let name = String::from_utf8_lossy(object.bytes(1).unwrap_or_default());
    if let Some(hindrance) = object.text(2) {
        return Err(Stop::Stay(format!("{name} is {hindrance}")));
    }
    let sql = str::from_utf8(object.bytes(3).unwrap_or_default()).map_err(|_| "it uses SQL that is not in UTF-8")?;
    if object.is_true(4) {
        names::check_procedure(sql).map_err(|hindrance| Stop::Stay(format!("{name} {hindrance}")))?;
    }
    for schema in object.text(5).into_iter().flat_map(|path| path.split(',')) {
        // Functions that are written with care end their path so. A temporary table is found as visible anyway.
        if schema.trim() != "pg_temp" {
            names.words.insert(schema.trim().trim_matches('"').into());
        }
    }
    Ok(names.add(sql)?)
}
