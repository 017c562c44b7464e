//! The steps of a scan's filter, and their order.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, BooleanArray, RecordBatch};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::FilterBuilder;
use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{ColumnarValue, Expr, Operator};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExecBuilder;

use super::comparison::Comparison;
use super::substring::{Searched, Substring};
use crate::error::Result;
use crate::functions::{UsesColumns, evaluator};
use crate::types::batch_of;

/// One condition that a row must meet.
#[derive(Clone, Debug)]
pub(crate) struct Step {
    pub expr: Arc<dyn PhysicalExpr>,
    /// The scan's columns that `expr` is over.
    pub columns: Vec<usize>,
    pub schema: SchemaRef,
    /// Whether it costs less to test every row than to pick out those that are left.
    pub is_cheap: bool,
    pub comparison: Option<Comparison>,
    substring: Option<Substring>,
    /// Which of the scan's filters it is.
    pub filter: Option<usize>,
    /// Whether it cannot fail.
    pub is_plain: bool,
    is_equality: bool,
}

/// Whether `expr` only compares columns and constants, and so cannot fail.
pub(crate) fn is_plain(expr: &Expr) -> bool {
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
        Self {
            expr,
            columns,
            schema,
            is_cheap: false,
            comparison: None,
            substring: None,
            filter: None,
            is_plain: false,
            is_equality: false,
        }
    }

    pub fn plan(filters: &[Expr], fields: &[FieldRef]) -> Result<Vec<Self>> {
        let mut steps = vec![];
        for (position, filter) in filters.iter().enumerate() {
            // Of two fields with one name, the later is for filters.
            let columns: BTreeSet<_> = filter
                .columns()
                .iter()
                .filter_map(|used| fields.iter().rposition(|field| *field.name() == used.name))
                .collect();
            let columns = Vec::from_iter(columns);
            let schema =
                Arc::new(Schema::new(columns.iter().map(|at| Arc::clone(&fields[*at])).collect::<Vec<_>>()));
            let comparison = Comparison::of(filter);
            let is_cheap =
                is_plain(filter) && schema.fields().iter().all(|field| field.data_type().is_primitive());
            let is_equality = matches!(filter, Expr::BinaryExpr(binary) if binary.op == Operator::Eq);

            let expr = evaluator(filter, &DFSchema::try_from(Arc::clone(&schema))?)?;
            steps.push(Self {
                expr,
                columns,
                schema,
                is_cheap,
                comparison,
                substring: Substring::of(filter),
                filter: Some(position),
                is_plain: is_plain(filter),
                is_equality,
            });
        }
        Self::order(&mut steps, 0, &[]);
        Ok(steps)
    }

    /// The first `fixed` filters lead. Then come those that cannot fail, by their cost for each row that they
    /// remove. The rest keep their order, since one may guard the next. `shares` are what each filter passes.
    pub fn order(steps: &mut [Self], fixed: usize, shares: &[Option<f64>]) {
        let rank = |step: &Self| {
            let position = step.filter.unwrap_or(0);
            let share =
                shares.get(position).copied().flatten().unwrap_or(if step.is_equality { 0.1 } else { 0.5 });
            let cost = if step.is_cheap { 1e3 } else { 4e3 } / (1.001 - share);
            (position.min(fixed), if step.is_plain { cost as u64 } else { u64::MAX }, position)
        };
        steps.sort_by_key(rank);
    }

    /// The test of every row, if there is a fast way.
    fn test(
        &self,
        rows: &RecordBatch,
        kept: Option<&BooleanBuffer>,
        searched: &mut Searched,
    ) -> Option<BooleanArray> {
        if let Some(comparison) = &self.comparison {
            return comparison.test(rows.column(0));
        }
        let (substring, wanted) =
            (self.substring.as_ref()?, kept.map_or(rows.num_rows(), BooleanBuffer::count_set_bits));
        substring.test(rows.column(0).as_string_view_opt()?, wanted, searched)
    }

    /// Those of `kept` that pass. `None` is every row. `searched` serves the calls of one step.
    pub fn narrow(
        &self,
        rows: &RecordBatch,
        kept: Option<&BooleanBuffer>,
        searched: &mut Searched,
    ) -> Result<BooleanBuffer> {
        let result = match kept {
            _ if let Some(passed) = self.test(rows, kept, searched) => ColumnarValue::Array(Arc::new(passed)),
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
pub(crate) fn selected(rows: RecordBatch, kept: Option<&BooleanBuffer>) -> Result<RecordBatch> {
    let Some(kept) = kept.filter(|kept| kept.count_set_bits() < kept.len()) else { return Ok(rows) };
    let filter = FilterBuilder::new(&BooleanArray::from(kept.clone()));
    let filter = if rows.num_columns() > 1 { filter.optimize() } else { filter };
    Ok(filter.build().filter_record_batch(&rows)?)
}

/// The first `columns` of the rows that pass every step.
pub(crate) fn passing(rows: &RecordBatch, steps: &[Step], columns: &SchemaRef) -> Result<RecordBatch> {
    let mut kept = None;
    for step in steps {
        let inputs = step.columns.iter().map(|at| Arc::clone(rows.column(*at))).collect();
        kept = Some(step.narrow(
            &batch_of(&step.schema, inputs, rows.num_rows())?,
            kept.as_ref(),
            &mut Searched::default(),
        )?);
    }
    selected(
        batch_of(columns, rows.columns()[..columns.fields().len()].to_vec(), rows.num_rows())?,
        kept.as_ref(),
    )
}

/// `expr` with each of `elements` replaced by its `stand_ins`. `None` unless they determine it.
pub(crate) fn in_terms_of(expr: &Expr, elements: &[Expr], stand_ins: &[Expr]) -> Option<Expr> {
    let mut is_determined = !expr.is_volatile();
    let replace = |expr: Expr| match elements.iter().position(|element| *element == expr) {
        Some(position) => Ok(Transformed::new(stand_ins[position].clone(), true, TreeNodeRecursion::Jump)),
        None => {
            is_determined &= !matches!(
                expr,
                Expr::Column(_)
                    | Expr::OuterReferenceColumn(..)
                    | Expr::Placeholder(_)
                    | Expr::ScalarSubquery(_)
                    | Expr::InSubquery(_)
                    | Expr::Exists(_)
                    | Expr::SetComparison(_)
            );
            Ok(Transformed::no(expr))
        }
    };
    let replaced = expr.clone().transform_down(replace).ok()?.data;
    is_determined.then_some(replaced)
}

/// `columns`, and then the others that `filters` use.
pub(crate) fn needed<'a>(columns: &[&'a str], filters: &'a [Expr]) -> Vec<&'a str> {
    let mut names = columns.to_vec();
    for used in filters.iter().flat_map(Expr::columns) {
        if !names.contains(&used.name.as_str()) {
            names.push(&used.name);
        }
    }
    names
}

/// The first `columns` of the rows of `input` that pass `filters`.
pub(crate) fn filtered(
    input: Arc<dyn ExecutionPlan>,
    columns: usize,
    filters: Vec<Expr>,
) -> Result<Arc<dyn ExecutionPlan>> {
    let Some(filter) = conjunction(filters) else { return Ok(input) };
    let filter = evaluator(&filter, &DFSchema::try_from(input.schema())?)?;
    Ok(Arc::new(
        FilterExecBuilder::new(filter, input).apply_projection(Some((0..columns).collect()))?.build()?,
    ))
}
