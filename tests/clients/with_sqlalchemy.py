"""Uses SQLAlchemy's reflection, Core and ORM over psycopg 3 and psycopg2, and prints what it sees."""

from decimal import Decimal
from hashlib import sha256

import sqlalchemy as sa
from sqlalchemy.ext.automap import automap_base
from sqlalchemy.orm import Session

MOVED = sa.func.pg_is_in_recovery()


def show(rule, label, result):
    """The first column says where the read ran."""
    rows = list(result)
    (moved,) = {row[0] for row in rows}
    print("where:", rule, label, str(moved).lower())
    values = [[(type(v), bytes(v)) if isinstance(v, memoryview) else v for v in row[1:]] for row in rows]
    print(label, len(values), sha256(repr(values).encode()).hexdigest()[:12], values[:3])


def reflect(engine):
    inspector = sa.inspect(engine)
    print(sorted(inspector.get_table_names()), sorted(inspector.get_view_names()), inspector.get_enums())
    for table in ["customers", "orders", "notes", "revenue"]:
        for ask in ["columns", "pk_constraint", "foreign_keys", "indexes", "unique_constraints", "check_constraints"]:
            print(table, ask, getattr(inspector, f"get_{ask}")(table))
    print(repr(inspector.get_view_definition("revenue")))
    metadata = sa.MetaData()
    metadata.reflect(engine, views=True)
    return metadata


def core(engine, tables):
    orders, revenue = tables["orders"], tables["revenue"]
    read = sa.select(MOVED, orders).order_by(orders.c.id)
    with engine.connect() as conn:
        show("moves", "core", conn.execute(read))
        show("moves", "view", conn.execute(sa.select(MOVED, revenue).order_by(revenue.c.country)))
        gifts = orders.c.status.in_(["new", "paid"]) & orders.c.details.contains({"gift": True})
        total = sa.select(MOVED, sa.func.sum(orders.c.amount)).where(gifts)
        for i in range(8):
            show("moves", f"repeated{i}", conn.execute(total.where(orders.c.amount > Decimal("10.5") * i)))
        try:
            conn.execute(sa.select(sa.func.sum(1 // (orders.c.id - 2000))))
        except sa.exc.DataError as error:
            print(type(error.orig).__name__, error.orig.diag.sqlstate)
        conn.rollback()
        show("moves", "rolled_back", conn.execute(read.limit(1)))
        show("stays", "declared", conn.execute(read.limit(250).execution_options(yield_per=100)))
        show("stays", "for_update", conn.execute(read.limit(1).with_for_update()))
    with engine.connect().execution_options(isolation_level="REPEATABLE READ") as conn:
        show("stays", "repeatable", conn.execute(read.limit(1)))
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as conn:
        show("moves", "autocommit", conn.execute(read.limit(1)))


def orm(engine, metadata):
    base = automap_base(metadata=metadata)
    base.prepare()
    base.registry.configure()
    Customer, Order, Note = base.classes.customers, base.classes.orders, base.classes.notes
    notes = sa.select(MOVED, Note.id, Note.order_id, Note.body).order_by(Note.id)
    with Session(engine) as session:
        best = sa.select(MOVED, Customer.name, sa.func.sum(Order.amount)).join(Customer.orders_collection)
        show("moves", "orm", session.execute(best.group_by(Customer.id).order_by(Customer.id)))
        order = session.get(Order, 2)
        print(repr((order.amount, order.placed, order.customers.name, len(order.customers.orders_collection))))
        order.notes_collection.extend(Note(id=i, body=f"première {i}") for i in range(1, 9))
        show("stays", "flushed", session.execute(notes))
        try:
            with session.begin_nested():
                session.add(Note(id=9, order_id=-1))
        except sa.exc.IntegrityError as error:
            print(type(error.orig).__name__, error.orig.diag.sqlstate)
        session.get(Note, 1).body = None
        session.commit()
        show("moves", "committed", session.execute(notes))
        print(session.execute(sa.delete(Note)).rowcount)
        session.commit()


for driver in ["psycopg", "psycopg2"]:
    print(driver)
    engine = sa.create_engine(f"postgresql+{driver}://")
    metadata = reflect(engine)
    core(engine, metadata.tables)
    orm(engine, metadata)
    engine.dispose()
