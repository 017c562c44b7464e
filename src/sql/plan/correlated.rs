//! Subqueries that use the columns of the query around them.
//!
//! DataFusion makes a join of the plainest, and drops clauses of others in silence. Those are planned here, as in Neumann and
//! Kemper's "Unnesting Arbitrary Queries". The *domain* is the distinct values that the outer rows have in the columns used.
//! Each step of the subquery runs for the whole domain at once, with those values as more columns, and the outer rows are
//! then joined to the result.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, NullEquality};
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::logical_expr::expr::Exists;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, Distinct, Expr, FetchType, Join, JoinConstraint, JoinType, Limit, LogicalPlan,
    LogicalPlanBuilder, Operator, Projection, SkipType, Subquery, Window, binary_expr, lit, when,
};

use super::columns::all_columns;
use super::sets::union_all;
use super::steps::{extend, filter, limit_by, numbered, project};
use crate::error::{Result, bail};
use crate::functions::{Operand, call};
use crate::stack::with_stack;
use crate::storage::Millis;
use crate::types::Kind;

fn is_uncorrelated(plan: &LogicalPlan) -> bool {
    plan.all_out_ref_exprs().is_empty()
}

/// Whether DataFusion can plan `expr`, which is `EXISTS` or a subquery for one value.
pub(in crate::sql) fn is_plain(expr: &Expr) -> bool {
    fn only_filters(plan: &LogicalPlan) -> bool {
        match plan {
            LogicalPlan::Filter(filter) => only_filters(&filter.input),
            LogicalPlan::Projection(results) if !plan.contains_outer_reference() => {
                only_filters(&results.input)
            }
            _ => is_uncorrelated(plan),
        }
    }
    let is_key = |condition: &&Expr| match condition {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) if condition.contains_outer() => {
            matches!(
                (&**left, &**right),
                (Expr::Column(_), Expr::OuterReferenceColumn(..))
                    | (Expr::OuterReferenceColumn(..), Expr::Column(_))
            )
        }
        _ => !condition.contains_outer(),
    };
    let (Expr::ScalarSubquery(subquery) | Expr::Exists(Exists { subquery, .. })) = expr else {
        return false;
    };
    let plan = &*subquery.subquery;
    // It has only those of the query right around it.
    subquery.outer_ref_columns.len() == plan.all_out_ref_exprs().len()
        && match (expr, plan) {
            (Expr::Exists(_), _) => only_filters(plan),
            (_, LogicalPlan::Projection(results))
                if let LogicalPlan::Aggregate(groups) = &*results.input
                    && let LogicalPlan::Filter(rows) = &*groups.input =>
            {
                groups.group_expr.is_empty()
                    && !(plan.contains_outer_reference() || results.input.contains_outer_reference())
                    && split_conjunction(&rows.predicate).iter().all(is_key)
                    && is_uncorrelated(&rows.input)
            }
            _ => false,
        }
}

/// `outer` with the value of `expr` in a column `name`. The names of other new columns start with `prefix`.
pub(super) fn with_subquery(outer: LogicalPlan, expr: Expr, name: &str, prefix: &str) -> Result<LogicalPlan> {
    let (subquery, is_test) = match &expr {
        Expr::Exists(exists) => (&exists.subquery, true),
        Expr::ScalarSubquery(subquery) if !is_plain(&expr) => (subquery, false),
        _ => return extend(outer, vec![expr.alias(name)]),
    };
    let mut domain = Domain::new(&outer, subquery, prefix)?;
    let (rows, keys) = domain.push(&subquery.subquery)?;
    let value = if is_test { lit(true) } else { Expr::Column(rows.schema().qualified_field(0).into()) };
    let (found, names) = (Column::new_unqualified(format!("{prefix}_value")), domain.fresh_names());
    let rows = project(rows, renamed(&keys, &names).chain([value.alias(&found.name)]))?;
    let rows = if is_test {
        LogicalPlanBuilder::from(rows).distinct()?.build()?
    } else {
        at_most_one(rows, &names)?
    };
    let value = if is_test { Expr::Column(found).is_not_null() } else { Expr::Column(found) };
    let columns = all_columns(outer.schema()).chain([value.alias(name)]);
    project(left_join(outer, rows, &domain.columns, &names)?, columns)
}

