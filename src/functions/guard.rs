//! `x != 0 AND intDiv(1, x) > 0`. DataFusion may compute both sides for every row, and ClickHouse does not.

use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::{Expr, ScalarUDFImpl};

use super::kernel::Role;
use super::logic::balanced;
use super::{Kernel, Operand, apply};
use crate::error::Result;
use crate::functions::UsesColumns;
use crate::types::Kind;

/// How far back guards are looked for, which keeps a long chain from growing with its square.
const MAX_GUARDS: usize = 16;

fn has(expr: &Expr, is_wanted: impl Fn(&Expr) -> bool) -> bool {
    expr.exists(|expr| Ok(is_wanted(expr))).unwrap_or(false)
}

/// Whether it divides by a column, or reads text as another type.
fn is_risky(expr: &Expr) -> bool {
    let Some((kernel, args)) = Kernel::of(expr) else { return false };
    match (&kernel.role, &kernel.arg_types[..]) {
        (Role::Cast | Role::Fit, [from]) => {
            from.kind.is_text() && !kernel.result.contains(&|of| of.kind.is_text())
        }
        _ => {
            ["intDiv", "modulo", "divide", "positiveModulo"].contains(&kernel.name())
                && kernel.arg_types.iter().all(|of| !of.kind.is_float())
                && args.last().is_some_and(Expr::any_column_refs)
        }
    }
}

/// Whether it can be neither copied nor put inside a `CASE`.
fn is_rooted(expr: &Expr) -> bool {
    matches!(expr, Expr::InSubquery(_) | Expr::Exists(_) | Expr::ScalarSubquery(_)) || expr.is_volatile_node()
}

/// `conditions`, with each that can fail left out for the rows that earlier ones over its columns `decide`.
/// The others stay as they are, so that they still prune.
pub(super) fn guarded(
    mut conditions: Vec<Expr>,
    join: fn(Expr, Expr) -> Expr,
    decide: bool,
) -> Result<Vec<Expr>> {
    // Copies of a `CASE` would double with each level.
    let is_unfit = |expr: &Expr| is_rooted(expr) || is_risky(expr) || matches!(expr, Expr::Case(_));
    let mut candidates = vec![];
    for at in 0..conditions.len() {
        let condition = &conditions[at];
        if !has(condition, is_unfit) {
            candidates.push(at);
        } else if has(condition, is_risky) && !has(condition, is_rooted) {
            let columns = condition.columns();
            let earlier = candidates.iter().rev().take(MAX_GUARDS).map(|at| &conditions[*at]);
            let guards: Vec<_> =
                earlier.filter(|guard| !guard.columns().is_disjoint(&columns)).cloned().collect();
            if !guards.is_empty() {
                conditions[at] = unless(balanced(guards, join), decide, condition.clone())?;
            }
        }
    }
    Ok(conditions)
}

/// `outcome` where `guard` is that, and `condition` elsewhere.
fn unless(guard: Expr, outcome: bool, condition: Expr) -> Result<Expr> {
    let is_decided = if outcome { guard } else { Expr::Not(Box::new(guard)) };
    let [is_decided, rest] = [is_decided, condition].map(|expr| Operand::from_condition(expr, true));
    // As numbers, since DataFusion turns a `CASE` of booleans back into `AND` and `OR`.
    apply("if", [&is_decided, &Operand::stored(outcome.into(), Kind::UINT8)?, &rest])?.condition()
}
