-- Reads the replica's pg_stat_statements from the primary, and trains on what it shows.
CREATE EXTENSION postgres_fdw;
CREATE SERVER replica FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '127.0.0.1', port :'port', dbname 'postgres');
CREATE USER MAPPING FOR CURRENT_USER SERVER replica OPTIONS (password :'password');
CREATE SCHEMA replica;
IMPORT FOREIGN SCHEMA public LIMIT TO (pg_stat_statements) FROM SERVER replica INTO replica;

SELECT template, status, calls, latency, stddev FROM wisedb.record_latencies('replica', 'replica.pg_stat_statements');
SELECT goal, tree_size, training_time FROM wisedb.train('dashboards', wisedb.max_goal('2.5 s'), samples => 500);

CREATE TABLE predicted AS SELECT * FROM wisedb.simulate('dashboards', (SELECT jsonb_agg(arrivals) FROM arrivals));
CREATE TABLE predicted_cost AS SELECT * FROM wisedb.simulate_cost('dashboards', (SELECT jsonb_agg(arrivals) FROM arrivals));