fn exprs(columns: &[Column]) -> impl Iterator<Item = Expr> {
    columns.iter().cloned().map(Expr::Column)
}

fn renamed(columns: &[Column], names: &[Column]) -> impl Iterator<Item = Expr> {
    exprs(columns).zip(names).map(|(column, name)| column.alias(&name.name))
}

fn left_join(
    left: LogicalPlan,
    right: LogicalPlan,
    left_keys: &[Column],
    right_keys: &[Column],
) -> Result<LogicalPlan> {
    let (on, always) =
        (exprs(left_keys).zip(exprs(right_keys)).collect(), left_keys.is_empty().then(|| lit(true)));
    let (left, right, nulls) = (Arc::new(left), Arc::new(right), NullEquality::NullEqualsNull);
    Ok(LogicalPlan::Join(Join::try_new(
        left,
        right,
        on,
        always,
        JoinType::Left,
        JoinConstraint::On,
        nulls,
        false,
    )?))
}

/// Fails if two of `rows` have the same `keys`.
fn at_most_one(rows: LogicalPlan, keys: &[Column]) -> Result<LogicalPlan> {
    let (rows, number) = numbered(rows, exprs(keys).collect(), vec![])?;
    let is_second = Operand::from_condition(number.gt(lit(1_u64)), false);
    let message = Operand::string("a subquery that stands for one value gave several rows");
    let zero = call("throwIf", vec![is_second, message], Millis::default())?;
    filter(rows, zero.expr.eq(Operand::stored(0, Kind::UINT8)?.expr))
}

/// Whether another run of `plan` may well give other rows.
pub(super) fn is_unrepeatable(plan: &LogicalPlan) -> Result<bool> {
    let is_sorted = |plan: &LogicalPlan| matches!(plan, LogicalPlan::Sort(_));
    Ok(plan.exists(|step| {
        Ok(match step {
            LogicalPlan::Limit(limit) => {
                !is_sorted(&limit.input) && !limit.input.inputs().into_iter().any(is_sorted)
            }
            _ => step.expressions().iter().any(Expr::is_volatile),
        })
    })?)
}

struct Domain<'a> {
    /// Of the outer rows.
    columns: Vec<Column>,
    rows: LogicalPlan,
    prefix: &'a str,
    names: usize,
}

/// A step that runs for the whole domain, and its columns that have the domain's values. Its own columns come first.
type Pushed = (LogicalPlan, Vec<Column>);

impl<'a> Domain<'a> {
    fn new(outer: &LogicalPlan, subquery: &Subquery, prefix: &'a str) -> Result<Self> {
        let column = |used: &Expr| {
            if let Expr::OuterReferenceColumn(_, column) = used { Some(column.clone()) } else { None }
        };
        let columns =
            Vec::from_iter(BTreeSet::from_iter(subquery.outer_ref_columns.iter().filter_map(column)));
        let rows = if columns.is_empty() {
            LogicalPlanBuilder::empty(true)
        } else if is_unrepeatable(outer)? {
            bail!(
                Unsupported,
                "this subquery needs the outer rows twice, so they cannot be random or have a LIMIT without ORDER BY"
            );
        } else {
            LogicalPlanBuilder::from(project(outer.clone(), exprs(&columns))?).distinct()?
        };
        Ok(Self { rows: rows.build()?, columns, prefix, names: 0 })
    }

    fn fresh_names(&mut self) -> Vec<Column> {
        self.names += 1;
        (0..self.columns.len())
            .map(|at| Column::new_unqualified(format!("{}_{}_{at}", self.prefix, self.names)))
            .collect()
    }

    fn rows(&mut self) -> Result<Pushed> {
        let names = self.fresh_names();
        Ok((project(self.rows.clone(), renamed(&self.columns, &names))?, names))
    }

    fn is_used_by(&self, plan: &LogicalPlan) -> bool {
        let is_own = |used: &Expr| matches!(used, Expr::OuterReferenceColumn(_, column) if self.columns.contains(column));
        plan.all_out_ref_exprs().iter().any(is_own)
    }

