//! The expressions that a table's definition can hold. They are stored as their text.

use std::fmt::{self, Display};
use std::str::FromStr;

use datafusion::sql::sqlparser::ast::{
    DuplicateTreatment, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Value,
};
use serde::{Deserialize, Serialize};

use super::Closure;
use super::{Cursor, plain_call, quote};
use crate::error::{Error, Result, bail, error};
use crate::storage::envelope::stored_as_text;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Literal {
    Null,
    Bool(bool),
    /// As written, with its sign.
    Number(String),
    String(String),
}

impl Literal {
    /// Without quotes, as a setting reads it.
    pub fn plain(&self) -> String {
        if let Self::String(text) = self { text.clone() } else { self.to_string() }
    }
}

impl Display for Literal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("NULL"),
            Self::Bool(value) => value.fmt(f),
            Self::Number(digits) => f.write_str(digits),
            Self::String(text) => f.write_str(&quote::string(text)),
        }
    }
}

impl TryFrom<&Value> for Literal {
    type Error = Error;

    fn try_from(value: &Value) -> Result<Self> {
        Ok(match value {
            Value::Null => Self::Null,
            Value::Boolean(value) => Self::Bool(*value),
            Value::Number(digits, false) => Self::Number(digits.replace('_', "")),
            Value::SingleQuotedString(text) => Self::String(text.clone()),
            other => bail!(Unsupported, "the literal {other} is not supported"),
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) enum Expression {
    Column(String),
    Literal(Literal),
    Call(String, Vec<Expression>),
}

/// Whether `name` is `whole`, or an element or a field of it.
pub(crate) fn is_or_is_in(name: &str, whole: &str) -> bool {
    name.strip_prefix(whole).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

impl Expression {
    /// A tuple's elements, or else the expression alone.
    pub fn into_elements(self) -> Vec<Self> {
        match self {
            Self::Call(name, elements) if name == "tuple" => elements,
            other => vec![other],
        }
    }

    /// The opposite of [`Self::into_elements`].
    pub fn of_elements(elements: &[Self]) -> Self {
        if let [only] = elements { only.clone() } else { Self::Call("tuple".into(), elements.to_vec()) }
    }

    /// The value of the setting called `name`.
    pub fn into_setting(self, name: &str) -> Result<Literal> {
        match self {
            Self::Literal(literal) => Ok(literal),
            Self::Column(word) => Ok(Literal::String(word)),
            Self::Call(ref function, _) if function == "disk" && name == "disk" => {
                Ok(Literal::String(self.to_string()))
            }
            // Its arguments may be secrets.
            Self::Call(function, _) => {
                bail!(Unsupported, "the setting {name} takes a literal, not a call of {function}")
            }
        }
    }

    /// This expression and all inside it.
    pub fn nodes(&self) -> Vec<&Self> {
        let args = if let Self::Call(_, args) = self { &args[..] } else { &[] };
        [self].into_iter().chain(args.iter().flat_map(Self::nodes)).collect()
    }

    pub fn columns(&self) -> impl Iterator<Item = &str> {
        self.nodes()
            .into_iter()
            .filter_map(|node| if let Self::Column(name) = node { Some(name.as_str()) } else { None })
    }

    pub fn rename(&mut self, from: &str, to: &str) {
        match self {
            Self::Column(name) if is_or_is_in(name, from) => name.replace_range(..from.len(), to),
            Self::Call(_, args) => args.iter_mut().for_each(|arg| arg.rename(from, to)),
            _ => {}
        }
    }

    pub fn list(expressions: &[Self]) -> String {
        expressions.iter().map(Self::to_string).collect::<Vec<_>>().join(", ")
    }

    /// The operator that spells this call.
    fn operator(&self) -> Option<&'static str> {
        let Self::Call(name, args) = self else { return None };
        Some(match (name.as_str(), args.len()) {
            ("or", 2..) => "OR",
            ("and", 2..) => "AND",
            ("not", 1) => "NOT",
            ("isNull", 1) => "IS NULL",
            ("isNotNull", 1) => "IS NOT NULL",
            ("equals", 2) => "=",
            ("notEquals", 2) => "!=",
            ("less", 2) => "<",
            ("lessOrEquals", 2) => "<=",
            ("greater", 2) => ">",
            ("greaterOrEquals", 2) => ">=",
            ("like", 2) => "LIKE",
            ("notLike", 2) => "NOT LIKE",
            ("in", 2) => "IN",
            ("notIn", 2) => "NOT IN",
            ("plus", 2) => "+",
            ("minus", 2) => "-",
            ("multiply", 2) => "*",
            ("divide", 2) => "/",
            ("modulo", 2) => "%",
            _ => return None,
        })
    }

    /// Like ClickHouse, this brackets every operator inside another.
    fn as_operand(&self) -> String {
        if self.operator().is_some() { format!("({self})") } else { self.to_string() }
    }
}

impl Display for Expression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, args) = match self {
            Self::Column(name) => return f.write_str(&quote::identifier(name)),
            Self::Literal(literal) => return literal.fmt(f),
            Self::Call(name, args) => (name.as_str(), &args[..]),
        };
        match (self.operator(), name, args) {
            (Some("NOT"), _, [arg]) => write!(f, "NOT {}", arg.as_operand()),
            (Some(operator), _, [arg]) => write!(f, "{} {operator}", arg.as_operand()),
            (Some(operator), "in" | "notIn", [arg, set]) => {
                let set = if let Self::Call(tuple, elements) = set
                    && tuple == "tuple"
                    && elements.len() != 1
                {
                    Self::list(elements)
                } else {
                    set.to_string()
                };
                write!(f, "{} {operator} ({set})", arg.as_operand())
            }
            (Some(operator), ..) => f.write_str(
                &args.iter().map(Self::as_operand).collect::<Vec<_>>().join(&format!(" {operator} ")),
            ),
            (None, _, _) if let Some(args) = Closure::spell(args) => write!(f, "{name}({args})"),
            (None, "tuple", [_, _, ..]) => write!(f, "({})", Self::list(args)),
            (None, "array", _) => write!(f, "[{}]", Self::list(args)),
            (None, "negate", [column @ Self::Column(_)]) => write!(f, "-{column}"),
            (None, "arrayElement", [column @ Self::Column(_), index]) => write!(f, "{column}[{index}]"),
            _ => write!(f, "{name}({})", Self::list(args)),
        }
    }
}

