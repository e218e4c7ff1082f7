// Uses node-postgres and pg-cursor, and prints what it sees.
const assert = require("node:assert");
const { createHash } = require("node:crypto");
const { once } = require("node:events");
const { inspect } = require("node:util");
const { Client, Connection, Pool } = require("pg");
const Cursor = require("pg-cursor");

const READ = "SELECT pg_is_in_recovery() AS moved, * FROM orders WHERE id <= $1 ORDER BY id";
const NOTES = "SELECT pg_is_in_recovery() AS moved, * FROM notes ORDER BY id";
const INSERT = "INSERT INTO notes (id, body) VALUES ($1, $2)";

const typed = (value) => inspect(value, { depth: null, maxArrayLength: null, breakLength: Infinity, compact: true });

// The column "moved" says where the read ran.
function show(rule, label, { rows }) {
  console.log("where:", rule, label, [...new Set(rows.map((row) => row.moved))].join());
  const values = rows.map(({ moved, ...rest }) => rest);
  const digest = createHash("sha256").update(typed(values)).digest("hex").slice(0, 12);
  console.log(label, values.length, digest, typed(values.slice(0, 3)));
}

async function fails(work) {
  const error = await work.then(() => assert.fail("no error"), (error) => error);
  assert(error.severity, error);
  console.log(error.constructor.name, error.code);
}

async function drain(cursor) {
  const rows = [];
  for (let some; (some = await cursor.read(128)).length; ) rows.push(...some);
  await cursor.close();
  return { rows };
}

async function cancel(client) {
  const connection = new Connection();
  connection.connect(client.port, client.host);
  await once(connection, "connect");
  connection.cancel(client.processID, client.secretKey);
  await once(connection.stream.resume(), "close");
}

async function main() {
  const client = new Client();
  await client.connect();
  const result = await client.query(READ, [3000]);
  show("moves", "parameters", result);
  console.log(result.command, result.rowCount, result.fields.map((f) => `${f.name}:${f.dataTypeModifier}`).join());
  show("moves", "simple", await client.query("SELECT pg_is_in_recovery() AS moved, * FROM revenue ORDER BY country"));
  let text = "SELECT pg_is_in_recovery() AS moved, customer_id FROM orders WHERE id = $1";
  show("moves", "binary", await client.query({ text, values: [1], binary: true }));
  text = "SELECT pg_is_in_recovery() AS moved, sum(amount), $1::bytea FROM orders WHERE due < $2 AND status = ANY($3)";
  for (let i = 0; i < 8; i++) {
    const values = [Buffer.from([0, i]), new Date(2024, 2, 1 + i), ["new", "paid"]];
    show("moves", `prepared${i}`, await client.query({ name: "total", text, values }));
  }

  show("moves", "cursor", await drain(client.query(new Cursor(READ, [1000]))));
  const abandoned = client.query(new Cursor("SELECT id, amount FROM orders ORDER BY id"));
  console.log(typed(await abandoned.read(2)));
  await abandoned.close();
  await fails(drain(client.query(new Cursor("SELECT 1 / (id - 500) FROM orders ORDER BY id"))));

  await client.query("BEGIN");
  show("moves", "transaction", await client.query(READ, [1]));
  show("moves", "transaction_cursor", await drain(client.query(new Cursor(READ, [256]))));
  await client.query(INSERT, [1, "première"]);
  await client.query("SAVEPOINT attempt");
  await fails(client.query(INSERT, [1, "again"]));
  await client.query("ROLLBACK TO attempt");
  show("stays", "written", await client.query(NOTES));
  await client.query("COMMIT");
  show("moves", "committed", await client.query(NOTES));

  await client.query("BEGIN");
  await fails(client.query("SELECT sum(1 / (id - $1)) FROM orders", [2000]));
  await fails(client.query(READ, [1]));
  console.log((await client.query("COMMIT")).command);
  show("moves", "rolled_back", await client.query(READ, [1]));
  show("stays", "for_update", await client.query(`${READ} FOR UPDATE`, [1]));
  await client.query("BEGIN ISOLATION LEVEL REPEATABLE READ");
  show("stays", "repeatable", await client.query(READ, [1]));
  await client.query("COMMIT");

  const count = "SELECT count(*) FROM notes";
  const several = await client.query(`${count}; INSERT INTO notes VALUES (2); ${count}`);
  console.log(typed(several.map(({ command, rows }) => [command, rows])));

  const sleeping = fails(client.query("SELECT pg_sleep(60)")).then(() => true);
  while (!(await Promise.race([sleeping, new Promise((wake) => setTimeout(wake, 200))]))) await cancel(client);
  show("moves", "cancelled", await client.query(READ, [1]));

  client.on("notice", (notice) => console.log(notice.severity, notice.code, notice.message));
  await client.query("DO $$ BEGIN RAISE NOTICE 'grüß dich'; END $$");
  await client.query("LISTEN news");
  const heard = once(client, "notification", { signal: AbortSignal.timeout(30000) });
  const pool = new Pool({ max: 3 });
  await pool.query("SELECT pg_notify('news', $1)", ["olá"]);
  const [{ channel, payload }] = await heard;
  console.log(channel, payload);
  const pooled = await Promise.all([1, 2, 3].map((id) => pool.query(READ, [id])));
  pooled.forEach((result, i) => show("moves", `pool${i}`, result));
  await pool.end();

  await client.query("CREATE TEMPORARY TABLE mine AS SELECT id, amount FROM orders");
  show("stays", "temporary", await client.query("SELECT pg_is_in_recovery() AS moved, sum(amount) FROM mine"));
  await client.end();
}

main();
