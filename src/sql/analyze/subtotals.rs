//! `ROLLUP`, `CUBE` and `GROUPING SETS`.
//!
//! Each row is repeated for each set of keys, and is grouped by the set's number too. A key that the set leaves out is blank.

use std::collections::BTreeMap;

use datafusion::logical_expr::{Expr, lit};

use super::analyzer::{Analyzer, Place};
use super::select::position_among;
use crate::error::{Result, bail, error};
use crate::functions::{Operand, apply, call};
use crate::sql::plan::{Computation, Stage};
use crate::syntax::tree::{Form, Node, Select, Subtotals};
use crate::types::{AnyInt, Kind};

const MAX_SETS: usize = 4096;

pub(super) struct Grouping {
    keys: Vec<Key>,
    /// The positions of each set's keys.
    sets: Vec<Vec<usize>>,
    /// The number of a row's set, from 1.
    set: Operand,
    /// The frame's aliases and results as aggregates see them, and while one is bound as the rest does.
    bound: BTreeMap<String, (Operand, usize)>,
    results: BTreeMap<String, Operand>,
}

struct Key {
    node: Node,
    value: Operand,
    shown: Operand,
}

/// The positions in the `GROUP BY` of each set's keys.
fn sets_of(subtotals: &Subtotals, keys: usize) -> Result<Vec<Vec<usize>>> {
    let sets: Vec<Vec<usize>> = match subtotals {
        Subtotals::Rollup => (0..=keys).rev().map(|length| (0..length).collect()).collect(),
        Subtotals::Cube => {
            let keys = keys.min(MAX_SETS.ilog2() as usize + 1);
            (0..1_usize << keys)
                .map(|absent| (0..keys).filter(|key| (absent >> (keys - 1 - key)) & 1 == 0).collect())
                .collect()
        }
        Subtotals::Sets(lengths) => {
            let mut positions = 0..keys;
            lengths.iter().map(|length| positions.by_ref().take(*length).collect()).collect()
        }
    };
    if !(1..=MAX_SETS).contains(&sets.len()) {
        bail!(Limit, "a GROUP BY has 1 to {MAX_SETS} sets of keys");
    }
    Ok(sets)
}

fn numbers(values: impl Iterator<Item = AnyInt>, kind: &Kind) -> Result<Operand> {
    call(
        "array",
        values.map(|value| Operand::stored(value, kind.clone())).collect::<Result<_>>()?,
        Default::default(),
    )
}

/// The key that `node` of a `GROUP BY` stands for.
pub(super) fn written_key<'n>(node: &'n Node, select: &'n Select) -> Result<&'n Node> {
    let key = position_among(node, select.items.len())?.map_or(node, |at| &select.items[at]);
    let has_matcher = select.items.iter().any(|item| matches!(item.form(), Form::Matcher(_)));
    if node.is_all() || (has_matcher && node.as_number().is_some()) {
        return Err(node.span.mark(error!(Unsupported, "totals and subtotals need their keys written out")));
    }
    Ok(key)
}

