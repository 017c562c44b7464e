//! First arguments that count as they are written, and so become strings: `dateDiff(day, ...)`, `19.99::Decimal(9, 2)`.

use datafusion::sql::sqlparser::ast::{
    Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, Value,
};

use super::{plain_call, text};

fn arguments(expr: &mut Expr) -> impl Iterator<Item = &mut Expr> {
    let list = match expr {
        Expr::Function(Function { args: FunctionArguments::List(list), .. }) => &mut list.args[..],
        _ => &mut [],
    };
    list.iter_mut().filter_map(|arg| match arg {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(expr),
        _ => None,
    })
}

/// A number, or the numbers of an array, as strings of their digits.
fn quote_numbers(expr: &mut Expr) {
    if plain_call(expr).is_some_and(|(name, _)| name == "array") {
        arguments(expr).for_each(quote_numbers);
    } else if let Expr::Value(value) = expr
        && let Value::Number(digits, _) = &value.value
    {
        *expr = text(digits.clone());
    }
}

pub(super) fn quote_first_argument(expr: &mut Expr) {
    let Some((name, args)) = plain_call(expr) else { return };
    let is_named = |names: &[&str]| names.iter().any(|known| known.eq_ignore_ascii_case(name));
    match args[..] {
        // By way of a float, 19.99 would become 19.98.
        [value, Expr::Value(to)]
            if is_named(&["CAST"])
                && is_written_out(value)
                && matches!(&to.value, Value::SingleQuotedString(to) if is_decimal(to)) =>
        {
            arguments(expr).take(1).for_each(quote_numbers)
        }
        [Expr::Identifier(unit), _, _, ..] if is_named(&["dateDiff", "date_diff"]) && is_unit(unit) => {
            let unit = text(unit.value.to_ascii_lowercase());
            arguments(expr).take(1).for_each(|first| *first = unit.clone())
        }
        _ => {}
    }
}

fn is_written_out(expr: &Expr) -> bool {
    match (expr, plain_call(expr)) {
        (_, Some(("array", elements))) => elements.into_iter().all(is_written_out),
        (Expr::Value(value), _) => match &value.value {
            Value::Number(digits, _) => digits.parse::<f64>().is_ok_and(f64::is_finite),
            other => *other == Value::Null,
        },
        _ => false,
    }
}

fn is_decimal(type_name: &str) -> bool {
    let type_name = type_name.to_ascii_lowercase();
    type_name.contains("decimal") || type_name.contains("numeric")
}

fn is_unit(name: &Ident) -> bool {
    let units = "nanosecond microsecond millisecond second minute hour day week month quarter year";
    name.quote_style.is_none() && units.split(' ').any(|unit| unit.eq_ignore_ascii_case(&name.value))
}
