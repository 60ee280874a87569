//! What a rule says about one table.

use geofed_shared::function;
use geofed_shared::protocol::{Defences, Travel};
use geofed_shared::serving::suggestion;
use serde::Deserialize;

use super::condition;

#[derive(Debug, Default, Deserialize)]
#[serde(try_from = "Keys")]
pub(crate) struct TableRule {
    pub(super) hidden: bool,
    /// `None` shows them all.
    pub(super) columns: Option<Vec<String>>,
    pub(super) hide_columns: Vec<String>,
    pub(super) rows: Option<String>,
    pub(super) travel: Travel,
    pub(super) defences: Defences,
    pub(super) keep_at_coordinator: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Keys {
    hidden: bool,
    columns: Option<Vec<String>>,
    hide_columns: Vec<String>,
    rows: Option<String>,
    shapes: Level,
    grid: Option<f64>,
    functions: Option<Vec<String>>,
    tested_against: Option<Vec<String>>,
    distances: Vec<f64>,
    min_group: Option<u64>,
    keep_at_coordinator: Vec<String>,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    #[default]
    Anywhere,
    Coordinator,
    Nowhere,
    Blurred,
}

impl TryFrom<Keys> for TableRule {
    type Error = String;

    fn try_from(keys: Keys) -> Result<Self, String> {
        let Keys {
            hidden,
            columns,
            hide_columns,
            rows,
            shapes,
            grid,
            functions,
            tested_against,
            distances,
            min_group,
            keep_at_coordinator,
        } = keys;
        let positive = grid.filter(|grid| grid.is_finite() && *grid > 0.0);
        let positive = positive.ok_or("this level of `shapes` needs a `grid`: a positive length in the units of the table's CRS");
        let travel = match (shapes, functions) {
            (Level::Nowhere, functions) => {
                let functions = functions
                    .into_iter()
                    .flatten()
                    .map(|name| known_function(&name));
                Travel::Nowhere {
                    grid: positive?,
                    functions: functions.collect::<Result<_, _>>()?,
                }
            }
            (_, Some(_)) => return Err("`functions` goes with `shapes = \"nowhere\"`".into()),
            (Level::Coordinator, None) => Travel::Coordinator { grid: positive? },
            (Level::Anywhere, None) if grid.is_some() => {
                return Err(
                    "`grid` goes with `shapes = \"coordinator\"`, `\"nowhere\"` or `\"blurred\"`"
                        .into(),
                );
            }
            (Level::Anywhere | Level::Blurred, None) => Travel::Anywhere,
        };
        if tested_against.is_some() && shapes != Level::Nowhere {
            return Err("`tested_against` goes with `shapes = \"nowhere\"`".into());
        } else if tested_against.is_none() && !distances.is_empty() {
            return Err("`distances` goes with `tested_against`".into());
        } else if !distances.iter().all(|distance| *distance > 0.0) {
            return Err("`distances` are positive lengths".into());
        } else if min_group.is_some_and(|rows| rows < 2) {
            return Err("`min_group` must be at least 2".into());
        }
        let blurred_to = (shapes == Level::Blurred).then_some(positive).transpose()?;
        if let Some(text) = &rows {
            condition::parse(text, None).map_err(|error| format!("`rows`: {error}"))?;
        }
        Ok(Self {
            hidden,
            columns,
            hide_columns,
            rows,
            travel,
            defences: Defences {
                tested_against,
                distances,
                blurred_to,
                min_group,
            },
            keep_at_coordinator,
        })
    }
}

fn known_function(name: &str) -> Result<String, String> {
    let name = name.to_lowercase();
    let known = function::all()
        .iter()
        .filter(|function| function.is_spatial() && !function.properties.is_internal);
    let known = known.map(|function| function.name);
    match known.clone().any(|known| known == name) {
        true => Ok(name),
        false => Err(format!(
            "there is no function {name}{}",
            suggestion(&name, known)
        )),
    }
}
