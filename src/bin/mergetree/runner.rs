//! Runs statements in turn, and reports on them.

use std::error::Error as _;
use std::io::{self, Write};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion_mergetree::{Error, Io, Session, statements};

use crate::input_table::InputTable;
use crate::progress;
use crate::report::{Output, say};
use crate::signals::Signals;

/// How long a cancelled statement may take to stop. One that writes to a full pipe never does.
const STOP_TIME: Duration = Duration::from_secs(3);

pub struct Runner {
    pub session: Arc<Session>,
    pub signals: Signals,
    pub format: String,
    pub parameters: Vec<(String, String)>,
    pub shows_time: bool,
    pub shows_summary: bool,
    pub echoes: bool,
    /// Until a statement has asked for it.
    pub input_table: Option<InputTable>,
    pub ignores_errors: bool,
    /// Whether standard input is free to carry an insert's rows.
    pub has_input: bool,
    pub has_failed: bool,
}

/// Whoever read the output, such as `head`, has seen enough.
fn is_closed_pipe(error: &Error) -> bool {
    error
        .source()
        .and_then(|cause| cause.downcast_ref::<io::Error>())
        .is_some_and(|cause| cause.kind() == io::ErrorKind::BrokenPipe)
}

impl Runner {
    /// Breaks if nothing more should be run.
    pub async fn script(&mut self, script: &str) -> ControlFlow<()> {
        for sql in statements(script) {
            let started = Instant::now();
            if self.echoes {
                _ = writeln!(Output, "{sql}");
            }
            let outcome = self.with_input_table(sql).await;
            // Standard error may be a full pipe, and to wait for that would hold up the flush.
            if self.signals.has_ended() {
                return ControlFlow::Break(());
            }
            let seconds = started.elapsed().as_secs_f64();
            self.session.take_warnings().iter().for_each(|warning| say(format_args!("Warning: {warning}")));
            match outcome {
                Some(Ok(())) if self.shows_time => say(format_args!("{seconds:.6}")),
                Some(Ok(())) if self.shows_summary => say(progress::summary(&self.session, seconds)),
                Some(Ok(())) => {}
                Some(Err(error)) if is_closed_pipe(&error) => return ControlFlow::Break(()),
                Some(Err(error)) => {
                    let line =
                        1 + script[..sql.as_ptr().addr() - script.as_ptr().addr()].matches('\n').count();
                    let place =
                        if line > 1 { format!(" in the statement at line {line}") } else { String::new() };
                    say(format_args!("Error{place}: {error}"));
                    self.has_failed = true;
                    if !self.ignores_errors {
                        return ControlFlow::Break(());
                    }
                }
                None => {
                    say("Error: interrupted");
                    self.has_failed = true;
                    return ControlFlow::Break(());
                }
            }
        }
        ControlFlow::Continue(())
    }

    /// Standard input becomes a table only for a statement that misses it, since an insert may want its rows.
    async fn with_input_table(&mut self, sql: &str) -> Option<Result<(), Error>> {
        let outcome = self.statement(sql).await?;
        let has_input = self.has_input;
        let Some(table) = self
            .input_table
            .take_if(|table| outcome.as_ref().is_err_and(|error| table.is_missed_by(error, has_input)))
        else {
            return Some(outcome);
        };
        let prepared = tokio::select! {
            prepared = tokio::task::spawn_blocking(|| table.prepared()) => prepared.ok()?,
            () = self.signals.any() => return None,
        };
        let (create, _copy) = match prepared {
            Ok(prepared) => prepared,
            Err(cause) => return Some(Err(cause.into())),
        };
        if let Err(error) = self.statement(&create).await? {
            return Some(Err(error));
        }
        self.statement(sql).await
    }

    /// Has `Pretty` fit the terminal, as wide as that is now.
    pub async fn fit_terminal(&self) {
        if let Some(width) = comfy_table::Table::new().width() {
            _ = self
                .session
                .run(
                    &format!("SET output_format_pretty_max_table_width = {width}"),
                    Io::new(&mut io::sink()).with_setting("log_queries", "0"),
                )
                .await;
        }
    }

    /// `None` if a signal stops it.
    async fn statement(&self, sql: &str) -> Option<Result<(), Error>> {
        if self.signals.latest().is_some() {
            return None;
        }
        let (session, sql, format, has_input) =
            (Arc::clone(&self.session), sql.to_owned(), self.format.clone(), self.has_input);
        let parameters = self.parameters.clone();
        // On a worker it starts its partitions without waking another thread first, and this one stays free.
        let mut task = tokio::spawn(async move {
            let mut output = Output;
            let io = Io::new(&mut output).with_format(&format)?;
            let io = parameters.into_iter().fold(io, |io, (name, value)| io.with_parameter(&name, value));
            session.run(&sql, if has_input { io.with_input(io::stdin()) } else { io }).await
        });
        let finished = tokio::select! {
            finished = &mut task => finished,
            () = self.signals.any() => {
                // Its clean-up starts when it is dropped, which must come before the database is closed.
                task.abort();
                tokio::time::timeout(STOP_TIME, task).await.ok()?
            }
            never = progress::show(&self.session) => match never {},
        };
        match finished {
            Err(failure) if failure.is_panic() => std::panic::resume_unwind(failure.into_panic()),
            finished => finished.ok(),
        }
    }
}
