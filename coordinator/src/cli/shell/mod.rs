//! `geofed shell`.

mod editing;

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Instant;

use bytesize::ByteSize;
use geofed_shared::Error;
use geofed_shared::protocol::v1::ListedTable;
use geofed_shared::serving::{read_text, suggestion};
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Editor};

use super::client::{Client, OwnTables, Target};
use super::output::{Format, Output};
use super::{Stop, complain, query, relations, tables};
use editing::Editing;
use geofed_sql as sql;

const HELP: &str = r"End a statement with a semicolon. Tab completes names, a function's opening bracket shows what it takes, and Ctrl-C cancels.
SET geofed.* and CREATE RELATION hold for the rest of this shell.
  \d           list the tables
  \d TABLE     list a table's columns
  \table N=F   use your file F as the table N
  \i FILE      run the statements of a file
  \o FILE      write each answer to a file, in the format of its name; \o alone ends that
  \x           show each value on a line of its own, or end that
  \relations   draw the tree of relations
  \reset       forget each SET and CREATE RELATION
  \timing      turn timing off or on
  \q           quit";

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    own: OwnTables,
    #[command(flatten)]
    target: Target,
}

struct Shell {
    client: Client,
    editor: Editor<Editing, FileHistory>,
    /// The settings and definitions so far. A coordinator keeps none, so they go with each query.
    preamble: String,
    timing: bool,
    is_expanded: bool,
    /// Where answers go, if not to the terminal.
    file: Option<PathBuf>,
}

pub(super) async fn run(Arguments { own, target }: Arguments) -> Result<(), Stop> {
    let client = own.connect(target).await?;
    let config = Config::builder()
        .completion_type(CompletionType::List)
        .max_history_size(5000);
    let editor = config.and_then(|config| Editor::with_config(config.build()));
    let mut shell = Shell {
        client,
        editor: editor.map_err(Error::internal)?,
        preamble: String::new(),
        timing: true,
        is_expanded: false,
        file: None,
    };
    let editing = Editing::default();
    tokio::spawn({
        let (client, names) = (shell.client.clone(), editing.names.clone());
        // A dead site must not keep the prompt waiting.
        async move { client.tables("").await.map(|listing| names.learn(&listing)) }
    });
    shell.editor.set_helper(Some(editing));
    // History is a convenience: a home that cannot be written is no reason to stop.
    let history = std::env::home_dir().map(|home| home.join(".geofed_history"));
    let _ = history.as_ref().map(|path| shell.editor.load_history(path));
    writeln!(
        io::stdout(),
        r"geofed {}. Type \? for help.",
        env!("CARGO_PKG_VERSION")
    )?;
    shell.converse(history).await
}

impl Shell {
    async fn converse(&mut self, history: Option<PathBuf>) -> Result<(), Stop> {
        loop {
            let input = match tokio::task::block_in_place(|| self.editor.readline("geofed> ")) {
                Ok(input) => input,
                Err(ReadlineError::Interrupted) => continue,
                Err(ReadlineError::Eof) => return Ok(()),
                Err(cause) => return Err(Error::invalid(cause).into()),
            };
            let _ = self.editor.add_history_entry(&input);
            let _ = history
                .as_ref()
                .map(|path| self.editor.append_history(path));
            let outcome = match input
                .trim()
                .strip_prefix('\\')
                .map(|command| command.trim_end_matches(';'))
            {
                Some("q") => return Ok(()),
                Some(command) => self.command(command).await,
                None => self.statements(&input).await,
            };
            match outcome {
                Ok(()) => {}
                Err(Stop::Failed(error)) => complain("error", &error.message),
                Err(Stop::Interrupted) => complain("error", "the query was cancelled"),
                Err(Stop::PipeClosed) => return Err(Stop::PipeClosed),
            }
        }
    }

