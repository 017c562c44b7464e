//! A tree of inner hash joins, taken apart into its inputs and conditions, and put together in another order.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinSide, NullEquality};
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::{JoinType, Operator};
use datafusion::physical_expr::expressions::{
    BinaryExpr, Column, InListExpr, IsNotNullExpr, IsNullExpr, Literal, NotExpr,
};
use datafusion::physical_expr::{PhysicalExpr, conjunction_opt};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::utils::{ColumnIndex, JoinFilter};
use datafusion::physical_plan::joins::{HashJoinExec, HashJoinExecBuilder, PartitionMode};
use datafusion::physical_plan::projection::ProjectionExec;

use super::estimate::Estimate;
use super::lineage::{Origin, origins};
use super::search::{Best, Inputs, Key, MAX_INPUTS, Problem};

type Plan = Arc<dyn ExecutionPlan>;
type Physical = Arc<dyn PhysicalExpr>;

struct Condition {
    /// Its columns are numbered as in `columns`.
    expr: Physical,
    columns: Vec<Origin>,
    /// It is tested by the first join that has all these.
    needs: Inputs,
}

#[derive(Default)]
pub(super) struct Graph {
    pub inputs: Vec<Plan>,
    /// Each is columns that are all equal.
    keys: Vec<BTreeSet<Origin>>,
    conditions: Vec<Condition>,
    output: Vec<Origin>,
    joins: usize,
}

fn inputs_of<'a>(columns: impl IntoIterator<Item = &'a Origin>) -> Inputs {
    columns.into_iter().fold(0, |inputs, (input, _)| inputs | 1 << input)
}

fn index_of(expr: &Physical) -> Option<usize> {
    expr.downcast_ref::<Column>().map(Column::index)
}

/// Whether it only compares. Any other condition may rely on the joins below it to keep bad values away.
fn cannot_fail(expr: &Physical) -> bool {
    use Operator::{And, Eq, Gt, GtEq, Lt, LtEq, NotEq, Or};
    let compares = |binary: &BinaryExpr| matches!(binary.op(), And | Or | Eq | NotEq | Lt | LtEq | Gt | GtEq);
    let is_test = expr.is::<InListExpr>()
        || expr.is::<IsNullExpr>()
        || expr.is::<IsNotNullExpr>()
        || expr.is::<NotExpr>();
    (is_test || expr.is::<Column>() || expr.is::<Literal>() || expr.downcast_ref().is_some_and(compares))
        && expr.children().into_iter().all(cannot_fail)
}

fn inner_join(plan: &Plan) -> Option<&HashJoinExec> {
    plan.downcast_ref::<HashJoinExec>().filter(|join| {
        *join.join_type() == JoinType::Inner
            && join.null_equality() == NullEquality::NullEqualsNothing
            && join.fetch().is_none()
            && join.on().iter().all(|(left, right)| left.is::<Column>() && right.is::<Column>())
    })
}

impl Graph {
    /// `None` unless `plan` is such a tree.
    pub fn of(plan: &Plan) -> Option<Self> {
        let (mut graph, join) = (Self::default(), inner_join(plan)?);
        graph.output = graph.add_join(join)?;
        if let Some(last) = graph.conditions.last_mut().filter(|last| !cannot_fail(&last.expr)) {
            last.needs = (1 << graph.inputs.len()) - 1;
        }
        // No join would compare two columns of one input.
        graph.keys.iter().all(|key| inputs_of(key).count_ones() as usize == key.len()).then_some(graph)
    }

    /// Gives where each of its columns comes from, here and next.
    fn add(&mut self, plan: &Plan) -> Option<Vec<Origin>> {
        if let Some(projection) = plan.downcast_ref::<ProjectionExec>()
            && let Some(kept) =
                projection.expr().iter().map(|column| index_of(&column.expr)).collect::<Option<Vec<_>>>()
        {
            let columns = self.add(projection.input())?;
            return Some(kept.into_iter().map(|at| columns[at]).collect());
        }
        let can_move =
            |join: &&HashJoinExec| join.filter().is_none_or(|filter| cannot_fail(filter.expression()));
        if let Some(join) = inner_join(plan).filter(can_move).filter(|_| self.joins + 1 < MAX_INPUTS) {
            return self.add_join(join);
        }
        self.inputs.push(Arc::clone(plan));
        Some((0..plan.schema().fields().len()).map(|column| (self.inputs.len() - 1, column)).collect())
    }

    fn add_join(&mut self, join: &HashJoinExec) -> Option<Vec<Origin>> {
        self.joins += 1;
        let sides = [self.add(join.left())?, self.add(join.right())?];
        for (left, right) in join.on() {
            let pair = BTreeSet::from([sides[0][index_of(left)?], sides[1][index_of(right)?]]);
            let equal = self.keys.extract_if(.., |key| !key.is_disjoint(&pair)).flatten().collect();
            self.keys.push(&pair | &equal);
        }
        if let Some(filter) = join.filter() {
            let origin = |used: &ColumnIndex| sides[usize::from(used.side == JoinSide::Right)][used.index];
            let columns: Vec<_> = filter.column_indices().iter().map(origin).collect();
            let needs = Some(inputs_of(&columns)).filter(|needs| needs.count_ones() > 1)?;
            self.conditions.push(Condition { expr: Arc::clone(filter.expression()), columns, needs });
        }
        origins(join).into_iter().map(|origin| origin.map(|(side, at)| sides[side][at])).collect()
    }

