//! `ANY` and `ASOF` joins. Their sides are cut down first, so that a plain join finds at most one match.

use std::sync::Arc;

use datafusion::common::{Column, NullEquality, ScalarValue};
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Expr, Join, JoinConstraint, JoinType, LogicalPlan, LogicalPlanBuilder, Window, WindowFrame,
    WindowFrameBound, WindowFrameUnits, lit, when,
};

use super::columns::all_columns;
use super::correlated::is_unrepeatable;
use super::sets::union_all;
use super::steps::{filter, limit_by, project};
use crate::error::{Result, bail};

/// Each pair is for the left side and the right.
#[derive(Default)]
pub(in crate::sql) struct Matching {
    pub keys: Vec<[Expr; 2]>,
    /// The conditions that use one side alone.
    pub filters: [Vec<Expr>; 2],
    /// Whether a side gives only one row for each key.
    pub is_single: [bool; 2],
    pub nearest: Option<Nearest>,
}

/// The inequality of an `ASOF` join.
pub(in crate::sql) struct Nearest {
    pub times: [Expr; 2],
    /// Whether the right row is the earlier.
    pub is_earlier: bool,
    pub is_strict: bool,
    /// The start of the names of its new columns.
    pub prefix: String,
}

impl Matching {
    /// The sides, and a further condition for their join.
    pub(super) fn sides(self, [left, right]: [LogicalPlan; 2]) -> Result<([LogicalPlan; 2], Option<Expr>)> {
        let sides = [self.side(left, 0)?, self.side(right, 1)?];
        let Some(nearest) = &self.nearest else { return Ok((sides, None)) };
        if is_unrepeatable(&sides[0])? || is_unrepeatable(&sides[1])? {
            bail!(
                Unsupported,
                "ASOF JOIN reads its sides twice, so they cannot be random or have a LIMIT without ORDER BY"
            );
        }
        let (matches, best) = (self.matches(&sides, nearest)?, nearest.column("best"));
        let on = self.keys_and_time(0).zip(all_columns(matches.schema())).collect();
        let [left, right] = sides;
        let (kind, nulls) = (JoinType::Left, NullEquality::NullEqualsNothing);
        let left = Join::try_new(
            Arc::new(left),
            Arc::new(matches),
            on,
            None,
            kind,
            JoinConstraint::On,
            nulls,
            false,
        )?;
        Ok(([LogicalPlan::Join(left), right], Some(best.eq(nearest.times[1].clone()))))
    }

    fn keys_and_time(&self, side: usize) -> impl Iterator<Item = Expr> {
        self.keys
            .iter()
            .chain(self.nearest.as_ref().map(|nearest| &nearest.times))
            .map(move |pair| pair[side].clone())
    }

    fn side(&self, mut rows: LogicalPlan, side: usize) -> Result<LogicalPlan> {
        if !self.is_single[side] {
            return Ok(rows);
        }
        if let Some(condition) = conjunction(self.filters[side].clone()) {
            rows = filter(rows, condition)?;
        }
        let columns = all_columns(rows.schema());
        project(limit_by(rows, self.keys_and_time(side).collect(), vec![], 0, 1)?, columns)
    }

    /// Each key and time of the left side, with the nearest time of the right. One sort of both sides finds them all.
    fn matches(&self, sides: &[LogicalPlan; 2], nearest: &Nearest) -> Result<LogicalPlan> {
        let mut keys = Vec::from_iter((0..=self.keys.len()).map(|at| nearest.column(at)));
        let (is_right, mut both) = (nearest.column("is_right"), vec![]);
        for (side, rows) in sides.iter().enumerate() {
            let values = self.keys_and_time(side).chain([lit(side == 1)]).zip(keys.iter().chain([&is_right]));
            let rows = project(
                rows.clone(),
                values.map(|(value, name)| value.alias(name.schema_name().to_string())),
            )?;
            both.push(if side == 0 { LogicalPlanBuilder::from(rows).distinct()?.build()? } else { rows });
        }
        let (partition, time) = (keys[..self.keys.len()].to_vec(), nearest.column(self.keys.len()));
        let function = if nearest.is_earlier { max_udaf() } else { min_udaf() };
        let mut best = WindowFunction::new(function, vec![when(is_right.clone(), time.clone()).end()?]);
        best.params.partition_by = partition;
        best.params.order_by =
            vec![time.sort(nearest.is_earlier, false), is_right.clone().sort(nearest.is_strict, false)];
        let start = WindowFrameBound::Preceding(ScalarValue::UInt64(None));
        best.params.window_frame =
            WindowFrame::new_bounds(WindowFrameUnits::Rows, start, WindowFrameBound::CurrentRow);
        let rows = Window::try_new(
            vec![Expr::from(best).alias(format!("{}_best", nearest.prefix))],
            Arc::new(union_all(both)?),
        )?;
        keys.push(nearest.column("best"));
        project(filter(LogicalPlan::Window(rows), !is_right)?, keys)
    }
}

impl Nearest {
    fn column(&self, name: impl std::fmt::Display) -> Expr {
        Expr::Column(Column::new_unqualified(format!("{}_{name}", self.prefix)))
    }
}
