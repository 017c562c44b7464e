//! How many rows a plan gives. DataFusion's own statistics forget what a table had before its filters, which is what
//! tells how selective a join is.

use std::sync::Arc;

use datafusion::logical_expr::JoinType;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{ExecutionPlan, StatisticsArgs, StatisticsContext};

use super::lineage::origins;

/// The share of rows that is taken to pass a condition of which nothing is known.
pub(super) const UNKNOWN_SHARE: f64 = 0.5;

#[derive(Clone, Debug)]
pub(crate) struct Estimate {
    pub rows: f64,
    /// The rows that it would give without any filter.
    pub all_rows: f64,
    /// For each column, the most distinct values that those could have.
    pub distinct: Vec<f64>,
}

impl Estimate {
    /// From those of its `inputs`, or else from DataFusion's statistics.
    pub(super) fn of(plan: &dyn ExecutionPlan, inputs: &[Option<Self>]) -> Option<Self> {
        let inputs: Option<Vec<&Self>> = inputs.iter().map(Option::as_ref).collect();
        let estimate = inputs.and_then(|inputs| Self::from_inputs(plan, &inputs));
        let mut estimate = estimate.or_else(|| Self::from_statistics(plan))?;
        estimate.rows = estimate.rows.min(plan.fetch().map_or(f64::MAX, |rows| rows as f64)).max(1.0);
        Some(estimate)
    }

    fn from_statistics(plan: &dyn ExecutionPlan) -> Option<Self> {
        let statistics = StatisticsContext::new().compute(plan, &StatisticsArgs::new()).ok()?;
        let rows = (*statistics.num_rows.get_value()? as f64).max(1.0);
        let distinct =
            |at: usize| Some(*statistics.column_statistics.get(at)?.distinct_count.get_value()? as f64);
        let distinct = (0..plan.schema().fields().len()).map(|at| distinct(at).unwrap_or(rows).max(1.0));
        Some(Self { rows, all_rows: rows, distinct: distinct.collect() })
    }

    fn from_inputs(plan: &dyn ExecutionPlan, inputs: &[&Self]) -> Option<Self> {
        let (&first, columns) = (inputs.first()?, plan.schema().fields().len());
        if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
            let distinct = projection.expr().iter().map(|column| first.distinct_of(&column.expr));
            return Some(Self { distinct: distinct.collect(), ..first.clone() });
        }
        if let Some(filter) = plan.downcast_ref::<FilterExec>() {
            let column = |at: usize| first.distinct[filter.projection().as_ref().map_or(at, |kept| kept[at])];
            let distinct = (0..columns).map(column).collect();
            return Some(Self { rows: first.rows * UNKNOWN_SHARE, all_rows: first.all_rows, distinct });
        }
        if let Some(grouping) = plan.downcast_ref::<AggregateExec>() {
            let mut distinct =
                Vec::from_iter(grouping.group_expr().expr().iter().map(|(key, _)| first.distinct_of(key)));
            let groups: f64 = distinct.iter().product();
            let (rows, all_rows) = (groups.min(first.rows), groups.min(first.all_rows));
            distinct.resize(columns, all_rows);
            return (grouping.group_expr().is_single()
                || grouping.group_expr().is_empty()
                || *grouping.mode() != AggregateMode::Partial)
                .then_some(Self { rows, all_rows, distinct });
        }
        if plan.is::<UnionExec>() {
            let total = |of: &dyn Fn(&Self) -> f64| inputs.iter().map(|input| of(input)).sum();
            return Some(Self {
                rows: total(&|input| input.rows),
                all_rows: total(&|input| input.all_rows),
                distinct: (0..columns).map(|at| total(&|input| input.distinct[at])).collect(),
            });
        }
        match inputs {
            [left, right] => Some(Self::joined(plan.downcast_ref()?, [left, right])),
            [only] => (plan.children()[0].schema() == plan.schema()).then(|| (*only).clone()),
            _ => None,
        }
    }

    fn distinct_of(&self, expr: &Arc<dyn PhysicalExpr>) -> f64 {
        let mut used = Vec::from_iter(collect_columns(expr).into_iter().map(|column| column.index()));
        used.sort_unstable();
        used.into_iter().map(|at| self.distinct[at]).product::<f64>().min(self.all_rows)
    }

    /// Each key of the side that has more of them is taken to be among those of the other, as a foreign key is.
    fn joined(join: &HashJoinExec, sides: [&Self; 2]) -> Self {
        let [left, right] = sides;
        let keys = join.on().iter().map(|(a, b)| left.distinct_of(a).min(right.distinct_of(b)));
        let keys = keys.product::<f64>().min(left.all_rows).min(right.all_rows).max(1.0);
        let share = if join.filter().is_some() { UNKNOWN_SHARE } else { 1.0 };
        let rows = |left: f64, right: f64| {
            let pairs = left * right / keys * share;
            match join.join_type() {
                JoinType::Inner => pairs,
                JoinType::Left => pairs.max(left),
                JoinType::Right => pairs.max(right),
                JoinType::Full => pairs.max(left).max(right),
                JoinType::LeftSemi => pairs.min(left),
                JoinType::RightSemi => pairs.min(right),
                JoinType::LeftAnti | JoinType::LeftMark => left,
                JoinType::RightAnti | JoinType::RightMark => right,
            }
        };
        let distinct =
            origins(join).into_iter().map(|origin| origin.map_or(2.0, |(side, at)| sides[side].distinct[at]));
        Self {
            rows: rows(left.rows, right.rows),
            all_rows: rows(left.all_rows, right.all_rows).max(1.0),
            distinct: distinct.collect(),
        }
    }
}
