//! Binds `WITH FILL` and `INTERPOLATE`.

use datafusion::common::ScalarValue;

use super::analyzer::{Analyzer, Place};
use super::results::Item;
use crate::error::{Result, bail, error};
use crate::functions::{Operand, Term, UsesColumns, apply};
use crate::sql::plan::{Fill, Slice};
use crate::syntax::tree::{Node, Select};
use crate::types::{ColumnType, Kind, Overflow};

impl Analyzer<'_> {
    /// For the element of the `ORDER BY` at `position`. Keys that are not among the `items` are added to them.
    pub async fn fill(
        &mut self,
        select: &Select,
        position: usize,
        items: &mut Vec<Item>,
        limit: Slice,
        at: usize,
    ) -> Result<Fill> {
        let (order, shown) = (&select.order_by[position], items.len());
        let (Some(written), false) = (
            &order.fill,
            select.order_by[position + 1..].iter().any(|later| later.fill.is_some()) || select.with_ties,
        ) else {
            bail!(Unsupported, "WITH FILL stands after only one key, and not with WITH TIES");
        };
        let mut keys = vec![];
        for element in &select.order_by[..=position] {
            for (value, span) in self.elements(&element.key, &items[..shown], at).await? {
                keys.push(items.iter().position(|item| item.value.expr == value.expr).unwrap_or_else(|| {
                    items.push(Item::hidden(format!("__fill_{}", items.len()), value, span));
                    items.len() - 1
                }));
            }
        }
        let (Some(key), false) = (keys.pop(), select.is_distinct && items.len() > shown) else {
            bail!(Unsupported, "with DISTINCT, the keys of WITH FILL must be among the results");
        };
        let same_as = |column: usize| {
            Vec::from_iter((0..items.len()).filter(|at| items[*at].value.expr == items[column].value.expr))
        };
        let (copies, keys) = (same_as(key), Vec::from_iter(keys.into_iter().flat_map(same_as)));
        let types = Vec::from_iter(items.iter().map(|item| item.value.of.clone()));
        let (of, is_descending) = (&types[key], order.is_descending == Some(true));
        if !(of.kind.is_number() || of.kind.is_time() || of.kind.is_date()) {
            return Err(order
                .key
                .span
                .mark(error!(Invalid, "WITH FILL takes a number, a date or a time, not {of}")));
        }
        let step = match &written.step {
            Some(step) => self.constant(step, at, "STEP").await?,
            None => Operand::stored(if is_descending { -1 } else { 1 }, Kind::int(8))?,
        };
        let sign = apply("sign", [&step.to(&Kind::Float64).or_else(|_| step.to(&Kind::INT64))?])?.integer();
        if sign != Some(if is_descending { -1 } else { 1 }) {
            bail!(Invalid, "the STEP of WITH FILL must be above 0 for ASC, and below 0 for DESC");
        } else if step.of.kind.is_float() && of.kind.as_int().is_some() {
            bail!(Invalid, "the STEP of WITH FILL must be a whole number for {of}");
        }
        let step = match &of.kind {
            kind if step.of.kind.is_float() && kind.is_number() => step.to(kind)?,
            Kind::DateTime64(..) if step.of.kind.is_float() => {
                let micros = apply(
                    "round",
                    [&apply("multiply", [&step, &Operand::stored(1_000_000, Kind::UINT32)?])?],
                )?;
                apply("toIntervalMicrosecond", [&micros.to(&Kind::INT64)?])?
            }
            _ => step,
        };
        let next = apply("plus", [&Fill::column(key, of), &step])?.converted(of, Overflow::Refuse)?.expr;
        let (from, to) = (
            self.end_of_fill(written.from.as_ref(), of, at).await?,
            self.end_of_fill(written.to.as_ref(), of, at).await?,
        );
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
            let column = column.filter(|at| !copies.contains(at) && !keys.contains(at)).ok_or_else(misuse)?;
            let value = self.term(node, &place).await?.into_value()?.cast(&types[column])?.expr;
            if !value.columns().iter().all(|used| Fill::is_column(used)) {
                return Err(misuse());
            }
            values.push((column, value));
        }
        if select.interpolate.as_ref().is_some_and(Vec::is_empty) {
            values.extend(
                (0..shown)
                    .filter(|at| !copies.contains(at) && !keys.contains(at))
                    .map(|at| (at, Fill::column(at, &types[at]).expr)),
            );
        }
        let nulls_first = order.nulls_first == Some(true);
        Ok(Fill {
            types,
            shown,
            prefix: keys,
            key,
            copies,
            is_descending,
            nulls_first,
            from,
            to,
            next,
            values,
            limit,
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
