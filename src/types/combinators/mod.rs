//! The combinators. Each binds the function inside it, and replaces some of that function's rules.

mod by_key;
mod condition;
mod distinct;
pub(super) mod elements;
mod empty;
mod simple_state;
mod states;

use super::aggregation::{Combinator, Combined, Reducer};

const COMBINATORS: &[Combinator] = &[
    Combinator::ARG_MAX,
    Combinator::ARG_MIN,
    Combinator::ARRAY,
    Combinator::FOR_EACH,
    Combinator::MAP,
    Combinator::OR_DEFAULT,
    Combinator::OR_NULL,
    Combinator::RESAMPLE,
    Combinator::DISTINCT,
    Combinator::IF,
    Combinator::MERGE,
    Combinator::SIMPLE_STATE,
    Combinator::STATE,
];

/// It bounds the recursion of whatever follows a name's combinators.
const MAX_COMBINATORS: usize = 8;

impl Combined {
    /// It has no parameters yet.
    pub fn find(name: &str) -> Option<Self> {
        find(name, MAX_COMBINATORS)
    }
}

fn find(name: &str, combinators_left: usize) -> Option<Combined> {
    if let Some(reducer) = Reducer::find(name) {
        return Some(Combined { reducer, combinators: vec![], parameters: vec![] });
    }
    COMBINATORS.iter().find_map(|outermost| {
        let mut function = find(name.strip_suffix(outermost.name)?, combinators_left.checked_sub(1)?)?;
        // As in ClickHouse, none follows itself.
        let is_repeated = function.combinators.last() == Some(outermost);
        function.combinators.push(*outermost);
        (!is_repeated).then_some(function)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_a_function_and_its_combinators() {
        let found = |name| Combined::find(name).map(|found| (found.reducer, found.combinators));
        assert_eq!(found("SUM"), Some((Reducer::SUM, vec![])));
        assert_eq!(
            found("anySimpleStateIf"),
            Some((Reducer::ANY, vec![Combinator::SIMPLE_STATE, Combinator::IF]))
        );
        assert_eq!(
            found("uniqHLL12MergeState"),
            Some((Reducer::UNIQ, vec![Combinator::MERGE, Combinator::STATE]))
        );
        for name in ["If", "multiIf", "sumif", "sumIfIf", &format!("sum{}", "IfState".repeat(5))] {
            assert!(Combined::find(name).is_none(), "{name}");
        }
    }
}
