//! What the server tells a driver about itself, its SQL and its types.

use std::sync::LazyLock;

use arrow_flight::sql::metadata::{
    SqlInfoData, SqlInfoDataBuilder, XdbcTypeInfo, XdbcTypeInfoData, XdbcTypeInfoDataBuilder,
};
use arrow_flight::sql::{
    Nullable, Searchable, SqlInfo, SqlNullOrdering, SqlSupportedCaseSensitivity,
    SqlSupportedTransaction, XdbcDataType,
};
use geofed_shared::{Error, Result};

pub(super) static SQL_INFO: LazyLock<Result<SqlInfoData>> = LazyLock::new(|| {
    use SqlInfo::*;
    let mut info = SqlInfoDataBuilder::new();
    for (name, text) in [
        (FlightSqlServerName, "geofed"),
        (FlightSqlServerVersion, env!("CARGO_PKG_VERSION")),
        (FlightSqlServerArrowVersion, arrow::ARROW_VERSION),
        (SqlIdentifierQuoteChar, "\""),
        (SqlSearchStringEscape, "\\"),
        (SqlExtraNameCharacters, ""),
        (SqlCatalogTerm, "site"),
        (SqlSchemaTerm, "schema"),
        (SqlProcedureTerm, "function"),
    ] {
        info.append(name, text);
    }
    for name in [
        FlightSqlServerReadOnly,
        FlightSqlServerSql,
        FlightSqlServerCancel,
        FlightSqlServerBulkIngestion,
        SqlAllTablesAreSelectable,
        SqlCatalogAtStart,
        SqlCorrelatedSubqueriesSupported,
        SqlNullPlusNullIsNull,
        SqlSupportsColumnAliasing,
        SqlSupportsExpressionsInOrderBy,
        SqlSupportsLikeEscapeClause,
        SqlSupportsOrderByUnrelated,
        SqlSupportsTableCorrelationNames,
    ] {
        info.append(name, true);
    }
    for name in [
        FlightSqlServerSubstrait,
        SqlBatchUpdatesSupported,
        SqlDdlCatalog,
        SqlDdlSchema,
        SqlDdlTable,
        SqlSavepointsSupported,
        SqlSelectForUpdateSupported,
        SqlStoredProceduresSupported,
        SqlTransactionsSupported,
    ] {
        info.append(name, false);
    }
    for (name, choice) in [
        (
            FlightSqlServerTransaction,
            SqlSupportedTransaction::None as i32,
        ),
        (
            SqlIdentifierCase,
            SqlSupportedCaseSensitivity::SqlCaseSensitivityLowercase as i32,
        ),
        (
            SqlQuotedIdentifierCase,
            SqlSupportedCaseSensitivity::SqlCaseSensitivityUnknown as i32,
        ),
        (
            SqlNullOrdering,
            self::SqlNullOrdering::SqlNullsSortedHigh as i32,
        ),
    ] {
        info.append(name, choice);
    }
    for name in [
        SqlKeywords,
        SqlNumericFunctions,
        SqlStringFunctions,
        SqlSystemFunctions,
        SqlDatetimeFunctions,
    ] {
        info.append(name, Vec::<String>::new());
    }
    info.build().map_err(Error::internal)
});

pub(super) static TYPE_INFO: LazyLock<Result<XdbcTypeInfoData>> = LazyLock::new(|| {
    use XdbcDataType::*;
    let mut types = XdbcTypeInfoDataBuilder::new();
    for (name, data_type) in [
        ("boolean", XdbcBit),
        ("smallint", XdbcSmallint),
        ("integer", XdbcInteger),
        ("bigint", XdbcBigint),
        ("real", XdbcReal),
        ("double precision", XdbcDouble),
        ("numeric", XdbcDecimal),
        ("text", XdbcVarchar),
        ("bytea", XdbcVarbinary),
        ("date", XdbcDate),
        ("timestamp", XdbcTimestamp),
        ("timestamptz", XdbcTimestamp),
        ("geometry", XdbcVarbinary),
        ("geography", XdbcVarbinary),
    ] {
        types.append(XdbcTypeInfo {
            type_name: name.to_owned(),
            data_type,
            sql_data_type: data_type,
            nullable: Nullable::NullabilityNullable,
            searchable: Searchable::Full,
            case_sensitive: data_type == XdbcVarchar,
            ..XdbcTypeInfo::default()
        });
    }
    types.build().map_err(Error::internal)
});
