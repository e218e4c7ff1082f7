"""Builds the dbt project in the current directory twice, and prints the outcome and the tables."""

import contextlib
import sys

import psycopg
from dbt.cli.main import dbtRunner

for last_order in [5, 12]:
    with contextlib.redirect_stdout(sys.stderr):
        build = dbtRunner().invoke(["build", "--quiet", "--vars", f"last_order: {last_order}"])
    if not build.success:
        raise build.exception or SystemExit("dbt build failed")
    for result in sorted(build.result, key=lambda result: result.node.name):
        print(result.node.name, result.status, result.message, result.failures)
    with psycopg.connect() as conn:
        for table in ["countries", "country_orders", "country_totals", "order_log"]:
            print(table, conn.execute(f"SELECT * FROM built.{table} ORDER BY 1 LIMIT 20").fetchall())
