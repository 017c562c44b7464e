//! `MERGE INTO`: DataFusion joins the source to the table, and one commit takes out the old rows and adds the new.
//!
//! What becomes of a row of the table depends only on its values in the columns that the conditions use. So the rows to take
//! out are remembered by those values, and any engine that can delete by a condition can merge.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::{AsArray, BooleanArray, RecordBatch, UInt64Array};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef, UInt64Type};
use datafusion::catalog::{MemTable, Session};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, DFSchemaRef};
use datafusion::dataframe::DataFrame;
use datafusion::datasource::provider_as_source;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::dml::{MergeIntoAction, MergeIntoClause, MergeIntoClauseKind, MergeIntoOp};
use datafusion::logical_expr::{Case, Expr, JoinType, LogicalPlan, LogicalPlanBuilder, ident, lit};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::ExecutionPlan;
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt, stream};

use super::insert::named;
use super::lookup::Lookup;
use super::{run, subqueries};
use crate::engine::insert::{Insert, Removal, Replace};
use crate::engine::provider::latest::Latest;
use crate::engine::provider::live::Live;
use crate::engine::provider::request::Modifiers;
use crate::engine::provider::view::View;
use crate::error::{ErrorKind, Result, bail, error};
use crate::functions::UsesColumns;
use crate::schema::{Block, DefaultKind, Settings};
use crate::types::{batch_of, rows_size};

/// The columns of the join that are its own. The others start with [`TARGET`] or [`SOURCE`].
const SOURCE_ROW: &str = "row of the source";
const IS_TARGET: &str = "is in the table";
const CLAUSE: &str = "clause";
const TARGET: &str = "target: ";
const SOURCE: &str = "source: ";

/// It loses a race only on an empty table, or to an `ALTER`.
const ATTEMPTS: usize = 8;

struct MergeInto {
    table: Arc<Latest>,
    modifiers: Modifiers,
    state: Arc<SessionState>,
    /// The table's columns, and then the source's.
    schema: DFSchemaRef,
    target_columns: usize,
    op: MergeIntoOp,
}

/// What one clause does, over the columns of the join.
struct Action {
    removes: bool,
    /// Of the row that it adds, if any.
    values: Option<Vec<(FieldRef, Expr)>>,
}

fn target(name: &str) -> Expr {
    ident(format!("{TARGET}{name}"))
}

fn uses(expr: &Expr, side: &str) -> bool {
    expr.columns().iter().any(|used| used.name.starts_with(side))
}

fn check(op: &MergeIntoOp) -> Result<()> {
    if op.clauses.iter().flat_map(|clause| &clause.predicate).chain([&op.on]).any(Expr::is_volatile) {
        bail!(Unsupported, "a condition of MERGE INTO cannot call a volatile function");
    }
    for clause in &op.clauses {
        let alone = MergeIntoOp { on: lit(true), clauses: vec![clause.clone()] };
        let uses = |side| alone.exprs().into_iter().any(|expr| uses(expr, side));
        let adds = matches!(clause.action, MergeIntoAction::Insert { .. });
        match clause.kind.canonical() {
            kind if adds != kind.is_not_matched_by_target() => {
                bail!(Invalid, "WHEN NOT MATCHED takes INSERT, and the other clauses take UPDATE or DELETE")
            }
            MergeIntoClauseKind::NotMatchedByTarget if uses(TARGET) => {
                bail!(Invalid, "WHEN NOT MATCHED has no row of the table, so it cannot use its columns")
            }
            MergeIntoClauseKind::NotMatchedBySource if uses(SOURCE) => {
                bail!(
                    Invalid,
                    "WHEN NOT MATCHED BY SOURCE has no row of the source, so it cannot use its columns"
                )
            }
            _ => {}
        }
    }
    Ok(())
}

