//! `WITH FILL`. Each added row can be computed from the one before, so this goes a row at a time.

use std::cmp::Ordering;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::streaming::StreamingTable;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::datasource::provider_as_source;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::{TryStreamExt, stream};

use super::arrange::Slice;
use super::columns::all_columns;
use super::sets::conformed;
use super::steps::project;
use crate::engine::provider::{Planned, scan_methods};
use crate::error::{Result, bail};
use crate::exec::yielding;
use crate::functions::{Operand, evaluator};
use crate::types::ColumnType;

const COLUMN: &str = "__filled_";

/// Its numbers are positions among the columns of the sorted rows.
#[derive(Debug)]
pub(in crate::sql) struct Fill {
    pub types: Vec<ColumnType>,
    /// How many of the columns are results.
    pub shown: usize,
    /// Each run of rows that are alike in these is filled by itself.
    pub prefix: Vec<usize>,
    pub key: usize,
    /// All the columns that are the key.
    pub copies: Vec<usize>,
    pub is_descending: bool,
    pub nulls_first: bool,
    pub from: Option<ScalarValue>,
    pub to: Option<ScalarValue>,
    /// The key that follows a row's.
    pub next: Expr,
    /// What an added row has in these columns, from the row before it.
    pub values: Vec<(usize, Expr)>,
    pub limit: Slice,
}

impl Fill {
    /// For its expressions.
    pub fn column(position: usize, of: &ColumnType) -> Operand {
        Operand { expr: Expr::Column(Column::new_unqualified(format!("{COLUMN}{position}"))), of: of.clone() }
    }

    pub fn is_column(column: &Column) -> bool {
        column.name.starts_with(COLUMN)
    }

    pub fn plan(self, sorted: LogicalPlan) -> Result<LogicalPlan> {
        if !sorted.all_out_ref_exprs().is_empty() {
            bail!(Unsupported, "a subquery with WITH FILL cannot use the columns of the query around it");
        }
        let (names, shown, limit) = (sorted.schema().columns(), self.shown, self.limit);
        let structure = Vec::from_iter(
            self.types.iter().enumerate().map(|(at, of)| (format!("{COLUMN}{at}"), of.clone())),
        );
        let schema = Arc::new(Schema::new(Vec::from_iter(structure.iter().map(|(name, of)| of.field(name)))));
        let table = Filled { sorted: conformed(sorted, &structure)?, fill: Arc::new(self), schema };
        let rows = LogicalPlanBuilder::scan("filled", provider_as_source(Arc::new(table)), None)?.build()?;
        let results = all_columns(rows.schema()).zip(names).take(shown);
        limit.of(project(
            rows,
            results.map(|(column, name)| column.alias_qualified(name.relation, name.name)),
        )?)
    }

    fn is_before(&self, a: &ScalarValue, b: &ScalarValue) -> bool {
        a.partial_cmp(b) == Some(if self.is_descending { Ordering::Greater } else { Ordering::Less })
    }
}

/// The sorted rows are a plan of their own, so that no rule moves a filter or a limit past the filling.
#[derive(Debug)]
struct Filled {
    sorted: LogicalPlan,
    fill: Arc<Fill>,
    schema: SchemaRef,
}

impl Filled {
    fn plan_scan<'a>(
        &'a self,
        state: &'a dyn Session,
        columns: Option<&'a Vec<usize>>,
        _: &'a [Expr],
        limit: Option<usize>,
    ) -> Planned<'a> {
        Box::pin(async move {
            let sorted = state.create_physical_plan(&self.sorted).await?;
            let rows = Filling { sorted, fill: Arc::clone(&self.fill), schema: self.schema() };
            StreamingTable::try_new(self.schema(), vec![Arc::new(rows)])?
                .scan(state, columns, &[], limit)
                .await
        })
    }
}

impl TableProvider for Filled {
    scan_methods!(View);
}

#[derive(Debug)]
struct Filling {
    sorted: Arc<dyn ExecutionPlan>,
    fill: Arc<Fill>,
    schema: SchemaRef,
}

impl PartitionStream for Filling {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let rows = context.session_config().batch_size().min(1024);
        let batches = stream::try_unfold(Filler::new(self, context), move |filler| async move {
            let mut filler = filler?;
            Ok(filler.next_batch(rows).await?.map(|batch| (batch, Ok(filler))))
        });
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), yielding(Box::pin(batches))))
    }
}

type Row = Vec<ScalarValue>;

struct Filler {
    fill: Arc<Fill>,
    schema: SchemaRef,
    /// `None` once it has ended.
    input: Option<SendableRecordBatchStream>,
    /// The rows of the input's batch that are not given yet, the last first.
    waiting: Vec<Row>,
    /// For an added row: the prefix of the present run, and defaults. `None` before the first run.
    blank: Option<Row>,
    /// The last row given, once the run has had one of its own.
    last: Option<Row>,
    /// The key that is due in the present run.
    due: Option<ScalarValue>,
    next: Arc<dyn PhysicalExpr>,
    values: Vec<(usize, Arc<dyn PhysicalExpr>)>,
}

