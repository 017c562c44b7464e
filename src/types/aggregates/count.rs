//! `count`. The state is the number of rows.

use std::borrow::Cow;

use datafusion::arrow::array::ArrayRef;

use crate::error::Result;
use crate::types::aggregation::{Inputs, Reducer};
use crate::types::datum::Datum;
use crate::types::state_rules::{Rules, State};
use crate::types::{AnyInt, Kind};

pub(super) const REDUCERS: &[Reducer] = &[Reducer::COUNT];

impl Reducer {
    pub const COUNT: Self =
        Self::new("count", "([x]): The number of rows, or of values that are not NULL.", count);
}

fn count(inputs: &Inputs) -> Result<Rules> {
    inputs.require(inputs.args.len() <= 1)?;
    Ok(Rules::of_state(Kind::UINT64.into(), Count(0)).of_no_rows(Datum::Integer(0)))
}

#[derive(Clone)]
struct Count(AnyInt);

impl State for Count {
    fn read(_: &[ArrayRef]) -> Result<Vec<Datum>> {
        Ok(vec![])
    }

    fn add(&mut self, _: Datum) -> Option<()> {
        self.merge(Datum::Integer(1))
    }

    fn merge(&mut self, stored: Datum) -> Option<()> {
        self.0 = self.0.wrapping_add(stored.as_integer()?);
        Some(())
    }

    fn stored(&self) -> Cow<'_, Datum> {
        Cow::Owned(Datum::Integer(self.0))
    }
}
