//! The ways to give a session a statement.

use std::io::Read;
use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::dataframe::DataFrame;
use datafusion::logical_expr::LogicalPlanBuilder;

use super::execution::Execution;
use super::io::Io;
use super::parameters::Parameters;
use super::parse::{Context, Parsed, Statement};
use super::session::{Activity, Session, Temporary};
use crate::engine::memory::Memory;
use crate::error::{Result, bail};
use crate::format::Format;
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
        let temporary = self.temporary.lock().clone();
        let parsed = self.parse(sql, &temporary, &io.parameters).await?;
        let (execution, Some(frame), format) =
            self.execute(parsed, io.input, temporary, &io.parameters).await?
        else {
            return Ok(());
        };
        Execution::answer(frame)
            .await?
            .write(format.unwrap_or(io.format), &execution.settings.format, io.output)
            .await
    }

    async fn frame(&self, sql: &str, temporary: Temporary, parameters: Parameters) -> Result<DataFrame> {
        let parsed = self.parse(sql, &temporary, &parameters).await?;
        if parsed.format.is_some() && parsed.outfile.is_none() {
            bail!(Invalid, "a DataFrame has no FORMAT: use Session::run to write rows as text");
        }
        let (execution, frame, _) = self.execute(parsed, None, temporary, &parameters).await?;
        frame.map_or_else(|| Ok(execution.frame(LogicalPlanBuilder::empty(false).build()?)), Ok)
    }

    async fn parse<'a>(
        &self,
        sql: &'a str,
        temporary: &Temporary,
        parameters: &Parameters,
    ) -> Result<Parsed<'a>> {
        *self.activity.lock() = Activity::Other;
        let catalog = self.database.state().await;
        let context = Context {
            database: &self.current_database.lock().clone(),
            is_temporary: &|name| temporary.contains_key(name),
            lambdas: catalog.as_ref().map(|catalog| Arc::clone(&catalog.functions)).unwrap_or_default(),
            placeholders: self.settings.lock().parameters.with(parameters).placeholders(),
        };
        match Parsed::new(sql, context) {
            parsed @ Ok(Parsed { statement: Statement::Repair(None), .. }) => parsed,
            parsed => catalog.and(parsed),
        }
    }

    /// Gives the rows that are yet to be shown, and the format that the statement asks for.
    async fn execute(
        &self,
        parsed: Parsed<'_>,
        input: Option<Box<dyn Read + Send>>,
        temporary: Temporary,
        parameters: &Parameters,
    ) -> Result<(Execution<'_>, Option<DataFrame>, Option<Format>)> {
        let Parsed { statement, settings, format, outfile } = parsed;
        let mut execution = Execution::new(self, &settings, temporary)?;
        execution.settings.parameters = execution.settings.parameters.with(parameters);
        let frame =
            polled_with_stack(execution.run(statement, input)).await?.map(|plan| execution.frame(plan));
        match (outfile, frame) {
            (Some((path, overwrites)), Some(frame)) => {
                let format = format.map_or_else(|| Format::of_file(&path), Ok)?;
                Execution::answer(frame)
                    .await?
                    .save(&path, overwrites, format, &execution.settings.format)
                    .await?;
                Ok((execution, None, None))
            }
            (_, frame) => Ok((execution, frame, format)),
        }
    }
}
