//! `If`: the last argument says which rows count. It leaves no trace in the state.

use std::sync::Arc;

use crate::error::Result;
use crate::types::ColumnType;
use crate::types::aggregation::{Aggregation, Combinator, Combined};
use crate::types::datum::Datum;
use crate::types::state_rules::Rules;

impl Combinator {
    pub const IF: Self = Self { name: "If", wrap };
}

fn wrap(inner: &Combined, args: &[ColumnType]) -> Result<Rules> {
    let (_, values) = args.split_last().ok_or_else(|| inner.inputs(args).misuse())?;
    let (rules, condition) = (inner.rules(values)?, values.len());
    let read = rules.read;
    Ok(Rules {
        read: Arc::new(move |args| {
            let (mut add, conditions) = (read(&args[..condition])?, Datum::read(&args[condition])?);
            Ok(Box::new(move |row, group| match &conditions[row] {
                Datum::Null => Some(()),
                condition if condition.as_float()? == 0.0 => Some(()),
                _ => add(row, group),
            }))
        }),
        ..rules
    })
}

impl Combined {
    /// How many of its last arguments are conditions of an outermost `If`.
    pub(in crate::types) fn conditions(&self) -> usize {
        usize::from(self.combinators.last() == Some(&Combinator::IF))
    }
}

impl Aggregation {
    /// Its combinators and arguments without an outermost `If`.
    pub fn unconditional(&self) -> (&[Combinator], &[ColumnType]) {
        match (&self.combinators[..], &self.args[..]) {
            ([inner @ .., last], [values @ .., _]) if *last == Combinator::IF => (inner, values),
            whole => whole,
        }
    }
}
