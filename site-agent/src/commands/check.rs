//! `geofed-agent check`, which says what a policy allows.

use std::io::Write;

use geofed_shared::serving::{count, printable, read_text};
use geofed_shared::{Error, Result};

use crate::policy::{Caller, Policy};
use crate::{Config, source};

/// Read the policy against the database, and say what callers can see and do. Exits with 1 on a fault
#[derive(Clone, Debug, clap::Args)]
pub struct CheckCommand {
    /// The name on the caller's token or certificate [default: describe every rule]
    #[arg(long, value_name = "NAME")]
    coordinator: Option<String>,

    /// The analyst whom that coordinator names
    #[arg(long, value_name = "NAME")]
    analyst: Option<String>,

    /// A group of that analyst's. Repeat it for several
    #[arg(long = "group", value_name = "NAME")]
    groups: Vec<String>,
}

impl CheckCommand {
    pub async fn run(&self, config: &Config, out: &mut impl Write) -> Result<()> {
        let file = config.policy.as_ref().ok_or_else(|| {
            Error::invalid(
                "there is no policy, so every caller sees everything: name one with --policy",
            )
        })?;
        let policy = Policy::parse(&read_text(file)?).map_err(|error| {
            let consequence =
                "no agent starts with this file, and a running one keeps its last good policy";
            error.context(format_args!("{}: {consequence}", file.display()))
        })?;
        let catalog = source::open(&config.location()?, &config.tables)
            .await?
            .catalog()
            .await?;
        let caller = Caller {
            coordinator: self.coordinator.clone(),
            analyst: self.analyst.clone(),
            groups: self.groups.clone(),
        };
        let is_named =
            self.coordinator.is_some() || self.analyst.is_some() || !self.groups.is_empty();
        let paragraphs = match policy.rule_for(&caller) {
            _ if !is_named => policy
                .rules()
                .flat_map(|rule| rule.in_words(&catalog, &caller))
                .collect(),
            Ok(rule) => rule.in_words(&catalog, &caller),
            Err(error) => vec![format!("This caller is refused, since {error}.")],
        };
        let faults: Vec<_> = policy
            .rules()
            .flat_map(|rule| rule.faults(&catalog))
            .collect();
        let warnings = policy
            .warnings()
            .map(|warning| format!("warning: {warning}"));
        for paragraph in paragraphs
            .into_iter()
            .chain(warnings)
            .chain(faults.iter().map(|fault| format!("fault: {fault}")))
        {
            // The exit code is right, whether or not anyone reads on.
            drop(writeln!(out, "{}\n", printable(&paragraph)));
        }
        match faults.len() {
            0 => Ok(()),
            faults => Err(Error::invalid(format_args!(
                "{} has {}",
                file.display(),
                count(faults, "fault")
            ))),
        }
    }
}
