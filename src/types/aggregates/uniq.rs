//! `uniq`. The state is a sample of hashes.

use std::borrow::Cow;

use datafusion::arrow::array::ArrayRef;

use crate::error::Result;
use crate::types::aggregation::{Inputs, Reducer};
use crate::types::datum::Datum;
use crate::types::sketch::DistinctSample;
use crate::types::state_rules::{Rules, State};
use crate::types::{AnyInt, Kind};

pub(super) const REDUCERS: &[Reducer] = &[Reducer::UNIQ];

impl Reducer {
    /// Estimates differ from ClickHouse's anyway, so one kind of sketch serves all its variants.
    pub const UNIQ: Self = Self {
        aliases: &["uniqCombined", "uniqCombined64", "uniqHLL12"],
        ..Self::new(
            "uniq",
            "(x, ...): The number of distinct values. Its states are estimates above 65,536.",
            uniq,
        )
    };
}

fn uniq(inputs: &Inputs) -> Result<Rules> {
    inputs.require(!inputs.all_kinds()?.is_empty())?;
    let count = |uniq: &Uniq| Some(Datum::Integer(uniq.0.count() as AnyInt));
    Ok(Rules::new(Kind::UINT64.into(), Uniq::default(), count).of_no_rows(Datum::Integer(0)))
}

/// As in ClickHouse, it is exact up to this size.
#[derive(Clone, Default)]
struct Uniq(DistinctSample<65_536>);

impl State for Uniq {
    fn read(args: &[ArrayRef]) -> Result<Vec<Datum>> {
        let (rows, mut scratch) = (Datum::rows_or_values(args, args[0].len())?, vec![]);
        Ok(rows.into_iter().map(|row| Datum::Integer(row.hash(&mut scratch).into())).collect())
    }

    fn add(&mut self, hash: Datum) -> Option<()> {
        hash.as_integer().map(|hash| self.0.add(hash as u64))
    }

    fn merge(&mut self, stored: Datum) -> Option<()> {
        self.0.merge(&stored)
    }

    fn stored(&self) -> Cow<'_, Datum> {
        Cow::Owned(self.0.to_datum())
    }

    fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }
}
