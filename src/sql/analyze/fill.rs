//! Binds `WITH FILL` and `INTERPOLATE`.

use datafusion::common::ScalarValue;
use datafusion::logical_expr::Expr;

use super::analyzer::{Analyzer, Place};
use super::results::Item;
use crate::error::{Result, bail, error};
use crate::functions::{Operand, Term, UsesColumns, apply};
use crate::sql::plan::{Fill, FilledKey, Slice};
use crate::syntax::tree::{Node, Order, Select};
use crate::types::{AnyInt, ColumnType, Kind, Overflow};

const MAX_LEAPS: usize = 62;

fn sign(distance: &Operand) -> Result<Option<AnyInt>> {
    Ok(apply("sign", [&distance.to(&Kind::Float64).or_else(|_| distance.to(&Kind::INT64))?])?.integer())
}

/// What stands after `word`, as something to add to a key of the type `of`.
fn as_distance(given: Operand, of: &ColumnType, word: &str) -> Result<Operand> {
    match &of.kind {
        _ if !given.of.kind.is_float() => Ok(given),
        kind if kind.as_int().is_some() => {
            bail!(Invalid, "the {word} of WITH FILL must be a whole number for {of}")
        }
        kind if kind.is_number() => given.to(kind),
        Kind::DateTime64(..) => {
            let micros =
                apply("round", [&apply("multiply", [&given, &Operand::stored(1_000_000, Kind::UINT32)?])?])?;
            apply("toIntervalMicrosecond", [&micros.to(&Kind::INT64)?])
        }
        _ => Ok(given),
    }
}

fn moved(key: &Operand, distance: &Operand) -> Result<Expr> {
    Ok(apply("plus", [key, distance])?.converted(&key.of, Overflow::Refuse)?.expr)
}

/// `None` if no type holds it.
fn doubled(distance: &Operand) -> Option<Operand> {
    let kind = match &distance.of.kind {
        Kind::Int(int) if int.signed => Kind::INT64,
        Kind::Int(_) => Kind::UINT64,
        interval @ Kind::Interval(_) => interval.clone(),
        _ => return apply("plus", [distance, distance]).ok(),
    };
    Operand::stored(i64::try_from(distance.integer()? * 2).ok()?.into(), kind).ok()
}

