//! Aggregates in the terms in which a projection stores them.

use std::sync::Arc;

use datafusion::common::DFSchema;
use datafusion::functions_aggregate as builtin;
use datafusion::logical_expr::expr::{AggregateFunction, AggregateFunctionParams};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{AggregateUDF, Expr, ExprSchemable, lit};

use super::integer::OfIntegers;
use super::reduce::{Output, Reduce};
use crate::error::{Error, Result};
use crate::functions::kernel::Kernel;
use crate::functions::nan::nan_last;
use crate::functions::operand::Operand;
use crate::types::{Aggregation, ColumnType, Kind, Reducer, is_lossless};

/// Two that are equal can stand for each other.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Reduction {
    reducer: Reducer,
    pub args: Vec<Expr>,
    pub filters: Vec<Expr>,
}

/// How a query's aggregate is read off a state.
#[derive(Clone, Debug)]
pub(crate) struct Wanted {
    pub reduction: Reduction,
    /// Its own function and levels, where several share a state, and what it gives.
    exact: Option<(Arc<Aggregation>, Output)>,
    drops_nan: bool,
}

/// Without the casts that change no result.
fn uncast<'a>(expr: &'a Expr, reducer: Reducer, schema: &DFSchema) -> &'a Expr {
    let inner = match (expr, Kernel::of(expr)) {
        (Expr::Cast(cast), _) => &cast.expr,
        (_, Some((kernel, [inner]))) if kernel.is_cast() => inner,
        _ => return expr,
    };
    let kind = |expr: &Expr| {
        expr.to_field(schema).map(|(_, field)| (ColumnType::of(&field).kind, field.is_nullable()))
    };
    let keeps = match (kind(inner), kind(expr)) {
        (Ok((_, true)), Ok((_, false))) | (Err(_), _) | (_, Err(_)) => false,
        (Ok((from, _)), Ok((to, _))) => {
            from == to
                || ([Reducer::SUM, Reducer::AVG].contains(&reducer)
                    && is_lossless(&from, &to)
                    && !matches!(to, Kind::Decimal { .. })
                    && from.is_float() == to.is_float())
                || (reducer == Reducer::AVG && from.as_int().is_some() && to == Kind::Float64)
                || (reducer == Reducer::VAR_POP && from.is_number() && to == Kind::Float64)
        }
    };
    if keeps { uncast(inner, reducer, schema) } else { expr }
}

impl Reduction {
    pub(super) fn new(reducer: Reducer, args: &[Expr], filter: Option<&Expr>, schema: &DFSchema) -> Self {
        let is_given = |arg: &&Expr| reducer != Reducer::COUNT || arg.nullable(schema).unwrap_or(true);
        // States skip NULLs anyway.
        let is_implied = |filter: &&Expr| matches!(filter, Expr::IsNotNull(tested) if args.contains(tested));
        let filters = filter
            .into_iter()
            .flat_map(split_conjunction)
            .filter(|filter| !is_implied(filter))
            .cloned()
            .collect();
        let reducer = reducer.family();
        Self {
            reducer,
            args: args.iter().filter(is_given).map(|arg| uncast(arg, reducer, schema).clone()).collect(),
            filters,
        }
    }

    pub fn mapped(&self, change: impl Fn(Expr) -> Result<Expr>) -> Result<Self> {
        let all = |exprs: &[Expr]| exprs.iter().cloned().map(&change).collect::<Result<_>>();
        Ok(Self { reducer: self.reducer, args: all(&self.args)?, filters: all(&self.filters)? })
    }

    /// The type of its states, and its arguments in their natural Arrow types.
    pub fn bound(&self, schema: &DFSchema) -> Result<(Arc<Aggregation>, Vec<Expr>)> {
        let operand = |arg: &Expr| Ok::<_, Error>(Operand::from_field(arg.clone(), &arg.to_field(schema)?.1));
        let (types, args): (Vec<_>, _) =
            self.args.iter().map(|arg| operand(arg).map(|arg| (arg.of, arg.expr))).collect::<Result<_>>()?;
        Ok((Arc::new(Aggregation::new(self.reducer, vec![], &types)?), args))
    }

    /// The aggregate that makes its state from rows.
    pub fn state(&self, schema: &DFSchema) -> Result<Expr> {
        let (aggregation, mut args) = self.bound(schema)?;
        args.extend(args.is_empty().then(|| lit(1_i64)));
        let function = Arc::new(Reduce::new(aggregation, false, Output::State).into());
        Ok(Expr::AggregateFunction(AggregateFunction::new_udf(
            function,
            args,
            false,
            conjunction(self.filters.clone()).map(Box::new),
            vec![],
            None,
        )))
    }
}

