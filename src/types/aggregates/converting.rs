//! Lets a function of one type take the others that convert to it.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;

use crate::error::Result;
use crate::types::state_rules::Rules;
use crate::types::{ColumnType, Kind, Overflow, convert};

impl Rules {
    /// Its arguments, whose types are `from`, are first converted to `to`.
    pub fn converting(self, from: &[ColumnType], to: &Kind) -> Self {
        let (read, from, to) = (self.read, from.to_vec(), to.clone().nullable_if(true));
        let converted = move |args: &[ArrayRef]| {
            read(
                &args
                    .iter()
                    .zip(&from)
                    .map(|(arg, from)| convert(arg, from, &to, Overflow::Wrap))
                    .collect::<Result<Vec<_>>>()?,
            )
        };
        Self { read: Arc::new(converted), ..self }
    }
}
