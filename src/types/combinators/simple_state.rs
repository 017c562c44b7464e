//! `SimpleState`: the result itself, of a function whose result can serve as its state.

use crate::error::{Result, bail};
use crate::types::ColumnType;
use crate::types::aggregation::{Aggregation, Combinator, Combined, Reducer};
use crate::types::state_rules::Rules;

impl Combinator {
    pub const SIMPLE_STATE: Self = Self { name: "SimpleState", wrap };
}

fn wrap(inner: &Combined, args: &[ColumnType]) -> Result<Rules> {
    let rules = inner.rules(args)?;
    Aggregation::simple(inner.reducer.name, &rules.result).map(|_| rules)
}

impl Aggregation {
    /// For `SimpleAggregateFunction(name, of)`, whose state is a value of that type.
    pub fn simple(name: &str, of: &ColumnType) -> Result<Self> {
        let Some(reducer) = Reducer::find(name).filter(|reducer| reducer.is_simple) else {
            let simple: Vec<_> =
                Reducer::all().filter(|reducer| reducer.is_simple).map(Reducer::name).collect();
            bail!(Invalid, "SimpleAggregateFunction takes {}, and not {name}", simple.join(", "));
        };
        let aggregation = Self::new(reducer, vec![], std::slice::from_ref(of))?;
        if aggregation.result != aggregation.args[0] {
            bail!(Invalid, "{name} of {of} gives {}, so the column needs that type", aggregation.result);
        }
        Ok(aggregation)
    }
}
