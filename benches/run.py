"""Runs the benchmarks through SQL and prints their tables. See docs/benchmarks.md."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path

import advice
import delivery
import history
import machines
import nightly
import paper
import pipelines
import quality
import simulated
import speed
import uncertain
import worker
from harness import Bench, NoData, Table

SECTIONS: list[Callable[[Bench], Table]] = [
    *history.SECTIONS,
    *paper.SECTIONS,
    *quality.SECTIONS,
    *nightly.SECTIONS,
    *speed.SECTIONS,
    *advice.SECTIONS,
    *uncertain.SECTIONS,
    *machines.SECTIONS,
    *simulated.SECTIONS,
    *pipelines.SECTIONS,
    *worker.SECTIONS,
    *delivery.SECTIONS,
]


def markdown(table: Table) -> str:
    header, *rows = table
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in [header, ["---"] * len(header), *rows])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of reference data")
    parser.add_argument("--write", action="store_true", help="put the tables and plots into docs/")
    parser.add_argument("only", nargs="*", help=f"some of: {' '.join(each.__name__ for each in SECTIONS)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.only) - {section.__name__ for section in SECTIONS}:
        parser.error(f"unknown sections: {' '.join(unknown)}")
    page = Path("docs/benchmarks.md")
    for section in SECTIONS:
        name = section.__name__
        if arguments.only and name not in arguments.only:
            continue
        print(f"## {name}", flush=True)
        try:
            with Bench(arguments.data, Path("docs/images" if arguments.write else "target/bench")) as bench:
                table = markdown(section(bench))
        except NoData as missing:
            print(f"Skipped: it needs {missing}. Name the folder that has it with DATA=.\n")
            continue
        print(table, flush=True)
        if arguments.write:
            old = re.search(rf"<!-- {name} -->\n((?:\|.*\n)*)", text := page.read_text())
            assert old, f"{page} has no place for {name}"
            page.write_text(text[: old.start(1)] + table + text[old.end(1) :])


if __name__ == "__main__":
    main()
