//! One thing that `init` must know, from a flag or from the person at the terminal.

use std::io::{IsTerminal, stdin};

use geofed_shared::serving::{printable, without_passwords};
use geofed_shared::{Error, Result};

pub(super) struct Question<'a> {
    flag: &'a str,
    prompt: &'a str,
    default: Option<&'a str>,
}

impl<'a> Question<'a> {
    pub(super) fn new(flag: &'a str, prompt: &'a str) -> Self {
        Self {
            flag,
            prompt,
            default: None,
        }
    }

    pub(super) fn or(self, default: &'a str) -> Self {
        Self {
            default: Some(default),
            ..self
        }
    }

    /// A faulty flag is an error. After a faulty answer at the terminal, the question is put again.
    pub(super) async fn answer<T>(
        self,
        given: &Option<String>,
        parse: impl AsyncFn(&str) -> Result<T>,
    ) -> Result<T> {
        if given.is_some() || !stdin().is_terminal() {
            let text = given.as_deref().or(self.default).ok_or_else(|| {
                Error::invalid(format_args!(
                    "pass {}, or run init on a terminal to be asked",
                    self.flag
                ))
            })?;
            return parse(text).await.map_err(|error| error.context(self.flag));
        }
        loop {
            match self.default {
                None => eprint!("{}: ", self.prompt),
                Some("") => eprint!("{} [none]: ", self.prompt),
                Some(default) => eprint!("{} [{default}]: ", self.prompt),
            }
            let line = stdin().lines().next();
            let line =
                line.ok_or_else(|| Error::invalid("the input has ended, and nothing was written"))?;
            let line = line.map_err(Error::invalid)?;
            let Some(text) = Some(line.trim())
                .filter(|text| !text.is_empty())
                .or(self.default)
            else {
                continue;
            };
            match parse(text).await {
                Ok(answer) => return Ok(answer),
                Err(error) => eprintln!("error: {}", printable(&without_passwords(&error.message))),
            }
        }
    }
}
