//! Hands the files of `sql/` to `cargo pgrx install`, in the order that `make install` joins them.

pgrx::extension_sql_file!("../../sql/install/10_goals.sql", name = "goals", bootstrap);
pgrx::extension_sql_file!("../../sql/install/20_tables.sql", name = "tables", requires = ["goals"]);
pgrx::extension_sql_file!("../../sql/install/30_batch.sql", name = "batch", requires = ["tables"]);
pgrx::extension_sql_file!("../../sql/install/40_queue.sql", name = "queue", requires = ["batch"]);
pgrx::extension_sql_file!("../../sql/install/45_pipelines.sql", name = "pipelines", requires = ["queue"]);
pgrx::extension_sql_file!("../../sql/install/47_enqueue.sql", name = "enqueue", requires = ["pipelines"]);
pgrx::extension_sql_file!("../../sql/install/50_fleet.sql", name = "fleet", requires = ["enqueue"]);
pgrx::extension_sql_file!("../../sql/install/52_executors.sql", name = "executors", requires = ["fleet"]);
pgrx::extension_sql_file!("../../sql/install/53_results.sql", name = "results", requires = ["executors"]);
pgrx::extension_sql_file!("../../sql/install/55_watching.sql", name = "watching", requires = ["results"]);
pgrx::extension_sql_file!("../../sql/install/60_statements.sql", name = "statements", requires = ["watching"]);
pgrx::extension_sql_file!("../../sql/install/62_discovery.sql", name = "discovery", requires = ["statements"]);
pgrx::extension_sql_file!("../../sql/install/65_latencies.sql", name = "latencies", requires = ["discovery"]);
pgrx::extension_sql_file!("../../sql/install/70_drift.sql", name = "drift", requires = ["latencies"]);
pgrx::extension_sql_file!("../../sql/install/85_trust.sql", name = "trust", requires = ["queue", "latencies"]);
pgrx::extension_sql_file!("../../sql/install/90_access.sql", name = "access", finalize);
