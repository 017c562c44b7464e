//! ClickHouse's functions, as DataFusion expressions with ClickHouse's types.
//!
//! Stored keys are computed here, so what a function returns is part of the stored format.

mod aggregate;
mod arithmetic;
mod array;
mod compare;
mod composite;
mod conversion;
mod extract;
mod guard;
mod hash;
mod higher_order;
mod install;
mod json;
mod kernel;
mod logic;
mod math;
mod nan;
mod operand;
mod ordering;
mod period;
#[cfg(feature = "distributed")]
mod recipe;
mod regex;
mod search;
mod set;
mod text;
mod time;
mod tokenizer;
mod tokens;
mod window;

use std::collections::BTreeMap;
use std::sync::LazyLock;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::Expr;

use crate::error::{Error, Result, error};
use crate::storage::Millis;
use crate::syntax::limits::{MAX_GROWTH, grown_too_large};
use crate::types::Kind;

pub(crate) use aggregate::{Aggregate, Reduction, Wanted};
pub(crate) use composite::elements;
pub(crate) use install::{udafs, udfs};
pub(crate) use kernel::{Kernel, Steady};
pub(crate) use nan::nan_last;
pub(crate) use operand::{Operand, UsesColumns, evaluate, evaluator};
#[cfg(feature = "distributed")]
pub(crate) use recipe::{AggregateRecipe, ScalarRecipe};
pub(crate) use regex::UNICODE_CLASSES;
pub(crate) use search::{INDEX_HINT, PREWHERE, TokenSearch, items_of, strings};
pub(crate) use tokenizer::Tokenizer;
pub(crate) use window::call_over;

type Bind = fn(&Call) -> Result<Operand>;

/// What `call` must know of a function besides how to bind it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Nature {
    /// NULL in, NULL out.
    Strict,
    TakesNulls,
    /// It is fixed for a statement.
    Clock,
    /// It is new for each row.
    Random,
}

/// Names that bind alike, with spaces between. `alias=name` is another spelling.
type Family = (&'static str, Nature, Bind);

struct Function {
    spelling: &'static str,
    name: &'static str,
    nature: Nature,
    bind: Bind,
}

/// By name in lower case.
static FUNCTIONS: LazyLock<BTreeMap<String, Function>> = LazyLock::new(|| {
    let modules = [
        arithmetic::FUNCTIONS,
        array::FUNCTIONS,
        compare::FUNCTIONS,
        composite::FUNCTIONS,
        conversion::FUNCTIONS,
        extract::FUNCTIONS,
        hash::FUNCTIONS,
        higher_order::FUNCTIONS,
        json::FUNCTIONS,
        period::FUNCTIONS,
        logic::FUNCTIONS,
        math::FUNCTIONS,
        search::FUNCTIONS,
        set::FUNCTIONS,
        text::FUNCTIONS,
        time::FUNCTIONS,
        tokens::FUNCTIONS,
    ];
    let functions = modules.into_iter().flatten().flat_map(|&(names, nature, bind)| {
        names.split_whitespace().map(move |entry| {
            let (spelling, name) = entry.split_once('=').unwrap_or((entry, entry));
            (spelling.to_ascii_lowercase(), Function { spelling, name, nature, bind })
        })
    });
    functions.collect()
});

fn find(name: &str) -> Result<&'static Function> {
    let unknown =
        || error!(Unsupported, "the function {name} is unknown or not supported").named("UNKNOWN_FUNCTION");
    FUNCTIONS.get(&name.to_ascii_lowercase()).ok_or_else(unknown)
}

pub(crate) fn exists(name: &str) -> bool {
    find(name).is_ok() || Aggregate::find(name).is_some()
}

pub(crate) fn is_deterministic(name: &str) -> Result<bool> {
    Ok(!matches!(find(name)?.nature, Nature::Clock | Nature::Random))
}

/// Whether its second argument is a regular expression.
pub(crate) fn takes_pattern(name: &str) -> bool {
    find(name).is_ok_and(|function| regex::takes_pattern(function.name))
}

pub(crate) fn is_volatile(name: &str) -> bool {
    find(name).is_ok_and(|function| function.nature == Nature::Random)
}

/// Applies a function. With constant arguments the result is a constant.
pub(crate) fn call(name: &str, args: Vec<Operand>, now: Millis) -> Result<Operand> {
    let function = find(name)?;
    if function.nature == Nature::Strict && args.iter().any(|arg| arg.of.kind == Kind::Nothing) {
        return Ok(Operand::null());
    }
    let call = Call { name: function.name, args, now };
    let result = (function.bind)(&call)?;
    #[cfg(feature = "distributed")]
    recipe::note_origin(&result.expr, &call);
    let is_constant = function.nature != Nature::Random && call.args.iter().all(|arg| arg.value().is_some());
    if is_constant { result.evaluated() } else { check_size(&result.expr, &call.args).map(|()| result) }
}

/// Some functions repeat an argument, so calls inside each other can grow exponentially.
fn check_size(result: &Expr, args: &[Operand]) -> Result<()> {
    const MAX_REPEATED_TERMS: usize = 10_000;
    let terms = |expr: &Expr| {
        let mut terms = 0;
        _ = expr.apply(|_| {
            terms += 1;
            Ok(TreeNodeRecursion::Continue)
        });
        terms
    };
    let made = terms(result);
    let given = || args.iter().map(|arg| terms(&arg.expr));
    let repeats = || {
        given()
            .max()
            .is_some_and(|largest| largest > MAX_REPEATED_TERMS && made >= given().sum::<usize>() + largest)
    };
    if made > MAX_GROWTH || (made > MAX_REPEATED_TERMS && repeats()) {
        Err(grown_too_large())
    } else {
        Ok(())
    }
}

/// [`call`] for one function that is defined by others.
fn apply<const N: usize>(name: &str, args: [&Operand; N]) -> Result<Operand> {
    call(name, args.map(Operand::clone).into(), Millis::default())
}

struct Call {
    name: &'static str,
    args: Vec<Operand>,
    now: Millis,
}

impl Call {
    fn args<const N: usize>(&self) -> Result<&[Operand; N]> {
        self.args[..].try_into().map_err(|_| self.misuse())
    }

    /// The first `N` arguments, and one that may follow.
    fn args_and_optional<const N: usize>(&self) -> Result<(&[Operand; N], Option<&Operand>)> {
        match self.args.split_first_chunk() {
            Some((required, rest)) if rest.len() <= 1 => Ok((required, rest.first())),
            _ => Err(self.misuse()),
        }
    }

    fn require(&self, holds: bool) -> Result<()> {
        if holds { Ok(()) } else { Err(self.misuse()) }
    }

    fn misuse(&self) -> Error {
        misuse(self.name, &self.args)
    }

    fn constant_text<'a>(&self, arg: &'a Operand) -> Result<&'a str> {
        arg.text().ok_or_else(|| {
            error!(Invalid, "{} needs a constant string in place of its {}", self.name, arg.of)
        })
    }

    fn constant_integer(&self, arg: &Operand) -> Result<i64> {
        let integer =
            arg.integer().filter(|_| arg.of.kind.as_int().is_some()).and_then(|n| n.try_into().ok());
        integer.ok_or_else(|| {
            error!(Invalid, "{} needs a constant integer in place of its {}", self.name, arg.of)
        })
    }
}

fn misuse(name: &str, args: &[Operand]) -> Error {
    let types: Vec<_> = args.iter().map(|arg| arg.of.to_string()).collect();
    error!(Invalid, "the function {name} does not take ({})", types.join(", "))
}