impl Analyzer<'_> {
    /// From the element of the `ORDER BY` at `first` on. Keys that are not among the `items` are added to them.
    pub async fn fill(
        &mut self,
        select: &Select,
        first: usize,
        items: &mut Vec<Item>,
        limit: Slice,
        at: usize,
    ) -> Result<Fill> {
        let end = first + select.order_by[first..].iter().take_while(|order| order.fill.is_some()).count();
        if select.order_by[end..].iter().any(|later| later.fill.is_some()) || select.with_ties {
            bail!(
                Unsupported,
                "the keys of WITH FILL must follow each other, and it cannot stand with WITH TIES"
            );
        }
        let (shown, mut columns) = (items.len(), vec![]);
        for order in &select.order_by[..end] {
            let elements = self.elements(&order.key, &items[..shown], at).await?;
            if order.fill.is_some() && elements.len() != 1 {
                return Err(order
                    .key
                    .span
                    .mark(error!(Invalid, "WITH FILL stands after one value, not several")));
            }
            for (value, span) in elements {
                columns.push(items.iter().position(|item| item.value.expr == value.expr).unwrap_or_else(
                    || {
                        items.push(Item::hidden(format!("__fill_{}", items.len()), value, span));
                        items.len() - 1
                    },
                ));
            }
        }
        if select.is_distinct && items.len() > shown {
            bail!(Unsupported, "with DISTINCT, the keys of WITH FILL must be among the results");
        }
        let (exprs, types): (Vec<_>, Vec<_>) =
            items.iter().map(|item| (item.value.expr.clone(), item.value.of.clone())).unzip();
        let same_as =
            |column: usize| Vec::from_iter((0..exprs.len()).filter(|at| exprs[*at] == exprs[column]));
        let filled = columns.split_off(columns.len() - (end - first));
        let prefix = Vec::from_iter(columns.into_iter().flat_map(same_as));
        let (mut keys, mut taken) = (vec![], prefix.clone());
        for (order, column) in select.order_by[first..end].iter().zip(filled) {
            if taken.contains(&column) {
                return Err(order
                    .key
                    .span
                    .mark(error!(Invalid, "a key of WITH FILL stands twice in ORDER BY")));
            }
            taken.extend(same_as(column));
            keys.push(self.filled_key(order, same_as(column), &types[column], at).await?);
        }
        let locals = items[..shown]
            .iter()
            .enumerate()
            .rev()
            .map(|(at, item)| (item.name.clone(), Term::Value(Fill::column(at, &item.value.of))));
        let (place, mut values) = (Place { locals: locals.collect(), ..Place::of(at) }, vec![]);
        for (name, node) in select.interpolate.iter().flatten() {
            let misuse = || {
                node.span.mark(error!(
                    Invalid,
                    "INTERPOLATE computes a result that is not a key of WITH FILL, from the results"
                ))
            };
            let column = items[..shown].iter().position(|item| item.name == name.text);
            let column = column.filter(|at| !taken.contains(at)).ok_or_else(misuse)?;
            let value = self.term(node, &place).await?.into_value()?.cast(&types[column])?.expr;
            if !value.columns().iter().all(|used| Fill::is_column(used)) {
                return Err(misuse());
            }
            values.push((column, value));
        }
        if select.interpolate.as_ref().is_some_and(Vec::is_empty) {
            values.extend(
                (0..shown).filter(|at| !taken.contains(at)).map(|at| (at, Fill::column(at, &types[at]).expr)),
            );
        }
        Ok(Fill { types, shown, prefix, keys, values, limit })
    }

    /// The key is in each of the `copies`.
    async fn filled_key(
        &mut self,
        order: &Order,
        copies: Vec<usize>,
        of: &ColumnType,
        at: usize,
    ) -> Result<FilledKey> {
        let (Some(written), true) = (&order.fill, of.kind.is_number() || of.kind.is_time()) else {
            let error = error!(Invalid, "WITH FILL takes a number, a date or a time, not {of}");
            return Err(order.key.span.mark(error));
        };
        let (key, is_descending) = (Fill::column(copies[0], of), order.is_descending == Some(true));
        let forward = if is_descending { -1 } else { 1 };
        let step = match &written.step {
            Some(step) => self.constant(step, at, "STEP").await?,
            None => Operand::stored(forward, Kind::int(8))?,
        };
        if sign(&step)? != Some(forward) {
            bail!(Invalid, "the STEP of WITH FILL must be above 0 for ASC, and below 0 for DESC");
        }
        let step = as_distance(step, of, "STEP")?;
        let (mut steps, mut stale) = (vec![moved(&key, &step)?], None);
        if let Some(staleness) = &written.staleness {
            let staleness = self.constant(staleness, at, "STALENESS").await?;
            if sign(&staleness)?.is_none_or(|sign| sign == -forward) {
                bail!(Invalid, "the STALENESS of WITH FILL cannot be below 0 for ASC, or above 0 for DESC");
            } else if written.from.is_some() {
                bail!(Invalid, "WITH FILL takes FROM or STALENESS, but not both");
            }
            stale = Some(moved(&key, &as_distance(staleness, of, "STALENESS")?)?);
            let leaps = std::iter::successors(doubled(&step), doubled).take(MAX_LEAPS);
            steps.extend(leaps.map_while(|leap| moved(&key, &leap).ok()));
        }
        Ok(FilledKey {
            column: copies[0],
            copies,
            is_descending,
            nulls_first: order.nulls_first == Some(true),
            from: self.end_of_fill(written.from.as_ref(), of, at).await?,
            to: self.end_of_fill(written.to.as_ref(), of, at).await?,
            steps,
            stale,
        })
    }

    async fn end_of_fill(
        &mut self,
        node: Option<&Node>,
        of: &ColumnType,
        at: usize,
    ) -> Result<Option<ScalarValue>> {
        let Some(node) = node else { return Ok(None) };
        let end = self
            .constant(node, at, "WITH FILL")
            .await?
            .converted(&of.kind.clone().into(), Overflow::Refuse)
            .and_then(Operand::evaluated);
        Ok(end.map_err(|error| node.span.mark(error))?.value().cloned())
    }
}