impl Wanted {
    /// `None` if no state gives what `aggregate` does. It stands among `all`.
    pub fn of(aggregate: &Expr, all: &[Expr], schema: &DFSchema) -> Option<Self> {
        let Expr::AggregateFunction(AggregateFunction {
            func,
            params: AggregateFunctionParams { args, distinct, filter, order_by, null_treatment: None },
        }) = aggregate
        else {
            return None;
        };
        let wanted = |reducer, args: &[Expr]| Self {
            reduction: Reduction::new(reducer, args, filter.as_deref(), schema),
            exact: None,
            drops_nan: false,
        };
        let func = func.inner().downcast_ref::<OfIntegers>().map_or(func, |ours| &ours.builtin);
        if let Some(reduce) = func
            .inner()
            .downcast_ref::<Reduce>()
            .filter(|reduce| !reduce.takes_states && !distinct && order_by.is_empty())
        {
            let aggregation = reduce
                .aggregation(
                    &args.iter().map(|arg| Some(arg.to_field(schema).ok()?.1)).collect::<Option<Vec<_>>>()?,
                )
                .ok()?;
            // The condition of an `If` is among the filters.
            let ([], values) = aggregation.unconditional() else { return None };
            return Some(Self {
                exact: Some((Arc::clone(&aggregation), reduce.output)),
                ..wanted(aggregation.reducer, args.get(..values.len())?)
            });
        }
        let [x] = &args[..] else { return None };
        let is = |known: fn() -> Arc<AggregateUDF>| *func == known();
        let skips_nulls = |x: &Expr| {
            x.nullable(schema).is_ok_and(|nullable| !nullable)
                || filter
                    .iter()
                    .flat_map(|filter| split_conjunction(filter))
                    .any(|filter| *filter == x.clone().is_not_null())
        };
        let number = |x: &'_ Expr| Kernel::args_of(x, "nanToNull").map(|args| args[0].clone());
        let spreads: [(fn() -> _, _); 4] = [
            (builtin::variance::var_pop_udaf, Reducer::VAR_POP),
            (builtin::variance::var_samp_udaf, Reducer::VAR_SAMP),
            (builtin::stddev::stddev_pop_udaf, Reducer::STDDEV_POP),
            (builtin::stddev::stddev_udaf, Reducer::STDDEV_SAMP),
        ];
        Some(match (distinct, &order_by[..]) {
            (false, []) if let Some((_, reducer)) = spreads.into_iter().find(|(known, _)| is(*known)) => {
                let aggregation = Aggregation::new(reducer, vec![], &[Kind::Float64.into()]).ok()?;
                Self { exact: Some((Arc::new(aggregation), Output::ResultOrNull)), ..wanted(reducer, args) }
            }
            (true, []) if is(builtin::count::count_udaf) => wanted(Reducer::UNIQ_EXACT, args),
            (false, []) if is(builtin::count::count_udaf) => wanted(Reducer::COUNT, args),
            (false, []) if is(builtin::sum::sum_udaf) => wanted(Reducer::SUM, args),
            (false, [])
                if is(builtin::average::avg_udaf) && aggregate.get_type(schema).ok()?.is_floating() =>
            {
                wanted(Reducer::AVG, args)
            }
            (false, []) if is(builtin::min_max::min_udaf) || is(builtin::min_max::max_udaf) => {
                let reducer = Reducer::find(func.name())?;
                // States pass over NaN, as does the dialect's pair of aggregates. DataFusion's own does not.
                let is_partner = |other: &Expr| matches!(other, Expr::AggregateFunction(other) if other.func == *func && other.params.filter == *filter && other.params.args.first().and_then(number).as_ref() == Some(x));
                match number(x) {
                    Some(x) => Self { drops_nan: true, ..wanted(reducer, &[x]) },
                    None if x.get_type(schema).ok()?.is_floating() && !all.iter().any(is_partner) => {
                        return None;
                    }
                    None => wanted(reducer, args),
                }
            }
            (false, []) if is(builtin::first_last::first_value_udaf) && skips_nulls(x) => {
                wanted(Reducer::ANY, args)
            }
            (false, []) if is(builtin::first_last::last_value_udaf) && skips_nulls(x) => {
                wanted(Reducer::ANY_LAST, args)
            }
            (false, [by]) if is(builtin::first_last::first_value_udaf) && skips_nulls(x) => {
                let rank = number(&by.expr)
                    .or_else(|| {
                        by.expr.get_type(schema).is_ok_and(|of| !of.is_floating()).then(|| by.expr.clone())
                    })
                    .filter(skips_nulls)?;
                wanted(if by.asc { Reducer::ARG_MIN } else { Reducer::ARG_MAX }, &[x.clone(), rank])
            }
            (_, []) if is(builtin::array_agg::array_agg_udaf) && skips_nulls(x) => {
                wanted(if *distinct { Reducer::GROUP_UNIQ_ARRAY } else { Reducer::GROUP_ARRAY }, args)
            }
            _ => return None,
        })
    }

    /// The aggregate that gives its result from a column of states.
    pub fn merged(&self, stored: &Reduction, states: Expr, schema: &DFSchema) -> Result<Expr> {
        let (aggregation, output) = self.exact.clone().map_or_else(
            || stored.bound(schema).map(|(aggregation, _)| (aggregation, Output::ResultOrNull)),
            Ok,
        )?;
        Ok(AggregateUDF::from(Reduce::new(aggregation, true, output)).call(vec![states]))
    }

    /// What is left to do to the result of [`Self::merged`].
    pub fn finished(&self, result: Expr, schema: &DFSchema) -> Result<Expr> {
        if self.drops_nan { nan_last(&Operand::from_expr(result, schema)?) } else { Ok(result) }
    }
}