    async fn command(&mut self, command: &str) -> Result<(), Stop> {
        let (verb, argument) = command.split_once(' ').unwrap_or((command, ""));
        match (verb, argument.trim().trim_matches(['\'', '"'])) {
            ("d", name) if self.client.owns(name) => {
                let sql = format!("SELECT * FROM {} LIMIT 0", sql::quoted(name));
                let schema = self.client.query(&sql, None).await?.schema;
                let columns = schema
                    .fields()
                    .iter()
                    .map(|field| geofed_engine::column::describe(field));
                tables::print_one(&ListedTable {
                    columns: columns.collect(),
                    ..ListedTable::default()
                })?
            }
            ("table", argument) => self.client.add(argument).await?,
            ("i", file) if !file.is_empty() => self.statements(&read_text(file.as_ref())?).await?,
            ("o", "") => self.file = None,
            ("o", file) => {
                self.file = Output::new(Some(file.into()), None, true).map(|_| Some(file.into()))?
            }
            ("x", choice @ ("" | "on" | "off")) => {
                self.is_expanded = if choice.is_empty() {
                    !self.is_expanded
                } else {
                    choice == "on"
                };
                writeln!(
                    io::stdout(),
                    "Expanded display is {}.",
                    if self.is_expanded { "on" } else { "off" }
                )?;
            }
            ("d" | "dt", name) => self.describe(name).await?,
            ("relations", "") => relations::print(&self.client, &self.preamble).await?,
            ("reset", "") => self.preamble.clear(),
            ("timing", "") => {
                self.timing = !self.timing;
                writeln!(
                    io::stdout(),
                    "Timing is {}.",
                    if self.timing { "on" } else { "off" }
                )?;
            }
            ("?", "") => writeln!(io::stdout(), "{HELP}")?,
            _ => {
                return Err(Error::invalid(format_args!(
                    r"there is no command \{command}; try \?"
                ))
                .into());
            }
        }
        Ok(())
    }

    async fn describe(&self, name: &str) -> Result<(), Stop> {
        let listing = self.client.tables("").await?;
        self.editor
            .helper()
            .inspect(|editing| editing.names.learn(&listing));
        if name.is_empty() {
            return Ok(tables::print_all(&listing)?);
        }
        let names = listing.tables.iter().map(|table| table.sql_name.as_str());
        let table = listing
            .tables
            .iter()
            .find(|table| table.sql_name == name || table.sql_name == name.to_lowercase());
        let unknown = || {
            Error::not_found(format_args!(
                "there is no table {name}{}",
                suggestion(name, names)
            ))
        };
        Ok(tables::print_one(table.ok_or_else(unknown)?)?)
    }

    async fn statements(&mut self, input: &str) -> Result<(), Stop> {
        let shown = if self.is_expanded {
            Format::Expanded
        } else {
            Format::Table
        };
        let output = Output::new(
            self.file.clone(),
            self.file.is_none().then_some(shown),
            true,
        )?;
        for statement in editing::statements(input).0 {
            let request = format!("{}{statement};\n", self.preamble);
            if sql::is_preamble(statement) {
                // Tried at once, so that a faulty one does not spoil every later query.
                self.client
                    .query(&format!("{request}SELECT 1"), None)
                    .await?;
                self.preamble = request;
                continue;
            }
            let began = Instant::now();
            let progress = query::answer(&self.client, &request, &output, None).await?;
            if let Some(file) = &self.file {
                writeln!(io::stdout(), "Wrote {}.", file.display())?;
            }
            for note in &progress.notes {
                writeln!(
                    io::stderr(),
                    "Note: {}",
                    geofed_shared::serving::printable(note)
                )?;
            }
            if self.timing {
                let moved = ByteSize(
                    progress
                        .sites
                        .iter()
                        .map(|site| site.bytes_sent + site.bytes_received)
                        .sum(),
                );
                let milliseconds = began.elapsed().as_secs_f64() * 1e3;
                writeln!(
                    io::stdout(),
                    "{milliseconds:.1} ms, {} moved",
                    moved.display().si()
                )?;
            }
        }
        Ok(())
    }
}
