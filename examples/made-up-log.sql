-- A made-up week of a reporting replica, as the text that PostgreSQL would log with log_min_duration_statement = 0.
-- Totals and forecasts run each night, analysts work on weekdays, and a dashboard polls all the time.

-- Unlike random(), this gives the same numbers from 0 to 1 on every version of PostgreSQL.
CREATE FUNCTION pg_temp.draw(run text, purpose integer) RETURNS float8
RETURN ('x' || md5(run || ' ' || purpose))::bit(32)::bigint / 2 ^ 32;

CREATE TEMP VIEW made_up_log AS
WITH kinds (query, seconds, runs_a_day, first_hour, hours, days) AS (VALUES
    (E'SELECT product, sum(amount)\nFROM sales WHERE store = %s GROUP BY product', 300, 60, 2, 0.5, 7),
    ('SELECT forecast(%s)', 600, 16, 3, 0.5, 7),
    (E'SELECT region, sum(amount)\nFROM sales\nWHERE day > current_date - %s\nGROUP BY region', 90, 160, 8, 10, 5),
    ('SELECT count(DISTINCT customer) FROM visits WHERE campaign = %s', 40, 240, 8, 10, 5),
    ('COPY (SELECT * FROM invoices WHERE account = %s) TO STDOUT', 180, 30, 17, 1, 5),
    ('SELECT status FROM orders WHERE id = %s', 0.004, 3000, 0, 24, 7)
),
runs AS MATERIALIZED (
    SELECT format(query, ceil(400 * pg_temp.draw(run, 1))) AS query,
           timestamp '2026-03-02' + (24 * day + first_hour + hours * pg_temp.draw(run, 2)) * interval '1 h' AS start,
           seconds * exp(0.85 * (pg_temp.draw(run, 3) - pg_temp.draw(run, 4))) AS seconds
    FROM kinds, generate_series(0, days - 1) day, generate_series(1, runs_a_day) n, concat(query, day, ' ', n) run
)
SELECT format('%s UTC [%s] LOG:  duration: %s ms  statement: %s',
              to_char(finish, 'YYYY-MM-DD HH24:MI:SS.MS'), 4000 + row_number() OVER (ORDER BY finish),
              round(1000 * seconds::numeric, 3), replace(query, E'\n', E'\n\t'))
FROM runs, LATERAL (SELECT start + seconds * interval '1 s') AS ends (finish)
ORDER BY finish;
