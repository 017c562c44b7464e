//! Aggregate functions: DataFusion's accumulators, with ClickHouse's types and its answers for no rows.

mod integer;
mod reduce;
mod stored;

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, BooleanArray};
use datafusion::arrow::compute::{cast, nullif};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::functions_aggregate as builtin;
use datafusion::logical_expr::expr::{AggregateFunction, WindowFunctionParams};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{AggregateUDF, Expr, SortExpr, lit};

use crate::error::{Result, bail};
use crate::functions::window::over;
use crate::functions::{Kernel, Operand, apply, call, misuse};
use crate::storage::Millis;
use crate::types::{Aggregation, ColumnType, Kind, Overflow, Reducer};

pub(super) use integer::OfIntegers;
pub(crate) use reduce::{Output, Reduce};
pub(crate) use stored::{Reduction, Wanted};

/// With its function, the name of the kernel that marks a `-SimpleState`.
pub(crate) const SIMPLE_STATE: &str = "simpleState ";

/// An aggregate function with its combinators.
#[derive(Clone, Debug)]
pub(crate) struct Aggregate {
    name: &'static str,
    /// Whether its last argument is a condition.
    has_condition: bool,
    is_distinct: bool,
    is_simple_state: bool,
    /// `-Merge`.
    takes_states: bool,
    /// `-State`, and then whether an `-If` before it is part of the state's type.
    gives_state: Option<bool>,
    parameters: Vec<String>,
    filters: Vec<Expr>,
    window: Option<WindowFunctionParams>,
}

impl Aggregate {
    /// `name` may end in `Distinct`, `If`, `Merge`, `State` or `SimpleState`, `If`, and parameters in brackets.
    pub fn find(name: &str) -> Option<Self> {
        let (mut name, parameters) =
            name.strip_suffix(')').and_then(|name| name.split_once('(')).unwrap_or((name, ""));
        let mut eat = |suffix| name.strip_suffix(suffix).map(|rest| name = rest).is_some();
        let (outer_if, is_simple_state) = (eat("If"), eat("SimpleState"));
        let (gives_state, takes_states) = (!is_simple_state && eat("State"), eat("Merge"));
        let (inner_if, is_distinct) = ((!outer_if || takes_states) && eat("If"), eat("Distinct"));
        Some(Self {
            name: Reducer::find(name)?.name(),
            has_condition: outer_if || (inner_if && !takes_states),
            gives_state: gives_state.then_some(inner_if),
            parameters: parameters.split_terminator(',').map(|parameter| parameter.trim().into()).collect(),
            filters: vec![],
            window: None,
            is_simple_state,
            is_distinct,
            takes_states,
        })
    }

    pub(in crate::functions) fn over(self, window: WindowFunctionParams) -> Self {
        Self { window: Some(window), ..self }
    }

    /// Whether its result depends on the order of its rows.
    pub fn follows_order(&self) -> bool {
        matches!(self.name, "any" | "anyLast" | "groupArray" | "groupArrayArray")
    }

    pub fn call(mut self, mut args: Vec<Operand>) -> Result<Operand> {
        if std::mem::take(&mut self.is_simple_state) {
            let (name, result) = (self.name, self.call(args)?);
            Aggregation::simple(name, &result.of)?;
            return result.marked(format!("{SIMPLE_STATE}{name}"));
        }
        let condition =
            self.has_condition.then(|| args.pop().ok_or_else(|| misuse(self.name, &[]))).transpose()?;
        self.filters.extend(condition.as_ref().map(Operand::condition).transpose()?);
        if self.takes_states || self.gives_state.is_some() || !self.parameters.is_empty() {
            return self.reduce(&args, condition);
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
            _ => self.reduce(&args, condition),
        }
    }

    /// By our own states, and not by an accumulator of DataFusion's.
    fn reduce(&self, args: &[Operand], condition: Option<Operand>) -> Result<Operand> {
        let Some(reducer) = Reducer::find(self.name).filter(|_| !self.is_distinct) else {
            bail!(Unsupported, "{} with these combinators or parameters is not supported", self.name);
        };
        let types: Vec<_> = args.iter().map(|arg| arg.of.clone()).collect();
        let aggregation = match &types[..] {
            _ if !self.takes_states => Aggregation {
                condition: condition.filter(|_| self.gives_state == Some(true)).map(|condition| condition.of),
                ..Aggregation::new(reducer, self.parameters.clone(), &types)?
            },
            [ColumnType { kind: Kind::State(stored), .. }]
                if let Ok(wanted) = Aggregation::new(reducer, self.parameters.clone(), &stored.args)
                    && wanted.shares_states(stored) =>
            {
                wanted
            }
            _ => return Err(misuse(&format!("{}Merge", self.name), args)),
        };
        let aggregation = Arc::new(aggregation);
        let function = Reduce::new(
            Arc::clone(&aggregation),
            self.takes_states,
            self.gives_state.map_or(Output::Result, |_| Output::State),
        );
        let args = if args.is_empty() {
            vec![lit(1_i64)]
        } else {
            args.iter().map(|arg| arg.expr.clone()).collect()
        };
        Ok(Operand {
            of: function.result(&aggregation),
            expr: self.applied(Arc::new(function.into()), args, vec![]),
        })
    }

    fn skip_nulls(&mut self, x: &Operand) {
        self.filters.extend(x.of.nullable.then(|| x.expr.clone().is_not_null()));
    }

    fn applied(&self, function: Arc<AggregateUDF>, args: Vec<Expr>, order: Vec<SortExpr>) -> Expr {
        let (filter, distinct) = (conjunction(self.filters.clone()).map(Box::new), self.is_distinct);
        match self.window.clone() {
            Some(window) => over(function, WindowFunctionParams { args, filter, distinct, ..window }),
            None => Expr::AggregateFunction(AggregateFunction::new_udf(
                function, args, distinct, filter, order, None,
            )),
        }
    }

    /// NULL for no rows.
    fn raw(&self, function: Arc<AggregateUDF>, arg: Expr, order: Vec<SortExpr>, kind: Kind) -> Operand {
        Operand { expr: self.applied(function, vec![arg], order), of: kind.nullable_if(true) }
    }

    /// It in a faster form. `None` if there is none.
    fn of_integers(&self, x: &Operand, result: &Kind) -> Option<Operand> {
        let reducer = Reducer::find(self.name)
            .filter(|_| matches!(x.of.kind, Kind::Int(_)) && !self.is_distinct && self.window.is_none())?;
        Some(self.raw(OfIntegers::udaf(reducer, result.clone()), x.expr.clone(), vec![], result.clone()))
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
        let raw = match self.of_integers(x, &raw) {
            Some(raw) => raw,
            None => self.raw(builtin::sum::sum_udaf(), x.to(&input)?.expr, vec![], raw),
        };
        Self::finish(&raw, result, &x.of)
    }

    fn extreme(&self, x: &Operand) -> Result<Operand> {
        let function =
            if self.name == "min" { builtin::min_max::min_udaf } else { builtin::min_max::max_udaf };
        let of = |arg| self.raw(function(), arg, vec![], x.of.kind.clone());
        let mut raw = self.of_integers(x, &x.of.kind).unwrap_or_else(|| of(x.expr.clone()));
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