/// The rows of the join that a clause acts on, with the position of the first such clause.
fn joined(source: LogicalPlan, table: View, op: &MergeIntoOp) -> Result<LogicalPlanBuilder> {
    let has = |kind| op.clauses.iter().any(|clause| clause.kind.canonical() == kind);
    let join =
        match (has(MergeIntoClauseKind::NotMatchedByTarget), has(MergeIntoClauseKind::NotMatchedBySource)) {
            (false, false) => JoinType::Inner,
            (true, false) => JoinType::Left,
            (false, true) => JoinType::Right,
            (true, true) => JoinType::Full,
        };
    let columns = table
        .schema
        .fields()
        .iter()
        .map(|field| ident(field.name()).alias(format!("{TARGET}{}", field.name())));
    let columns: Vec<_> = columns.chain([lit(true).alias(IS_TARGET)]).collect();
    let table =
        LogicalPlanBuilder::scan("target", provider_as_source(Arc::new(table)), None)?.project(columns)?;
    let rows = LogicalPlanBuilder::from(source).join_on(table.build()?, join, [op.on.clone()])?;
    let case = |(clause, position): (&MergeIntoClause, u64)| {
        let kind = match clause.kind.canonical() {
            MergeIntoClauseKind::Matched => {
                ident(SOURCE_ROW).is_not_null().and(ident(IS_TARGET).is_not_null())
            }
            MergeIntoClauseKind::NotMatchedBySource => ident(SOURCE_ROW).is_null(),
            _ => ident(IS_TARGET).is_null(),
        };
        (Box::new(clause.predicate.iter().cloned().fold(kind, Expr::and)), Box::new(lit(position)))
    };
    let clause = Expr::Case(Case::new(None, op.clauses.iter().zip(0..).map(case).collect(), None));
    let columns: Vec<_> =
        rows.schema().columns().into_iter().map(Expr::Column).chain([clause.alias(CLAUSE)]).collect();
    Ok(rows.project(columns)?.filter(ident(CLAUSE).is_not_null())?)
}

/// An [`Action`] that is ready to be evaluated.
struct Step {
    removes: bool,
    values: Option<Vec<(FieldRef, Arc<dyn PhysicalExpr>)>>,
}

/// Turns the join's rows into new rows, and remembers the old ones. The join has the clause, the source's row and the keys first.
struct Changes {
    steps: Vec<Step>,
    keys: Vec<Expr>,
    removed: Lookup,
    count: u64,
}

impl Changes {
    fn of(&mut self, rows: &RecordBatch) -> Result<Vec<Result<Block>>> {
        let (clauses, mut blocks) = (rows.column(0).as_primitive::<UInt64Type>(), vec![]);
        self.count += rows.num_rows() as u64;
        for (step, position) in self.steps.iter().zip(0..) {
            let rows =
                filter_record_batch(rows, &BooleanArray::from_unary(clauses, |clause| clause == position))?;
            if rows.num_rows() == 0 {
                continue;
            }
            let sources: Vec<_> = rows.column(1).as_primitive::<UInt64Type>().iter().collect();
            let (keys, source) = (&rows.columns()[2..2 + self.keys.len()], |row: usize| sources[row]);
            let place = |row| source(row).map_or((1, 0), |source| (0, source as usize));
            if step.removes && self.removed.add(keys, rows.num_rows(), place)? {
                bail!(
                    Invalid,
                    "MERGE INTO would change a row of the table twice, as several rows of the source match it"
                );
            }
            if let Some(values) = &step.values {
                let column = |(_, value): &(_, Arc<dyn PhysicalExpr>)| {
                    value.evaluate(&rows)?.into_array(rows.num_rows())
                };
                let columns = values.iter().map(column).collect::<Result<_, _>>()?;
                blocks
                    .push(Ok(named(values.iter().map(|(field, _)| field), columns, rows.num_rows())?.into()));
            }
        }
        Ok(blocks)
    }
}

impl MergeInto {
    /// With its subqueries run, and over the columns of the join.
    async fn bound(&self) -> Result<MergeIntoOp> {
        let rename =
            |expr: Expr| match expr.try_as_col().map(|used| self.schema.index_of_column(used)).transpose()? {
                Some(at) if at < self.target_columns => {
                    Ok(Transformed::yes(target(self.schema.field(at).name())))
                }
                Some(at) => Ok(Transformed::yes(ident(format!("{SOURCE}{}", at - self.target_columns)))),
                None => Ok(Transformed::no(expr)),
            };
        let mut exprs = vec![];
        for expr in self.op.exprs() {
            let expr = subqueries::settled(expr.clone().unalias_nested().data, &self.state).await?;
            exprs.push(expr.transform_up(rename)?.data);
        }
        let op = self.op.with_new_exprs(exprs)?;
        check(&op).map(|()| op)
    }

