// What a Java tool does through PostgreSQL's driver. It takes the server's port, and prints what it saw.

import java.math.BigDecimal;
import java.sql.*;

public class Jdbc {
    static void print(ResultSet rows, String... columns) throws SQLException {
        while (rows.next()) {
            for (String column : columns) System.out.print(rows.getString(column) + "|");
            System.out.println();
        }
    }

    public static void main(String[] arguments) throws SQLException {
        Connection connection = DriverManager.getConnection("jdbc:postgresql://127.0.0.1:" + arguments[0] + "/geofed", "postgres", "");
        DatabaseMetaData catalog = connection.getMetaData();
        System.out.println(catalog.getDatabaseProductName() + " " + catalog.getDatabaseMajorVersion() + " " + catalog.getMaxColumnNameLength());
        print(catalog.getSchemas(), "TABLE_SCHEM");
        print(catalog.getTables(null, "%a%er", "%", new String[] {"TABLE", "VIEW"}), "TABLE_SCHEM", "TABLE_NAME", "TABLE_TYPE", "REMARKS");
        for (String table : new String[] {"zones", "wells"}) {
            print(catalog.getColumns(null, null, table, "%"), "COLUMN_NAME", "DATA_TYPE", "TYPE_NAME", "COLUMN_SIZE", "DECIMAL_DIGITS", "IS_NULLABLE", "REMARKS");
            print(catalog.getPrimaryKeys(null, null, table), "COLUMN_NAME", "KEY_SEQ", "PK_NAME");
            print(catalog.getIndexInfo(null, null, table, true, true), "INDEX_NAME", "COLUMN_NAME");
            print(catalog.getImportedKeys(null, null, table), "FK_NAME");
        }
        System.out.println(catalog.getTypeInfo().next() + " " + catalog.getSQLKeywords().contains("ilike") + " " + connection.getTransactionIsolation());

        PreparedStatement join = connection.prepareStatement(
            "SELECT z.name, z.hectares, z.zoned, w.* FROM land.zones z JOIN water.wells w ON ST_Contains(z.geom, w.geom) "
            + "WHERE z.id = ANY(?) AND z.kind = ? AND z.hectares > ? AND w.drilled > ? AND ST_Intersects(w.geom, ?::geometry) ORDER BY w.id LIMIT 3");
        // The driver prepares a statement on the server, and reads binary results, from its fifth use.
        for (int use = 0; use < 8; use++) {
            join.setArray(1, connection.createArrayOf("int4", new Integer[] {use, 2, 6}));
            join.setString(2, "park");
            join.setBigDecimal(3, new BigDecimal("1.5"));
            join.setTimestamp(4, Timestamp.valueOf("2020-01-0" + (use + 1) + " 12:00:00"));
            join.setString(5, "SRID=4326;POLYGON((0 40,20 40,20 48,0 48,0 40))");
            print(join.executeQuery(), "name", "hectares", "zoned", "id", "depth", "yield", "is_dry", "drilled", "tags", "log", "serial", "geom");
        }
        ResultSetMetaData columns = join.getMetaData();
        for (int at = 1; at <= columns.getColumnCount(); at++) {
            System.out.println(columns.getColumnTypeName(at) + " " + columns.getPrecision(at) + " " + columns.getTableName(at) + " " + columns.isNullable(at));
        }
        System.out.println(connection.prepareStatement("SELECT 1 FROM land.zones WHERE hectares > ?").getParameterMetaData().getParameterTypeName(1));

        connection.setAutoCommit(false);
        connection.setReadOnly(true);
        Savepoint start = connection.setSavepoint();
        try {
            connection.createStatement().executeQuery("SELECT nothing FROM land.zones");
        } catch (SQLException error) {
            System.out.println(error.getSQLState());
            connection.rollback(start);
        }
        Statement scan = connection.createStatement();
        scan.setFetchSize(70);
        long sum = 0;
        for (ResultSet rows = scan.executeQuery("SELECT id FROM water.wells"); rows.next(); ) sum += rows.getLong(1);
        connection.commit();
        System.out.println(sum + " " + connection.isValid(5));
    }
}