impl Analyzer<'_> {
    /// Gives what to group by, and its values for each group that is there even if no row is. From here on the query's
    /// expressions see the keys as the subtotals show them.
    pub async fn subtotal_keys(
        &mut self,
        select: &Select,
        subtotals: &Subtotals,
        at: usize,
    ) -> Result<(Vec<Expr>, Vec<Vec<Expr>>)> {
        let (mut keys, mut positions) = (Vec::<Key>::new(), vec![]);
        for node in &select.group_by {
            let node = written_key(node, select)?.clone();
            let value = self.value(&node, at).await?;
            self.check_stage(&value.expr, at, Stage::Rows, "GROUP BY")
                .map_err(|error| node.span.mark(error))?;
            positions.push(keys.iter().position(|key| key.value.expr == value.expr).unwrap_or_else(|| {
                keys.push(Key { node, shown: value.clone(), value });
                keys.len() - 1
            }));
        }
        let mut sets = sets_of(subtotals, positions.len())?;
        sets.iter_mut().flatten().for_each(|key| *key = positions[*key]);
        let frame = &mut self.frames[at];
        let set = match sets.len() {
            1 => Operand::stored(1, Kind::UINT32)?,
            count => {
                let all = numbers((1..).take(count), &Kind::UINT32)?;
                Operand { expr: frame.derived.computed(Computation::Set, all), of: Kind::UINT32.into() }
            }
        };
        for (position, key) in keys.iter_mut().enumerate().filter(|(_, key)| key.value.value().is_none()) {
            let of = key
                .value
                .of
                .or_null(self.execution.settings.sql.group_by_use_nulls && !key.value.of.kind.is_composite());
            let blank = Operand::constant(of.default_value()?, of.clone());
            let is_kept = numbers(sets.iter().map(|set| set.contains(&position).into()), &Kind::UINT8)?;
            key.shown = match sets.iter().any(|set| set.contains(&position)) {
                true => {
                    apply("if", [&apply("arrayElement", [&is_kept, &set])?, &key.value, &blank])?.cast(&of)?
                }
                false => blank,
            };
        }
        let shown = keys.iter().map(|key| &key.shown).filter(|key| key.value().is_none());
        let blanks = shown.clone().map(|key| key.of.default_value().map(lit)).collect::<Result<Vec<_>>>()?;
        let grouped = shown.chain([&set].into_iter().filter(|set| set.value().is_none()));
        let grouped = grouped.map(|key| key.expr.clone()).collect();
        // As in ClickHouse, ROLLUP and CUBE of no rows give none. One set alone is a plain aggregate.
        let is_listed = matches!(subtotals, Subtotals::Sets(_)) && sets.len() > 1;
        let empty = sets.iter().zip(1_u32..).filter(|(set, _)| is_listed && set.is_empty());
        let groups_of_no_rows = empty.map(|(_, number)| [&blanks[..], &[lit(number)]].concat()).collect();
        // Any other alias that is bound already uses the keys as they are in the rows.
        let bound = frame.bound.clone();
        frame.bound.retain(|_, (value, _)| keys.iter().any(|key| key.value.expr == value.expr));
        frame.subtotals = Some(Grouping { keys, sets, set, bound, results: BTreeMap::new() });
        Ok((grouped, groups_of_no_rows))
    }

    /// A key that is computed from another would not be recognised once it was bound.
    pub fn key_written_as(&self, node: &Node, place: &Place) -> Option<Operand> {
        let keys = &self.frames[place.frame].subtotals.as_ref().filter(|_| place.locals.is_empty())?.keys;
        let is_same = |key: &&Key| {
            key.node == *node || matches!(key.node.form(), Form::Alias(named, _) if named == node)
        };
        keys.iter().find(is_same).filter(|_| node.as_call().is_some()).map(|key| key.shown.clone())
    }

    pub fn shown_in_subtotals(&self, value: Operand, frame: usize) -> Operand {
        let mut keys = self.frames[frame].subtotals.iter().flat_map(|grouping| &grouping.keys);
        keys.find(|key| key.value.expr == value.expr && key.value.of == value.of)
            .map_or(value, |key| key.shown.clone())
    }

    /// For the arguments of an aggregate, which see the rows as they are.
    pub fn leave_subtotals(&mut self, at: usize) -> Option<Grouping> {
        let frame = &mut self.frames[at];
        let mut grouping = frame.subtotals.take()?;
        std::mem::swap(&mut grouping.bound, &mut frame.bound);
        std::mem::swap(&mut grouping.results, &mut frame.results);
        Some(grouping)
    }

    pub fn return_to_subtotals(&mut self, grouping: Option<Grouping>, at: usize) {
        if grouping.is_some() {
            self.frames[at].subtotals = grouping;
            self.frames[at].subtotals = self.leave_subtotals(at);
        }
    }

    /// A bit for each of `args`, which is 1 where the row's set leaves that key out.
    pub fn grouping(&self, args: &[Operand], at: usize) -> Result<Operand> {
        let misuse =
            || error!(Invalid, "grouping takes up to 64 keys of the query's ROLLUP, CUBE or GROUPING SETS");
        let grouping = self.frames[at].subtotals.as_ref().filter(|_| args.len() <= 64).ok_or_else(misuse)?;
        let position = |arg: &Operand| grouping.keys.iter().position(|key| key.shown.expr == arg.expr);
        let positions: Vec<_> = args.iter().map(position).collect::<Option<_>>().ok_or_else(misuse)?;
        let bits = |set: &Vec<usize>| {
            positions.iter().fold(0, |bits, key| (bits << 1) | AnyInt::from(!set.contains(key)))
        };
        apply("arrayElement", [&numbers(grouping.sets.iter().map(bits), &Kind::UINT64)?, &grouping.set])
    }
}
