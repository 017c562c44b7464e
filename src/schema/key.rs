//! A sorting, primary or partition key.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::BinaryViewArray;
use datafusion::arrow::array::{ArrayRef, DynComparator, RecordBatch, make_comparator};
use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::row::{RowConverter, Rows, SortField};
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr, ident};
use datafusion::physical_expr::PhysicalExpr;

use super::Columns;
use crate::error::{Result, bail};
use crate::functions::UsesColumns;
use crate::functions::{UNICODE_CLASSES, evaluator, is_deterministic, takes_pattern};
use crate::stack::with_stack;
use crate::storage::Millis;
use crate::syntax::{Expression, Literal};
use crate::types::ColumnType;
use crate::types::integers;

const ORDER: SortOptions = SortOptions { descending: false, nulls_first: false };

const DESCENDING: &str = "descending";

/// `element DESC`, as a definition holds it.
pub(crate) fn descending(element: Expression) -> Expression {
    Expression::Call(DESCENDING.into(), vec![element])
}

/// An element itself, and whether it descends.
pub(super) fn direction(element: &Expression) -> (&Expression, bool) {
    match element {
        Expression::Call(name, args) if name == DESCENDING && args.len() == 1 => (&args[0], true),
        _ => (element, false),
    }
}

/// For an expression whose values are stored and then stand in for it: in a key, an index or a projection.
/// A TTL is one too, so that no upgrade changes which rows it deletes.
///
/// In those, the classes of a regular expression are Unicode's, as they were when the first parts were written. A
/// query's are ASCII, so a pattern with classes is another expression there, and nothing is pruned by mistake.
pub(super) fn with_stored_meaning(expression: &Expression) -> Expression {
    let mut stored = expression.clone();
    stored.replace(&|part| {
        let Expression::Call(name, args) = part else { return None };
        let mut args = takes_pattern(name)
            .then(|| Vec::from_iter(args.iter().map(|arg| with_stack(|| with_stored_meaning(arg)))))?;
        if let Some(pattern) = args.get_mut(1) {
            let flag = Expression::Literal(Literal::String(UNICODE_CLASSES.into()));
            *pattern = Expression::Call("concat".into(), vec![flag, pattern.clone()]);
        }
        Some(Expression::Call(name.clone(), args))
    });
    stored
}

/// As after `ORDER BY`.
pub(super) fn spell(key: &[Expression]) -> String {
    if !key.iter().any(|element| direction(element).1) {
        return Expression::of_elements(key).to_string();
    }
    let spelled = key
        .iter()
        .map(direction)
        .map(|(element, descends)| format!("{element}{}", if descends { " DESC" } else { "" }));
    format!("tuple({})", spelled.collect::<Vec<_>>().join(", "))
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Key {
    /// As they stand in a query's filter.
    pub exprs: Vec<Expr>,
    pub types: Vec<ColumnType>,
    /// Such an element has exactly the reverse order, so its NULLs come first.
    pub descends: Vec<bool>,
    /// Over [`Columns::plain_schema`].
    evaluators: Vec<Arc<dyn PhysicalExpr>>,
}

impl Key {
    pub fn new(expressions: &[Expression], columns: &Columns) -> Result<Self> {
        let (mut key, schema) = (Self::default(), DFSchema::try_from(columns.plain_schema())?);
        for expression in expressions {
            for node in expression.nodes() {
                match node {
                    Expression::Column(name)
                        if columns.find(name).is_ok_and(|column| !column.is_stored()) =>
                    {
                        bail!(Invalid, "column {name} is not stored, so a key cannot use it")
                    }
                    Expression::Call(name, _) if !is_deterministic(name)? => {
                        bail!(
                            Invalid,
                            "{name} can give a row another result each time, so a key cannot use it"
                        )
                    }
                    _ => {}
                }
            }
            let bound = columns.bind(&with_stored_meaning(expression), Millis::default())?;
            if bound.value().is_some() {
                bail!(Invalid, "{expression} is a constant, so it cannot be part of a key");
            }
            let expr = match expression {
                Expression::Column(name) if columns.find(name).is_ok() => ident(name),
                _ => bound.expr,
            };
            if key.exprs.contains(&expr) {
                bail!(Invalid, "{expression} is in the key twice");
            }
            let evaluator = evaluator(&expr, &schema)?;
            if !bound.of.has_order()
                || !RowConverter::supports_fields(&[SortField::new(evaluator.data_type(schema.as_arrow())?)])
            {
                bail!(Unsupported, "{expression} is a {}, which has no order", bound.of);
            }
            key.evaluators.push(evaluator);
            key.exprs.push(expr);
            key.types.push(bound.of);
            key.descends.push(false);
        }
        Ok(key)
    }

    /// With the directions of `order_by`, which it starts like.
    pub(super) fn directed(mut self, order_by: &[Expression]) -> Self {
        self.descends
            .iter_mut()
            .zip(order_by)
            .for_each(|(descends, element)| *descends = direction(element).1);
        self
    }

    /// For values of its first elements, others that ascend in the order of a part.
    pub fn ascending(&self, mut values: Vec<ArrayRef>) -> Result<Vec<ArrayRef>> {
        for ((values, of), _) in
            values.iter_mut().zip(&self.types).zip(&self.descends).filter(|(_, descends)| **descends)
        {
            let data_type = values.data_type().clone();
            *values = if !of.nullable
                && integers::holds(&data_type)
                && data_type.primitive_width().is_some_and(|bytes| bytes <= 8)
            {
                integers::map(values, &data_type, |value| Ok(!value))?
            } else {
                let rows = RowConverter::new(vec![SortField::new_with_options(data_type, !ORDER)])?
                    .convert_columns(std::slice::from_ref(values))?;
                Arc::new(BinaryViewArray::from_iter_values(rows.iter().map(|row| row.data())))
            };
        }
        Ok(values)
    }

    /// Whether rows are in the same order under both.
    pub fn is_like(&self, other: &Self) -> bool {
        (&self.exprs, &self.descends) == (&other.exprs, &other.descends)
    }

    pub fn is_empty(&self) -> bool {
        self.exprs.is_empty()
    }

    /// The names of the columns that it is computed from.
    pub fn columns(&self) -> BTreeSet<&str> {
        self.exprs.iter().flat_map(Expr::columns).map(|column| column.name.as_str()).collect()
    }

    pub fn evaluate(&self, rows: &RecordBatch) -> Result<Vec<ArrayRef>> {
        self.evaluators
            .iter()
            .map(|element| Ok(element.evaluate(rows)?.into_array(rows.num_rows())?))
            .collect()
    }

    /// Compares a row of `left` with one of `right`, as in a part.
    pub fn comparator(left: &ArrayRef, right: &ArrayRef) -> Result<DynComparator> {
        Ok(make_comparator(left, right, ORDER)?)
    }

    /// Bytes that compare as the rows of `values` do in a part.
    pub fn comparable(values: &[ArrayRef]) -> Result<Rows> {
        let fields =
            values.iter().map(|values| SortField::new_with_options(values.data_type().clone(), ORDER));
        Ok(RowConverter::new(fields.collect())?.convert_columns(values)?)
    }
}
