//! Flight SQL call by call, as the JDBC driver makes them. tests/python has the real ADBC driver.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BinaryArray, Int64Array, RecordBatch};
use arrow::datatypes::DataType;
use arrow::util::display::array_value_to_string;
use arrow_flight::FlightInfo;
use arrow_flight::sql::client::FlightSqlServiceClient;
use arrow_flight::sql::{
    CommandGetDbSchemas, CommandGetExportedKeys, CommandGetImportedKeys, CommandGetPrimaryKeys,
    CommandGetTables, CommandGetXdbcTypeInfo, SqlInfo,
};
use futures::TryStreamExt;
use geofed_shared::geometry::{Srid, ewkb};
use tonic::transport::Channel;

use crate::processes::{Client, Process};
use crate::region::SERVED;

fn connect(server: &Process) -> FlightSqlServiceClient<Channel> {
    FlightSqlServiceClient::new(Client::new(&server.url).channel)
}

async fn fetch(server: &Process, info: FlightInfo) -> Vec<RecordBatch> {
    let batches = connect(server)
        .do_get(info.endpoint[0].ticket.clone().unwrap())
        .await;
    batches.unwrap().try_collect().await.unwrap()
}

async fn column(info: FlightInfo, name: &str) -> Vec<String> {
    let batches = fetch(&SERVED.coordinator, info).await;
    let arrays = batches.iter().map(|batch| &batch[name]);
    arrays
        .flat_map(|array| (0..array.len()).map(|row| array_value_to_string(array, row).unwrap()))
        .collect()
}

#[tokio::test]
async fn a_tool_can_browse() {
    let mut client = connect(&SERVED.coordinator);
    let sites = ["cadastre", "council", "environment"];
    assert_eq!(
        column(client.get_catalogs().await.unwrap(), "catalog_name").await,
        sites
    );
    assert_eq!(
        column(client.get_table_types().await.unwrap(), "table_type").await,
        ["TABLE", "VIEW"]
    );

    let (catalog, table) = (Some("council".to_owned()), "schools".to_owned());
    let schemas = client.get_db_schemas(CommandGetDbSchemas {
        catalog: catalog.clone(),
        ..Default::default()
    });
    let [schema] = column(schemas.await.unwrap(), "db_schema_name")
        .await
        .try_into()
        .unwrap();
    let like = CommandGetTables {
        table_name_filter_pattern: Some("%_land".into()),
        include_schema: true,
        ..Default::default()
    };
    assert_eq!(
        column(client.get_tables(like).await.unwrap(), "table_name").await,
        ["polluted_land", "protected_land"]
    );

    // A tool builds this name from what it has browsed.
    let parts = ["council", &schema, "schools"]
        .into_iter()
        .filter(|part| !part.is_empty());
    let name = parts
        .map(|part| format!("\"{part}\""))
        .collect::<Vec<_>>()
        .join(".");
    assert_eq!(
        column(
            client
                .execute(format!("SELECT count(*) AS n FROM {name}"), None)
                .await
                .unwrap(),
            "n"
        )
        .await,
        ["24"]
    );

    let key = CommandGetPrimaryKeys {
        catalog: catalog.clone(),
        db_schema: None,
        table: table.clone(),
    };
    assert_eq!(
        column(client.get_primary_keys(key).await.unwrap(), "column_name").await,
        ["id"]
    );
    let imported = CommandGetImportedKeys {
        catalog: catalog.clone(),
        db_schema: None,
        table: table.clone(),
    };
    assert!(
        column(
            client.get_imported_keys(imported).await.unwrap(),
            "fk_table_name"
        )
        .await
        .is_empty()
    );
    let exported = CommandGetExportedKeys {
        catalog,
        db_schema: None,
        table,
    };
    assert!(
        column(
            client.get_exported_keys(exported).await.unwrap(),
            "pk_table_name"
        )
        .await
        .is_empty()
    );

    let info = client
        .get_sql_info(vec![SqlInfo::FlightSqlServerName])
        .await
        .unwrap();
    assert_eq!(column(info, "value").await, ["{string_value=geofed}"]);
    let types = client
        .get_xdbc_type_info(CommandGetXdbcTypeInfo::default())
        .await
        .unwrap();
    assert!(
        column(types, "type_name")
            .await
            .contains(&"geometry".to_owned())
    );
}

#[tokio::test]
async fn a_prepared_statement_takes_a_shape_and_any_replica_serves_its_ticket() {
    let sql = "SELECT name, geom FROM council.schools WHERE ST_Intersects(geom, ST_GeomFromWKB(?, 32756)) AND id <= ?";
    let mut statement = connect(&SERVED.coordinator)
        .prepare(sql.into(), None)
        .await
        .unwrap();
    let promised = statement.dataset_schema().unwrap().clone();
    let types: Vec<_> = promised
        .fields()
        .iter()
        .map(|field| field.data_type())
        .collect();
    assert_eq!(types, [&DataType::Utf8, &DataType::Binary]);
    assert_eq!(
        promised.field(1).extension_type_name(),
        Some("geoarrow.wkb")
    );
    assert!(
        promised
            .field(1)
            .extension_type_metadata()
            .unwrap()
            .contains("EPSG:32756")
    );
    assert_eq!(statement.parameter_schema().unwrap().fields().len(), 2);

    let replica = Process::coordinator(&[("council", &SERVED.agents[1].url)], "", &[]);
    for (east, ids, rows) in [(1e7, 3, 3), (1e7, 5, 5), (1.0, 5, 0)] {
        let window = ewkb::from_wkt(
            &format!("POLYGON((0 0,{east} 0,{east} 1e7,0 1e7,0 0))"),
            Srid::UNKNOWN,
        )
        .unwrap();
        let values: [ArrayRef; 2] = [
            Arc::new(BinaryArray::from_iter_values([window])),
            Arc::new(Int64Array::from(vec![ids])),
        ];
        statement
            .set_parameters(RecordBatch::try_from_iter(["a", "b"].into_iter().zip(values)).unwrap())
            .unwrap();
        let batches = fetch(&replica, statement.execute().await.unwrap()).await;
        assert!(batches.iter().all(|batch| *batch.schema() == promised));
        let shapes: Vec<_> = batches
            .iter()
            .flat_map(|batch| batch["geom"].as_binary::<i32>())
            .flatten()
            .collect();
        assert_eq!(shapes.len(), rows);
        assert!(
            shapes.iter().all(|wkb| wkb.starts_with(&[1, 1, 0, 0, 0])),
            "not ISO WKB"
        );
    }
    statement.close().await.unwrap();
}

#[tokio::test]
async fn updates_and_damaged_tickets_are_refused() {
    let mut client = connect(&SERVED.coordinator);
    let update = client
        .execute_update("DELETE FROM council.schools".into(), None)
        .await
        .unwrap_err();
    assert!(update.to_string().contains("only reads"), "{update}");
    let damaged = client
        .do_get(arrow_flight::Ticket::new(vec![0xff; 9]))
        .await
        .err()
        .unwrap();
    assert!(
        damaged.to_string().contains("not a Flight SQL command"),
        "{damaged}"
    );
}
