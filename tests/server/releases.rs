//! The two promises: programs written against a release keep working, and its data keeps opening.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Once;

use crate::cluster::{Cluster, Db, succeed};
use crate::queue::drain;

const VERSION: &str = env!("CARGO_PKG_VERSION");

pub fn fixture(name: impl AsRef<Path>) -> String {
    std::fs::read_to_string(Path::new("tests/fixtures").join(name)).unwrap()
}

fn releases() -> Vec<PathBuf> {
    let folders = std::fs::read_dir("tests/fixtures/releases").unwrap();
    folders.map(|entry| entry.unwrap().path().canonicalize().unwrap()).collect()
}

#[test]
fn the_public_surface_is_pinned_and_only_grows() {
    let cluster = Cluster::new(&[]);
    let surface = cluster.connect().text(&fixture("surface.sql"));
    cluster.connect().expect("SELECT extversion FROM pg_extension WHERE extname = 'wisedb'", VERSION);
    for release in releases() {
        if release.ends_with(VERSION) {
            assert_eq!(surface, fixture(release.join("surface.txt")).trim_end());
        }
        for fact in fixture(release.join("surface.txt")).lines() {
            assert!(surface.lines().any(|line| line == fact), "{release:?} promised: {fact}");
        }
    }
}

/// A table may have gained columns at its end since.
#[track_caller]
fn expect_contents(db: &mut Db, script: &str, earlier: &str) {
    let contents = db.text(&fixture(script));
    assert_eq!(contents.lines().count(), earlier.lines().count());
    for (line, earlier) in contents.lines().zip(earlier.lines()) {
        assert!(format!("{line}|").starts_with(&format!("{earlier}|")), "{line} was {earlier}");
    }
}

#[test]
fn every_released_dump_opens_whole() {
    for release in releases() {
        let cluster = Cluster::bare(&[]);
        cluster.psql("postgres", &fixture(release.join("dump.sql")));
        let mut db = cluster.connect();
        expect_contents(&mut db, "contents.sql", fixture(release.join("contents.txt")).trim_end());
        db.expect("SELECT count(*) FROM wisedb.models m, wisedb.shift(m.name, m.name || ' shifted', 0.2)", "4");
    }
}

/// Everything about the extension's objects that a fresh install and an upgraded one must share.
const CATALOG: &str = "
    SELECT concat_ws(' ', pg_describe_object(classid, objid, 0), obj_description(objid, classid::regclass::name)) FROM pg_depend
    WHERE refobjid = (SELECT oid FROM pg_extension WHERE extname = 'wisedb') AND deptype = 'e'
    UNION ALL SELECT concat_ws(' ', pg_get_functiondef(oid), proacl) FROM pg_proc WHERE pronamespace = 'wisedb'::regnamespace
    UNION ALL SELECT concat_ws(' ', relname, relacl, reloptions, relrowsecurity, relpersistence, pg_get_viewdef(oid), pg_get_indexdef(oid))
              FROM pg_class WHERE relnamespace = 'wisedb'::regnamespace
    UNION ALL SELECT concat_ws(' ', table_name, ordinal_position, column_name, data_type, column_default, is_nullable)
              FROM information_schema.columns WHERE table_schema = 'wisedb'
    UNION ALL SELECT concat_ws(' ', conname, pg_get_constraintdef(oid)) FROM pg_constraint WHERE connamespace = 'wisedb'::regnamespace
    UNION ALL SELECT concat_ws(' ', pg_get_triggerdef(oid), tgenabled) FROM pg_trigger WHERE NOT tgisinternal
    UNION ALL SELECT pg_policies::text FROM pg_policies
    UNION ALL SELECT unnest(extconfig)::regclass::text FROM pg_extension
    ORDER BY 1";

/// Creates the extension from a release's own install script.
pub fn install_release(db: &mut Db, version: &str) {
    // The frozen script goes in under a name of its own, with an empty step to its real version.
    static WRITTEN: Once = Once::new();
    let scripts = Path::new(&db.text("SELECT setting FROM pg_config WHERE name = 'SHAREDIR'")).join("extension");
    WRITTEN.call_once(|| {
        for release in releases() {
            let version = release.file_name().unwrap().to_str().unwrap();
            let script = succeed(Command::new("gzip").arg("-dc").arg(release.join("install.sql.gz")));
            std::fs::write(scripts.join(format!("wisedb--frozen{version}.sql")), script).unwrap();
            std::fs::write(scripts.join(format!("wisedb--frozen{version}--{version}.sql")), "").unwrap();
        }
    });
    db.run(&format!("CREATE EXTENSION wisedb VERSION 'frozen{version}'; ALTER EXTENSION wisedb UPDATE TO '{version}'"));
}

