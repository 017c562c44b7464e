//! The steps of a scan's filter, and their order.

use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, BooleanArray, RecordBatch};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr, Operator};
use datafusion::physical_expr::PhysicalExpr;

use super::source::Source;
use crate::error::Result;
use crate::functions::evaluator;

/// One condition that a row must meet.
#[derive(Clone, Debug)]
pub(super) struct Step {
    pub expr: Arc<dyn PhysicalExpr>,
    /// The scan's columns that `expr` is over.
    pub columns: Vec<usize>,
    pub schema: SchemaRef,
    /// Whether it costs less to test every row than to pick out those that are left.
    pub is_cheap: bool,
}

/// Whether `expr` only compares columns and constants, and so cannot fail.
fn is_plain(expr: &Expr) -> bool {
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
    /// Cheap conditions go first, equalities ahead. The rest keep their order, since one may guard the next.
    pub fn plan(filters: &[Expr], sources: &[Source]) -> Result<Vec<Self>> {
        let mut steps = vec![];
        for filter in filters {
            let is_used =
                |at: &usize| filter.column_refs().iter().any(|used| used.name == *sources[*at].field.name());
            let columns: Vec<usize> = (0..sources.len()).filter(is_used).collect();
            let schema = Arc::new(Schema::new(
                columns.iter().map(|at| Arc::clone(&sources[*at].field)).collect::<Vec<_>>(),
            ));
            let is_cheap =
                is_plain(filter) && schema.fields().iter().all(|field| field.data_type().is_primitive());
            let is_equality = matches!(filter, Expr::BinaryExpr(binary) if binary.op == Operator::Eq);
            let rank = (!is_plain(filter), !is_cheap, !(is_plain(filter) && is_equality));
            let expr = evaluator(filter, &DFSchema::try_from(Arc::clone(&schema))?)?;
            steps.push((rank, Self { expr, columns, schema, is_cheap }));
        }
        steps.sort_by_key(|(rank, _)| *rank);
        Ok(steps.into_iter().map(|(_, step)| step).collect())
    }

    /// Those of `kept` that pass. `None` is every row.
    pub fn narrow(&self, rows: &RecordBatch, kept: Option<&BooleanBuffer>) -> Result<BooleanBuffer> {
        let result = match kept {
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
