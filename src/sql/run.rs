//! The ways to give a session a statement.

use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use datafusion::common::ScalarValue;
use datafusion::dataframe::DataFrame;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::execute_stream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::TryStreamExt;
use futures::future::BoxFuture;
use tracing::Instrument;

use super::analyze::totals_of;
use super::execution::Execution;
use super::io::{Begun, Io, Options};
use super::parameters::Parameters;
use super::parse::{Context, Parsed, Statement};
use super::plan::structure_of;
use super::script::shown;
use super::session::{Activity, Session, Temporary};
use super::settings::SqlSettings;
use super::watched::Watcher;
use crate::engine::memory::Memory;
use crate::engine::merge_tree::scan::row_counts;
use crate::error::{Result, bail};
use crate::exec::yielding;
use crate::format::Format;
use crate::format::write::Answer;
use crate::process::{Request, Running};
use crate::stack::polled_with_stack;

impl Session {
    /// Runs one statement. A `SELECT` is planned on the tables as they are now, and runs when its
    /// [`DataFrame`] does. Any other statement has taken effect when this returns.
    pub async fn sql(&self, sql: &str) -> Result<DataFrame> {
        self.sql_with(sql, []).await
    }

    /// As [`Self::sql`], with more temporary tables for this one statement.
    pub async fn sql_with(
        &self,
        sql: &str,
        tables: impl IntoIterator<Item = (&str, Arc<Memory>)>,
    ) -> Result<DataFrame> {
        let mut temporary = self.temporary.lock().clone();
        temporary.extend(tables.into_iter().map(|(name, table)| (name.to_owned(), table)));
        self.frame(sql, temporary, Parameters::default()).await
    }

    /// As [`Self::sql`], with values for its query parameters. Each is converted to the type that the statement gives
    /// it, and none is read as SQL.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> datafusion_mergetree::Result<()> {
    /// let session = datafusion_mergetree::Database::builder().temporary().await?.session();
    /// let sql = "SELECT number FROM numbers(10) WHERE number < {end:UInt64} AND {note:String} != ''";
    /// let rows = session.sql_with_parameters(sql, [("end", 3.into()), ("note", "it's text".into())]).await?;
    /// assert_eq!(rows.count().await?, 3);
    /// # Ok(()) }
    /// ```
    pub async fn sql_with_parameters(
        &self,
        sql: &str,
        parameters: impl IntoIterator<Item = (&str, ScalarValue)>,
    ) -> Result<DataFrame> {
        let (temporary, mut given) = (self.temporary.lock().clone(), Parameters::default());
        parameters.into_iter().for_each(|(name, value)| given.set(name, value.into()));
        self.frame(sql, temporary, given).await
    }

    /// Runs one statement to its end, and writes its rows, if it has any, to `io`.
    pub async fn run(&self, sql: &str, io: Io<'_>) -> Result<()> {
        self.write_rows(sql, io).await
    }

