-- A client that knows nothing of wisedb would leave out this line, which only asks for the gateway's reasons.
SET wisedb.trace = on;

SELECT pg_is_in_recovery() AS on_standby, c_name FROM customer WHERE c_custkey = 7;

SELECT pg_is_in_recovery() AS on_standby, rebate, round(sum(l_extendedprice * (1 - l_discount - rebate))) AS revenue
FROM lineitem, generate_series(0.005, 0.1, 0.005) rebate
GROUP BY rebate ORDER BY rebate LIMIT 3;
