//! DataFusion's own `DELETE` and `UPDATE`.
//!
//! A provider is given only what the optimiser leaves of the predicate, which for `WHERE 1 = 0` is nothing.
//! So this rule takes the statement before the optimiser does.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{RecordBatch, UInt64Array};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::dataframe::DataFrame;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::expr::{Exists, InSubquery};
use datafusion::logical_expr::{DmlStatement, Expr, LogicalPlan, LogicalPlanBuilder, WriteOp, lit};
use datafusion::optimizer::AnalyzerRule;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::{TryStreamExt, stream};

use crate::engine::any::AnyTable;
use crate::engine::merge_tree::Table;
use crate::engine::merge_tree::alter::{Edit, EditKind, alter};
use crate::engine::provider::{Planned, View, scan_methods};
use crate::error::{Result, bail, error};
use crate::exec::{in_session, needs_operator};
use crate::functions::Operand;

#[derive(Debug)]
pub(crate) struct CaptureDml;

impl AnalyzerRule for CaptureDml {
    fn name(&self) -> &str {
        "mergetree_dml"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> DataFusionResult<LogicalPlan> {
        let capture = |plan: LogicalPlan| match &plan {
            LogicalPlan::Dml(dml @ DmlStatement { op: WriteOp::Delete | WriteOp::Update, .. })
                if let Some(table) = source_as_provider(&dml.target).ok().as_ref().and_then(Target::of) =>
            {
                let source = provider_as_source(Arc::new(Statement::new(table, dml)?));
                Ok(Transformed::yes(LogicalPlanBuilder::scan(dml.table_name.clone(), source, None)?.build()?))
            }
            _ => Ok(Transformed::no(plan)),
        };
        Ok(plan.transform_down(capture)?.data)
    }
}

#[derive(Clone, Debug)]
enum Target {
    Rows(AnyTable),
    /// A table under `FINAL`, where a row stands for all those of its key.
    Keys(Box<View>, Arc<Table>),
}

impl Target {
    fn of(provider: &Arc<dyn TableProvider>) -> Option<Self> {
        AnyTable::of(provider).map(Self::Rows).or_else(|| {
            let view = provider.downcast_ref::<View>()?;
            Some(Self::Keys(
                Box::new(view.clone()),
                Table::behind(&view.storage).filter(|_| view.is_latest_final())?,
            ))
        })
    }

    fn view(&self) -> &View {
        match self {
            Self::Rows(table) => table.view(),
            Self::Keys(view, _) => view,
        }
    }
}

/// A table whose one row is the number of rows that reading it has changed.
#[derive(Clone, Debug)]
struct Statement {
    table: Target,
    condition: Expr,
    assignments: Option<Vec<(String, Expr)>>,
    schema: SchemaRef,
}

impl Statement {
    fn new(table: Target, dml: &DmlStatement) -> Result<Self> {
        if matches!(table, Target::Keys(..)) && dml.op == WriteOp::Update {
            bail!(Unsupported, "a table under FINAL takes no UPDATE: insert the new rows instead");
        }
        let (mut plan, mut condition, mut assignments) = (&*dml.input, lit(true), None);
        loop {
            plan = match plan {
                LogicalPlan::Projection(projection) if dml.op == WriteOp::Update && assignments.is_none() => {
                    let values = projection
                        .schema
                        .fields()
                        .iter()
                        .zip(&projection.expr)
                        .map(|(field, value)| (field.name().clone(), value.clone().unalias()));
                    assignments = Some(
                        values
                            .filter(|(name, value)| {
                                value.try_as_col().is_none_or(|column| column.name != *name)
                            })
                            .collect(),
                    );
                    &projection.input
                }
                LogicalPlan::Filter(filter) => {
                    condition = condition.and(filter.predicate.clone());
                    &filter.input
                }
                LogicalPlan::SubqueryAlias(alias) => &alias.input,
                LogicalPlan::TableScan(scan) if scan.filters.is_empty() && scan.fetch.is_none() => break,
                other => bail!(Unsupported, "{} takes a WHERE alone, and not {}", dml.op, other.display()),
            };
        }
        Ok(Self { table, condition, assignments, schema: Arc::clone(dml.output_schema.inner()) })
    }

