//! Calls of aggregate functions, as DataFusion's expressions.
//!
//! Any function with any combinators runs on our own states, which `types` defines. This folder leaves to
//! DataFusion what it does faster: an `If` as a filter, and the common functions as its accumulators.

mod builtin;
mod clauses;
mod compact;
mod fewer;
mod integer;
#[cfg(feature = "distributed")]
mod recipe;
mod reduce;
mod stored;
mod unreversed;

use std::sync::Arc;

use datafusion::common::DFSchema;
use datafusion::logical_expr::expr::WindowFunctionParams;
use datafusion::logical_expr::lit;
use datafusion::logical_expr::utils::conjunction;

use crate::error::{Result, bail};
use crate::functions::{Operand, apply, misuse};
use crate::types::{Aggregation, Combinator, Combined, Kind, Reducer};
use builtin::Builtin;
use clauses::Clauses;

pub(crate) use compact::with_compact_states;
pub(crate) use fewer::FewerAggregates;
#[cfg(feature = "distributed")]
pub(crate) use recipe::AggregateRecipe;
pub(crate) use reduce::{Output, Reduce};
pub(crate) use stored::{Reduction, Wanted};

/// An aggregate function with its combinators and parameters.
#[derive(Clone, Debug)]
pub(crate) struct Aggregate {
    function: Combined,
    clauses: Clauses,
}

impl Aggregate {
    /// `name` may end in combinators.
    pub fn find(name: &str) -> Option<Self> {
        Some(Self { function: Combined::find(name)?, clauses: Clauses::default() })
    }

    /// Without combinators.
    pub fn names() -> impl Iterator<Item = &'static str> {
        Reducer::all().flat_map(Reducer::spellings)
    }

    /// Each is the text of a literal.
    pub fn with_parameters(mut self, parameters: Vec<String>) -> Self {
        self.function.parameters.extend(parameters);
        self
    }

    pub(in crate::functions) fn over(mut self, window: WindowFunctionParams) -> Self {
        self.clauses.window = Some(window);
        self
    }

    /// Whether its result depends on the order of its rows.
    pub fn follows_order(&self) -> bool {
        self.function.reducer.follows_order
    }

    pub fn call(mut self, mut args: Vec<Operand>) -> Result<Operand> {
        let reducer = self.function.reducer;
        if let Some(function) = self.function.inside(Combinator::IF) {
            let condition = args.pop().ok_or_else(|| misuse(reducer.name(), &[]))?;
            self.clauses.filters.push(condition.condition()?);
            return Self { function, ..self }.call(args);
        }
        if let Some(function) = self.function.inside(Combinator::SIMPLE_STATE) {
            let result = Self { function, ..self }.call(args)?;
            Aggregation::simple(reducer.name(), &result.of)?;
            return result.into_simple_state(reducer.name());
        }
        if let Some(null) = args.iter().find(|arg| arg.of.kind == Kind::Nothing)
            && self.function.is_null_for_null()
        {
            // It still has to count as an aggregate.
            let count = Self {
                function: Combined { reducer: Reducer::COUNT, combinators: vec![], parameters: vec![] },
                ..self
            };
            return apply("if", [&count.call(vec![null.clone()])?, null, null]);
        }
        let is_distinct = self.function.combinators == [Combinator::DISTINCT];
        if self.function.parameters.is_empty()
            && (is_distinct || self.function.combinators.is_empty())
            && let Some(result) =
                Builtin::call(reducer, Clauses { is_distinct, ..self.clauses.clone() }, &args)?
        {
            return Ok(result);
        }
        self.reduce(&args)
    }

    /// By our own states.
    fn reduce(mut self, args: &[Operand]) -> Result<Operand> {
        let (function, output) = match self.function.inside(Combinator::STATE) {
            Some(inner) => (inner, Output::State),
            None => (self.function, Output::Result),
        };
        // The `If` of `sumIfState` is part of the type. As a filter too, it guards the other arguments.
        if let Some(condition) = function.inside(Combinator::IF).and(args.last()) {
            self.clauses.filters.push(condition.condition()?);
        }
        let types: Vec<_> = args.iter().map(|arg| arg.of.clone()).collect();
        let aggregation = Arc::new(function.state_type(&types)?);
        let reduce =
            Reduce::new(Arc::clone(&aggregation), function.inside(Combinator::MERGE).is_some(), output);
        let mut args: Vec<_> = args.iter().map(|arg| arg.expr.clone()).collect();
        args.extend(args.is_empty().then(|| lit(1_i64)));
        Ok(Operand {
            of: reduce.result(&aggregation),
            expr: self.clauses.applied(Arc::new(reduce.into()), args, vec![]),
        })
    }

    /// What a projection stores for it.
    pub fn reduction(&self, mut args: Vec<Operand>, schema: &DFSchema) -> Result<Reduction> {
        self.clone().call(args.clone())?;
        let (mut filters, mut others) = (vec![], vec![]);
        for &combinator in self.function.combinators.iter().rev() {
            if combinator == Combinator::IF && !others.contains(&Combinator::MERGE) {
                filters.extend(args.pop().map(|condition| condition.condition()).transpose()?);
            } else if combinator != Combinator::IF && combinator != Combinator::SIMPLE_STATE {
                others.push(combinator);
            }
        }
        let keeps_uniq = |other| [Combinator::DISTINCT, Combinator::MERGE, Combinator::STATE].contains(other);
        let reducer = match self.function.reducer {
            // A query's `uniq` is exact, and a projection must not change its answer.
            reducer if reducer == Reducer::UNIQ && others.iter().all(keeps_uniq) => Reducer::UNIQ_EXACT,
            reducer if reducer == Reducer::COUNT && others == [Combinator::DISTINCT] => Reducer::UNIQ_EXACT,
            reducer if others.is_empty() => reducer,
            reducer => bail!(Unsupported, "a projection cannot store this form of {}", reducer.name()),
        };
        let args: Vec<_> = args.into_iter().map(|arg| arg.expr).collect();
        Ok(Reduction::new(reducer, &args, conjunction(filters).as_ref(), schema))
    }
}
