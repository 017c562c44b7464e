//! Aggregate functions: DataFusion's accumulators, with ClickHouse's types and its answers for no rows.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, BooleanArray};
use datafusion::arrow::compute::{cast, nullif};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::functions_aggregate as builtin;
use datafusion::logical_expr::expr::{AggregateFunction, WindowFunctionParams};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{AggregateUDF, Expr, SortExpr, lit};

use super::window::over;
use super::{Kernel, Operand, apply, call, misuse};
use crate::error::{Result, bail};
use crate::storage::Millis;
use crate::types::{ColumnType, Kind, Overflow};

const NAMES: &str = "count sum avg min max any anyLast argMin argMax groupArray groupUniqArray uniq uniqExact \
    stddevPop stddevSamp varPop varSamp";

/// An aggregate function with its combinators.
#[derive(Clone, Debug)]
pub(crate) struct Aggregate {
    name: &'static str,
    /// Whether its last argument is a condition.
    has_condition: bool,
    is_distinct: bool,
    filters: Vec<Expr>,
    window: Option<WindowFunctionParams>,
}

impl Aggregate {
    /// `name` may end in `Distinct`, and then in `If`.
    pub fn find(name: &str) -> Option<Self> {
        let (name, has_condition) = name.strip_suffix("If").map_or((name, false), |name| (name, true));
        let (name, is_distinct) = name.strip_suffix("Distinct").map_or((name, false), |name| (name, true));
        let name = NAMES.split_whitespace().find(|known| known.eq_ignore_ascii_case(name))?;
        Some(Self { name, has_condition, is_distinct, filters: vec![], window: None })
    }

    pub(super) fn over(self, window: WindowFunctionParams) -> Self {
        Self { window: Some(window), ..self }
    }

    /// Whether its result depends on the order of its rows.
    pub fn follows_order(&self) -> bool {
        matches!(self.name, "any" | "anyLast" | "groupArray")
    }

    pub fn call(mut self, mut args: Vec<Operand>) -> Result<Operand> {
        if self.has_condition {
            self.filters.push(args.pop().ok_or_else(|| misuse(self.name, &[]))?.condition()?);
        }
        let is_count = matches!(self.name, "count" | "uniq" | "uniqExact");
        if is_count && args.len() > 1 && (self.is_distinct || self.name != "count") {
            args.iter().for_each(|arg| self.skip_nulls(arg));
            args = vec![call("tuple", args, Millis::default())?];
        }
        match (self.name, &args[..]) {
            ("count", []) => self.count(lit(1_i64)),
            ("count", [x]) => self.count(x.expr.clone()),
            ("uniq" | "uniqExact", [x]) => Self { is_distinct: true, ..self }.count(x.expr.clone()),
            (_, [x]) if x.of.kind == Kind::Nothing => {
                // It still has to count as an aggregate.
                apply("if", [&self.count(x.expr.clone())?, x, x])
            }
            ("sum", [x]) if x.of.kind.is_number() => self.sum(x),
            ("min" | "max", [x]) => self.extreme(x),
            ("any" | "anyLast", [x]) => self.pick(x, vec![]),
            ("argMin" | "argMax", _) if self.window.is_some() => {
                bail!(Unsupported, "{} over a window is not supported", self.name)
            }
            ("argMin" | "argMax", [x, by]) => {
                self.skip_nulls(by);
                let order = nan_last(by)?.sort(self.name == "argMin", false);
                self.pick(&Operand { expr: x.expr.clone(), of: x.of.or_null(by.of.nullable) }, vec![order])
            }
            ("groupArray" | "groupUniqArray", [x]) => {
                self.is_distinct |= self.name == "groupUniqArray";
                self.skip_nulls(x);
                let list = |nullable| Kind::array(x.of.kind.clone().nullable_if(nullable));
                let raw = self.raw(builtin::array_agg::array_agg_udaf(), x.expr.clone(), vec![], list(true));
                raw.converted(&list(false).into(), Overflow::Refuse)
            }
            ("avg" | "stddevPop" | "stddevSamp" | "varPop" | "varSamp", [x]) if x.of.kind.is_number() => {
                self.moment(x)
            }
            _ => Err(misuse(self.name, &args)),
        }
    }

    fn skip_nulls(&mut self, x: &Operand) {
        self.filters.extend(x.of.nullable.then(|| x.expr.clone().is_not_null()));
    }