    /// It is kept in memory, so that another attempt has the same rows.
    async fn source(&self, mut input: SendableRecordBatchStream) -> Result<(LogicalPlan, MemoryReservation)> {
        let reservation =
            MemoryConsumer::new("the source of MERGE INTO").register(&self.state.runtime_env().memory_pool);
        let given = input.schema();
        let fields = given
            .fields()
            .iter()
            .zip(0..)
            .map(|(field, at)| field.as_ref().clone().with_name(format!("{SOURCE}{at}")));
        let schema: SchemaRef = Arc::new(Schema::new(
            fields.chain([Field::new(SOURCE_ROW, DataType::UInt64, false)]).collect::<Vec<_>>(),
        ));
        let (mut batches, mut count) = (vec![], 0);
        while let Some(rows) = input.try_next().await? {
            let numbers = Arc::new(UInt64Array::from_iter_values(count..count + rows.num_rows() as u64));
            count += rows.num_rows() as u64;
            let rows = batch_of(
                &schema,
                rows.columns().iter().cloned().chain([numbers as _]).collect(),
                rows.num_rows(),
            )?;
            reservation.try_grow(rows_size(&rows))?;
            batches.push(rows);
        }
        let source = provider_as_source(Arc::new(MemTable::try_new(schema, vec![batches])?));
        Ok((LogicalPlanBuilder::scan("source", source, None)?.build()?, reservation))
    }

    fn action(&self, action: &MergeIntoAction, table: &View) -> Result<Action> {
        let columns = &table.storage.definition().columns;
        let value =
            |(name, value): (&String, &Expr)| Ok((Arc::new(columns.find(name)?.field()), value.clone()));
        let values = match action {
            MergeIntoAction::Delete => return Ok(Action { removes: true, values: None }),
            MergeIntoAction::Insert { columns, values } if columns.is_empty() => self
                .schema
                .fields()
                .iter()
                .map(|field| field.name())
                .zip(values)
                .map(value)
                .collect::<Result<_>>()?,
            MergeIntoAction::Insert { columns, values } => {
                columns.iter().zip(values).map(value).collect::<Result<_>>()?
            }
            MergeIntoAction::Update(assignments) => {
                if let Some(lost) =
                    columns.iter().find(|column| column.default_kind == Some(DefaultKind::Ephemeral))
                {
                    bail!(
                        Unsupported,
                        "MERGE INTO writes an updated row anew, and no longer has its EPHEMERAL {}",
                        lost.name
                    );
                }
                let kept = table
                    .schema
                    .fields()
                    .iter()
                    .filter(|field| assignments.iter().all(|(name, _)| name != field.name()));
                let kept = kept.map(|field| Ok((Arc::clone(field), target(field.name()))));
                assignments.iter().map(|(name, new)| value((name, new))).chain(kept).collect::<Result<_>>()?
            }
        };
        Ok(Action { removes: matches!(action, MergeIntoAction::Update(_)), values: Some(values) })
    }

