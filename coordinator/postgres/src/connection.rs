//! One session: it takes each message in turn, and ends each exchange as PostgreSQL would.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use geofed_catalog::Caller;
use geofed_engine::Query;
use geofed_shared::serving::compute_for;
use geofed_shared::types::Type;
use geofed_shared::{Error, ErrorKind, Result, SqlState};
use geofed_sql::{Command, Parameter, Temporary};
use geofed_system::Settings;
use pgwire::messages::PgWireFrontendMessage as Frontend;
use pgwire::messages::response::{EmptyQueryResponse, ReadyForQuery, TransactionStatus as Status};
use pgwire::messages::startup::ParameterStatus;
use tokio::sync::{mpsc, oneshot};

use crate::cursor::Cursor;
use crate::rows::{Columns, Formats};
use crate::startup::Credentials;
use crate::transaction::Transaction;
use crate::wire::{Inbox, Outbox};
use crate::{Registration, Server, violation};

/// Of prepared statements, and of portals.
const MOST_OF_A_KIND: usize = 10_000;

pub(crate) struct Connection {
    pub(crate) out: Outbox,
    credentials: Credentials,
    registration: Registration,
    pub(crate) transaction: Transaction,
    /// The unnamed statement and the unnamed portal have the empty name.
    pub(crate) statements: HashMap<String, Arc<Prepared>>,
    pub(crate) portals: HashMap<String, Portal>,
    /// The settings as the client was last told them.
    reported: HashMap<String, String>,
    /// After an error in the extended protocol, messages are passed over until the next `Sync`.
    is_skipping: bool,
    /// It has said that it is ready, and has had no message since.
    is_idle: bool,
    /// The simple query in hand has several statements, which form one transaction.
    pub(crate) has_several: bool,
    /// How a statement asks for the client's next message.
    wants: Option<mpsc::Sender<Wanted>>,
}

type Wanted = oneshot::Sender<Frontend>;

pub(crate) struct Prepared {
    /// `None` if its text is blank.
    pub(crate) command: Option<Command>,
    pub(crate) types: Vec<Type>,
    /// Those of its query, if it has one that has been described.
    pub(crate) columns: Option<Columns>,
    pub(crate) bytes: usize,
}

/// A statement with its parameters. `DECLARE` makes one too.
pub(crate) struct Portal {
    pub(crate) prepared: Arc<Prepared>,
    pub(crate) parameters: Vec<Parameter>,
    /// `None` for a simple query, which also describes its rows.
    pub(crate) formats: Option<Formats>,
    pub(crate) cursor: Option<Cursor>,
    /// It outlasts a commit.
    pub(crate) is_held: bool,
    /// The transaction's depth when it was made.
    pub(crate) depth: usize,
    pub(crate) bytes: usize,
}

impl Connection {
    pub(crate) fn new(
        out: Outbox,
        credentials: Credentials,
        registration: Registration,
        settings: Settings,
    ) -> Self {
        let (statements, portals, reported) = Default::default();
        Self {
            out,
            credentials,
            registration,
            transaction: Transaction::new(settings),
            statements,
            portals,
            reported,
            is_skipping: false,
            is_idle: false,
            has_several: false,
            wants: None,
        }
    }

    pub(crate) fn server(&self) -> &Arc<Server> {
        &self.registration.server
    }

    pub(crate) async fn serve(mut self, mut inbox: Inbox) {
        if let Err(error) = self.converse(&mut inbox).await {
            self.portals.clear();
            self.out.part(&error).await;
        }
    }

