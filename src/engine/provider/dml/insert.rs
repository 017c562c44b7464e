//! `INSERT INTO`, `INSERT OVERWRITE` and `TRUNCATE`.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::DFSchema;
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::SessionContext;
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt, stream};

use super::run;
use super::statement::{Statement, condition_of};
use crate::engine::insert::{Insert, Overwrite, Receipt, Removal, Replace};
use crate::engine::provider::latest::Latest;
use crate::engine::provider::live::Live;
use crate::engine::provider::view::View;
use crate::error::{Result, bail};
use crate::functions::{UsesColumns, evaluate};
use crate::schema::{Block, Column, Settings};
use crate::types::batch_of;

/// `values` as the columns `fields`, with whatever types they have. The table has its own rule for NULL.
pub(super) fn named<'a>(
    fields: impl Iterator<Item = &'a FieldRef>,
    values: Vec<ArrayRef>,
    rows: usize,
) -> Result<RecordBatch> {
    let fields = fields.zip(&values).map(|(field, values)| {
        field.as_ref().clone().with_data_type(values.data_type().clone()).with_nullable(true)
    });
    batch_of(&Arc::new(Schema::new(fields.collect::<Vec<_>>())), values, rows)
}

/// The columns that those of `input` are for, if they were named by an earlier definition than that of `table`.
fn by_name(input: &SchemaRef, table: &View) -> Vec<FieldRef> {
    let field =
        |given: &FieldRef| match table.storage.definition().counterpart(given.name()).map(Column::field) {
            Some(field) if field.data_type() == given.data_type() => Arc::new(field),
            Some(field) => Arc::new(given.as_ref().clone().with_name(field.name())),
            None => Arc::clone(given),
        };
    input.fields().iter().map(field).collect()
}

/// What the settings make of `INSERT OVERWRITE`, for which DataFusion's SQL has no clauses.
fn overwrite_of(state: &SessionState, table: &View) -> Result<Overwrite> {
    let settings = Settings::of(state.config());
    Ok(match (settings.overwrite_partitions, settings.overwrite_where.as_str()) {
        (false, "") => Overwrite::All,
        (true, "") => Overwrite::Partitions,
        (false, condition) => Overwrite::Where(
            state.create_logical_expr(condition, &DFSchema::try_from(Arc::clone(&table.schema))?)?,
        ),
        (true, _) => bail!(Invalid, "overwrite_partitions and overwrite_where cannot both be set"),
    })
}

impl Latest {
    pub fn insert(&self, mut insert: Insert) -> BoxFuture<'_, Result<Receipt>> {
        Box::pin(async move {
            self.view().storage.refresh(false).await?;
            self.evolve(&mut insert).await?;
            self.view().insert(insert).await
        })
    }

    async fn evolve(&self, insert: &mut Insert) -> Result<()> {
        if !insert.evolves_schema {
            return Ok(());
        }
        let first = insert.blocks.try_next().await?;
        let rest = std::mem::replace(&mut insert.blocks, stream::empty().boxed());
        let Some(first) = first else { return Ok(()) };
        let storage = Arc::clone(&self.view().storage);
        let wanted = Column::all_of(&first.rows, &storage.definition().columns);
        insert.blocks = stream::iter([Ok(first)]).chain(rest).boxed();
        if storage.definition().evolved(&wanted)? == *storage.definition() {
            return Ok(());
        }
        storage.evolve(wanted).await
    }

    /// Without a session, a condition is evaluated as in a new one.
    pub fn overwrite(
        &self,
        mut insert: Insert,
        which: Overwrite,
        state: Option<Arc<SessionState>>,
    ) -> BoxFuture<'_, Result<Receipt>> {
        Box::pin(async move {
            self.refreshed().await?;
            self.evolve(&mut insert).await?;
            let table = self.view();
            let condition = match which {
                Overwrite::All => return table.insert(insert.replacing(Replace::All)).await,
                Overwrite::Partitions => return table.insert(insert.replacing(Replace::Partitions)).await,
                Overwrite::Where(condition) => condition,
            };
            let state = state.unwrap_or_else(|| Arc::new(SessionContext::new().state()));
            let text = format!("OVERWRITE WHERE {}", condition.human_display());
            let (definition, now) =
                (Arc::new(table.storage.definition().clone()), table.storage.environment().now());
            let declared = table.showing(|name| definition.columns.find(name).is_ok());
            let condition = condition_of(condition, &declared, &state).await?;
            let used = definition
                .columns
                .schema(|column| condition.columns().iter().any(|used| used.name == column.name));
            let (plain, test) = (definition.columns.plain_schema(), condition.clone().is_true());
            let check = move |block: Result<Block>| {
                let block = block?;
                let rows = definition.columns.complete(&block, &plain, now)?;
                if evaluate(&test, &definition.columns.adapt(&rows, &used, now)?)?.as_boolean().false_count()
                    > 0
                {
                    bail!(Invalid, "a new row does not meet the condition of the rows that it overwrites");
                }
                Ok(Block::complete(rows))
            };
            insert.blocks = insert.blocks.map(check).boxed();
            let removal = Removal {
                condition: Arc::new(move || Ok(condition.clone())),
                is_final: false,
                text,
                hold: None,
            };
            table.insert(insert.replacing(Replace::Rows(removal))).await
        })
    }
}

