//! The expressions that a table's definition can hold. They are stored as their text.

use std::fmt::{self, Display};

use super::quote;
use crate::error::{Result, bail};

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

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Expression {
    Column(String),
    Literal(Literal),
    Call(String, Vec<Expression>),
    /// An aggregate with its parameters, and then its arguments: `quantile(0.5)(x)`.
    Parametric(String, Vec<Expression>, Vec<Expression>),
    Lambda(Vec<String>, Box<Expression>),
    /// A parameter of a lambda that it is inside.
    Variable(String),
    /// Only in a mutation, which is not stored: the position of a [`Given`](super::Given).
    Given(usize),
}

/// Whether `function` is `IN` or `NOT IN`.
pub(crate) fn is_membership(function: &str) -> bool {
    matches!(function, "in" | "notIn")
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
            _ if name.starts_with("param_")
                && let Some(text) = self.as_value() =>
            {
                Ok(Literal::String(text))
            }
            // Its arguments may be secrets.
            Self::Call(function, _) => {
                bail!(Unsupported, "the setting {name} takes a literal, not a call of {function}")
            }
            _ => bail!(Unsupported, "the setting {name} takes a literal"),
        }
    }

    /// A literal, or an array, a tuple or a map of them, as `VALUES` spells it.
    fn as_value(&self) -> Option<String> {
        let Self::Call(name, args) = self else {
            return matches!(self, Self::Literal(_)).then(|| self.to_string());
        };
        let items = args.iter().map(Self::as_value).collect::<Option<Vec<_>>>()?;
        match name.as_str() {
            "array" => Some(format!("[{}]", items.join(","))),
            "tuple" => Some(format!("({})", items.join(","))),
            "map" => Some(format!(
                "{{{}}}",
                Vec::from_iter(items.chunks(2).map(|entry| entry.join(":"))).join(",")
            )),
            _ => None,
        }
    }

    /// The function that it calls, its parameters and its arguments.
    pub fn as_call(&self) -> Option<(&str, &[Self], &[Self])> {
        match self {
            Self::Call(name, args) => Some((name, &[], args)),
            Self::Parametric(name, parameters, args) => Some((name, parameters, args)),
            _ => None,
        }
    }

    pub fn children(&self) -> &[Self] {
        match self {
            Self::Call(_, args) | Self::Parametric(_, _, args) => args,
            Self::Lambda(_, body) => std::slice::from_ref(body),
            _ => &[],
        }
    }

    fn children_mut(&mut self) -> &mut [Self] {
        match self {
            Self::Call(_, args) | Self::Parametric(_, _, args) => args,
            Self::Lambda(_, body) => std::slice::from_mut(body),
            _ => &mut [],
        }
    }

    /// Replaces each outermost part for which `replacement` gives something.
    pub fn replace(&mut self, replacement: &dyn Fn(&Self) -> Option<Self>) {
        match replacement(self) {
            Some(new) => *self = new,
            None => self.children_mut().iter_mut().for_each(|child| child.replace(replacement)),
        }
    }

    /// This expression and all inside it.
    pub fn nodes(&self) -> Vec<&Self> {
        [self].into_iter().chain(self.children().iter().flat_map(Self::nodes)).collect()
    }

    pub fn columns(&self) -> impl Iterator<Item = &str> {
        self.nodes()
            .into_iter()
            .filter_map(|node| if let Self::Column(name) = node { Some(name.as_str()) } else { None })
    }

    pub fn rename(&mut self, from: &str, to: &str) {
        match self {
            Self::Column(name) if is_or_is_in(name, from) => name.replace_range(..from.len(), to),
            _ => self.children_mut().iter_mut().for_each(|child| child.rename(from, to)),
        }
    }

    fn rename_variable(&mut self, from: &str, to: &str) {
        match self {
            Self::Variable(name) if name == from => *name = to.into(),
            Self::Lambda(names, _) if names.iter().any(|name| name == from) => {}
            _ => self.children_mut().iter_mut().for_each(|child| child.rename_variable(from, to)),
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

fn spell_lambda(mut names: Vec<String>, mut body: Expression) -> String {
    // A column may have been renamed to a parameter's name.
    while let Some(at) = names.iter().position(|name| body.columns().any(|used| is_or_is_in(used, name))) {
        let mut fresh = format!("{}_{at}", names.concat());
        while body.nodes().iter().any(|node| matches!(node, Expression::Variable(name) if *name == fresh)) {
            fresh.push('_');
        }
        body.rename_variable(&names[at], &fresh);
        names[at] = fresh;
    }
    let list = names.iter().map(|name| quote::identifier(name)).collect::<Vec<_>>().join(", ");
    if names.len() == 1 { format!("{list} -> {body}") } else { format!("({list}) -> {body}") }
}

impl Display for Expression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, args) = match self {
            Self::Column(name) | Self::Variable(name) => return f.write_str(&quote::identifier(name)),
            Self::Parametric(name, parameters, args) => {
                return write!(f, "{name}({})({})", Self::list(parameters), Self::list(args));
            }
            Self::Lambda(names, body) => return f.write_str(&spell_lambda(names.clone(), (**body).clone())),
            Self::Given(_) => return f.write_str("(...)"),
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

            (None, "tuple", [_, _, ..]) => write!(f, "({})", Self::list(args)),
            (None, "array", _) => write!(f, "[{}]", Self::list(args)),
            (None, "negate", [column @ (Self::Column(_) | Self::Variable(_))]) => write!(f, "-{column}"),
            (None, "arrayElement", [column @ (Self::Column(_) | Self::Variable(_)), index]) => {
                write!(f, "{column}[{index}]")
            }
            _ => write!(f, "{name}({})", Self::list(args)),
        }
    }
}