    fn write_rows<'a, 'b: 'a>(&'a self, sql: &'a str, io: Io<'b>) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let temporary = self.temporary.lock().clone();
            let (parsed, execution, running) = self.begin(sql, temporary, &io.options).await?;
            let can_be_stopped = parsed.statement.can_be_stopped();
            let work = Box::pin(async {
                let format = parsed.format.unwrap_or(io.format);
                let time_zone = execution.session_zone().and_then(|zone| zone.name()).unwrap_or("UTC").into();
                let shown = (parsed.statement.gives_rows() && parsed.outfile.is_none()).then_some(format);
                _ = io.options.begun.set(Begun {
                    process: Arc::clone(&running.process),
                    format: shown,
                    time_zone,
                });
                let totals = match &parsed.statement {
                    Statement::Select(query) if format.shows_totals() && parsed.outfile.is_none() => {
                        totals_of(query)?
                    }
                    _ => None,
                };
                let Some(plan) = execute(&execution, parsed, io.input).await? else { return Ok(()) };
                let rows = answer(&execution, plan).await?;
                let Some(totals) = totals else {
                    return rows.write(format, &execution.settings.format, io.output).await;
                };
                let totals = execution.frame(execution.plan_answer(&totals).await?);
                if format.encloses_totals() {
                    return rows.write_with_totals(Execution::answer(totals).await?, format, io.output).await;
                }
                rows.write(format, &execution.settings.format, &mut *io.output).await?;
                let row = Execution::answer(totals).await?;
                row.write_as_totals(format, &execution.settings.format, io.output).await
            });
            let outcome = self.watch(&running, can_be_stopped, work).await;
            running.note(outcome.as_ref().copied());
            outcome
        })
    }

    fn frame<'a>(
        &'a self,
        sql: &'a str,
        temporary: Temporary,
        parameters: Parameters,
    ) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            let (parsed, execution, running) =
                self.begin(sql, temporary, &Options { parameters, ..Options::default() }).await?;
            let (can_be_stopped, is_query) =
                (parsed.statement.can_be_stopped(), matches!(parsed.statement, Statement::Select(_)));
            let work = Box::pin(async {
                if parsed.format.is_some() && parsed.outfile.is_none() {
                    bail!(Invalid, "a DataFrame has no FORMAT: use Session::run to write rows as text");
                }
                execute(&execution, parsed, None).await
            });
            match self.watch(&running, can_be_stopped, work).await {
                Ok(Some(plan)) if is_query => {
                    let (shared, request) = (&self.database.0, Arc::clone(&running.process.request));
                    running.end_planned();
                    let watcher = Watcher {
                        processes: Arc::clone(&shared.processes),
                        machine: shared.environment.machine.clone(),
                        request,
                    };
                    Ok(DataFrame::new(watcher.watching(execution.state()), plan))
                }
                outcome => {
                    running.note(outcome.as_ref().map(drop));
                    Ok(execution
                        .frame(outcome?.map_or_else(|| LogicalPlanBuilder::empty(false).build(), Ok)?))
                }
            }
        })
    }

    /// Reads a statement, and lists it as running. One that cannot be read is logged at once.
    async fn begin<'a>(
        &self,
        sql: &'a str,
        temporary: Temporary,
        options: &Options,
    ) -> Result<(Parsed<'a>, Execution<'_>, Running)> {
        let database = options.database.clone().unwrap_or_else(|| self.current_database.lock().clone());
        let list = |kind, settings: &SqlSettings| {
            let request = Request {
                text: shown(sql),
                kind,
                database: database.clone(),
                id: options.query_id.clone(),
                user: options.user.clone(),
                comment: settings.log_comment.clone(),
                is_logged: settings.log_queries,
                time_limit: settings.max_execution_time,
            };
            self.database.0.processes.begin(Arc::new(request), self.database.0.environment.now())
        };
        let parsed = self.parse(sql, &database, &temporary, &options.parameters).await;
        let settings = |parsed: &Parsed| [&options.settings[..], &parsed.settings].concat();
        match parsed.and_then(|parsed| Ok((Execution::new(self, &settings(&parsed), temporary)?, parsed))) {
            Ok((mut execution, parsed)) => {
                let running = list(parsed.statement.kind(), &execution.settings.sql);
                execution.settings.parameters = execution.settings.parameters.with(&options.parameters);
                (execution.access, execution.current_database) = (options.access.clone(), database);
                execution.process = Some(Arc::clone(&running.process));
                Ok((parsed, execution, running))
            }
            Err(error) => {
                let (error, settings) =
                    (self.registered.lock().explained(error), self.settings.lock().sql.clone());
                list("", &settings).note(Err(&error));
                Err(error)
            }
        }
    }

    async fn watch<T>(
        &self,
        running: &Running,
        can_be_stopped: bool,
        work: BoxFuture<'_, Result<T>>,
    ) -> Result<T> {
        let work = work.instrument(running.span());
        let outcome = if can_be_stopped { running.process.until_stopped(work).await } else { work.await };
        outcome.map_err(|error| self.registered.lock().explained(error))
    }

    async fn parse<'a>(
        &self,
        sql: &'a str,
        database: &str,
        temporary: &Temporary,
        parameters: &Parameters,
    ) -> Result<Parsed<'a>> {
        *self.activity.lock() = Activity::Other;
        let catalog = self.database.state().await;
        let context = Context {
            database,
            is_temporary: &|name| temporary.contains_key(name) || self.has_registered(name),
            lambdas: catalog.as_ref().map(|catalog| Arc::clone(&catalog.functions)).unwrap_or_default(),
            placeholders: self.settings.lock().parameters.with(parameters).placeholders(),
        };
        match Parsed::new(sql, context) {
            parsed @ Ok(Parsed { statement: Statement::Repair(None), .. }) => parsed,
            parsed => catalog.and(parsed),
        }
    }
}

/// Gives the plan of the rows that are yet to be shown.
async fn execute(
    execution: &Execution<'_>,
    parsed: Parsed<'_>,
    input: Option<Box<dyn Read + Send>>,
) -> Result<Option<LogicalPlan>> {
    let Parsed { statement, format, outfile, .. } = parsed;
    let outfile = outfile
        .map(|(path, overwrites)| execution.access.new_file(&path).map(|path| (path, overwrites)))
        .transpose()?;
    match (outfile, polled_with_stack(execution.run(statement, input)).await?) {
        (Some((path, overwrites)), Some(plan)) => {
            let format = format.map_or_else(|| Format::of_file(&path), Ok)?;
            answer(execution, plan)
                .await?
                .save(&path, overwrites, format, &execution.settings.format)
                .await?;
            Ok(None)
        }
        (_, plan) => Ok(plan),
    }
}

/// The rows of `plan`, which count as the statement's result.
async fn answer(execution: &Execution<'_>, plan: LogicalPlan) -> Result<Answer> {
    let frame = execution.frame(plan);
    let (structure, context) = (structure_of(frame.logical_plan()), Arc::new(frame.task_ctx()));
    let start = async {
        let plan = frame.create_physical_plan().await?;
        let activity =
            execution.process.clone().map(|process| Activity::Query(process, row_counts(plan.as_ref())));
        *execution.session.activity.lock() = activity.unwrap_or_default();
        execute_stream(plan, context)
    };
    let batches = polled_with_stack(start).await?;
    let (schema, process) = (batches.schema(), execution.process.clone());
    let counted = batches.inspect_ok(move |rows| {
        process
            .iter()
            .for_each(|process| _ = process.result_rows.fetch_add(rows.num_rows() as u64, Ordering::Relaxed))
    });
    // The rows of a finished sort are always ready, and no scan is left to yield.
    Ok(Answer { structure, batches: Box::pin(RecordBatchStreamAdapter::new(schema, yielding(counted))) })
}
