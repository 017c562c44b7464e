//! The list of scalar functions, and how a call of one is bound.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::Expr;

use super::lambda::Closure;
use super::{
    Operand, address, arithmetic, array, array_edit, array_math, bytes, calendar, compare, composite,
    conversion, digest, extract, hash, higher_order, integer, json, json_search, logic, map, math, mixed,
    parse_time, period, position, random, readable, search, set, states, subcolumn, text, time, tokens, url,
    words,
};
use crate::error::{Error, Result, error};
use crate::storage::Millis;
use crate::syntax::limits::{MAX_GROWTH, grown_too_large};
use crate::types::Kind;

type Bind = fn(&Call) -> Result<Operand>;

/// What `call` must know of a function besides how to bind it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Nature {
    /// NULL in, NULL out. For a Dynamic or a Variant, it is called for each type.
    Strict,
    /// As that, but it takes those two itself.
    Conversion,
    TakesNulls,
    /// As that, and its first argument may be a lambda.
    Lambda,
    /// It is fixed for a statement.
    Clock,
    /// It is new for each row.
    Random,
}

/// Functions that bind alike. Each line is some names, their arguments in brackets, a colon and what they give. Names may go on
/// from lines before it, and `alias=name` is another spelling. `system.functions` and the reference page show these lines.
pub(super) type Family = (&'static str, Nature, Bind);

pub(super) struct Function {
    pub spelling: &'static str,
    pub name: &'static str,
    pub description: &'static str,
    nature: Nature,
    bind: Bind,
}

/// Each name in the text of a [`Family`], with the rest of its line from the bracket on.
pub(super) fn entries(text: &'static str) -> Vec<(&'static str, &'static str)> {
    let (mut rest, mut entries) = (text, vec![]);
    while let Some(bracket) = rest.find('(') {
        let end = rest[bracket..].find('\n').map_or(rest.len(), |at| bracket + at);
        entries.extend(rest[..bracket].split_whitespace().map(|name| (name, &rest[bracket..end])));
        rest = &rest[end..];
    }
    debug_assert!(rest.trim().is_empty(), "{rest} has no description");
    entries
}

/// By name in lower case.
pub(super) static FUNCTIONS: LazyLock<BTreeMap<String, Function>> = LazyLock::new(|| {
    let modules = [
        address::FUNCTIONS,
        arithmetic::FUNCTIONS,
        array_edit::FUNCTIONS,
        array_math::FUNCTIONS,
        bytes::FUNCTIONS,
        calendar::FUNCTIONS,
        digest::FUNCTIONS,
        integer::FUNCTIONS,
        json_search::FUNCTIONS,
        map::FUNCTIONS,
        mixed::FUNCTIONS,
        parse_time::FUNCTIONS,
        position::FUNCTIONS,
        random::FUNCTIONS,
        readable::FUNCTIONS,
        states::FUNCTIONS,
        subcolumn::FUNCTIONS,
        url::FUNCTIONS,
        words::FUNCTIONS,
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
        entries(names).into_iter().map(move |(entry, description)| {
            let (spelling, name) = entry.split_once('=').unwrap_or((entry, entry));
            (spelling.to_ascii_lowercase(), Function { spelling, name, description, nature, bind })
        })
    });
    functions.collect()
});

const IS_UNKNOWN: &str = " is unknown or not supported";

pub(crate) fn unknown(name: &str) -> Error {
    error!(Unsupported, "the function {name}{IS_UNKNOWN}").named("UNKNOWN_FUNCTION")
}

/// The function that `error` is about, if it comes from [`unknown`].
pub(crate) fn name_in_unknown(error: &Error) -> Option<String> {
    let message = (error.clickhouse_name() == Some("UNKNOWN_FUNCTION")).then(|| error.to_string())?;
    Some(message.split_once(IS_UNKNOWN)?.0.rsplit(' ').next()?.into())
}

pub(super) fn find(name: &str) -> Result<&'static Function> {
    FUNCTIONS.get(&name.to_ascii_lowercase()).ok_or_else(|| unknown(name))
}

pub(crate) fn is_deterministic(name: &str) -> Result<bool> {
    Ok(!matches!(find(name)?.nature, Nature::Clock | Nature::Random))
}

pub(crate) fn takes_lambda(name: &str) -> bool {
    find(name).is_ok_and(|function| function.nature == Nature::Lambda)
}