    /// An error ends the connection.
    async fn converse(&mut self, inbox: &mut Inbox) -> Result<()> {
        let (wants, mut wanted) = mpsc::channel(1);
        self.wants = Some(wants);
        self.ready().await?;
        let (access, patience) = (
            self.credentials.access.clone(),
            self.server().engine.limits().cursor_timeout,
        );
        loop {
            let cursors = self
                .portals
                .values()
                .filter_map(|portal| portal.cursor.as_ref()?.last_read());
            let expiry = cursors.min().and_then(|read| read.checked_add(patience));
            let message = tokio::select! {
                message = inbox.next() => message?,
                () = tokio::time::sleep_until(expiry.unwrap_or_else(Instant::now).into()), if expiry.is_some() => {
                    self.portals.values_mut().filter_map(|portal| portal.cursor.as_mut()).for_each(|cursor| cursor.expire(patience));
                    continue;
                }
                () = access.draining(), if self.is_idle && expiry.is_none() => {
                    return Err(Error::unavailable("the server is shutting down").with(SqlState::ADMIN_SHUTDOWN));
                }
            };
            let Some(message) =
                message.filter(|message| !matches!(message, Frontend::Terminate(_)))
            else {
                return Ok(());
            };
            tokio::select! {
                biased;
                handled = self.handle(message) => handled?,
                gone = attend(inbox, &mut wanted) => return gone,
            }
        }
    }

    async fn handle(&mut self, message: Frontend) -> Result<()> {
        self.is_idle = false;
        self.transaction.enter();
        let outcome = match message {
            Frontend::Sync(_) => return self.ready().await,
            _ if self.is_skipping => return Ok(()),
            Frontend::Flush(_) => return self.out.flush().await,
            Frontend::Query(query) => {
                if let Err(error) = self.simple(&query.query).await {
                    self.fail(error)?;
                }
                return self.ready().await;
            }
            Frontend::Parse(parse) => {
                self.within_limits(async |this| this.parse(parse).await)
                    .await
            }
            Frontend::Bind(bind) => self.bind(bind),
            Frontend::Describe(describe) => self.describe(describe),
            Frontend::Execute(execute) => {
                self.within_limits(async |this| this.execute(execute).await)
                    .await
            }
            Frontend::Close(close) => self.close(close),
            // A client may still send these after its `COPY` was refused.
            Frontend::CopyData(_) | Frontend::CopyDone(_) | Frontend::CopyFail(_) => Ok(()),
            _ => return Err(violation("a message has no place in a session")),
        };
        if let Err(error) = outcome {
            self.is_skipping = true;
            self.fail(error)?;
        }
        if self.is_skipping || self.out.is_full() {
            self.out.flush().await
        } else {
            Ok(())
        }
    }

    async fn simple(&mut self, sql: &str) -> Result<()> {
        self.statements.remove("");
        self.portals.remove("");
        let commands = self.commands(sql)?;
        if commands.is_empty() {
            self.out.send(EmptyQueryResponse::new())?;
        }
        self.has_several = commands.len() > 1;
        for command in commands {
            self.transaction.enter();
            let prepared = Prepared {
                command: Some(command),
                types: Vec::new(),
                columns: None,
                bytes: sql.len(),
            };
            let mut portal = self.portal(Arc::new(prepared), Vec::new(), None);
            self.within_limits(async |this| this.run(&mut portal, u64::MAX).await)
                .await?;
            if self.out.is_full() {
                self.out.flush().await?;
            }
        }
        Ok(())
    }

    pub(crate) fn commands(&self, sql: &str) -> Result<Vec<Command>> {
        /// So many bytes take as long to read as a row of shapes takes to test.
        const BYTES_FOR_A_ROW: usize = 16;
        let engine = &self.server().engine;
        engine.limits().sql().check_length(sql)?;
        compute_for(sql.len() / BYTES_FOR_A_ROW, || {
            engine.within_memory(|| Command::all(sql))
        })
    }

    pub(crate) fn portal(
        &self,
        prepared: Arc<Prepared>,
        parameters: Vec<Parameter>,
        formats: Option<Formats>,
    ) -> Portal {
        Portal {
            bytes: prepared.bytes,
            prepared,
            parameters,
            formats,
            cursor: None,
            is_held: false,
            depth: self.transaction.depth(),
        }
    }

    /// Does one statement's work, unless the client cancels it or `statement_timeout` passes.
    async fn within_limits(
        &mut self,
        work: impl AsyncFnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let (cancelled, timeout) = (
            Arc::clone(&self.registration.cancelled),
            self.transaction.session().settings.statement_timeout,
        );
        tokio::select! {
            biased;
            () = cancelled.notified() => Err(Error::new(ErrorKind::Cancelled, "canceling statement due to user request")),
            () = tokio::time::sleep(timeout.unwrap_or_default()), if timeout.is_some() => {
                Err(Error::new(ErrorKind::DeadlineExceeded, "canceling statement due to statement timeout"))
            }
            outcome = work(self) => outcome,
        }
    }

