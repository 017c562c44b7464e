//! Functions over a window: DataFusion's, with ClickHouse's types and its defaults past the edge.

use datafusion::functions_window as builtin;
use datafusion::logical_expr::expr::{WindowFunction, WindowFunctionParams};
use datafusion::logical_expr::{Expr, WindowFrame};

use super::in_frame::in_frame;
use super::{Aggregate, Operand, misuse};
use crate::error::{Result, bail};
use crate::types::{Kind, Overflow};

/// Whether `name` is a function that only a window takes.
pub(crate) fn is_window(name: &str) -> bool {
    names().any(|known| known.eq_ignore_ascii_case(name))
}

/// As [`Family`](super::Family) describes functions.
pub(super) const DESCRIPTIONS: &str = "
    row_number rank dense_rank(): The number of a row. Equal rows share a rank, after which `rank` skips.
    percent_rank cume_dist(): Its place as a share of the partition.
    ntile(n): Which of `n` equal groups it is in.
    lag lead(x[, n[, default]]): `x` of the row `n` before or after.
    lagInFrame leadInFrame(x[, n[, default]]): The value so many rows before or after, if that row is in the frame.
    first_value last_value(x): The first or last `x` in the frame that is not NULL.
    nth_value(x, n): `x` of the `n`th row of the frame.";

fn names() -> impl Iterator<Item = &'static str> {
    super::registry::entries(DESCRIPTIONS).into_iter().map(|(name, _)| name)
}

/// `window` has its partitions, order and frame, and no arguments yet.
pub(crate) fn call_over(
    name: &str,
    parameters: Vec<String>,
    args: Vec<Operand>,
    window: WindowFunctionParams,
) -> Result<Operand> {
    let lower = name.to_ascii_lowercase();
    // As in ClickHouse, these two skip NULLs.
    let aggregate = match lower.as_str() {
        "first_value" => "any",
        "last_value" => "anyLast",
        _ => name,
    };
    if let Some(aggregate) = Aggregate::find(aggregate) {
        return aggregate.with_parameters(parameters).over(window).call(args);
    }
    if let "laginframe" | "leadinframe" = lower.as_str() {
        return in_frame(name, args, window);
    }
    let Some(function) =
        builtin::all_default_window_functions().into_iter().find(|known| known.name() == lower)
    else {
        bail!(Unsupported, "the window function {name} is unknown or not supported");
    };
    if !parameters.is_empty() {
        bail!(Unsupported, "{name} with parameters is not supported");
    }
    let is_count = |arg: &Operand| matches!(arg.of.kind, Kind::Int(_)) && arg.integer() >= Some(0);
    let count = |arg: &Operand| arg.to(&Kind::INT64);
    let (args, of) = match (lower.as_str(), &args[..]) {
        ("row_number" | "rank" | "dense_rank", []) => (vec![], Kind::UINT64.into()),
        ("percent_rank" | "cume_dist", []) => (vec![], Kind::Float64.into()),
        ("ntile", [n]) if is_count(n) => (vec![count(n)?], Kind::UINT64.into()),
        ("lag" | "lead", [x]) => (vec![x.clone()], x.of.clone()),
        ("lag" | "lead" | "nth_value", [x, n]) if is_count(n) => (vec![x.clone(), count(n)?], x.of.clone()),
        ("lag" | "lead", [x, n, default]) if is_count(n) && default.value().is_some() => {
            let of = x.of.or_null(default.of.nullable);
            (vec![x.clone(), count(n)?, default.converted(&of, Overflow::Refuse)?], of)
        }
        // DataFusion's take only constants there.
        ("lag" | "lead", [_, n, ..]) if is_count(n) || n.value().is_none() => {
            let whole = WindowFunctionParams { window_frame: WindowFrame::new(None), ..window };
            return in_frame(name, args, whole);
        }
        _ => return Err(misuse(name, &args)),
    };
    let params = WindowFunctionParams { args: args.into_iter().map(|arg| arg.expr).collect(), ..window };
    let expr = Expr::WindowFunction(Box::new(WindowFunction { fun: function.into(), params }));
    Operand { expr, of: of.or_null(true) }.converted(&of, Overflow::Refuse)
}
