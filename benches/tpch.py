"""TPC-H's tables, and made-up statements about them that range from a look-up to a large join."""

import random
import subprocess
import sys
import tempfile
from pathlib import Path

KEYS = """
    ALTER TABLE customer ADD PRIMARY KEY (c_custkey); ALTER TABLE orders ADD PRIMARY KEY (o_orderkey);
    ALTER TABLE lineitem ADD PRIMARY KEY (l_orderkey, l_linenumber); CREATE INDEX ON orders (o_custkey); ANALYZE"""
SOURCES = {
    "c": "customer",
    "o": "orders",
    "l": "lineitem",
    "co": "customer JOIN orders ON o_custkey = c_custkey",
    "ol": "orders JOIN lineitem ON l_orderkey = o_orderkey",
    "col": "customer JOIN orders ON o_custkey = c_custkey JOIN lineitem ON l_orderkey = o_orderkey",
}
# By the table's first letter. The numbers are the largest keys at scale 1.
KEY = {"c": ("c_custkey", 150_000), "o": ("o_orderkey", 6_000_000), "l": ("l_orderkey", 6_000_000)}
FILTERS = {
    "c": [
        "c_mktsegment = 'BUILDING'",
        "c_acctbal > (SELECT avg(c_acctbal) FROM customer)",
        "NOT EXISTS (SELECT FROM orders other WHERE other.o_custkey = c_custkey AND other.o_totalprice > 400000)",
    ],
    "o": [
        "o_orderdate BETWEEN date '{year}-01-01' AND date '{year}-01-01' + {days}",
        "o_comment NOT LIKE '%special%requests%'",
        "EXISTS (SELECT FROM lineitem late WHERE late.l_orderkey = o_orderkey AND late.l_commitdate < late.l_shipdate)",
        "o_totalprice > 3 * (SELECT max(dear.l_extendedprice) FROM lineitem dear WHERE dear.l_orderkey = o_orderkey)",
    ],
    "l": [
        "l_shipdate BETWEEN date '{year}-01-01' AND date '{year}-01-01' + {days}",
        "l_discount BETWEEN 0.05 AND 0.07 AND l_quantity < 24",
        "l_shipmode IN ('MAIL', 'SHIP') AND l_receiptdate > l_commitdate",
        "l_returnflag = 'R'",
    ],
}
GROUPS = {
    "c": ["c_nationkey", "c_mktsegment", "c_name"],
    "o": ["o_orderpriority", "extract(year FROM o_orderdate)", "o_clerk", "o_custkey"],
    "l": ["l_returnflag", "l_shipmode", "date_trunc('month', l_shipdate)", "l_suppkey"],
}
MEASURES = {
    "c": ["count(*)", "avg(c_acctbal)"],
    "o": ["count(*)", "sum(o_totalprice)", "count(DISTINCT o_custkey)"],
    "l": ["sum(l_quantity)", "sum(l_extendedprice * (1 - l_discount) * (1 + l_tax))", "avg(l_discount)"],
}


def load(psql: list[str]) -> None:
    """At scale 1, which has six million line items."""
    with tempfile.TemporaryDirectory() as folder:
        generator = [str(Path(sys.executable).with_name("tpchgen-cli")), "csv", "--quiet", "-s", "1"]
        subprocess.run([*generator, "--tables", "customer,orders,lineitem", "--output-dir", folder], check=True)
        script = ["-c", "SET client_min_messages = error", "-f", str(Path("examples/fleet/tpch.sql").resolve())]
        subprocess.run([*psql, *script, "-c", KEYS], cwd=folder, check=True)


def statement(draw: random.Random, alias: str) -> str:
    """Half of them take a range of keys, of any order of magnitude."""
    tables = draw.choice(list(SOURCES))
    filters, groups, measures = (
        sorted({each for table in tables for each in kinds[table]}) for kinds in [FILTERS, GROUPS, MEASURES]
    )
    chosen = draw.sample(filters, draw.randint(0, 2))
    conditions = [each.format(year=draw.randint(1992, 1997), days=draw.choice([7, 90, 365, 2000])) for each in chosen]
    if draw.random() < 0.5:
        key, largest = KEY[tables[0]]
        width = int(largest ** draw.random())
        first = draw.randint(1, largest - width + 1)
        conditions.append(f"{key} BETWEEN {first} AND {first + width}")
    by, shown = draw.sample(groups, draw.randint(0, 1)), draw.sample(measures, draw.randint(1, min(3, len(measures))))
    return (
        f"SELECT {', '.join(shown + by)} AS {alias} FROM {SOURCES[tables]} "
        f"WHERE {' AND '.join(conditions) or 'true'} GROUP BY {', '.join(by) or '()'} ORDER BY 1 DESC LIMIT 100"
    )
