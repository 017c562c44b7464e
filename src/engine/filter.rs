//! The steps of a scan's filter, and their order.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, BooleanArray, RecordBatch};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::FilterBuilder;
use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::common::DFSchema;
use datafusion::logical_expr::{ColumnarValue, Expr, Operator};
use datafusion::physical_expr::PhysicalExpr;

use super::comparison::Comparison;
use crate::error::Result;
use crate::functions::evaluator;
use crate::types::batch_of;

/// One condition that a row must meet.
#[derive(Clone, Debug)]
pub(super) struct Step {
    pub expr: Arc<dyn PhysicalExpr>,
    /// The scan's columns that `expr` is over.
    pub columns: Vec<usize>,
    pub schema: SchemaRef,
    /// Whether it costs less to test every row than to pick out those that are left.
    pub is_cheap: bool,
    comparison: Option<Comparison>,
}

/// Whether `expr` only compares columns and constants, and so cannot fail.
pub(super) fn is_plain(expr: &Expr) -> bool {
    use Operator::{And, Eq, Gt, GtEq, Lt, LtEq, NotEq, Or};
    match expr {
        Expr::Column(_) | Expr::Literal(..) => true,
        Expr::BinaryExpr(binary) => {
            matches!(binary.op, And | Or | Eq | NotEq | Lt | LtEq | Gt | GtEq)
                && is_plain(&binary.left)
                && is_plain(&binary.right)
        }
        Expr::Not(inner) | Expr::IsNull(inner) | Expr::IsNotNull(inner) => is_plain(inner),
        Expr::InList(list) => is_plain(&list.expr) && list.list.iter().all(is_plain),
        _ => false,
    }
}

impl Step {
    pub fn new(expr: Arc<dyn PhysicalExpr>, columns: Vec<usize>, schema: SchemaRef) -> Self {
        Self { expr, columns, schema, is_cheap: false, comparison: None }
    }

    /// Cheap conditions go first, equalities ahead. The rest keep their order, since one may guard the next.
    pub fn plan(filters: &[Expr], fields: &[FieldRef]) -> Result<Vec<Self>> {
        let mut steps = vec![];
        for filter in filters {
            // Of two fields with one name, the later is for filters.
            let columns: BTreeSet<_> = filter
                .column_refs()
                .iter()
                .filter_map(|used| fields.iter().rposition(|field| *field.name() == used.name))
                .collect();
            let columns = Vec::from_iter(columns);
            let schema =
                Arc::new(Schema::new(columns.iter().map(|at| Arc::clone(&fields[*at])).collect::<Vec<_>>()));
            let is_cheap =
                is_plain(filter) && schema.fields().iter().all(|field| field.data_type().is_primitive());
            let is_equality = matches!(filter, Expr::BinaryExpr(binary) if binary.op == Operator::Eq);
            let rank = (!is_plain(filter), !is_cheap, !(is_plain(filter) && is_equality));
            let expr = evaluator(filter, &DFSchema::try_from(Arc::clone(&schema))?)?;
            steps.push((rank, Self { expr, columns, schema, is_cheap, comparison: Comparison::of(filter) }));
        }
        steps.sort_by_key(|(rank, _)| *rank);
        Ok(steps.into_iter().map(|(_, step)| step).collect())
    }

    /// Those of `kept` that pass. `None` is every row.
    pub fn narrow(&self, rows: &RecordBatch, kept: Option<&BooleanBuffer>) -> Result<BooleanBuffer> {
        let result = match kept {
            _ if let Some(passed) =
                self.comparison.and_then(|comparison| comparison.test(rows.column(0))) =>
            {
                ColumnarValue::Array(Arc::new(passed))
            }
            Some(kept) if !self.is_cheap => {
                self.expr.evaluate_selection(rows, &BooleanArray::from(kept.clone()))?
            }
            _ => self.expr.evaluate(rows)?,
        };
        let result = result.into_array(rows.num_rows())?;
        let Some(passed) = result.as_boolean_opt() else {
            return Ok(BooleanBuffer::new_unset(rows.num_rows()));
        };
        let others = passed.nulls().map(|nulls| nulls.inner()).into_iter().chain(kept);
        Ok(others.fold(passed.values().clone(), |passed, other| &passed & other))
    }
}

/// The rows that are `kept`. `None` is every row.
pub(super) fn selected(rows: RecordBatch, kept: Option<&BooleanBuffer>) -> Result<RecordBatch> {
    let Some(kept) = kept.filter(|kept| kept.count_set_bits() < kept.len()) else { return Ok(rows) };
    let filter = FilterBuilder::new(&BooleanArray::from(kept.clone()));
    let filter = if rows.num_columns() > 1 { filter.optimize() } else { filter };
    Ok(filter.build().filter_record_batch(&rows)?)
}

/// The first `columns` of the rows that pass every step.
pub(super) fn passing(rows: &RecordBatch, steps: &[Step], columns: &SchemaRef) -> Result<RecordBatch> {
    let mut kept = None;
    for step in steps {
        let inputs = step.columns.iter().map(|at| Arc::clone(rows.column(*at))).collect();
        kept = Some(step.narrow(&batch_of(&step.schema, inputs, rows.num_rows())?, kept.as_ref())?);
    }
    selected(
        batch_of(columns, rows.columns()[..columns.fields().len()].to_vec(), rows.num_rows())?,
        kept.as_ref(),
    )
}