impl TryFrom<&Expr> for Expression {
    type Error = Error;

    /// `expr` has been through [`desugar`](super::desugar).
    fn try_from(expr: &Expr) -> Result<Self> {
        Ok(match expr {
            Expr::Identifier(name) => Self::Column(name.value.clone()),
            Expr::CompoundIdentifier(names) => {
                Self::Column(names.iter().map(|name| name.value.as_str()).collect::<Vec<_>>().join("."))
            }
            Expr::Value(value) => Self::Literal((&value.value).try_into()?),
            _ if let Some((name, args)) = plain_call(expr) => {
                Self::Call(name.into(), args.into_iter().map(Self::try_from).collect::<Result<_>>()?)
            }
            // The forms of an aggregate: `count(*)`, `sum(DISTINCT x)` and `quantile(0.5)(x)`.
            Expr::Function(
                function @ Function {
                    args: FunctionArguments::List(list),
                    filter: None,
                    over: None,
                    null_treatment: None,
                    ..
                },
            ) if list.clauses.is_empty() && function.within_group.is_empty() => {
                let (is_count, is_distinct) = (
                    function.name.to_string().eq_ignore_ascii_case("count"),
                    list.duplicate_treatment == Some(DuplicateTreatment::Distinct),
                );
                let arg = |arg: &FunctionArg| match arg {
                    FunctionArg::Unnamed(FunctionArgExpr::Expr(arg)) => Some(Self::try_from(arg)),
                    FunctionArg::Unnamed(FunctionArgExpr::Wildcard) if is_count => None,
                    other => Some(Err(error!(Unsupported, "{} cannot take {other}", function.name))),
                };
                Self::Call(
                    format!(
                        "{}{}{}",
                        function.name,
                        if is_distinct { "Distinct" } else { "" },
                        function.parameters
                    ),
                    list.args.iter().filter_map(arg).collect::<Result<_>>()?,
                )
            }
            _ => bail!(Unsupported, "only columns, literals and functions can stand here, not {expr}"),
        })
    }
}

impl FromStr for Expression {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Cursor::parse(text, Cursor::expression)
    }
}

stored_as_text!(Expression);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stored_text_parses_to_the_same_expression() {
        for (written, stored) in [
            ("a+b*-2", "a + (b * -2)"),
            ("a-(b-c)", "a - (b - c)"),
            ("a or b or not c is null", "a OR b OR (NOT (c IS NULL))"),
            ("x between 1 and 2", "(x >= 1) AND (x <= 2)"),
            ("x not in (1,2)", "x NOT IN (1, 2)"),
            ("(a,b) in ((1,2))", "(a, b) IN (1, 2)"),
            ("x in [1]", "x IN ([1])"),
            ("t.1.2 || `a b`[1]", "concat(tupleElement(tupleElement(t, 1), 2), `a b`[1])"),
            ("cast(x as Enum8('a''b' = 1))", r"CAST(x, 'Enum8(\'a\\\'b\'=1)')"),
            ("x::UInt8 + interval 1 day", "CAST(x, 'UInt8') + toIntervalDay(1)"),
            ("{'k': `null`}", "map('k', `null`)"),
            ("case x when 1 then -inf end", "multiIf(x = 1, -inf, NULL)"),
            ("n.a + floor(date, 1)", "`n.a` + floor(date, 1)"),
            ("()", "tuple()"),
        ] {
            let expression: Expression = written.parse().unwrap();
            assert_eq!(expression.to_string(), stored);
            assert_eq!(stored.parse::<Expression>().unwrap(), expression);
        }
    }

    #[test]
    fn depth_is_bounded_but_chains_of_or_are_not() {
        assert!(vec!["a"; 500].join(" + ").parse::<Expression>().is_err());
        assert!(vec!["a"; 500].join(" OR ").parse::<Expression>().is_ok());
    }
}
