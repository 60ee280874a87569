//! The settings that may follow a file's path, as in `wells.csv?srid=28992&dates=dmy`.

use geofed_shared::{Error, Result};
use serde_json::{Value, json};

use crate::source::config::TableConfig;

/// They mean what the keys of the same names mean in the agent's config.
pub(super) fn parse(query: &str) -> Result<TableConfig> {
    let mut config = json!({});
    for (key, text) in url::form_urlencoded::parse(query.as_bytes()) {
        let number = || {
            text.parse::<u32>()
                .map_or(text.as_ref().into(), Value::from)
        };
        match &*key {
            "x" | "y" | "wkt" | "wkb" | "type" | "curves" => {
                config["shapes"]["geom"][&*key] = text.as_ref().into()
            }
            "srid" => config["shapes"]["geom"]["srid"] = number(),
            "encoding" => config["encoding"] = text.as_ref().into(),
            "header" | "first_row" | "footer" => config["csv"][&*key] = number(),
            "separator" | "decimal" | "dates" | "short_rows" => {
                config["csv"][&*key] = text.as_ref().into()
            }
            _ if let Some(column) = key.strip_prefix("types.") => {
                config["types"][column] = text.as_ref().into()
            }
            _ => {
                return Err(Error::invalid(format_args!(
                    "a file has no setting {key}; it has x, y, wkt, wkb, srid, type, curves, types.COLUMN, \
                     encoding, separator, decimal, dates, header, first_row, footer and short_rows"
                )));
            }
        }
    }
    serde_json::from_value(config)
        .map_err(|cause| Error::invalid(cause).context("the file's settings"))
}

/// An error that one of these settings would mend.
pub(super) fn needs(cause: impl std::fmt::Display, settings: &str) -> Error {
    Error::bad_data(format_args!(
        "{cause}; set {settings}, after a ? in the file's path or in the agent's config"
    ))
}
