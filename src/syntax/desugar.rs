//! Turns operators and special forms into calls, as ClickHouse does: `a + 1` is `plus(a, 1)`.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    AccessExpr, BinaryOperator, DataType, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList,
    FunctionArguments, Ident, Subscript, TrimWhereField, UnaryOperator, Value, VisitMut, VisitorMut,
};

use super::limits::{Copies, may_reach, too_deep};
use crate::error::{Error, Result, bail};

pub(crate) fn call(name: &str, args: Vec<Expr>) -> Expr {
    let args = args.into_iter().map(|arg| FunctionArg::Unnamed(FunctionArgExpr::Expr(arg))).collect();
    Expr::Function(Function {
        name: vec![Ident::new(name)].into(),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args: FunctionArguments::List(FunctionArgumentList {
            duplicate_treatment: None,
            args,
            clauses: vec![],
        }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: vec![],
    })
}

pub(crate) fn text(text: impl Into<String>) -> Expr {
    Expr::value(Value::SingleQuotedString(text.into()))
}

/// The name and arguments of `f(a, b)`. `None` for a call with any further clause.
pub(crate) fn plain_call(expr: &Expr) -> Option<(&str, Vec<&Expr>)> {
    let Expr::Function(function @ Function { args: FunctionArguments::List(list), .. }) = expr else {
        return None;
    };
    let is_plain = function.parameters == FunctionArguments::None
        && (function.filter.is_none() && function.null_treatment.is_none() && function.over.is_none())
        && (function.within_group.is_empty()
            && list.clauses.is_empty()
            && list.duplicate_treatment.is_none());
    let ([name], true) = (&function.name.0[..], is_plain) else { return None };
    let args = list.args.iter().map(|arg| match arg {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(expr),
        _ => None,
    });
    Some((&name.as_ident()?.value, args.collect::<Option<_>>()?))
}

/// Whether `function` is `IN` or `NOT IN`.
pub(crate) fn is_membership(function: &str) -> bool {
    matches!(function, "in" | "notIn")
}

pub(crate) fn desugar(node: &mut impl VisitMut) -> Result<()> {
    node.visit(&mut Desugar::default()).break_value().map_or(Ok(()), Err)
}

#[derive(Default)]
struct Desugar {
    depth: usize,
    copies: Copies,
}

impl VisitorMut for Desugar {
    type Break = Error;

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        self.depth += 1;
        if !may_reach(self.depth) {
            return ControlFlow::Break(too_deep());
        }
        match outermost(std::mem::replace(expr, Expr::value(Value::Null)), &self.copies) {
            Ok(plain) => *expr = plain,
            Err(error) => return ControlFlow::Break(error),
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        self.depth -= 1;
        super::verbatim::quote_first_argument(expr);
        ControlFlow::Continue(())
    }
}

fn outermost(expr: Expr, copies: &Copies) -> Result<Expr> {
    let not_if = |negated, expr| if negated { call("not", vec![expr]) } else { expr };
    Ok(match expr {
        Expr::Nested(inner) | Expr::UnaryOp { op: UnaryOperator::Plus, expr: inner } => {
            outermost(*inner, copies)?
        }
        Expr::BinaryOp { left, op, right } => binary(*left, op, *right)?,
        Expr::UnaryOp { op: UnaryOperator::Not, expr } => call("not", vec![*expr]),
        Expr::UnaryOp { op: UnaryOperator::Minus, expr } => match &*expr {
            Expr::Value(value) if let Value::Number(digits, _) = &value.value => {
                Expr::value(Value::Number(format!("-{digits}"), false))
            }
            _ => call("negate", vec![*expr]),
        },
        Expr::IsNull(expr) => call("isNull", vec![*expr]),
        Expr::IsNotNull(expr) => call("isNotNull", vec![*expr]),
        Expr::IsNotDistinctFrom(left, right) => call("isNotDistinctFrom", vec![*left, *right]),
        Expr::IsDistinctFrom(left, right) => not_if(true, call("isNotDistinctFrom", vec![*left, *right])),
        Expr::InList { expr, mut list, negated } => {
            let set = if list.len() == 1 { list.remove(0) } else { call("tuple", list) };
            call(if negated { "notIn" } else { "in" }, vec![*expr, set])
        }
        Expr::InSubquery { expr, subquery, negated } => {
            call(if negated { "notIn" } else { "in" }, vec![*expr, Expr::Subquery(subquery)])
        }
        Expr::Between { expr, negated, low, high } => {
            let [join, lower, upper] =
                if negated { ["or", "less", "greater"] } else { ["and", "greaterOrEquals", "lessOrEquals"] };
            call(join, vec![call(lower, vec![copies.of(&*expr)?, *low]), call(upper, vec![*expr, *high])])
        }
        Expr::Like { negated, any: false, expr, pattern, escape_char: None } => {
            call(if negated { "notLike" } else { "like" }, vec![*expr, *pattern])
        }
        Expr::ILike { negated, any: false, expr, pattern, escape_char: None } => {
            call(if negated { "notILike" } else { "ilike" }, vec![*expr, *pattern])
        }
        Expr::RLike { negated, expr, pattern, .. } => not_if(negated, call("match", vec![*expr, *pattern])),
        Expr::Case { operand, conditions, else_result, .. } => {
            let test = |when| match &operand {
                Some(operand) => copies.of(&**operand).map(|operand| call("equals", vec![operand, when])),
                None => Ok(when),
            };
            let branches =
                conditions.into_iter().flat_map(|branch| [test(branch.condition), Ok(branch.result)]);
            call(
                "multiIf",
                branches
                    .chain([Ok(else_result.map_or(Expr::value(Value::Null), |e| *e))])
                    .collect::<Result<_>>()?,
            )
        }
        Expr::Tuple(elements) => call("tuple", elements),
        Expr::Array(array) => call("array", array.elem),
        Expr::CompoundFieldAccess { root, access_chain } => {
            access_chain.into_iter().try_fold(*root, access)?
        }
        Expr::CompoundIdentifier(mut names) if names.iter().any(is_position) => {
            let root = Expr::Identifier(names.remove(0));
            names.into_iter().map(|name| AccessExpr::Dot(Expr::Identifier(name))).try_fold(root, access)?
        }
        Expr::Interval(interval) if interval.last_field.is_none() => {
            let unit = interval.leading_field.map(|unit| unit.to_string()).unwrap_or_default();
            call(&format!("toInterval{}", capitalized(unit.trim_end_matches('S'))), vec![*interval.value])
        }
        Expr::Extract { field, expr, .. } => match capitalized(&field.to_string()).as_str() {
            "Day" => call("toDayOfMonth", vec![*expr]),
            unit => call(&format!("to{unit}"), vec![*expr]),
        },
        Expr::Position { expr, r#in } => call("position", vec![*r#in, *expr]),
        Expr::Substring { expr, substring_from: Some(from), substring_for, .. } => {
            call("substring", [expr, from].into_iter().chain(substring_for).map(|arg| *arg).collect())
        }
        Expr::Trim { expr, trim_where, trim_what, trim_characters } => {
            let name = match trim_where {
                Some(TrimWhereField::Leading) => "trimLeft",
                Some(TrimWhereField::Trailing) => "trimRight",
                _ => "trimBoth",
            };
            let characters =
                trim_what.map(|what| *what).into_iter().chain(trim_characters.into_iter().flatten());
            call(name, [*expr].into_iter().chain(characters).collect())
        }
        Expr::TypedString(typed) => match typed.data_type {
            DataType::Date => call("toDate", vec![Expr::Value(typed.value)]),
            DataType::Timestamp(None, _) => call("toDateTime", vec![Expr::Value(typed.value)]),
            other => call("CAST", vec![Expr::Value(typed.value), text(other.to_string())]),
        },
        Expr::Function(Function { name, args: FunctionArguments::None, .. }) => {
            call(&name.to_string(), vec![])
        }
        _ if let Some((name @ ("globalIn" | "globalNotIn"), args)) = plain_call(&expr) => {
            call(if name == "globalIn" { "in" } else { "notIn" }, args.into_iter().cloned().collect())
        }
        kept @ (Expr::Identifier(_) | Expr::CompoundIdentifier(_) | Expr::Value(_) | Expr::Function(_)) => {
            kept
        }
        kept @ (Expr::Subquery(_) | Expr::Exists { .. } | Expr::Lambda(_)) => kept,
        other => bail!(Unsupported, "{other} is not supported"),
    })
}

fn capitalized(word: &str) -> String {
    let mut letters = word.chars();
    letters.next().into_iter().chain(letters.map(|letter| letter.to_ascii_lowercase())).collect()
}

fn binary(mut left: Expr, op: BinaryOperator, right: Expr) -> Result<Expr> {
    let name = match op {
        BinaryOperator::Plus => "plus",
        BinaryOperator::Minus => "minus",
        BinaryOperator::Multiply => "multiply",
        BinaryOperator::Divide => "divide",
        BinaryOperator::Modulo => "modulo",
        BinaryOperator::Eq => "equals",
        BinaryOperator::NotEq => "notEquals",
        BinaryOperator::Spaceship => "isNotDistinctFrom",
        BinaryOperator::Lt => "less",
        BinaryOperator::LtEq => "lessOrEquals",
        BinaryOperator::Gt => "greater",
        BinaryOperator::GtEq => "greaterOrEquals",
        BinaryOperator::And => "and",
        BinaryOperator::Or => "or",
        BinaryOperator::StringConcat => "concat",
        _ => bail!(Unsupported, "the operator {op} is not supported"),
    };
    let mut args = vec![right];
    // A chain of these becomes one call, however long it is.
    while matches!(name, "and" | "or" | "concat")
        && matches!(&left, Expr::BinaryOp { op: inner, .. } if *inner == op)
    {
        if let Expr::BinaryOp { left: rest, right, .. } = left {
            args.push(*right);
            left = *rest;
        }
    }
    args.push(left);
    args.reverse();
    Ok(call(name, args))
}

fn is_position(name: &Ident) -> bool {
    name.quote_style == Some('\'') && name.value.parse::<u32>().is_ok()
}

fn access(root: Expr, step: AccessExpr) -> Result<Expr> {
    Ok(match (root, step) {
        (root, AccessExpr::Dot(Expr::Identifier(position))) if is_position(&position) => {
            call("tupleElement", vec![root, Expr::value(Value::Number(position.value, false))])
        }
        // Only those who know the columns can tell `table.column` from `tuple.element`.
        (Expr::Identifier(first), AccessExpr::Dot(Expr::Identifier(next))) => {
            Expr::CompoundIdentifier(vec![first, next])
        }
        (Expr::CompoundIdentifier(mut names), AccessExpr::Dot(Expr::Identifier(next))) => {
            names.push(next);
            Expr::CompoundIdentifier(names)
        }
        (root, AccessExpr::Dot(Expr::Identifier(name))) => call("tupleElement", vec![root, text(name.value)]),

        (root, AccessExpr::Subscript(Subscript::Index { index })) => call("arrayElement", vec![root, index]),
        (root, step) => bail!(Unsupported, "{root}{step} is not supported"),
    })
}
