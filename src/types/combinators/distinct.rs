//! `Distinct`: each row counts once. The state is the distinct rows, in the order in which they came.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use crate::error::Result;
use crate::types::ColumnType;
use crate::types::aggregation::{Combinator, Combined};
use crate::types::datum::Datum;
use crate::types::state_rules::{Rules, State, tree_bytes};

impl Combinator {
    pub const DISTINCT: Self = Self { name: "Distinct", wrap };
}

fn wrap(inner: &Combined, args: &[ColumnType]) -> Result<Rules> {
    let (inputs, rules, types) = (inner.inputs(args), inner.rules(args)?, args.to_vec());
    inputs.require(!inputs.all_kinds()?.is_empty())?;
    let (result, default, finish) = (rules.result.clone(), rules.default.clone(), Arc::clone(&rules.finish));
    let distinct = Rules::new(result, Rows::default(), move |rows| rows.result(&rules, &types));
    let of_no_rows = finish(&None).unwrap_or_default();
    Ok(Rules { default, ..distinct.of_no_rows(of_no_rows) })
}

#[derive(Clone, Default)]
struct Rows {
    positions: BTreeMap<Datum, usize>,
    /// Of the rows' own contents.
    heap_bytes: usize,
}

impl Rows {
    fn in_order(&self) -> Vec<&Datum> {
        let mut rows = vec![&Datum::Null; self.positions.len()];
        self.positions.iter().for_each(|(row, position)| rows[*position] = row);
        rows
    }

    fn result(&self, inner: &Rules, types: &[ColumnType]) -> Option<Datum> {
        let rows = self.in_order();
        let column = |(position, of)| {
            let values =
                rows.iter().map(|row| if types.len() == 1 { Some(*row) } else { row.items().get(position) });
            Datum::build(&values.collect::<Option<Vec<_>>>()?, of).ok()
        };
        let args = types.iter().enumerate().map(column).collect::<Option<Vec<_>>>()?;
        let (mut add, mut group) = ((inner.read)(&args).ok()?, None);
        (0..rows.len()).try_for_each(|row| add(row, &mut group))?;
        (inner.finish)(&group)
    }
}

impl State for Rows {
    fn add(&mut self, row: Datum) -> Option<()> {
        let position = self.positions.len();
        if let Entry::Vacant(entry) = self.positions.entry(row) {
            self.heap_bytes += entry.key().heap_bytes();
            entry.insert(position);
        }
        Some(())
    }

    fn merge(&mut self, stored: Datum) -> Option<()> {
        let Datum::List(rows) = stored else { return None };
        rows.into_iter().try_for_each(|row| self.add(row))
    }

    fn stored(&self) -> Cow<'_, Datum> {
        Cow::Owned(Datum::List(self.in_order().into_iter().cloned().collect()))
    }

    fn heap_bytes(&self) -> usize {
        tree_bytes::<(Datum, usize)>(self.positions.len()) + self.heap_bytes
    }
}