#[test]
fn every_release_upgrades_to_the_catalog_of_a_fresh_install() {
    let fresh = Cluster::new(&[]).connect().text(CATALOG);
    for release in releases() {
        let cluster = Cluster::bare(&[]);
        let mut db = cluster.connect();
        install_release(&mut db, release.file_name().unwrap().to_str().unwrap());
        db.run(&fixture("populate.sql"));
        let before = db.text(&fixture("contents.sql"));
        db.run("ALTER EXTENSION wisedb UPDATE");
        let upgraded = db.text(CATALOG);
        let difference = upgraded.lines().zip(fresh.lines()).find(|(upgraded, fresh)| upgraded != fresh);
        assert!(upgraded == fresh, "the upgrade from {release:?} differs from a fresh install: {difference:?}");
        expect_contents(&mut db, "contents.sql", &before);
        drain(&mut db);
    }
}

#[test]
fn a_night_in_progress_is_finished_after_a_restore_or_an_upgrade() {
    for release in releases().into_iter().filter(|release| !release.ends_with("0.1.0")) {
        let (restored, upgraded) = (Cluster::bare(&[]), Cluster::bare(&[]));
        restored.psql("postgres", &fixture(release.join("night/dump.sql")));
        let frozen = fixture(release.join("night/contents.txt"));

        let mut db = upgraded.connect();
        install_release(&mut db, release.file_name().unwrap().to_str().unwrap());
        // No worker serves an older release's SQL, so the night cannot be played again there.
        upgraded.psql("postgres", &fixture(release.join("night/dump.sql")).replace("CREATE SCHEMA wisedb;", ""));
        db.run("ALTER EXTENSION wisedb UPDATE");

        for mut db in [restored.connect(), db] {
            expect_contents(&mut db, "night/contents.sql", frozen.trim_end());
            db.run("SELECT wisedb.start_worker()");
            drain(&mut db);
            db.expect(
                "SELECT child.state, child.started_at >= parent.finished_at
                 FROM wisedb.queue child JOIN wisedb.queue parent ON parent.id = ANY (child.after)",
                "done|t",
            );
        }
    }
}

#[test]
fn views_of_functions_that_gained_a_column_survive_the_upgrade() {
    let cluster = Cluster::bare(&[]);
    let mut db = cluster.connect();
    install_release(&mut db, "0.1.0");
    db.run(&fixture("populate.sql"));
    let model = db.text("SELECT min(name) FROM wisedb.models");
    let rows = ["schedule", "simulate", "simulate_cost"].map(|function| {
        let call = format!(r#"wisedb.{function}('{model}', '[{{"at": 0, "template": "report"}}]')"#);
        db.run(&format!("CREATE VIEW {function} AS SELECT * FROM {call}"));
        (function, db.text(&format!("TABLE {function}")), call)
    });
    db.run("ALTER EXTENSION wisedb UPDATE");
    let dump = succeed(&mut cluster.client("pg_dump"));
    db.run("CREATE DATABASE restored");
    cluster.psql("restored", &dump);
    for mut db in [db, cluster.connect(), cluster.connect_to("restored", "postgres")] {
        for (view, row, call) in &rows {
            db.expect(&format!("TABLE {view}"), row);
            assert!(db.text(&format!("SELECT * FROM {call}")).starts_with(&format!("{row}|")));
        }
    }
}

#[test]
fn every_object_has_a_comment() {
    let cluster = Cluster::new(&[]);
    cluster.connect().expect(
        "SELECT proname FROM pg_proc WHERE pronamespace = 'wisedb'::regnamespace AND obj_description(oid, 'pg_proc') IS NULL
         UNION ALL SELECT relname FROM pg_class
         WHERE relnamespace = 'wisedb'::regnamespace AND relkind IN ('r', 'v', 'S') AND obj_description(oid, 'pg_class') IS NULL
         UNION ALL SELECT typname FROM pg_type t LEFT JOIN pg_class c ON c.oid = typrelid
         WHERE typnamespace = 'wisedb'::regnamespace AND (typtype = 'd' OR relkind = 'c') AND obj_description(t.oid, 'pg_type') IS NULL
         UNION ALL SELECT attname FROM pg_attribute JOIN pg_class c ON c.oid = attrelid
         WHERE relnamespace = 'wisedb'::regnamespace AND relkind = 'r' AND relname NOT LIKE '\\_%' AND attnum > 0 AND col_description(c.oid, attnum) IS NULL",
        "",
    );
}
