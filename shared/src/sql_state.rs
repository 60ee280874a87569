//! PostgreSQL's codes for errors, by which its clients tell them apart.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Error, ErrorKind};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SqlState([u8; 5]);

macro_rules! states {
    ($($name:ident = $code:literal,)*) => {
        impl SqlState {
            $(pub const $name: Self = Self(*$code);)*

            /// The condition in words, as in `division by zero`.
            pub fn condition(self) -> String {
                let name = match self {
                    $(Self::$name => stringify!($name),)*
                    _ => "an error",
                };
                name.to_ascii_lowercase().replace('_', " ")
            }
        }
    };
}

states! {
    PROTOCOL_VIOLATION = b"08P01",
    FEATURE_NOT_SUPPORTED = b"0A000",
    CARDINALITY_VIOLATION = b"21000",
    STRING_DATA_RIGHT_TRUNCATION = b"22001",
    NUMERIC_VALUE_OUT_OF_RANGE = b"22003",
    NULL_VALUE_NOT_ALLOWED = b"22004",
    INVALID_DATETIME_FORMAT = b"22007",
    DATETIME_FIELD_OVERFLOW = b"22008",
    SUBSTRING_ERROR = b"22011",
    DIVISION_BY_ZERO = b"22012",
    INVALID_REGULAR_EXPRESSION = b"2201B",
    INVALID_ARGUMENT_FOR_LOGARITHM = b"2201E",
    INVALID_ARGUMENT_FOR_POWER = b"2201F",
    INVALID_ARGUMENT_FOR_WIDTH_BUCKET = b"2201G",
    CHARACTER_NOT_IN_REPERTOIRE = b"22021",
    INVALID_PARAMETER_VALUE = b"22023",
    INVALID_ESCAPE_SEQUENCE = b"22025",
    ARRAY_SUBSCRIPT_ERROR = b"2202E",
    INVALID_TEXT_REPRESENTATION = b"22P02",
    INVALID_BINARY_REPRESENTATION = b"22P03",
    BAD_COPY_FILE_FORMAT = b"22P04",
    NOT_NULL_VIOLATION = b"23502",
    UNIQUE_VIOLATION = b"23505",
    ACTIVE_SQL_TRANSACTION = b"25001",
    READ_ONLY_SQL_TRANSACTION = b"25006",
    NO_ACTIVE_SQL_TRANSACTION = b"25P01",
    IN_FAILED_SQL_TRANSACTION = b"25P02",
    INVALID_SQL_STATEMENT_NAME = b"26000",
    INVALID_CURSOR_NAME = b"34000",
    INVALID_SAVEPOINT_SPECIFICATION = b"3B001",
    INVALID_CATALOG_NAME = b"3D000",
    INVALID_SCHEMA_NAME = b"3F000",
    SYNTAX_ERROR = b"42601",
    DUPLICATE_COLUMN = b"42701",
    AMBIGUOUS_COLUMN = b"42702",
    UNDEFINED_COLUMN = b"42703",
    UNDEFINED_OBJECT = b"42704",
    DUPLICATE_ALIAS = b"42712",
    AMBIGUOUS_FUNCTION = b"42725",
    GROUPING_ERROR = b"42803",
    DATATYPE_MISMATCH = b"42804",
    WRONG_OBJECT_TYPE = b"42809",
    CANNOT_COERCE = b"42846",
    UNDEFINED_FUNCTION = b"42883",
    UNDEFINED_TABLE = b"42P01",
    UNDEFINED_PARAMETER = b"42P02",
    DUPLICATE_CURSOR = b"42P03",
    DUPLICATE_PREPARED_STATEMENT = b"42P05",
    DUPLICATE_TABLE = b"42P07",
    INVALID_COLUMN_REFERENCE = b"42P10",
    WINDOWING_ERROR = b"42P20",
    COLLATION_MISMATCH = b"42P21",
    INDETERMINATE_COLLATION = b"42P22",
    TOO_MANY_CONNECTIONS = b"53300",
    OBJECT_NOT_IN_PREREQUISITE_STATE = b"55000",
    CANT_CHANGE_RUNTIME_PARAM = b"55P02",
    ADMIN_SHUTDOWN = b"57P01",
}

impl SqlState {
    pub fn from_code(code: &str) -> Option<Self> {
        let is_code = code.bytes().all(|byte| byte.is_ascii_alphanumeric());
        code.as_bytes()
            .try_into()
            .ok()
            .filter(|_| is_code)
            .map(Self)
    }

    /// An error's own code, or else the one that is nearest to its kind.
    pub fn of(error: &Error) -> Self {
        use ErrorKind::*;
        error.state.unwrap_or(Self(*match error.kind {
            InvalidInput => b"22023",
            NotFound => b"42P01",
            Unsupported => b"0A000",
            Unauthenticated => b"28P01",
            PermissionDenied => b"42501",
            // A code of class 08 would make a client think that its own connection is lost.
            Unavailable => b"58000",
            LimitExceeded => b"54000",
            DeadlineExceeded | Cancelled => b"57014",
            BadData => b"22000",
            SchemaChanged => b"40001",
            Internal => b"XX000",
        }))
    }

    /// An error in the query, or in a value that it works on.
    #[cold]
    pub fn error(self, message: impl fmt::Display) -> Error {
        Error::invalid(message).with(self)
    }

    /// Whether a value is at fault, which the message may then quote.
    pub fn is_about_data(self) -> bool {
        self.0.starts_with(b"22")
    }
}

impl fmt::Display for SqlState {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.escape_ascii().fmt(f)
    }
}
