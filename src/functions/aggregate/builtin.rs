//! The calls that DataFusion's accumulators run faster than our states, with ClickHouse's types and its answers
//! for no rows. A function that is not named here works all the same.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::functions_aggregate::{
    array_agg, average, count, first_last, min_max, stddev, sum, variance,
};
use datafusion::logical_expr::{AggregateUDF, Expr, SortExpr, cast, lit};

use super::clauses::Clauses;
use super::integer::OfIntegers;
use super::unreversed::Unreversed;
use crate::error::Result;
use crate::functions::{Operand, apply, call, nan_last};
use crate::storage::Millis;
use crate::types::{ColumnType, Kind, Overflow, Reducer};

pub(super) struct Builtin {
    reducer: Reducer,
    clauses: Clauses,
    /// Whether DataFusion must know nothing of the function but its accumulator. See [`Unreversed`].
    is_hidden: bool,
}

impl Builtin {
    /// `None` if no accumulator of DataFusion's gives ClickHouse's answer.
    pub fn call(reducer: Reducer, clauses: Clauses, args: &[Operand]) -> Result<Option<Operand>> {
        let Some(window) = &clauses.window else {
            return Self { reducer, clauses, is_hidden: false }.bind(args);
        };
        let is_reversible = is_reversible(reducer, clauses.is_distinct, args);
        let only_grows = window.window_frame.is_ever_expanding() && !clauses.is_distinct;
        // Our states cannot hold these.
        let is_foreign = args.iter().any(|arg| arg.of.has_foreign_values());
        if !(is_reversible || only_grows || is_foreign) {
            return Ok(None);
        }
        let is_hidden = !is_reversible || args.iter().any(|arg| arg.of.nullable);
        Self { reducer, clauses, is_hidden }.bind(args)
    }

    fn bind(mut self, args: &[Operand]) -> Result<Option<Operand>> {
        let name = self.reducer.name();
        let result = match (name, args) {
            ("count", []) => self.count(lit(1_i64)),
            ("count", [x]) => self.count(x.expr.clone()),
            ("count", _) if self.clauses.is_distinct => self.count_distinct(args),
            ("uniq" | "uniqExact", [_, ..]) => self.count_distinct(args),
            ("sum", [x]) if x.of.kind.is_number() => self.sum(x),
            ("min" | "max", [x]) | ("argMin" | "argMax", [_, x]) if !x.of.has_order() => return Ok(None),
            ("min" | "max", [x])
                if x.of.contains(&|of| matches!(of.kind, Kind::Map(_))) && !x.of.has_foreign_values() =>
            {
                return Ok(None);
            }
            ("min" | "max", [x]) => self.extreme(x),
            ("any" | "anyLast", [x]) => self.pick(x, vec![]),
            ("argMin" | "argMax", [x, by]) if self.clauses.window.is_none() => {
                self.skip_nulls(by);
                let order = nan_last(by)?.sort(name == "argMin", false);
                self.pick(&Operand { expr: x.expr.clone(), of: x.of.or_null(by.of.nullable) }, vec![order])
            }
            ("groupArray" | "groupUniqArray", [x]) => self.list(x),
            ("stddevPop" | "stddevSamp", _) if self.clauses.is_distinct => return Ok(None),
            ("avg" | "stddevPop" | "stddevSamp" | "varPop" | "varSamp", [x]) if x.of.kind.is_number() => {
                self.moment(x)
            }
            _ => return Ok(None),
        };
        result.map(Some)
    }

    fn skip_nulls(&mut self, x: &Operand) {
        self.clauses.filters.extend(x.of.nullable.then(|| x.expr.clone().is_not_null()));
    }

    /// NULL for no rows.
    fn raw(&self, function: Arc<AggregateUDF>, arg: Expr, order: Vec<SortExpr>, kind: Kind) -> Operand {
        let function = if self.is_hidden { Unreversed::udaf(function) } else { function };
        Operand { expr: self.clauses.applied(function, vec![arg], order), of: kind.nullable_if(true) }
    }

    /// It in a faster form. `None` if there is none.
    fn of_integers(&self, x: &Operand, result: &Kind) -> Option<Operand> {
        let fits =
            matches!(x.of.kind, Kind::Int(_)) && !self.clauses.is_distinct && self.clauses.window.is_none();
        fits.then(|| {
            self.raw(OfIntegers::udaf(self.reducer, result.clone()), x.expr.clone(), vec![], result.clone())
        })
    }

    fn count(&self, arg: Expr) -> Result<Operand> {
        let raw = self.raw(count::count_udaf(), arg, vec![], Kind::INT64);
        Ok(Operand { expr: cast(raw.expr, DataType::UInt64), of: Kind::UINT64.into() })
    }

