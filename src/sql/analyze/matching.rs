//! Splits the condition of an `ANY` or an `ASOF` join by its sides.

use super::analyzer::Analyzer;
use super::scope::Scope;
use crate::error::{Result, bail};
use crate::functions::{Operand, UsesColumns};
use crate::sql::plan::{Matching, Nearest};
use crate::syntax::tree::{Join, JoinKind, Node, Strictness};
use crate::types::common_type;

/// A part of a join's condition.
pub(super) enum Conjunct {
    /// A function such as `less`, and its arguments.
    Comparison(String, Box<[Operand; 2]>, Operand),
    Other(Operand),
}

fn split(condition: &Node) -> Vec<&Node> {
    match condition.as_call() {
        Some(("and", parts)) => parts.iter().flat_map(split).collect(),
        _ => vec![condition],
    }
}

impl Analyzer<'_> {
    pub async fn conjuncts(&mut self, condition: &Node, at: usize) -> Result<Vec<Conjunct>> {
        let mut conjuncts = vec![];
        for part in split(condition) {
            let whole = self.value(part, at).await?;
            conjuncts.push(match part.as_call() {
                Some((
                    name @ ("equals" | "less" | "lessOrEquals" | "greater" | "greaterOrEquals"),
                    [a, b],
                )) => Conjunct::Comparison(
                    name.into(),
                    Box::new([self.value(a, at).await?, self.value(b, at).await?]),
                    whole,
                ),
                _ => Conjunct::Other(whole),
            });
        }
        Ok(conjuncts)
    }

    pub fn matching(
        &mut self,
        join: &Join,
        conjuncts: Vec<Conjunct>,
        scopes: [&Scope; 2],
    ) -> Result<Matching> {
        let is_asof = join.strictness == Strictness::Asof;
        let is_single = [!is_asof && join.kind != JoinKind::Left, join.kind != JoinKind::Right];
        let mut matching = Matching { is_single, ..Matching::default() };
        let side = |value: &Operand| {
            (0..2).find(|at| value.expr.columns().iter().all(|column| scopes[*at].field_of(column).is_some()))
        };
        let misuse = if is_asof {
            "ASOF JOIN takes equalities and one inequality"
        } else {
            "ANY JOIN takes equalities"
        };
        for conjunct in conjuncts {
            match conjunct {
                Conjunct::Comparison(.., whole) | Conjunct::Other(whole) if let Some(side) = side(&whole) => {
                    matching.filters[side].push(whole.condition()?)
                }
                Conjunct::Comparison(name, values, _)
                    if let (Some(first), Some(_)) = (side(&values[0]), side(&values[1])) =>
                {
                    let [a, b] = *values;
                    let common = common_type([&a.of, &b.of])?;
                    let mut pair = [a.to(&common.kind)?.expr, b.to(&common.kind)?.expr];
                    pair.rotate_left(first);
                    if name == "equals" {
                        matching.keys.push(pair);
                    } else if is_asof && matching.nearest.is_none() {
                        let (is_earlier, is_strict) =
                            (name.starts_with("greater") == (first == 0), !name.ends_with("Equals"));
                        matching.nearest = Some(Nearest {
                            times: pair,
                            is_earlier,
                            is_strict,
                            prefix: self.plan_name("__asof"),
                        });
                    } else {
                        bail!(Unsupported, "{misuse} between its sides");
                    }
                }
                _ => bail!(Unsupported, "{misuse} between its sides"),
            }
        }
        if matching.nearest.is_none() && (is_asof || matching.keys.is_empty()) {
            bail!(Invalid, "{misuse} between its sides");
        }
        Ok(matching)
    }
}
