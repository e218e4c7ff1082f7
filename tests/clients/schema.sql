-- What the client programs read. They write only to notes.
CREATE TYPE status AS ENUM ('new', 'paid', 'shipped');

CREATE TABLE customers (
    id integer PRIMARY KEY,
    name text NOT NULL UNIQUE,
    country varchar(2),
    joined date NOT NULL,
    active boolean NOT NULL DEFAULT true
);

CREATE TABLE orders (
    id bigint PRIMARY KEY,
    customer_id integer NOT NULL REFERENCES customers,
    status status NOT NULL DEFAULT 'new',
    amount numeric(24, 4) NOT NULL CHECK (amount >= 0),
    weight double precision,
    due date,
    placed timestamptz NOT NULL,
    lead_time interval,
    token uuid,
    receipt bytea,
    sizes integer[],
    tags text[],
    details jsonb,
    remark text
);
CREATE INDEX orders_by_customer ON orders (customer_id, placed DESC);
CREATE INDEX orders_unpaid ON orders (due) WHERE status = 'new';
COMMENT ON COLUMN orders.amount IS 'In €';

CREATE TABLE notes (
    id integer PRIMARY KEY,
    order_id bigint REFERENCES orders ON DELETE CASCADE,
    body text
);

CREATE VIEW revenue AS
SELECT country, count(*) AS orders, sum(amount) AS total
FROM orders JOIN customers ON customers.id = customer_id
GROUP BY country;

INSERT INTO customers
SELECT i, (ARRAY['Zoë', 'Łukasz', '山田', 'O''Brien', 'Ana 🐘'])[i % 5 + 1] || ' ' || i,
       (ARRAY['DE', 'JP', 'PL', NULL])[i % 4 + 1], date '2020-02-28' + i, i % 7 <> 0
FROM generate_series(1, 50) i;

-- Order 2 has more digits than a float holds, and order 3 is NULL wherever it can be.
INSERT INTO orders
SELECT i, i % 50 + 1, (enum_range(NULL::status))[i % 3 + 1],
       CASE i WHEN 2 THEN 12345678901234567890.1234 ELSE i * 1.01 END, i / 7::float8, date '2024-02-27' + i % 90,
       timestamptz '2024-03-30 23:59:59.123456+02' + i * interval '1 hour',
       make_interval(days => i % 40, secs => i + 0.5), md5(i::text)::uuid, '\x00ff5c'::bytea || int4send(i),
       ARRAY[i, NULL, -i], ARRAY['größe', 'a,"b"', ''],
       jsonb_build_object('n', i, 'gift', i % 2 = 0, 'to', jsonb_build_array('東京', NULL, 1.5)),
       E'naïve\t"☃"\\\n' || i
FROM generate_series(1, 3000) i;
UPDATE orders
SET weight = NULL, due = NULL, lead_time = NULL, token = NULL, receipt = NULL, sizes = NULL, tags = NULL,
    details = NULL, remark = NULL
WHERE id % 10 = 3;

ANALYZE customers, orders;
