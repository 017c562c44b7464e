//! Runs the statement of a request.

use std::io::{BufWriter, Write};
use std::pin::pin;
use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, oneshot};
use tokio_util::sync::CancellationToken;

use super::body::{self, Rows};
use super::config::Config;
use super::framing::Framed;
use super::reply::Reply;
use super::request::Request;
use super::sessions::Sessions;
use super::sink::Sink;
use super::users::User;
use crate::catalog::Database;
use crate::error::{Result, error};
use crate::format::compression::Compressed;
use crate::sql::access::Access;
use crate::sql::{Io, Session};

pub(super) struct Queries {
    database: Database,
    pub config: Config,
    sessions: Sessions,
    slots: Arc<Semaphore>,
}

/// One request that has been let in.
struct Query<'a> {
    queries: &'a Queries,
    request: &'a Request,
    reply: &'a Reply,
    session: &'a Session,
    access: Access,
    /// It is cancelled when the client has gone.
    client: CancellationToken,
}

impl Queries {
    pub fn new(database: Database, config: Config) -> Self {
        let slots = Arc::new(Semaphore::new(config.max_concurrent_queries as usize));
        Self { database, config, sessions: Sessions::default(), slots }
    }

    /// Waits until none is running.
    pub async fn ended(&self) {
        _ = self.slots.acquire_many(self.config.max_concurrent_queries).await;
    }

    pub async fn answer(self: Arc<Self>, request: Request, user: &User, body: Body) -> Result<Response> {
        let most = self.config.max_concurrent_queries;
        let busy = |_| {
            error!(Limit, "the server is running its <max_concurrent_queries> of {most}")
                .named("TOO_MANY_SIMULTANEOUS_QUERIES")
        };
        let slot = Arc::clone(&self.slots).try_acquire_owned().map_err(busy)?;
        let lease = self.sessions.lease(
            &self.database,
            &request.user,
            request.session.as_ref(),
            self.config.max_sessions,
        )?;
        let read_only = user.is_read_only.then_some("the user is read-only").or(request.read_only);
        let access = Access { read_only, places: Some(Arc::clone(&self.config.places)) };
        let (client, (sender, response)) = (CancellationToken::new(), oneshot::channel());
        let waiting = client.clone().drop_guard();
        // A statement's writes block, which is how a slow client holds it back.
        tokio::task::spawn_blocking(move || {
            let reply = &Reply::new(request.query_id.clone(), request.answer.encoding.map(|(name, _)| name));
            let mut sink =
                Sink::new(reply, sender, request.answer.waits, self.config.timeout, client.clone());
            let query =
                Query { queries: &self, request: &request, reply, session: &lease.session, access, client };
            let outcome = query.encoded(body, &mut sink);
            sink.finish(outcome, (lease, slot));
        });
        let response = response.await.map_err(|_| error!(Storage, "the statement has ended in a panic"))?;
        waiting.disarm();
        Ok(response)
    }
}

impl Query<'_> {
    /// Writes the rows, and then any error, in the form that the client has asked for.
    fn encoded(&self, body: Body, sink: &mut Sink) -> Result<()> {
        let ((sql, rows), form) =
            (body::statement(body, self.request, &self.queries.config)?, self.request.answer);
        let mut compressed = Compressed::new(sink, form.encoding.map(|(_, method)| method))?;
        let mut output: Box<dyn Write + Send> = match form.is_framed {
            true => Box::new(BufWriter::with_capacity(256 << 10, Framed(compressed.writer()))),
            false => Box::new(compressed.writer()),
        };
        let outcome = Handle::current().block_on(self.run(&sql, rows, &mut output));
        let cause = outcome.as_ref().err().map(|error| self.reply.late_failure(error)).unwrap_or_default();
        let written = output.write_all(cause.as_bytes()).and_then(|()| output.flush());
        drop(output);
        outcome.and(written.and_then(|()| compressed.finish()).map(drop).map_err(Into::into))
    }

    async fn run(&self, sql: &str, rows: Option<Rows>, output: &mut (dyn Write + Send)) -> Result<()> {
        let (request, database) = (self.request, &self.queries.database);
        if let Some(name) = &request.database
            && database.state().await?.table_names(name).is_err()
        {
            database.latest_state().await?.table_names(name)?;
        }
        if request
            .query_id
            .as_ref()
            .is_some_and(|id| database.0.processes.running().iter().any(|process| process.id == *id))
        {
            return Err(error!(Aborted, "a statement with this query_id is running")
                .named("QUERY_WITH_SAME_ID_IS_ALREADY_RUNNING"));
        }
        let io = Io::new(output).with_format(request.format.as_deref().unwrap_or("TSV"))?;
        let io = request.settings.iter().fold(io, |io, (name, value)| io.with_setting(name, value));
        let mut io = rows.into_iter().fold(io, Io::with_input);
        io.options.database.clone_from(&request.database);
        io.options.user = Some(request.user.clone());
        io.options.query_id = Some(self.reply.query_id.clone());
        (io.options.access, io.options.begun) = (self.access.clone(), Arc::clone(&self.reply.begun));
        let mut run = pin!(self.session.run(sql, io));
        tokio::select! {
            outcome = &mut run => return outcome,
            () = self.client.cancelled() => {}
        }
        // To kill it lets a commit that has begun end, where to drop it would not.
        self.reply.begun.get().ok_or_else(|| error!(Aborted, "the client has gone"))?.process.kill();
        run.await
    }
}
