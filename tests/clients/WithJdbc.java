// Uses PostgreSQL's JDBC driver, and prints what it sees.
import java.io.*;
import java.math.BigDecimal;
import java.sql.*;
import java.time.LocalDate;
import java.util.*;
import java.util.concurrent.*;
import org.postgresql.PGConnection;

public class WithJdbc {
    static final String READ = "SELECT pg_is_in_recovery(), * FROM orders WHERE id <= ? ORDER BY id";
    static final String NOTES = "SELECT pg_is_in_recovery(), * FROM notes ORDER BY id";
    static final String INSERT = "INSERT INTO notes (id, body) VALUES (?, ?)";
    static Connection conn;

    static Connection connect() throws SQLException {
        var env = System.getenv();
        var url = "jdbc:postgresql://" + env.get("PGHOST") + ":" + env.get("PGPORT") + "/" + env.get("PGDATABASE");
        return DriverManager.getConnection(url, env.get("PGUSER"), env.get("PGPASSWORD"));
    }

    static PreparedStatement prepare(String sql, Object... parameters) throws SQLException {
        var statement = conn.prepareStatement(sql);
        for (int i = 0; i < parameters.length; i++) statement.setObject(i + 1, parameters[i]);
        return statement;
    }

    static String typed(Object value) throws SQLException {
        if (value == null) return "null";
        var text = value instanceof byte[] bytes ? HexFormat.of().formatHex(bytes)
            : value instanceof Array array ? Arrays.toString((Object[]) array.getArray()) : value.toString();
        return value.getClass().getSimpleName() + ":" + text.replace("\n", "\\n");
    }

    // The first column says where the read ran.
    static void show(String rule, String label, PreparedStatement statement) throws SQLException {
        var moved = new TreeSet<String>();
        var rows = new ArrayList<List<String>>();
        try (statement; var result = statement.executeQuery()) {
            while (result.next()) {
                moved.add(String.valueOf(result.getBoolean(1)));
                var row = new ArrayList<String>();
                for (int i = 2; i <= result.getMetaData().getColumnCount(); i++) row.add(typed(result.getObject(i)));
                rows.add(row);
            }
        }
        System.out.println("where: " + rule + " " + label + " " + String.join(",", moved));
        System.out.println(label + " " + rows.size() + " " + rows.hashCode() + " " + rows.stream().limit(3).toList());
    }

    static void fails(Callable<?> work) throws Exception {
        try {
            throw new AssertionError("no error: " + work.call());
        } catch (SQLException error) {
            System.out.println(error.getClass().getSimpleName() + " " + error.getSQLState());
        }
    }

    public static void main(String[] arguments) throws Exception {
        conn = connect();
        var pg = conn.unwrap(PGConnection.class);
        // After five uses the driver names the statement, and asks for binary results.
        for (int i = 0; i < 8; i++) show("moves", "prepared" + i, prepare(READ, 3));
        var total = "SELECT pg_is_in_recovery(), sum(amount) FROM orders WHERE amount > ? AND due < ? AND remark <> ?";
        show("moves", "parameters", prepare(total, new BigDecimal("10.5"), LocalDate.of(2024, 3, 1), "☃"));

        conn.setAutoCommit(false);
        show("moves", "transaction", prepare(READ, 1));
        var fetching = prepare(READ, 3000);
        fetching.setFetchSize(128);
        show("moves", "fetch_size", fetching);
        prepare(INSERT, 1, "première").execute();
        var savepoint = conn.setSavepoint();
        fails(() -> prepare(INSERT, 1, "again").execute());
        conn.rollback(savepoint);
        show("stays", "written", prepare(NOTES));
        conn.commit();
        show("moves", "committed", prepare(NOTES));
        fails(() -> prepare("SELECT sum(1 / (id - ?)) FROM orders", 2000).execute());
        fails(() -> prepare(READ, 1).execute());
        conn.rollback();
        show("moves", "rolled_back", prepare(READ, 1));

        try (var outer = prepare("SELECT id, name FROM customers ORDER BY id"); var batch = prepare(INSERT)) {
            outer.setFetchSize(4);
            var result = outer.executeQuery();
            for (int i = 0; i < 10 && result.next(); i++) {
                var inner = prepare("SELECT sum(amount) FROM orders WHERE customer_id = ?", result.getInt(1));
                var sum = inner.executeQuery();
                batch.setInt(1, 10 + i);
                batch.setString(2, result.getString(2) + " " + (sum.next() ? typed(sum.getObject(1)) : ""));
                batch.addBatch();
            }
            System.out.println(Arrays.toString(batch.executeBatch()));
        }
        conn.commit();
        conn.setTransactionIsolation(Connection.TRANSACTION_REPEATABLE_READ);
        show("stays", "repeatable", prepare(READ, 1));
        conn.setAutoCommit(true);
        conn.setTransactionIsolation(Connection.TRANSACTION_READ_COMMITTED);
        show("stays", "for_update", prepare(READ + " FOR UPDATE", 1));

        System.out.println(pg.getCopyAPI().copyIn("COPY notes FROM STDIN", new StringReader("100\t1\tcopié\n")));
        var copied = new StringWriter();
        System.out.println(pg.getCopyAPI().copyOut("COPY (" + NOTES + ") TO STDOUT", copied));
        System.out.println("where: moves copy " + copied.toString().startsWith("t"));
        copied.toString().lines().forEach(line -> System.out.println(line.substring(2)));

        var sleeping = new FutureTask<Void>(() -> { fails(prepare("SELECT pg_sleep(60)")::execute); return null; });
        var thread = new Thread(sleeping);
        thread.start();
        for (thread.join(200); thread.isAlive(); thread.join(200)) pg.cancelQuery();
        sleeping.get();
        show("moves", "cancelled", prepare(READ, 1));

        var statement = conn.createStatement();
        statement.execute("DO $$ BEGIN RAISE NOTICE 'grüß dich'; END $$");
        System.out.println(statement.getWarnings().getSQLState() + " " + statement.getWarnings().getMessage());
        statement.execute("LISTEN news");
        try (var other = connect()) {
            other.createStatement().execute("NOTIFY news, 'olá'");
        }
        var notification = pg.getNotifications(30_000)[0];
        System.out.println(notification.getName() + " " + notification.getParameter());
        statement.execute("CREATE TEMPORARY TABLE mine AS SELECT id, amount FROM orders");
        show("stays", "temporary", prepare("SELECT pg_is_in_recovery(), sum(amount) FROM mine"));
        conn.close();
    }
}
