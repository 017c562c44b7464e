//! Filters that a top-k or a join above the scan tightens while it runs.
//!
//! They only save work, so any weaker filter will do. This takes what they say of their first column:
//! the rest would have the scan read wide columns just to break ties.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Expr, Operator, binary_expr, ident, lit};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{
    BinaryExpr, Column, DynamicFilterPhysicalExpr, InListExpr, IsNotNullExpr, IsNullExpr, Literal,
};
use datafusion::physical_expr::utils::collect_columns;

use super::scan::Scan;
use crate::engine::merge_tree::prune::Condition;
use crate::engine::merge_tree::scan::read::{JoinFilter, Reading, Tightened};
use crate::engine::merge_tree::skip_index::IndexSearch;
use crate::error::Result;
use crate::exec::{JoinKeys, KeySet, Step};

type Physical = Arc<dyn PhysicalExpr>;

#[derive(Clone, Debug, Default)]
pub(crate) struct DynamicFilters {
    /// Over the scan's output, which its sources start with.
    pub exprs: Vec<Physical>,
    /// Whether some may come from `min` and `max`. DataFusion makes those without regard to the query's
    /// other aggregates, so they drop rows that are needed.
    pub may_be_unsound: bool,
    pub joins: Vec<JoinKeys>,
}

impl Tightened {
    /// `filters` are over the output of `reading`.
    pub fn new(filters: &[Expr], reading: &Reading, scan: &Scan) -> Result<Self> {
        let mut steps = Step::plan(filters, reading.output.fields())?;
        steps.iter_mut().for_each(|step| step.filter = None);
        let schema = DFSchema::try_from(Arc::clone(&reading.output))?;
        let condition = Condition::new(filters, &reading.schema.primary_key.exprs, &schema);
        let search = IndexSearch::new(filters, &scan.table.indexes, &scan.settings);
        Ok(Self {
            generations: vec![],
            joins: vec![],
            steps,
            condition: Some(condition).filter(|condition| !condition.is_vacuous()),
            indexes: Some((search, Arc::clone(&scan.table.environment.cache))),
        })
    }

    pub fn refresh(self: &mut Arc<Self>, filters: &DynamicFilters, scan: &Scan) -> Result<()> {
        let reading = &scan.reading;
        let generations: Vec<_> = filters.exprs.iter().map(|filter| filter.snapshot_generation()).collect();
        let known = filters.joins.iter().filter_map(|join| Some((join, join.get()?)));
        if generations == self.generations && known.clone().count() == self.joins.len() {
            return Ok(());
        }
        let join_filter = |(join, keys): (&JoinKeys, &Arc<KeySet>)| {
            let is_same = |old: &&JoinFilter| {
                old.step.columns == [join.column]
                    && old.step.keys.as_ref().is_some_and(|old| Arc::ptr_eq(old, keys))
            };
            let new = || {
                JoinFilter::new(
                    Step::of_keys(keys, join.column, &reading.sources[join.column].field),
                    join.is_optional,
                )
            };
            self.joins.iter().find(is_same).cloned().unwrap_or_else(new)
        };
        let joins = known.map(join_filter).collect();
        let (mut steps, mut logical_filters) = (vec![], vec![]);
        for filter in
            filters.exprs.iter().filter_map(|filter| filter.downcast_ref::<DynamicFilterPhysicalExpr>())
        {
            let current = filter.current()?;
            if filters.may_be_unsound && could_be_from_aggregate(&current) {
                continue;
            }
            let Some(column) = first_column(&current) else { continue };
            let Some(weaker) = about(&current, &column) else { continue };
            if let Some(filter) = logical(&weaker, reading.output.field(column.index()).name()) {
                logical_filters.push(filter);
                continue;
            }
            let renumber = |expr: Physical| match expr.downcast_ref::<Column>() {
                Some(column) => Ok(Transformed::yes(Arc::new(Column::new(column.name(), 0)) as Physical)),
                None => Ok(Transformed::no(expr)),
            };
            let schema = Arc::new(Schema::new([Arc::clone(&reading.sources[column.index()].field)]));
            steps.push(Step::new(weaker.transform(renumber)?.data, vec![column.index()], schema));
        }
        let mut tightened = Self::new(&logical_filters, reading, scan)?;
        tightened.steps.extend(steps);
        *self = Arc::new(Self { generations, joins, ..tightened });
        Ok(())
    }
}

/// `a < 1 OR b > 2`. A top-k by one column looks the same, but a join's filter does not.
fn could_be_from_aggregate(expr: &Physical) -> bool {
    expr.downcast_ref::<BinaryExpr>().is_some_and(|binary| match binary.op() {
        Operator::Or => could_be_from_aggregate(binary.left()) && could_be_from_aggregate(binary.right()),
        op => matches!(op, Operator::Lt | Operator::Gt),
    })
}

fn first_column(expr: &Physical) -> Option<Column> {
    expr.downcast_ref::<Column>().cloned().or_else(|| expr.children().into_iter().find_map(first_column))
}

/// A filter on `column` alone that passes every row that `expr` does. `None` passes all.
fn about(expr: &Physical, column: &Column) -> Option<Physical> {
    let binary = expr.downcast_ref::<BinaryExpr>();
    if let Some(binary) = binary.filter(|binary| binary.op().is_logic_operator()) {
        return match (about(binary.left(), column), about(binary.right(), column)) {
            (Some(left), Some(right)) => Some(Arc::new(BinaryExpr::new(left, *binary.op(), right))),
            (left, right) => left.or(right).filter(|_| *binary.op() == Operator::And),
        };
    }
    // A join's lookup in its hash table is left to the join.
    let is_test =
        binary.is_some() || expr.is::<IsNullExpr>() || expr.is::<IsNotNullExpr>() || expr.is::<InListExpr>();
    (is_test && collect_columns(expr).iter().all(|used| used == column)).then(|| Arc::clone(expr))
}

/// `expr` is over the one column called `name`, whatever the plan above calls it.
fn logical(expr: &Physical, name: &str) -> Option<Expr> {
    let logical = |expr| logical(expr, name);
    Some(if expr.is::<Column>() {
        ident(name)
    } else if let Some(literal) = expr.downcast_ref::<Literal>() {
        lit(literal.value().clone())
    } else if let Some(binary) = expr.downcast_ref::<BinaryExpr>() {
        binary_expr(logical(binary.left())?, *binary.op(), logical(binary.right())?)
    } else if let Some(list) = expr.downcast_ref::<InListExpr>() {
        logical(list.expr())?.in_list(list.list().iter().map(logical).collect::<Option<_>>()?, list.negated())
    } else if let Some(test) = expr.downcast_ref::<IsNotNullExpr>() {
        logical(test.arg())?.is_not_null()
    } else {
        logical(expr.downcast_ref::<IsNullExpr>()?.arg())?.is_null()
    })
}
