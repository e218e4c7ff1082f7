"""Rewrites the generated part of the upgrade script that leads to the version in wisedb.control.

That part holds every statement of sql/install/ that the earlier release did not have, so that no
function is typed twice. What cannot simply be repeated, such as a changed table or a DO block, is
written by hand around it. What stands above that part is not copied again. The tests
compare the result with a fresh install.
"""

import gzip
import itertools
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BEGIN = "-- From here to the closing mark, scripts/refresh_upgrade.py copies from sql/install/.\n"
END = "-- End of the copied statements.\n"
# Bodies are indented, so only a statement has one of these words at the start of a line after a semicolon.
BOUNDARY = re.compile(r"(?<=;\n)(?:\n|--.*\n)*(?=(?:CREATE|COMMENT|ALTER|REVOKE|SELECT|DO) )")
REPLACEABLE = re.compile(r"^CREATE (?=FUNCTION|PROCEDURE|VIEW|TRIGGER)")
CREATED = re.compile(r"CREATE (?:UNLOGGED |UNIQUE )?(?:TABLE|INDEX|TYPE|DOMAIN|POLICY) \S+")


def statements(script: str) -> list[str]:
    """The first statement is left out: it checks the schema of a fresh install."""
    return [statement.strip() for statement in BOUNDARY.split(script)[1:] if statement.strip()]


def is_new_function(statement: str, old: list[str]) -> bool:
    heading = statement.partition(")")[0] + ")"
    return heading.startswith("CREATE FUNCTION") and not any(earlier.startswith(heading) for earlier in old)


def changes(old: list[str], new: list[str]) -> list[str]:
    existing = {created[0] for statement in old if (created := CREATED.match(statement))}
    copied = []
    for previous, statement in itertools.pairwise(["", *new]):
        created = CREATED.match(statement)
        is_by_hand = statement.startswith(("DO", "REVOKE")) or (created and created[0] in existing)
        # Any role with the TRIGGER privilege could have replaced a trigger, so all are made again.
        is_trigger = statement.startswith("CREATE TRIGGER") or " ENABLE ALWAYS TRIGGER " in statement
        # A function whose arguments have changed is a new one, and has no comment yet.
        is_comment_lost = statement.startswith("COMMENT ON FUNCTION") and is_new_function(previous, old)
        if is_trigger or is_comment_lost or (statement not in old and not is_by_hand):
            copied.append(REPLACEABLE.sub("CREATE OR REPLACE ", statement))
    return copied


def main() -> None:
    version = re.findall(r"default_version = '(.*)'", (ROOT / "wisedb.control").read_text())[0]
    [upgrade] = ROOT.glob(f"sql/wisedb--*--{version}.sql")
    earlier = upgrade.name.split("--")[1]
    old = gzip.decompress((ROOT / f"tests/fixtures/releases/{earlier}/install.sql.gz").read_bytes()).decode()
    new = "".join(path.read_text() for path in sorted(ROOT.glob("sql/install/*.sql")))
    head, rest = upgrade.read_text().split(BEGIN)
    copied = "".join(
        f"{statement}\n" if statement.startswith("COMMENT") else f"\n{statement}\n"
        for statement in changes(statements(old), statements(new))
        if statement.replace("CREATE OR REPLACE ", "CREATE ") not in head
    )
    upgrade.write_text(f"{head}{BEGIN}{copied}\n{END}{rest.split(END)[1]}")


if __name__ == "__main__":
    main()