    /// The same rows as `original` by the cheapest order. `mode` is given the rows of a join's two sides.
    pub fn cheapest(
        &self,
        original: &Plan,
        estimates: &[Estimate],
        mode: &dyn Fn(f64, f64) -> PartitionMode,
    ) -> DataFusionResult<Option<(Plan, Estimate)>> {
        let distinct = |(input, column): &Origin| estimates[*input].distinct[*column];
        let key = |key: &BTreeSet<Origin>| Key {
            inputs: inputs_of(key),
            distinct: key.iter().map(distinct).fold(f64::MAX, f64::min),
        };
        let problem = Problem {
            rows: estimates.iter().map(|input| [input.rows, input.all_rows]).collect(),
            keys: self.keys.iter().map(key).collect(),
            conditions: self.conditions.iter().map(|condition| condition.needs).collect(),
        };
        let (best, schema) = (problem.solve(), original.schema());
        let Some(Best { rows, .. }) = best[best.len() - 1] else { return Ok(None) };
        let (plan, columns) = self.joined(best.len() - 1, &best, mode)?;
        let named = self.output.iter().zip(schema.fields());
        let named =
            named.map(|(origin, field)| (column(&plan, position(&columns, origin)), field.name().clone()));
        let plan: Plan = Arc::new(ProjectionExec::try_new(named.collect::<Vec<_>>(), plan)?);
        let all_rows = estimates.iter().map(|input| input.all_rows).fold(rows, f64::max);
        let estimate = Estimate { rows, all_rows, distinct: self.output.iter().map(distinct).collect() };
        // The metadata of a join's schema depend on the order of its sides.
        Ok((plan.schema() == schema).then_some((plan, estimate)))
    }

    /// With the origins of its columns.
    fn joined(
        &self,
        set: Inputs,
        best: &[Option<Best>],
        mode: &dyn Fn(f64, f64) -> PartitionMode,
    ) -> DataFusionResult<(Plan, Vec<Origin>)> {
        let Some(build) = best[set].map(|best| best.build).filter(|build| *build != 0) else {
            let input = set.trailing_zeros() as usize;
            let columns = (0..self.inputs[input].schema().fields().len()).map(|column| (input, column));
            return Ok((Arc::clone(&self.inputs[input]), columns.collect()));
        };
        let probe = set ^ build;
        let ((left, in_left), (right, in_right)) =
            (self.joined(build, best, mode)?, self.joined(probe, best, mode)?);
        let on = self.keys.iter().filter_map(|key| {
            let find = |plan, columns: &[Origin]| {
                Some(column(plan, columns.iter().position(|own| key.contains(own))?))
            };
            find(&left, &in_left).zip(find(&right, &in_right))
        });
        let (on, all) = (on.collect(), [&in_left[..], &in_right].concat());
        let is_due = |condition: &&Condition| {
            condition.needs & !set == 0 && condition.needs & build != 0 && condition.needs & probe != 0
        };
        let filter = filter(self.conditions.iter().filter(is_due), &all, [&left, &right])?;

        let later = self.conditions.iter().filter(|condition| condition.needs & !set != 0);
        let keys = self.keys.iter().filter(|key| inputs_of(*key) & !set != 0);
        let keys = keys.filter_map(|key| all.iter().rfind(|own| key.contains(own)));
        let needed: BTreeSet<_> =
            later.flat_map(|condition| &condition.columns).chain(keys).chain(&self.output).collect();
        let (kept, columns): (Vec<_>, _) =
            all.iter().enumerate().filter(|(_, origin)| needed.contains(origin)).unzip();
        let rows = |side: Inputs| best[side].map_or(0.0, |best| best.rows);
        let join = HashJoinExecBuilder::new(left, right, on, JoinType::Inner)
            .with_filter(filter)
            .with_projection(Some(kept))
            .with_partition_mode(mode(rows(build), rows(probe)));
        Ok((join.build_exec()?, columns))
    }
}

fn position(columns: &[Origin], wanted: &Origin) -> usize {
    columns
        .iter()
        .position(|column| column == wanted)
        .expect("a join keeps the columns that are needed above it")
}

fn column(plan: &Plan, at: usize) -> Physical {
    Arc::new(Column::new(plan.schema().field(at).name(), at))
}

/// `columns` are those of the left side and then those of the right.
fn filter<'a>(
    conditions: impl Iterator<Item = &'a Condition> + Clone,
    columns: &[Origin],
    sides: [&Plan; 2],
) -> DataFusionResult<Option<JoinFilter>> {
    let used =
        conditions.clone().flat_map(|condition| &condition.columns).map(|origin| position(columns, origin));
    let used = Vec::from_iter(used.collect::<BTreeSet<_>>());
    let ([left, right], mut exprs) = (sides.map(|side| side.schema()), vec![]);
    let fields = [&left.fields()[..], right.fields()].concat();
    for condition in conditions {
        let renumber = |expr: Physical| {
            let Some(at) = index_of(&expr).map(|own| position(columns, &condition.columns[own])) else {
                return Ok(Transformed::no(expr));
            };
            Ok(Transformed::yes(Arc::new(Column::new(
                fields[at].name(),
                used.partition_point(|less| *less < at),
            )) as _))
        };
        exprs.push(Arc::clone(&condition.expr).transform_up(renumber)?.data);
    }
    let index = |at: &usize| match at.checked_sub(left.fields().len()) {
        None => ColumnIndex { index: *at, side: JoinSide::Left },
        Some(index) => ColumnIndex { index, side: JoinSide::Right },
    };
    let schema = Schema::new(Vec::from_iter(used.iter().map(|at| Arc::clone(&fields[*at]))));
    Ok(conjunction_opt(exprs)
        .map(|expr| JoinFilter::new(expr, used.iter().map(index).collect(), Arc::new(schema))))
}
