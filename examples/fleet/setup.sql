CREATE EXTENSION wisedb;
CREATE EXTENSION pg_stat_statements;

-- Executors may claim and report, and read the data. Nothing more.
CREATE ROLE runner LOGIN PASSWORD :'password';
SELECT FROM wisedb.grant_access('runner', 'execute');
GRANT SELECT ON customer, orders, lineitem TO runner;

-- A replica here starts in about a second. The price makes a second cost a thousandth.
INSERT INTO wisedb.vm_types (name, price_per_hour, startup_cost, boot_time, max_vms)
VALUES ('replica', 3.6, 0.002, '1 s', 3);

INSERT INTO wisedb.templates (name, query) VALUES
('margins', $$SELECT l_shipmode, l_returnflag, sum(l_extendedprice * (1 - l_discount) * (1 + l_tax)), avg(l_quantity)
              FROM lineitem WHERE l_shipdate >= date '1992-01-01' + 0 GROUP BY 1, 2 ORDER BY 1, 2$$),
('late_orders', $$SELECT o_orderpriority, count(DISTINCT o_orderkey) FROM orders JOIN lineitem ON l_orderkey = o_orderkey
                  WHERE l_receiptdate > l_commitdate AND o_orderdate >= date '1992-01-01' + 0 GROUP BY 1$$),
('top_customers', $$SELECT c_name, sum(l_extendedprice) FROM customer JOIN orders ON o_custkey = c_custkey
                    JOIN lineitem ON l_orderkey = o_orderkey WHERE o_orderdate >= date '1992-01-01' + 0
                    GROUP BY 1 ORDER BY 2 DESC LIMIT 10$$);

-- Each arrival is one of the templates with a constant of its own, in bursts of twelve.
CREATE TABLE arrivals AS
SELECT n AS id, (n / 12 * 3 + n % 12 * 0.05) AS at, replace(query, '+ 0', '+ ' || n) AS query
FROM generate_series(0, :queries - 1) n,
     LATERAL (SELECT query FROM wisedb.templates ORDER BY name OFFSET n * n / 2 % 3 LIMIT 1) template;

CREATE PROCEDURE submit_arrivals() LANGUAGE plpgsql AS $$
DECLARE
    start timestamptz := clock_timestamp();
    arrival record;
BEGIN
    FOR arrival IN SELECT * FROM arrivals ORDER BY at LOOP
        PERFORM pg_sleep_until(start + arrival.at * interval '1 s');
        INSERT INTO wisedb.queue (model, query) VALUES ('dashboards', arrival.query);
        COMMIT;
    END LOOP;
END
$$;