    async fn attempt(&self, source: LogicalPlan, op: &MergeIntoOp) -> Result<u64> {
        let table = self.table.refreshed().await?;
        let actions = op
            .clauses
            .iter()
            .map(|clause| self.action(&clause.action, &table))
            .collect::<Result<Vec<_>>>()?;
        let conditions = op.clauses.iter().flat_map(|clause| &clause.predicate).chain([&op.on]);
        let keys: BTreeSet<_> =
            conditions.flat_map(Expr::columns).filter_map(|used| used.name.strip_prefix(TARGET)).collect();
        let values = actions
            .iter()
            .flat_map(|action| action.values.iter().flatten())
            .flat_map(|(_, value)| value.columns());
        let values: BTreeSet<_> = values
            .map(|used| used.name.as_str())
            .filter(|name| name.strip_prefix(TARGET).is_none_or(|name| !keys.contains(name)))
            .collect();
        let outputs =
            [ident(CLAUSE), ident(SOURCE_ROW)].into_iter().chain(keys.iter().map(|name| target(name)));

        let (snapshot, hold) = Arc::clone(&table.storage).hold_rows(true).await?;
        let held = table.as_ref().clone().modified(self.modifiers.clone())?.pinned_to(snapshot);
        let plan =
            joined(source, held, op)?.project(outputs.chain(values.into_iter().map(ident)))?.build()?;
        let rows = DataFrame::new(self.state.as_ref().clone(), plan).execute_stream().await?;
        let schema = DFSchema::try_from(rows.schema())?;
        let step = |action: Action| {
            let physical = |(field, value)| Ok((field, self.state.create_physical_expr(value, &schema)?));
            let values = action.values.map(|values| values.into_iter().map(physical).collect::<Result<_>>());
            Ok(Step { removes: action.removes, values: values.transpose()? })
        };
        let changes = Changes {
            steps: actions.into_iter().map(step).collect::<Result<_>>()?,
            removed: Lookup::new(&schema.fields()[2..2 + keys.len()], &self.state.runtime_env().memory_pool)?,
            keys: keys.into_iter().map(ident).collect(),
            count: 0,
        };

        let (condition, count) = (Arc::new(OnceLock::<Expr>::new()), Arc::new(OnceLock::<u64>::new()));
        let outcome = (Arc::clone(&condition), Arc::clone(&count));
        let blocks =
            stream::try_unfold((rows, changes, outcome), async |(mut rows, mut changes, outcome)| {
                let Some(batch) = rows.try_next().await? else {
                    outcome.0.get_or_init(|| Arc::new(changes.removed).contains(changes.keys));
                    outcome.1.get_or_init(|| changes.count);
                    return Ok::<_, crate::Error>(None);
                };
                Ok(Some((stream::iter(changes.of(&batch)?), (rows, changes, outcome))))
            });
        let condition = Arc::new(move || {
            condition.get().cloned().ok_or_else(|| error!(Aborted, "the statement was cut short"))
        });
        let removal = Removal {
            condition,
            is_final: self.modifiers.is_final,
            text: "MERGE INTO".into(),
            hold: Some(hold),
        };
        let insert = Insert::from_blocks(blocks.try_flatten().boxed())
            .with_settings(Settings::of(self.state.config()));
        let insert = Insert { pool: Some(Arc::clone(&self.state.runtime_env().memory_pool)), ..insert };
        let receipt = table.insert(insert.replacing(Replace::Rows(removal))).await?;
        Ok(count.get().copied().filter(|_| !receipt.is_duplicate).unwrap_or(0))
    }

    async fn run(&self, input: SendableRecordBatchStream) -> Result<u64> {
        let (op, (source, _reservation)) = (self.bound().await?, self.source(input).await?);
        for _ in 1..ATTEMPTS {
            match Box::pin(self.attempt(source.clone(), &op)).await {
                Err(error) if error.kind() == ErrorKind::Aborted => {}
                outcome => return outcome,
            }
        }
        Box::pin(self.attempt(source, &op)).await
    }
}

impl Live {
    pub fn plan_merge(
        &self,
        session: &dyn Session,
        source: Arc<dyn ExecutionPlan>,
        schema: DFSchemaRef,
        op: MergeIntoOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.check_ordinary().and_then(|()| self.check_unsampled("MERGE INTO"))?;
        let given = source.schema();
        let merge = Arc::new(MergeInto {
            table: Arc::clone(&self.latest),
            modifiers: self.modifiers.clone(),
            state: run::session_state(session)?,
            target_columns: schema.fields().len().saturating_sub(given.fields().len()),
            schema,
            op,
        });
        let work = move |rows, _| {
            let merge = Arc::clone(&merge);
            Box::pin(async move { merge.run(rows).await }) as BoxFuture<_>
        };
        Ok(run::with_input("MERGE INTO", source, given, Box::new(work)))
    }
}