impl Filler {
    fn new(filling: &Filling, context: Arc<TaskContext>) -> Result<Self> {
        let (fill, schema) = (&filling.fill, DFSchema::try_from(Arc::clone(&filling.schema))?);
        let mut filler = Self {
            fill: Arc::clone(fill),
            schema: Arc::clone(&filling.schema),
            input: Some(execute_stream(Arc::clone(&filling.sorted), context)?),
            waiting: vec![],
            blank: None,
            last: None,
            due: None,
            next: evaluator(&fill.next, &schema)?,
            values: fill
                .values
                .iter()
                .map(|(at, value)| Ok((*at, evaluator(value, &schema)?)))
                .collect::<Result<_>>()?,
        };
        if fill.prefix.is_empty() {
            filler.begin_run()?;
        }
        Ok(filler)
    }

    fn begin_run(&mut self) -> Result<()> {
        let mut blank = self.fill.types.iter().map(ColumnType::default_value).collect::<Result<Row>>()?;
        for (at, first) in self.fill.prefix.iter().zip(self.waiting.last().into_iter().cycle()) {
            blank[*at] = first[*at].clone();
        }
        (self.blank, self.last, self.due) = (Some(blank), None, self.fill.from.clone());
        Ok(())
    }

    fn batch(&self, rows: &[Row]) -> Result<RecordBatch> {
        let column = |at: usize| ScalarValue::iter_to_array(rows.iter().map(|row| row[at].clone()));
        Ok(RecordBatch::try_new(
            Arc::clone(&self.schema),
            (0..self.fill.types.len()).map(column).collect::<Result<_, _>>()?,
        )?)
    }

    fn computed(&self, expr: &Arc<dyn PhysicalExpr>, row: &Row) -> Result<ScalarValue> {
        Ok(ScalarValue::try_from_array(
            &expr.evaluate(&self.batch(std::slice::from_ref(row))?)?.into_array(1)?,
            0,
        )?)
    }

    /// `None` past the end of the key's type.
    fn key_after(&self, row: &Row) -> Option<ScalarValue> {
        self.computed(&self.next, row).ok().filter(|next| self.fill.is_before(&row[self.fill.key], next))
    }

    async fn next_batch(&mut self, most: usize) -> Result<Option<RecordBatch>> {
        let mut rows = vec![];
        while rows.len() < most {
            while self.waiting.is_empty()
                && let Some(input) = &mut self.input
            {
                let Some(batch) = input.try_next().await? else {
                    self.input = None;
                    break;
                };
                let row = |at| {
                    batch.columns().iter().map(|column| ScalarValue::try_from_array(column, at)).collect()
                };
                self.waiting = (0..batch.num_rows()).rev().map(row).collect::<Result<_, _>>()?;
            }
            let Some(row) = self.next_row()? else { break };
            rows.push(row);
        }
        (!rows.is_empty()).then(|| self.batch(&rows)).transpose()
    }

    fn next_row(&mut self) -> Result<Option<Row>> {
        let fill = Arc::clone(&self.fill);
        let is_in_run = |row: &&Row| {
            self.blank.as_ref().is_some_and(|blank| fill.prefix.iter().all(|at| blank[*at] == row[*at]))
        };
        let own = self.waiting.last().filter(is_in_run).map(|row| &row[fill.key]);
        let is_missing = |due: &&ScalarValue| {
            fill.to.as_ref().is_none_or(|to| fill.is_before(due, to))
                && match own {
                    Some(key) if is_ordered(key) => fill.is_before(due, key),
                    Some(_) => !fill.nulls_first && fill.to.is_some(),
                    None => fill.to.is_some(),
                }
        };
        if let (Some(due), Some(blank)) = (self.due.as_ref().filter(is_missing), &self.blank) {
            let mut row = blank.clone();
            fill.copies.iter().for_each(|at| row[*at] = due.clone());
            if let Some(last) = &self.last {
                for (at, value) in &self.values {
                    row[*at] = self.computed(value, last)?;
                }
                self.last = Some(row.clone());
            }
            self.due = self.key_after(&row);
            return Ok(Some(row));
        } else if own.is_none() && !self.waiting.is_empty() {
            return self.begin_run().and_then(|()| self.next_row());
        }
        let Some(row) = self.waiting.pop() else { return Ok(None) };
        let is_first =
            fill.from.is_none() && self.last.as_ref().is_none_or(|last| !is_ordered(&last[fill.key]));
        if is_ordered(&row[fill.key]) && (is_first || self.due.as_ref() == Some(&row[fill.key])) {
            self.due = self.key_after(&row);
        }
        Ok(Some(self.last.insert(row).clone()))
    }
}

/// NULL, NaN and the infinities have no gap before them.
fn is_ordered(key: &ScalarValue) -> bool {
    match key {
        ScalarValue::Float32(Some(number)) => number.is_finite(),
        ScalarValue::Float64(Some(number)) => number.is_finite(),
        _ => !key.is_null(),
    }
}
