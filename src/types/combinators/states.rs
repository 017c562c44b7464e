//! `State` gives the state in place of the result, and `Merge` takes states in place of rows.

use std::sync::Arc;

use crate::error::{Result, bail};
use crate::types::aggregation::{Aggregation, Combinator, Combined, Reducer};
use crate::types::datum::Datum;
use crate::types::state_rules::{Rules, encoded};
use crate::types::{ColumnType, Kind};

impl Combinator {
    pub const STATE: Self = Self { name: "State", wrap: state };
    pub const MERGE: Self = Self { name: "Merge", wrap: merge };
}

fn state(inner: &Combined, args: &[ColumnType]) -> Result<Rules> {
    Ok(Rules {
        result: Kind::State(Arc::new(inner.state_type(args)?)).into(),
        finish: Arc::new(|group| Some(Datum::Bytes(encoded(group).into()))),
        ..inner.rules(args)?
    })
}

fn merge(inner: &Combined, args: &[ColumnType]) -> Result<Rules> {
    let rules = merged(inner, args)?.rules;
    Ok(Rules {
        read: Arc::new({
            let rules = rules.clone();
            move |args| rules.read_states(&args[0])
        }),
        ..rules
    })
}

/// `function` for the rows that made the states in `args`.
fn merged(function: &Combined, args: &[ColumnType]) -> Result<Aggregation> {
    if let [ColumnType { kind: Kind::State(stored), .. }] = args
        && let unconditional = function.inside(Combinator::IF).unwrap_or_else(|| function.clone())
        && let Ok(wanted) = unconditional.bind(stored.unconditional().1)
        && wanted.shares_states(stored)
    {
        return Ok(wanted);
    }
    let types: Vec<_> = args.iter().map(ColumnType::to_string).collect();
    bail!(Invalid, "the function {}Merge does not take ({})", function.name(), types.join(", "))
}

impl Combined {
    /// What is inside the `AggregateFunction(...)` of its states. A `Merge` keeps the states that it is given.
    pub fn state_type(&self, args: &[ColumnType]) -> Result<Aggregation> {
        self.inside(Combinator::MERGE).map_or_else(|| self.bind(args), |inner| merged(&inner, args))
    }
}

impl Aggregation {
    /// Whether each can take the other's states.
    pub fn shares_states(&self, other: &Self) -> bool {
        let ((combinators, args), (others, other_args)) = (self.unconditional(), other.unconditional());
        self.reducer.family() == other.reducer.family()
            && combinators == others
            && (args == other_args || (self.reducer == Reducer::COUNT && combinators.is_empty()))
    }
}