    /// `expr` over `keys` in place of the outer columns.
    fn over(&self, expr: &Expr, keys: &[Column]) -> Result<Expr> {
        let replaced = expr.clone().transform_up(|part| {
            let own = self
                .columns
                .iter()
                .position(|own| matches!(&part, Expr::OuterReferenceColumn(_, used) if used == own));
            Ok(own.map_or(Transformed::no(part), |at| Transformed::yes(Expr::Column(keys[at].clone()))))
        });
        Ok(replaced?.data)
    }

    /// As [`Self::over`], for the results of a step, which keep their names.
    fn results(&self, exprs: &[Expr], keys: &[Column]) -> Result<Vec<Expr>> {
        let result = |expr: &Expr| {
            let (new, (relation, name)) = (self.over(expr, keys)?, expr.qualified_name());
            Ok(if new.qualified_name() == (relation.clone(), name.clone()) {
                new
            } else {
                new.alias_qualified(relation, name)
            })
        };
        exprs.iter().map(result).collect()
    }

    fn push(&mut self, plan: &LogicalPlan) -> Result<Pushed> {
        let (pushed, keys) = with_stack(|| self.push_unordered(plan))?;
        let columns = Vec::from_iter(all_columns(plan.schema()).chain(exprs(&keys)));
        Ok((
            if all_columns(pushed.schema()).eq(columns.iter().cloned()) {
                pushed
            } else {
                project(pushed, columns)?
            },
            keys,
        ))
    }

    /// Its columns may come in any order, and with others.
    fn push_unordered(&mut self, plan: &LogicalPlan) -> Result<Pushed> {
        if !self.is_used_by(plan) {
            let (rows, keys) = self.rows()?;
            return Ok((LogicalPlanBuilder::from(plan.clone()).cross_join(rows)?.build()?, keys));
        }
        let (input, keys) = match (plan, &plan.inputs()[..]) {
            (LogicalPlan::Join(join), _) => return self.join(join),
            (LogicalPlan::Limit(limit), _) => return self.limit(limit),
            (LogicalPlan::Union(_), sides) => return self.union(plan, sides),
            (_, [input]) => self.push(input)?,
            _ => bail!(Unsupported, "this subquery cannot use the columns of the query around it"),
        };
        let pushed = match plan {
            LogicalPlan::Aggregate(groups) => return self.aggregate(groups, input, keys),
            LogicalPlan::SubqueryAlias(alias) => {
                let keys =
                    keys.into_iter().map(|key| Column::new(Some(alias.alias.clone()), key.name)).collect();
                return Ok((LogicalPlanBuilder::from(input).alias(alias.alias.clone())?.build()?, keys));
            }
            LogicalPlan::Filter(rows) => filter(input, self.over(&rows.predicate, &keys)?)?,
            LogicalPlan::Projection(results) => {
                project(input, self.results(&results.expr, &keys)?.into_iter().chain(exprs(&keys)))?
            }
            LogicalPlan::Distinct(Distinct::All(_)) => LogicalPlanBuilder::from(input).distinct()?.build()?,
            LogicalPlan::Sort(_) => input,
            LogicalPlan::Unnest(unnest) => LogicalPlanBuilder::from(input)
                .unnest_columns_with_options(unnest.exec_columns.clone(), unnest.options.clone())?
                .build()?,
            LogicalPlan::Window(windows) => {
                let mut functions = self.results(&windows.window_expr, &keys)?;
                for function in &mut functions {
                    if let Expr::Alias(alias) = function
                        && let Expr::WindowFunction(window) = &mut *alias.expr
                    {
                        window.params.partition_by.extend(exprs(&keys));
                    }
                }
                LogicalPlan::Window(Window::try_new(functions, Arc::new(input))?)
            }
            _ => bail!(Unsupported, "this subquery cannot use the columns of the query around it"),
        };
        Ok((pushed, keys))
    }