    fn count_distinct(mut self, args: &[Operand]) -> Result<Operand> {
        self.clauses.is_distinct = true;
        if let [x] = args {
            return self.count(x.expr.clone());
        }
        args.iter().for_each(|arg| self.skip_nulls(arg));
        self.count(call("tuple", args.to_vec(), Millis::default())?.expr)
    }

    fn sum(&self, x: &Operand) -> Result<Operand> {
        let (input, raw, result) = match x.of.kind {
            Kind::Decimal { precision, scale } => {
                let decimal = |precision| Kind::Decimal { precision, scale };
                (decimal(precision), decimal((precision + 10).min(38)), decimal(38))
            }
            Kind::BFloat16 | Kind::Float32 | Kind::Float64 => (Kind::Float64, Kind::Float64, Kind::Float64),
            Kind::Int(int) if int.signed => (Kind::INT64, Kind::INT64, Kind::INT64),
            _ => (Kind::UINT64, Kind::UINT64, Kind::UINT64),
        };
        let raw = match self.of_integers(x, &raw) {
            Some(raw) => raw,
            None => self.raw(sum::sum_udaf(), x.to(&input)?.expr, vec![], raw),
        };
        finish(&raw, result, &x.of)
    }

    fn extreme(&self, x: &Operand) -> Result<Operand> {
        let function = if self.reducer == Reducer::MIN { min_max::min_udaf } else { min_max::max_udaf };
        let of = |arg| self.raw(function(), arg, vec![], x.of.kind.clone());
        let mut raw = self.of_integers(x, &x.of.kind).unwrap_or_else(|| of(x.expr.clone()));
        if x.of.kind.is_float() {
            // NaN is the answer only if there is nothing else.
            raw = apply("ifNull", [&of(nan_last(x)?), &of(x.expr.clone())])?;
        }
        finish(&raw, x.of.kind.clone(), &x.of)
    }

    fn pick(mut self, x: &Operand, order: Vec<SortExpr>) -> Result<Operand> {
        self.skip_nulls(x);
        self.clauses.is_distinct = false;
        let is_last = self.reducer == Reducer::ANY_LAST;
        let function = if is_last { first_last::last_value_udaf() } else { first_last::first_value_udaf() };
        finish(&self.raw(function, x.expr.clone(), order, x.of.kind.clone()), x.of.kind.clone(), &x.of)
    }

    fn list(mut self, x: &Operand) -> Result<Operand> {
        self.clauses.is_distinct |= self.reducer == Reducer::GROUP_UNIQ_ARRAY;
        self.skip_nulls(x);
        let list = |nullable| Kind::array(x.of.kind.clone().nullable_if(nullable));
        let raw = self.raw(array_agg::array_agg_udaf(), x.expr.clone(), vec![], list(true));
        raw.converted(&list(false).into(), Overflow::Refuse)
    }

    fn moment(&self, x: &Operand) -> Result<Operand> {
        let function = match self.reducer.name() {
            // Summing first is exact.
            "avg" if matches!(x.of.kind, Kind::Decimal { .. }) => {
                return apply("divide", [&self.sum(x)?.to(&Kind::Float64)?, &self.count(x.expr.clone())?]);
            }
            "avg" => average::avg_udaf(),
            "stddevPop" => stddev::stddev_pop_udaf(),
            "stddevSamp" => stddev::stddev_udaf(),
            "varPop" => variance::var_pop_udaf(),
            _ => variance::var_samp_udaf(),
        };
        let raw = self.raw(function, x.to(&Kind::Float64)?.expr, vec![], Kind::Float64);
        if x.of.nullable {
            Ok(raw)
        } else {
            apply("ifNull", [&raw, &Operand::constant(f64::NAN.into(), Kind::Float64)])
        }
    }
}

/// Whether the accumulator can take a row out again without a trace, and cares for no order.
fn is_reversible(reducer: Reducer, is_distinct: bool, args: &[Operand]) -> bool {
    match (reducer.name(), args) {
        ("count" | "uniq" | "uniqExact", _) => true,
        ("sum", [x]) => !is_distinct && !x.of.kind.is_float(),
        ("avg", [x]) => !is_distinct && matches!(x.of.kind, Kind::Decimal { .. }),
        ("min" | "max", [x]) => !x.of.kind.is_float() && !x.of.kind.is_composite(),
        _ => false,
    }
}

/// The result for an argument of type `of`: NULL for no rows if that is nullable, or else the default.
fn finish(raw: &Operand, kind: Kind, of: &ColumnType) -> Result<Operand> {
    raw.converted(&kind.nullable_if(of.nullable), Overflow::Refuse)
}