    async fn run(self, state: SessionState) -> Result<RecordBatch> {
        let view = self.table.view();
        let values = self
            .assignments
            .iter()
            .flatten()
            .map(|(name, value)| format!("{name} = {}", value.human_display()))
            .collect::<Vec<_>>()
            .join(", ");
        let text = format!(
            "{} WHERE {}",
            if self.assignments.is_some() { format!("UPDATE {values}") } else { "DELETE".into() },
            self.condition.human_display()
        );
        let columns = DFSchema::try_from(view.schema())?;
        let condition = evaluable(self.condition, view, &state).await?;
        let mut assignments = self.assignments.as_ref().map(|_| vec![]);
        for (name, value) in self.assignments.into_iter().flatten() {
            let value = evaluable(value, view, &state).await?;
            // DataFusion has cast it to the Arrow type, which says less than the column's own.
            let field = columns.field_with_unqualified_name(&name)?.as_ref().clone().with_nullable(true);
            assignments.get_or_insert_default().push((name, Operand::from_field(value, &field)));
        }
        let rows = match &self.table {
            Target::Rows(table) => table.mutate(condition, assignments, text).await?,
            Target::Keys(_, table) => {
                table.snapshot_within(Duration::ZERO).await?;
                let (table, kind) = (table.current()?, EditKind::MaskKeys(condition));
                alter(&table, &table.schema.definition, &[Edit { kind, partition_id: None, text }]).await?
            }
        };
        Ok(RecordBatch::try_new(self.schema, vec![Arc::new(UInt64Array::from(vec![rows]))])?)
    }
}

/// `expr` as a mutation can evaluate it, which has no session.
async fn evaluable(expr: Expr, view: &View, state: &SessionState) -> Result<Expr> {
    let expr = view.simplified(settled(expr, state).await?, state.config_options())?;
    if needs_operator(&expr) {
        bail!(
            Unsupported,
            "DELETE and UPDATE can call an async function only in a subquery: write key IN (SELECT ...)"
        );
    }
    in_session(expr, state)
}

/// `expr` with the result of each subquery in its place.
async fn settled(expr: Expr, state: &SessionState) -> Result<Expr> {
    let subquery_of = |expr: &Expr| match expr {
        Expr::InSubquery(InSubquery { subquery, .. })
        | Expr::Exists(Exists { subquery, .. })
        | Expr::ScalarSubquery(subquery) => Some(subquery.clone()),
        _ => None,
    };
    let (mut subqueries, mut results) = (vec![], vec![]);
    expr.apply(|expr| {
        subqueries.extend(subquery_of(expr));
        Ok(TreeNodeRecursion::Continue)
    })?;
    for subquery in subqueries {
        if !subquery.outer_ref_columns.is_empty() {
            bail!(
                Unsupported,
                "a subquery of DELETE or UPDATE cannot use the table's row: write key IN (SELECT ...)"
            );
        }
        let mut values = vec![];
        for batch in DataFrame::new(state.clone(), subquery.subquery.as_ref().clone()).collect().await? {
            values.extend(
                (0..batch.num_rows()).map(|row| ScalarValue::try_from_array(batch.column(0), row).map(lit)),
            );
        }
        results.push((subquery, values.into_iter().collect::<DataFusionResult<Vec<_>>>()?));
    }
    let replace = |expr: Expr| {
        let Some((subquery, values)) =
            subquery_of(&expr).and_then(|own| results.iter().find(|(known, _)| *known == own))
        else {
            return Ok(Transformed::no(expr));
        };
        Ok(Transformed::yes(match (expr, &values[..]) {
            (Expr::InSubquery(test), []) => lit(test.negated),
            (Expr::InSubquery(test), _) => test.expr.in_list(values.clone(), test.negated),
            (Expr::Exists(test), _) => lit(values.is_empty() == test.negated),
            (_, []) => lit(ScalarValue::try_new_null(subquery.subquery.schema().field(0).data_type())?),
            (_, [only]) => only.clone(),
            _ => return Err(error!(Invalid, "a subquery that stands for one value gave several rows").into()),
        }))
    };
    Ok(expr.transform_up(replace)?.data)
}

impl TableProvider for Statement {
    scan_methods!(Temporary);
}

fn session_state(session: &dyn Session) -> Result<&SessionState> {
    session
        .as_any()
        .downcast_ref()
        .ok_or_else(|| error!(Unsupported, "this needs DataFusion's own SessionState"))
}

/// Nothing changes until the plan runs, so `EXPLAIN` is safe.
#[derive(Debug)]
struct Run(Statement, SessionState);

impl PartitionStream for Run {
    fn schema(&self) -> &SchemaRef {
        &self.0.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let count = stream::once(self.0.clone().run(self.1.clone())).err_into();
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(self.schema()), count))
    }
}

impl Statement {
    pub fn plan_scan<'a>(
        &'a self,
        state: &'a dyn Session,
        columns: Option<&'a Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Planned<'a> {
        Box::pin(async move {
            let run = Arc::new(Run(self.clone(), session_state(state)?.clone()));
            Ok(Arc::new(StreamingTableExec::try_new(self.schema(), vec![run], columns, [], false, None)?)
                as _)
        })
    }
}