    fn aggregate(&mut self, groups: &Aggregate, input: LogicalPlan, keys: Vec<Column>) -> Result<Pushed> {
        let group_by = self.results(&groups.group_expr, &keys)?.into_iter().chain(exprs(&keys)).collect();
        let grouped = LogicalPlan::Aggregate(Aggregate::try_new(
            Arc::new(input),
            group_by,
            self.results(&groups.aggr_expr, &keys)?,
        )?);
        if !groups.group_expr.is_empty() {
            return Ok((grouped, keys));
        }
        // Without GROUP BY there is a result for no rows too.
        let ((domain, names), mut results) = (self.rows()?, vec![]);
        for (aggregate, field) in groups.aggr_expr.iter().zip(groups.schema.fields()) {
            let value = Expr::Column(Column::new_unqualified(field.name()));
            results.push(match aggregate.clone().unalias() {
                Expr::AggregateFunction(call)
                    if let Ok(none) = call.func.default_value(field.data_type())
                        && !none.is_null() =>
                {
                    when(value.clone().is_null(), lit(none)).otherwise(value)?.alias(field.name())
                }
                _ => value,
            });
        }
        Ok((
            project(left_join(domain, grouped, &names, &keys)?, results.into_iter().chain(exprs(&names)))?,
            names,
        ))
    }

    fn limit(&mut self, limit: &Limit) -> Result<Pushed> {
        let (SkipType::Literal(offset), FetchType::Literal(count)) =
            (limit.get_skip_type()?, limit.get_fetch_type()?)
        else {
            bail!(Unsupported, "LIMIT takes a constant");
        };
        let (input, order) = match &*limit.input {
            // The keys of the order may not be among the results.
            LogicalPlan::Projection(results) if matches!(*results.input, LogicalPlan::Sort(_)) => {
                let limited =
                    LogicalPlan::Limit(Limit { input: Arc::clone(&results.input), ..limit.clone() });
                return self.push(&LogicalPlan::Projection(Projection::try_new(
                    results.expr.clone(),
                    Arc::new(limited),
                )?));
            }
            LogicalPlan::Sort(sort) => (&sort.input, &sort.expr[..]),
            _ => (&limit.input, &[][..]),
        };
        let (input, keys) = self.push(input)?;
        let order =
            order.iter().map(|key| Ok(key.with_expr(self.over(&key.expr, &keys)?))).collect::<Result<_>>()?;
        let count = count.map_or(u64::MAX, |count| count as u64);
        Ok((limit_by(input, exprs(&keys).collect(), order, offset as u64, count)?, keys))
    }

    fn union(&mut self, union: &LogicalPlan, sides: &[&LogicalPlan]) -> Result<Pushed> {
        let (names, mut pushed) = (self.fresh_names(), vec![]);
        for side in sides {
            let (rows, keys) = self.push(side)?;
            pushed.push(project(rows, all_columns(side.schema()).chain(renamed(&keys, &names)))?);
        }
        let rows = union_all(pushed)?;
        let own = union.schema().columns().into_iter().zip(all_columns(rows.schema()));
        let own = own.map(|(name, column)| column.alias_qualified(name.relation, name.name));
        Ok((project(rows, own.chain(exprs(&names)))?, names))
    }

    fn join(&mut self, join: &Join) -> Result<Pushed> {
        let keeps_right = matches!(
            join.join_type,
            JoinType::Right | JoinType::Full | JoinType::RightSemi | JoinType::RightAnti
        );
        let (left, left_keys) = self.push(&join.left)?;
        let (right, right_keys) = if keeps_right || self.is_used_by(&join.right) {
            self.push(&join.right)?
        } else {
            (join.right.as_ref().clone(), vec![])
        };
        let same = exprs(&left_keys)
            .zip(exprs(&right_keys))
            .map(|(a, b)| binary_expr(a, Operator::IsNotDistinctFrom, b));
        let own = join.filter.as_ref().map(|condition| self.over(condition, &left_keys)).transpose()?;
        let (left, right, condition) =
            (Arc::new(left), Arc::new(right), conjunction(own.into_iter().chain(same)));
        let joined = Join::try_new(
            left,
            right,
            join.on.clone(),
            condition,
            join.join_type,
            join.join_constraint,
            join.null_equality,
            false,
        )?;
        let joined = LogicalPlan::Join(joined);
        if join.join_type != JoinType::Full {
            return Ok((joined, if keeps_right { right_keys } else { left_keys }));
        }
        let names = self.fresh_names();
        let either = exprs(&left_keys)
            .zip(exprs(&right_keys))
            .zip(&names)
            .map(|((a, b), name)| coalesce(vec![a, b]).alias(&name.name));
        Ok((extend(joined, either.collect())?, names))
    }
}