/// Whether its second argument is a regular expression.
pub(crate) fn takes_pattern(name: &str) -> bool {
    find(name).is_ok_and(|function| super::regex::takes_pattern(function.name))
}

/// Applies a function. With constant arguments the result is a constant.
pub(crate) fn call(name: &str, args: Vec<Operand>, now: Millis) -> Result<Operand> {
    call_with(name, None, args, now)
}

pub(super) fn call_with(
    name: &str,
    closure: Option<Closure>,
    args: Vec<Operand>,
    now: Millis,
) -> Result<Operand> {
    let function = find(name)?;
    if closure.is_some() && function.nature != Nature::Lambda {
        return Err(error!(Invalid, "the function {name} takes no lambda"));
    }
    if matches!(function.nature, Nature::Strict | Nature::Conversion)
        && args.iter().any(|arg| arg.of.kind == Kind::Nothing)
    {
        return Ok(Operand::null());
    }
    if function.nature == Nature::Lambda && args.first().is_some_and(|array| array.of.kind == Kind::Nothing) {
        return Ok(Operand::null());
    }
    let call = Call { name: function.name, closure, args, now };
    let is_by_type = function.nature == Nature::Strict || matches!(function.name, "in" | "notIn" | "has");
    let result = match call.args.iter().position(|arg| arg.of.kind.is_mixed()).filter(|_| is_by_type) {
        Some(position) => mixed::by_type(&call, position)?,
        None => (function.bind)(&call).or_else(|error| with_adopted(&call, function.bind).ok_or(error))?,
    };
    #[cfg(feature = "distributed")]
    super::recipe::note_origin(&result.expr, &call);
    let is_constant = function.nature != Nature::Random && call.args.iter().all(|arg| arg.value().is_some());
    if is_constant { result.evaluated() } else { check_size(&result.expr, &call.args).map(|()| result) }
}

/// The call with ClickHouse's types in place of Arrow's. `None` if that does not help.
fn with_adopted(call: &Call, bind: Bind) -> Option<Operand> {
    call.args.iter().find(|arg| arg.of.adopted() != arg.of)?;
    let args = call.args.iter().map(|arg| arg.cast(&arg.of.adopted())).collect::<Result<_>>().ok()?;
    bind(&Call { closure: call.closure.clone(), ..call.with(args) }).ok()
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
pub(crate) fn apply<const N: usize>(name: &str, args: [&Operand; N]) -> Result<Operand> {
    call(name, args.map(Operand::clone).into(), Millis::default())
}

pub(super) struct Call {
    pub name: &'static str,
    /// The lambda before its arguments.
    pub closure: Option<Closure>,
    pub args: Vec<Operand>,
    pub now: Millis,
}

impl Call {
    /// The same function with other arguments, and no lambda.
    pub fn with(&self, args: Vec<Operand>) -> Self {
        Self { args, closure: None, ..*self }
    }

    pub fn args<const N: usize>(&self) -> Result<&[Operand; N]> {
        self.args[..].try_into().map_err(|_| self.misuse())
    }

    /// The first `N` arguments, and one that may follow.
    pub fn args_and_optional<const N: usize>(&self) -> Result<(&[Operand; N], Option<&Operand>)> {
        match self.args.split_first_chunk() {
            Some((required, rest)) if rest.len() <= 1 => Ok((required, rest.first())),
            _ => Err(self.misuse()),
        }
    }

    pub fn require(&self, holds: bool) -> Result<()> {
        if holds { Ok(()) } else { Err(self.misuse()) }
    }

    pub fn misuse(&self) -> Error {
        misuse(self.name, &self.args)
    }

    pub fn constant_text<'a>(&self, arg: &'a Operand) -> Result<&'a str> {
        arg.text().ok_or_else(|| {
            error!(Invalid, "{} needs a constant string in place of its {}", self.name, arg.of)
        })
    }

    pub fn constant_integer(&self, arg: &Operand) -> Result<i64> {
        let integer =
            arg.integer().filter(|_| arg.of.kind.as_int().is_some()).and_then(|n| n.try_into().ok());
        integer.ok_or_else(|| {
            error!(Invalid, "{} needs a constant integer in place of its {}", self.name, arg.of)
        })
    }
}

pub(super) fn misuse(name: &str, args: &[Operand]) -> Error {
    let types: Vec<_> = args.iter().map(|arg| arg.of.to_string()).collect();
    error!(Invalid, "the function {name} does not take ({})", types.join(", "))
}