    /// A client whose token has been withdrawn loses its connection.
    fn fail(&mut self, error: Error) -> Result<()> {
        if error.kind == ErrorKind::Unauthenticated && self.credentials.identity().is_err() {
            return Err(error);
        } else if self.transaction.status == Status::Idle {
            self.end_transaction(false);
        } else {
            self.transaction.status = Status::Error;
        }
        self.out.report("ERROR", &error)
    }

    pub(crate) fn end_transaction(&mut self, commits: bool) {
        self.portals
            .retain(|_, portal| portal.is_held && (commits || portal.depth == 0));
        self.portals
            .values_mut()
            .for_each(|portal| portal.depth = 0);
        self.transaction.end(commits);
    }

    async fn ready(&mut self) -> Result<()> {
        if self.transaction.status == Status::Idle {
            self.end_transaction(true);
        }
        for (name, value) in self.transaction.session().settings.reported() {
            if self.reported.insert(name.clone(), value.clone()).as_ref() != Some(&value) {
                self.out.send(ParameterStatus::new(name, value))?;
            }
        }
        (self.is_skipping, self.has_several, self.is_idle) = (false, false, true);
        self.out.send(ReadyForQuery::new(self.transaction.status))?;
        self.out.flush().await
    }

    pub(crate) fn caller(&self) -> Result<Caller> {
        let deadline = Instant::now().checked_add(self.server().engine.limits().query_timeout);
        Ok(Caller {
            deadline,
            ..Caller::of(self.credentials.identity()?)
        })
    }

    /// For a change, which has its own text.
    pub(crate) fn query(&self, parameters: Vec<Parameter>) -> Result<Query> {
        Ok(Query {
            sql: String::new(),
            parameters,
            caller: self.caller()?,
            session: self.transaction.session().clone(),
        })
    }

    pub(crate) fn keep(&mut self, temporary: Temporary) -> Result<()> {
        self.transaction.change(false, |session, _| {
            session.temporary = temporary.clone();
            Ok(())
        })
    }

    /// The client's next message, while a statement runs.
    pub(crate) async fn receive(&mut self) -> Result<Frontend> {
        let (reply, message) = oneshot::channel();
        if let Some(wants) = &self.wants {
            wants.send(reply).await.map_err(Error::internal)?;
        }
        message.await.map_err(Error::internal)
    }

    pub(crate) fn warn(&mut self, severity: &str, warning: &Error) -> Result<()> {
        if self.transaction.session().settings.shows_warnings() {
            self.out.report(severity, warning)
        } else {
            Ok(())
        }
    }

    /// Fails unless the session can keep one more statement or portal of so many bytes.
    pub(crate) fn must_have_room(&self, bytes: usize) -> Result<()> {
        let kept = self
            .statements
            .values()
            .map(|prepared| prepared.bytes)
            .chain(self.portals.values().map(|portal| portal.bytes));
        let most = 2 * self.server().engine.limits().request_bytes();
        match self.statements.len().max(self.portals.len()) < MOST_OF_A_KIND
            && kept.sum::<usize>() + bytes <= most
        {
            true => Ok(()),
            false => Err(Error::limit(
                "the session keeps too many prepared statements and cursors; close some",
            )),
        }
    }
}

/// Hands a running statement the messages that it asks for, and ends if the client goes.
async fn attend(inbox: &mut Inbox, wanted: &mut mpsc::Receiver<Wanted>) -> Result<()> {
    loop {
        let reply = tokio::select! {
            biased;
            Some(reply) = wanted.recv() => reply,
            () = inbox.closed() => return Ok(()),
        };
        if !reply.is_closed() {
            let Some(message) = inbox.next().await? else {
                return Ok(());
            };
            drop(reply.send(message));
        }
    }
}
