"""Uses psycopg 3, and prints what it sees."""

import threading
from datetime import date
from decimal import Decimal
from hashlib import sha256

import psycopg

READ = "SELECT pg_is_in_recovery(), * FROM orders WHERE id <= %s ORDER BY id"
NOTES = "SELECT pg_is_in_recovery(), * FROM notes ORDER BY id"
INSERT = "INSERT INTO notes (id, body) VALUES (%s, %s)"


def show(rule, label, rows):
    """The first column says where the read ran."""
    (moved,) = {row[0] for row in rows}
    print("where:", rule, label, str(moved).lower())
    values = [row[1:] for row in rows]
    print(label, len(values), sha256(repr(values).encode()).hexdigest()[:12], values[:3])


with psycopg.connect() as conn:
    cursor = conn.execute(READ, [3])
    show("moves", "implicit", cursor.fetchall())
    print([(c.name, c.precision, c.scale) for c in cursor.description], cursor.statusmessage)
    show("moves", "binary", conn.execute(READ, [3000], binary=True).fetchall())
    print(conn.info.transaction_status.name)
    conn.execute(INSERT, [1, "première"])
    show("stays", "written", conn.execute(NOTES).fetchall())
    try:
        with conn.transaction():
            conn.execute(INSERT, [1, "again"])
    except psycopg.IntegrityError as error:
        print(type(error).__name__, error.sqlstate, error.diag.constraint_name)
    conn.execute(INSERT, [2, None])
    conn.commit()
    show("moves", "committed", conn.execute(NOTES).fetchall())

    for query in ["SELECT sum(1 / (id - 2000)) FROM orders", "SELECT count(*) FROM orders"]:
        try:
            print(conn.execute(query).fetchall())
        except psycopg.Error as error:
            print(type(error).__name__, error.sqlstate, conn.info.transaction_status.name)
    conn.rollback()
    show("moves", "rolled_back", conn.execute(READ, [1]).fetchall())
    show("stays", "for_update", conn.execute(READ + " FOR UPDATE", [1]).fetchall())
    conn.rollback()

    with conn.cursor("named") as cursor:
        cursor.execute(READ, [500])
        first = cursor.fetchmany(2)
        cursor.scroll(100)
        show("stays", "declared", first + list(cursor))
    conn.commit()
    conn.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
    show("stays", "repeatable", conn.execute(READ, [1]).fetchall())

with psycopg.connect(autocommit=True) as conn:
    show("moves", "simple", conn.execute("SELECT pg_is_in_recovery(), * FROM revenue ORDER BY country").fetchall())
    query = "SELECT pg_is_in_recovery(), sum(amount), %b FROM orders WHERE amount > %s AND due < %s AND id <> ALL(%s)"
    for i in range(12):
        parameters = [bytes([0, i]), Decimal("10.5") * i, date(2024, 3, 1 + i), [2, i]]
        show("moves", f"prepared{i}", conn.execute(query, parameters).fetchall())
    show("moves", "stream", list(conn.cursor().stream(READ, [200])))

    conn.cursor().executemany(INSERT, [(i, f"many {i}") for i in range(10, 20)])
    with conn.pipeline():
        count = "SELECT count(*) FROM notes"
        cursors = [conn.execute(count), conn.execute(INSERT, [20, "piped"]), conn.execute(count)]
    print([c.fetchall() if c.description else c.statusmessage for c in cursors])
    try:
        with conn.pipeline():
            conn.execute(INSERT, [21, "lost"])
            conn.execute("SELECT sum(1 / (id - 2000)) FROM orders")
    except psycopg.DataError as error:
        print(type(error).__name__, error.sqlstate)

    with conn.cursor().copy("COPY notes FROM STDIN") as copy:
        for i in range(100, 1100):
            copy.write_row((i, i, f"copié\t{i}"))
    for form in ["text", "binary"]:
        with conn.cursor().copy(f"COPY ({NOTES}) TO STDOUT (FORMAT {form})") as copy:
            copy.set_types(["bool", "int4", "int8", "text"])
            show("moves", f"copy_{form}", list(copy.rows()))

    conn.execute("SET TIME ZONE 'Asia/Tokyo'")
    query = "SELECT pg_is_in_recovery(), placed, placed::text FROM orders WHERE id = 1"
    show("moves", "time_zone", conn.execute(query).fetchall())

    done = threading.Event()

    def cancel():
        while not done.wait(0.2):
            conn.cancel_safe()

    canceller = threading.Thread(target=cancel, daemon=True)
    canceller.start()
    try:
        conn.execute("SELECT pg_sleep(60)")
        raise SystemExit("not cancelled")
    except psycopg.errors.QueryCanceled as error:
        print(type(error).__name__, error.sqlstate)
    done.set()
    canceller.join()
    show("moves", "cancelled", conn.execute(READ, [1]).fetchall())

    conn.add_notice_handler(lambda notice: print(notice.severity, notice.sqlstate, notice.message_primary))
    conn.execute("DO $$ BEGIN RAISE NOTICE 'grüß dich'; END $$")
    conn.execute("LISTEN news")
    with psycopg.connect() as other:
        other.execute("SELECT pg_notify('news', %s)", ["olá"])
    (notification,) = conn.notifies(timeout=30, stop_after=1)
    print(notification.channel, notification.payload)

    conn.execute("CREATE TEMPORARY TABLE mine AS SELECT id, amount FROM orders")
    show("stays", "temporary", conn.execute("SELECT pg_is_in_recovery(), sum(amount) FROM mine").fetchall())