    /// NULL for no rows.
    fn raw(&self, function: Arc<AggregateUDF>, arg: Expr, order: Vec<SortExpr>, kind: Kind) -> Operand {
        let filter = conjunction(self.filters.clone()).map(Box::new);
        let (args, distinct) = (vec![arg], self.is_distinct);
        let expr = match self.window.clone() {
            Some(window) => over(function, WindowFunctionParams { args, filter, distinct, ..window }),
            None => Expr::AggregateFunction(AggregateFunction::new_udf(
                function, args, distinct, filter, order, None,
            )),
        };
        Operand { expr, of: kind.nullable_if(true) }
    }

    /// The result for an argument of type `of`: NULL for no rows if that is nullable, or else the default.
    fn finish(raw: &Operand, kind: Kind, of: &ColumnType) -> Result<Operand> {
        raw.converted(&kind.nullable_if(of.nullable), Overflow::Refuse)
    }

    fn count(&self, arg: Expr) -> Result<Operand> {
        let raw = self.raw(builtin::count::count_udaf(), arg, vec![], Kind::INT64);
        Ok(Operand {
            expr: datafusion::logical_expr::cast(raw.expr, DataType::UInt64),
            of: Kind::UINT64.into(),
        })
    }

    fn sum(&self, x: &Operand) -> Result<Operand> {
        let (input, raw, result) = match x.of.kind {
            Kind::Decimal { precision, scale } => {
                let decimal = |precision| Kind::Decimal { precision, scale };
                (decimal(precision), decimal((precision + 10).min(38)), decimal(38))
            }
            Kind::Float32 | Kind::Float64 => (Kind::Float64, Kind::Float64, Kind::Float64),
            Kind::Int(int) if int.signed => (Kind::INT64, Kind::INT64, Kind::INT64),
            _ => (Kind::UINT64, Kind::UINT64, Kind::UINT64),
        };
        Self::finish(&self.raw(builtin::sum::sum_udaf(), x.to(&input)?.expr, vec![], raw), result, &x.of)
    }

    fn extreme(&self, x: &Operand) -> Result<Operand> {
        let function =
            if self.name == "min" { builtin::min_max::min_udaf } else { builtin::min_max::max_udaf };
        let of = |arg| self.raw(function(), arg, vec![], x.of.kind.clone());
        let mut raw = of(x.expr.clone());
        if x.of.kind.is_float() {
            // NaN is the answer only if there is nothing else.
            raw = apply("ifNull", [&of(nan_last(x)?), &of(x.expr.clone())])?;
        }
        Self::finish(&raw, x.of.kind.clone(), &x.of)
    }

    fn first(mut self, x: &Operand, order: Vec<SortExpr>) -> Operand {
        use builtin::first_last::{first_value_udaf, last_value_udaf};
        self.skip_nulls(x);
        self.is_distinct = false;
        let function = if self.name == "anyLast" { last_value_udaf() } else { first_value_udaf() };
        self.raw(function, x.expr.clone(), order, x.of.kind.clone())
    }

    fn pick(self, x: &Operand, order: Vec<SortExpr>) -> Result<Operand> {
        Self::finish(&self.first(x, order), x.of.kind.clone(), &x.of)
    }

    fn moment(&self, x: &Operand) -> Result<Operand> {
        let function = match self.name {
            "avg" => builtin::average::avg_udaf(),
            "stddevPop" => builtin::stddev::stddev_pop_udaf(),
            "stddevSamp" => builtin::stddev::stddev_udaf(),
            "varPop" => builtin::variance::var_pop_udaf(),
            _ => builtin::variance::var_samp_udaf(),
        };
        let raw = match x.of.kind {
            // Summing first is exact.
            Kind::Decimal { .. } if self.name == "avg" => {
                return apply("divide", [&self.sum(x)?.to(&Kind::Float64)?, &self.count(x.expr.clone())?]);
            }
            _ => self.raw(function, x.to(&Kind::Float64)?.expr, vec![], Kind::Float64),
        };
        if x.of.nullable {
            Ok(raw)
        } else {
            apply("ifNull", [&raw, &Operand::constant(f64::NAN.into(), Kind::Float64)])
        }
    }
}

/// `x` with NULL for NaN, which then sorts with the NULLs in either direction.
pub(crate) fn nan_last(x: &Operand) -> Result<Expr> {
    if !x.of.kind.is_float() {
        return Ok(x.expr.clone());
    }
    let kernel = Kernel::taking_nulls("nanToNull", x.of.or_null(true), |args| {
        let floats = cast(&args[0], &DataType::Float64)?;
        Ok(nullif(&args[0], &BooleanArray::from_unary(floats.as_primitive::<Float64Type>(), f64::is_nan))?)
    });
    Ok(kernel.call([x])?.expr)
}
