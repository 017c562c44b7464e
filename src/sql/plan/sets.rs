//! `UNION`, `INTERSECT` and `EXCEPT`.

use std::sync::Arc;

use datafusion::common::{Column, TableReference};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Union};

use super::columns::all_columns;
use super::result::structure_of;
use super::steps::{numbered, project};
use crate::error::{Result, bail};
use crate::format::read::Structure;
use crate::functions::Operand;
use crate::syntax::tree::{SetKind, SetOperator};
use crate::types::common_type;

/// The names of `first`, with types that hold the values of `other` too.
pub(in crate::sql) fn common_structure(
    mut first: Structure,
    other: &Structure,
    operator: SetOperator,
) -> Result<Structure> {
    if first.len() != other.len() {
        bail!(Invalid, "the sides of {operator} have {} and {} columns", first.len(), other.len());
    }
    for ((name, a), (_, b)) in first.iter_mut().zip(other).filter(|((_, a), (_, b))| a != b) {
        *a = common_type([&*a, b]).map_err(|error| error.at(format_args!("{operator}, column {name}")))?;
    }
    Ok(first)
}

/// The columns of `plan`, by position, with the names and types of `structure`.
pub(in crate::sql) fn conformed(plan: LogicalPlan, structure: &Structure) -> Result<LogicalPlan> {
    let mut columns = vec![];
    for ((qualifier, field), (name, of)) in plan.schema().iter().zip(structure) {
        let column = Operand::from_field(Expr::Column(Column::from((qualifier, field))), field);
        columns.push(column.cast(of)?.into_value(plan.schema())?.alias(name));
    }
    project(plan, columns)
}

fn side(plan: LogicalPlan, number: usize) -> Result<LogicalPlan> {
    Ok(LogicalPlanBuilder::from(plan).alias(TableReference::bare(format!("side_{number}")))?.build()?)
}

/// `sides` have the same columns.
pub(in crate::sql) fn union_all(mut sides: Vec<LogicalPlan>) -> Result<LogicalPlan> {
    if sides.len() == 1 {
        return Ok(sides.remove(0));
    }
    Ok(LogicalPlan::Union(Union::try_new_with_loose_types(sides.into_iter().map(Arc::new).collect())?))
}

/// The sides get their common types here, since DataFusion would choose them only after what is above has been bound.
pub(in crate::sql) fn set_operation(
    operator: SetOperator,
    mut sides: Vec<LogicalPlan>,
) -> Result<LogicalPlan> {
    // This gives each column a name of its own.
    sides[0] = side(std::mem::take(&mut sides[0]), 0)?;
    let common = (sides[1..].iter()).try_fold(structure_of(&sides[0]), |common, side| {
        common_structure(common, &structure_of(side), operator)
    })?;
    let sides = sides.into_iter().zip(1..).map(|(plan, number)| side(conformed(plan, &common)?, number));
    let mut sides = sides.collect::<Result<Vec<_>>>()?;
    let keep = match operator.kind {
        SetKind::Union if operator.is_distinct => {
            return Ok(LogicalPlanBuilder::from(union_all(sides)?).distinct()?.build()?);
        }
        SetKind::Union => return union_all(sides),
        SetKind::Intersect => LogicalPlanBuilder::intersect,
        SetKind::Except => LogicalPlanBuilder::except,
    };
    let (left, right) = (sides.remove(0), sides.remove(0));
    if operator.is_distinct {
        return Ok(keep(left, right, false)?);
    }
    // Each row on the right matches one on the left, so equal rows are told apart by a number.
    let counted = |plan: LogicalPlan, number| {
        let keys = all_columns(plan.schema()).collect();
        side(numbered(plan, keys, vec![])?.0, number)
    };
    let kept = keep(counted(left, 1)?, counted(right, 2)?, true)?;
    let columns = all_columns(kept.schema()).take(common.len());
    project(kept, columns)
}