impl Live {
    pub(super) fn check_ordinary(&self) -> Result<()> {
        let table = self.latest.view();
        if self.shows_hidden && table.showing_all().schema != table.schema {
            bail!(Invalid, "hidden columns cannot be inserted: insert into the table itself");
        }
        Ok(())
    }

    /// A statement that removes rows would take some that the provider does not show.
    pub(super) fn check_unsampled(&self, statement: &str) -> Result<()> {
        if self.modifiers.sample.is_some() {
            bail!(Unsupported, "a sample of a table takes no {statement}");
        }
        Ok(())
    }

    pub fn plan_insert(
        &self,
        state: &dyn Session,
        input: Arc<dyn ExecutionPlan>,
        op: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.check_ordinary()?;
        let (table, latest, given) = (self.view(), Arc::clone(&self.latest), input.schema());
        let overwrite = match op {
            InsertOp::Append => None,
            InsertOp::Overwrite => {
                self.check_unsampled("INSERT OVERWRITE")?;
                let state = run::session_state(state)?;
                Some((overwrite_of(&state, &table)?, state))
            }
            InsertOp::Replace if table.storage.has_unique_key() => None,
            InsertOp::Replace => {
                bail!(
                    Unsupported,
                    "{op} is not supported without a unique key: this table takes INSERT INTO and MERGE INTO"
                )
            }
        };
        // DataFusion matches by position, and lets a dictionary stand for its values.
        let fields =
            if self.has_shown(&given) { by_name(&given, &table) } else { table.schema.fields().to_vec() };
        if fields.len() != given.fields().len() {
            bail!(
                Invalid,
                "the table has {} columns, and the insert gives {}",
                fields.len(),
                given.fields().len()
            );
        }
        let nullable = fields.iter().map(|field| field.as_ref().clone().with_nullable(true));
        let schema = Arc::new(Schema::new(nullable.collect::<Vec<_>>()));
        let (name, columns) = (table.storage.definition().engine.to_string(), Arc::clone(&schema));
        let work = move |rows: SendableRecordBatchStream, context: Arc<TaskContext>| {
            let (columns, table, latest, overwrite) =
                (Arc::clone(&columns), Arc::clone(&table), Arc::clone(&latest), overwrite.clone());
            let rows = rows.map(move |rows| {
                let rows = rows?;
                named(columns.fields().iter(), rows.columns().to_vec(), rows.num_rows())
            });
            let insert = Insert::from_stream(rows).with_settings(Settings::of(context.session_config()));
            let insert = Insert { pool: Some(Arc::clone(context.memory_pool())), ..insert };
            Box::pin(async move {
                let receipt = match overwrite {
                    Some((which, state)) => latest.overwrite(insert, which, Some(state)).await?,
                    None => table.insert(insert).await?,
                };
                Ok(receipt.rows)
            }) as BoxFuture<_>
        };
        Ok(run::with_input(name, input, schema, Box::new(work)))
    }

    pub fn plan_truncate(&self) -> Result<Arc<dyn ExecutionPlan>> {
        self.check_unsampled("TRUNCATE")?;
        let latest = Arc::clone(&self.latest);
        Ok(run::without_input("TRUNCATE", move || Arc::clone(&latest.view().storage).truncate()))
    }

    /// `DELETE` or `UPDATE` from Rust, which can name hidden columns.
    pub fn change(&self, statement: Statement) -> BoxFuture<'_, Result<u64>> {
        Box::pin(
            async move { statement.run(&self.with_hidden_columns(), &SessionContext::new().state()).await },
        )
    }
}
