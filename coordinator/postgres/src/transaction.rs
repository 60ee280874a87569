//! A session's transaction. No site is written, so it governs only settings, temporary tables and cursors.

use std::time::{SystemTime, UNIX_EPOCH};

use geofed_shared::types::time::Timestamp;
use geofed_shared::{Error, Result, SqlState};
use geofed_sql::Session;
use geofed_system::{Assignment, Settings};
use pgwire::messages::response::TransactionStatus as Status;

const MOST_SAVEPOINTS: usize = 1000;

#[derive(Clone)]
struct State {
    current: Session,
    /// What a commit leaves, which is all but the effects of `SET LOCAL`.
    lasting: Session,
}

pub(crate) struct Transaction {
    state: State,
    initial: Settings,
    /// The state at the start of the transaction, even an implicit one, and at each savepoint.
    saved: Vec<(String, State)>,
    pub(crate) status: Status,
}

impl Transaction {
    pub(crate) fn new(initial: Settings) -> Self {
        let session = Session {
            settings: initial.clone(),
            is_postgres: true,
            ..Session::default()
        };
        Self {
            state: State {
                current: session.clone(),
                lasting: session,
            },
            initial,
            saved: Vec::new(),
            status: Status::Idle,
        }
    }

    pub(crate) fn session(&self) -> &Session {
        &self.state.current
    }

    /// How many savepoints there are, with the start as one.
    pub(crate) fn depth(&self) -> usize {
        self.saved.len()
    }

    /// Begins an implicit transaction, unless one is under way.
    pub(crate) fn enter(&mut self) {
        if self.saved.is_empty() {
            self.saved.push((String::new(), self.state.clone()));
            let now = SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .unwrap_or_default();
            self.state.current.transaction_began = Some(Timestamp(now.as_micros() as i64));
        }
    }

    pub(crate) fn end(&mut self, commits: bool) {
        self.state.lasting.temporary.commit();
        let start = self.saved.drain(..).next().filter(|_| !commits);
        self.state = start.map_or_else(
            || State {
                current: self.state.lasting.clone(),
                lasting: self.state.lasting.clone(),
            },
            |(_, state)| state,
        );
        self.status = Status::Idle;
    }

    pub(crate) fn save(&mut self, name: &str) -> Result<()> {
        self.must_be_explicit("SAVEPOINT")?;
        if self.saved.len() > MOST_SAVEPOINTS {
            return Err(Error::limit(format!(
                "a transaction has {MOST_SAVEPOINTS} savepoints already"
            )));
        }
        self.saved.push((name.to_owned(), self.state.clone()));
        Ok(())
    }

    pub(crate) fn release(&mut self, name: &str) -> Result<()> {
        let at = self.savepoint(name, "RELEASE SAVEPOINT")?;
        self.saved.truncate(at);
        Ok(())
    }

    pub(crate) fn roll_back_to(&mut self, name: &str) -> Result<()> {
        let at = self.savepoint(name, "ROLLBACK TO SAVEPOINT")?;
        self.saved.truncate(at + 1);
        (self.state, self.status) = (self.saved[at].1.clone(), Status::Transaction);
        Ok(())
    }

    fn savepoint(&self, name: &str, command: &str) -> Result<usize> {
        self.must_be_explicit(command)?;
        let found = self
            .saved
            .iter()
            .rposition(|(own, _)| own == name)
            .filter(|at| *at > 0);
        found.ok_or_else(|| {
            SqlState::INVALID_SAVEPOINT_SPECIFICATION
                .error(format!("savepoint \"{name}\" does not exist"))
        })
    }

    pub(crate) fn must_be_explicit(&self, command: &str) -> Result<()> {
        match self.status {
            Status::Idle => Err(SqlState::NO_ACTIVE_SQL_TRANSACTION
                .error(format!("{command} can only be used in transaction blocks"))),
            _ => Ok(()),
        }
    }

    /// If this fails, the rollback that must follow undoes it.
    pub(crate) fn change(
        &mut self,
        is_local: bool,
        change: impl Fn(&mut Session, &Settings) -> Result<()>,
    ) -> Result<()> {
        change(&mut self.state.current, &self.initial)?;
        if is_local {
            Ok(())
        } else {
            change(&mut self.state.lasting, &self.initial)
        }
    }

    pub(crate) fn assign(&mut self, assignment: &Assignment) -> Result<()> {
        self.change(assignment.is_local, |session, initial| {
            session.settings.assign(assignment, initial)
        })
    }
}
