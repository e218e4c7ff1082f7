"""Uses asyncpg, and prints what it sees."""

import asyncio
import io
from datetime import date
from decimal import Decimal
from hashlib import sha256

import asyncpg

READ = "SELECT pg_is_in_recovery(), * FROM orders WHERE id <= $1 ORDER BY id"
NOTES = "SELECT pg_is_in_recovery(), * FROM notes ORDER BY id"
INSERT = "INSERT INTO notes (id, body) VALUES ($1, $2)"


def show(rule, label, rows):
    """The first column says where the read ran."""
    (moved,) = {row[0] for row in rows}
    print("where:", rule, label, str(moved).lower())
    values = [row[1:] for row in rows]
    print(label, len(values), sha256(repr(values).encode()).hexdigest()[:12], values[:3])


async def fails(work):
    try:
        await work
    except asyncpg.PostgresError as error:
        print(type(error).__name__, error.sqlstate)
    else:
        raise AssertionError("no error")


async def duplicate(conn):
    async with conn.transaction():
        await conn.execute(INSERT, 1, "again")


async def main():
    conn = await asyncpg.connect()
    show("moves", "autocommit", await conn.fetch(READ, 3000))
    show("moves", "fetchrow", [await conn.fetchrow(READ, 10)])
    statement = await conn.prepare(
        "SELECT pg_is_in_recovery(), sum(amount) FROM orders WHERE amount > $1 AND due < $2 AND status = ANY($3)"
    )
    print([t.name for t in statement.get_parameters()], [(a.name, a.type.name) for a in statement.get_attributes()])
    for i in range(8):
        show("moves", f"prepared{i}", await statement.fetch(Decimal("10.5") * i, date(2024, 3, 1 + i), ["new", "paid"]))

    async with conn.transaction():
        show("moves", "transaction", await conn.fetch(READ, 1))
        print(await conn.execute(INSERT, 1, "première"))
        await fails(duplicate(conn))
        show("stays", "written", await conn.fetch(NOTES))
    show("moves", "committed", await conn.fetch(NOTES))
    async with conn.transaction():
        await fails(conn.fetch("SELECT sum(1 / (id - $1)) FROM orders", 2000))
        await fails(conn.fetch(READ, 1))
    show("moves", "rolled_back", await conn.fetch(READ, 1))
    show("stays", "for_update", await conn.fetch(READ + " FOR UPDATE", 1))
    async with conn.transaction(isolation="repeatable_read"):
        show("stays", "repeatable", await conn.fetch(READ, 1))

    async with conn.transaction():
        show("moves", "cursor_iterated", [row async for row in conn.cursor(READ, 520)])
    async with conn.transaction():
        cursor = await conn.cursor(READ, 30)
        show("moves", "cursor_fetched", await cursor.fetch(20) + await cursor.fetch(20))
    async with conn.transaction():
        cursor = await conn.cursor("SELECT id, amount FROM orders ORDER BY id")
        print(await cursor.fetch(2), await cursor.forward(100), await cursor.fetchrow())
        other = await conn.cursor("SELECT name FROM customers ORDER BY id")
        print(await other.forward(3), await other.fetch(2), await conn.fetchval("SELECT count(*) FROM orders"))
        print(await conn.execute(INSERT, 2, None), await cursor.fetch(2), await cursor.forward(5000))

    await conn.executemany(INSERT, [(i, f"many {i}") for i in range(10, 20)])
    await fails(conn.executemany(INSERT, [(20, "lost"), (1, "again"), (21, "lost")]))
    print(await conn.fetchmany("SELECT name, joined FROM customers WHERE id = $1", [(1,), (2,), (3,)]))
    print(await conn.copy_records_to_table("notes", records=[(i, i, f"copié\t{i}") for i in range(100, 1100)]))
    output = io.BytesIO()
    print(await conn.copy_from_query(NOTES, output=output, format="csv"))
    show("moves", "copy", [({b"t": True, b"f": False}[line[:1]], line[2:]) for line in output.getvalue().splitlines()])

    # A timeout cancels only once, and hides the server's answer, so this calls what the timeout would.
    sleeping = asyncio.create_task(fails(conn.execute("SELECT pg_sleep(60)")))
    while not (await asyncio.wait([sleeping], timeout=0.2))[0]:
        await conn._cancel(asyncio.Future())
    await sleeping
    show("moves", "cancelled", await conn.fetch(READ, 1))

    heard = asyncio.Queue()
    conn.add_log_listener(lambda _, notice: heard.put_nowait((notice.severity, notice.sqlstate, notice.message)))
    await conn.execute("DO $$ BEGIN RAISE NOTICE 'grüß dich'; END $$")
    print(await asyncio.wait_for(heard.get(), 30))
    await conn.add_listener("news", lambda _conn, _pid, channel, payload: heard.put_nowait((channel, payload)))
    async with asyncpg.create_pool(min_size=1, max_size=1) as pool:
        await pool.execute("SELECT pg_notify('news', $1)", "olá")
        show("moves", "pool_reset", await pool.fetch(READ, 1))
    print(await asyncio.wait_for(heard.get(), 30))

    await conn.execute("CREATE TEMPORARY TABLE mine AS SELECT id, amount FROM orders")
    show("stays", "temporary", await conn.fetch("SELECT pg_is_in_recovery(), sum(amount) FROM mine"))
    await conn.close()


asyncio.run(main())
