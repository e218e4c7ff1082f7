CREATE EXTENSION wisedb;

-- The provisioner may copy the primary, see to VMs and read the data. Calibration also stores what it finds.
CREATE ROLE runner LOGIN REPLICATION PASSWORD :'password';
CREATE ROLE measurer LOGIN REPLICATION PASSWORD :'password';
SELECT wisedb.grant_access('runner', 'execute'), wisedb.grant_access('measurer', 'admin');
CREATE ROLE analyst LOGIN PASSWORD :'password';
GRANT SELECT ON customer, orders, lineitem TO runner, measurer, analyst;

-- Only prices are typed. These make a second cost a thousandth.
INSERT INTO wisedb.vm_types (name, price_per_hour, startup_cost, max_vms) VALUES ('standby', 3.6, 0.002, :vms);

INSERT INTO wisedb.templates (name, query) VALUES
('margins', $$SELECT 'margins' AS report, $1::date AS since, l_shipmode || ' ' || l_returnflag AS item,
                     sum(l_extendedprice * (1 - l_discount) * (1 + l_tax)) AS value
              FROM lineitem WHERE l_shipdate >= $1 GROUP BY l_shipmode, l_returnflag$$),
('late_orders', $$SELECT 'late_orders' AS report, $1::date AS since, o_orderpriority AS item,
                         count(DISTINCT o_orderkey) AS value
                  FROM orders JOIN lineitem ON l_orderkey = o_orderkey
                  WHERE l_receiptdate > l_commitdate AND o_orderdate >= $1 GROUP BY 3$$),
('top_customers', $$SELECT 'top_customers' AS report, $1::date AS since, c_name AS item, sum(l_extendedprice) AS value
                    FROM customer JOIN orders ON o_custkey = c_custkey JOIN lineitem ON l_orderkey = o_orderkey
                    WHERE o_orderdate >= $1 GROUP BY 3 ORDER BY 4 DESC, 3 LIMIT 10$$);

CREATE TABLE results (report text, since date, item text, value numeric);
CREATE TABLE arrivals (id integer, wave integer, at float8, template text, since date);

CREATE PROCEDURE submit(first_wave integer, last_wave integer) LANGUAGE plpgsql AS $$
DECLARE
    start timestamptz := clock_timestamp() - (SELECT min(at) FROM arrivals WHERE wave = first_wave) * interval '1 s';
    arrival record;
BEGIN
    FOR arrival IN SELECT * FROM arrivals WHERE wave BETWEEN first_wave AND last_wave ORDER BY id LOOP
        PERFORM pg_sleep_until(start + arrival.at * interval '1 s');
        INSERT INTO wisedb.queue (model, template, payload, result_table)
        VALUES ('reports', arrival.template, jsonb_build_object('params', jsonb_build_array(arrival.since)), 'results');
        COMMIT;
    END LOOP;
END
$$;

-- What the same queries give on the primary.
CREATE FUNCTION expected() RETURNS SETOF results LANGUAGE plpgsql AS $$
DECLARE
    arrival record;
BEGIN
    FOR arrival IN SELECT query, since FROM arrivals JOIN wisedb.templates ON name = template LOOP
        RETURN QUERY EXECUTE format('SELECT report, since, item, value::numeric FROM (%s) rows', arrival.query)
        USING arrival.since;
    END LOOP;
END
$$;
