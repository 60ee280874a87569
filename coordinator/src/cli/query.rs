//! `geofed query`, and the running of one query that the shell and the demo share.

use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use geofed_shared::protocol::v1::QueryProgress;
use geofed_shared::serving::{self, decode_text, read_text};
use geofed_shared::{Error, Result};
use humantime_serde::re::humantime::parse_duration;

use super::Stop;
use super::client::{Client, Event, OwnTables, Target};
use super::output::{Format, Output};
use super::progress::Meter;
use geofed_sql as sql;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// One or more statements, with semicolons between them [default: standard input]
    #[arg(allow_hyphen_values = true, value_parser = not_a_flag)]
    sql: Option<String>,

    /// Read the statements from a file
    #[arg(short, long, value_name = "FILE", conflicts_with = "sql")]
    file: Option<PathBuf>,

    /// Write to a file, which appears only once it is whole
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,

    /// [default: as the extension of --output says, or else table]
    #[arg(long, value_enum)]
    format: Option<Format>,

    /// In CSV, leave alone the text that a spreadsheet would run as a formula
    #[arg(long)]
    no_formula_guard: bool,

    /// Give up on a query after this long, as in 30s or 5min
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    timeout: Option<Duration>,

    #[command(flatten)]
    own: OwnTables,

    #[command(flatten)]
    target: Target,
}

/// SQL may begin with a `--` comment, but then it has a space or a second line.
fn not_a_flag(text: &str) -> Result<String, &'static str> {
    match text.starts_with('-') && text != "-" && !text.contains(char::is_whitespace) {
        true => Err("there is no such flag"),
        false => Ok(text.to_owned()),
    }
}

pub(super) async fn run(arguments: Arguments) -> Result<(), Stop> {
    let Arguments {
        sql,
        file,
        output,
        format,
        no_formula_guard,
        timeout,
        own,
        target,
    } = arguments;
    let output = Output::new(output, format, !no_formula_guard)?;
    let queries = sql::split_script(&script(sql, file.as_deref())?)?;
    if queries.is_empty() {
        return Err(Error::invalid("there is no query to run").into());
    }
    output.must_hold(queries.len())?;
    let client = own.connect(target).await?;
    for query in &queries {
        answer(&client, query, &output, timeout).await?;
    }
    Ok(())
}

fn script(sql: Option<String>, file: Option<&Path>) -> Result<String> {
    match (sql, file) {
        (Some(sql), _) if sql != "-" => Ok(sql),
        (_, Some(path)) => read_text(path),
        (None, None) if io::stdin().is_terminal() => Err(Error::invalid(
            "give the SQL as an argument, by --file or on standard input, or try `geofed shell`",
        )),
        (_, None) => {
            let mut bytes = Vec::new();
            let read = io::stdin().read_to_end(&mut bytes).map_err(Error::invalid);
            read.and_then(|_| decode_text(&bytes))
                .map_err(|error| error.context("standard input"))
        }
    }
}

/// Runs one query into `output`, and returns what crossed each link. Ctrl-C cancels it.
pub(crate) async fn answer(
    client: &Client,
    sql: &str,
    output: &Output,
    timeout: Option<Duration>,
) -> Result<QueryProgress, Stop> {
    let interrupted = serving::termination();
    let answering = async {
        let mut meter = Meter::new();
        let mut answer = client.query(sql, timeout).await?;
        let mut writer = output.open(answer.schema.clone())?;
        let (mut latest, mut mid_line) = (QueryProgress::default(), false);
        while let Some(event) = answer.next().await? {
            match event {
                Event::Progress(progress) => {
                    if !mid_line {
                        meter.show(&progress.sites);
                    }
                    latest = progress;
                }
                Event::Rows(batches) => {
                    if output.is_terminal() {
                        meter.clear();
                        mid_line = !output.ends_its_lines();
                    }
                    writer = writer.write(batches).await?;
                }
            }
        }
        meter.clear();
        writer.finish().await?;
        Ok(latest)
    };
    tokio::select! {
        outcome = answering => outcome,
        () = interrupted => Err(Stop::Interrupted),
    }
}
