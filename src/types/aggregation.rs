//! An aggregate function with the types of its arguments, as inside `AggregateFunction(...)`.

use std::fmt;
use std::fmt::Display;

use datafusion::sql::sqlparser::tokenizer::Token;

use super::column_type::{ColumnType, Int};
use crate::error::{Result, bail, error};
use crate::syntax::Cursor;
use crate::types::Kind;

macro_rules! reducers {
    ($($variant:ident $name:literal)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub(crate) enum Reducer {
            $($variant,)+
        }

        const REDUCERS: &[(Reducer, &str)] = &[$((Reducer::$variant, $name),)+];
    };
}

reducers! {
    Count "count" Sum "sum" SumWithOverflow "sumWithOverflow" Avg "avg" Min "min" Max "max" Any "any" AnyLast "anyLast"
    ArgMin "argMin" ArgMax "argMax" BitAnd "groupBitAnd" BitOr "groupBitOr" BitXor "groupBitXor"
    GroupArray "groupArray" GroupUniqArray "groupUniqArray" GroupArrayArray "groupArrayArray"
    GroupUniqArrayArray "groupUniqArrayArray" Uniq "uniq" UniqExact "uniqExact" Quantile "quantile"
    Quantiles "quantiles" VarPop "varPop" VarSamp "varSamp" StddevPop "stddevPop" StddevSamp "stddevSamp"
}

impl Reducer {
    pub fn find(name: &str) -> Option<Self> {
        // Estimates differ from ClickHouse's anyway, so one kind of sketch serves all its variants.
        const ALIASES: [(&str, &str); 6] = [
            ("median", "quantile"),
            ("quantileTDigest", "quantile"),
            ("quantilesTDigest", "quantiles"),
            ("uniqCombined", "uniq"),
            ("uniqCombined64", "uniq"),
            ("uniqHLL12", "uniq"),
        ];
        let name =
            ALIASES.iter().find(|(alias, _)| alias.eq_ignore_ascii_case(name)).map_or(name, |(_, own)| own);
        REDUCERS.iter().find(|(_, known)| known.eq_ignore_ascii_case(name)).map(|(reducer, _)| *reducer)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        REDUCERS.iter().map(|(reducer, _)| *reducer)
    }

    pub fn name(self) -> &'static str {
        REDUCERS[self as usize].1
    }

    /// The one that stands for all whose states are alike.
    pub fn family(self) -> Self {
        match self {
            Self::Quantiles => Self::Quantile,
            Self::VarSamp | Self::StddevPop | Self::StddevSamp => Self::VarPop,
            other => other,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Aggregation {
    pub reducer: Reducer,
    /// A quantile's levels, as written.
    pub parameters: Vec<String>,
    pub args: Vec<ColumnType>,
    /// The last argument of an `-If` form, which leaves no trace in the state.
    pub condition: Option<ColumnType>,
    /// What it gives in the end.
    pub result: ColumnType,
}

impl Aggregation {
    pub fn new(reducer: Reducer, parameters: Vec<String>, args: &[ColumnType]) -> Result<Self> {
        let args: Vec<_> =
            args.iter().map(|of| of.mapped(&|of| ColumnType { low_cardinality: false, ..of })).collect();
        let are_levels =
            parameters.iter().all(|level| level.parse().is_ok_and(|level: f64| (0.0..=1.0).contains(&level)));
        match (reducer, parameters.len()) {
            (Reducer::Quantile, ..=1) | (Reducer::Quantiles, 1..) if are_levels => {}
            (Reducer::Quantile | Reducer::Quantiles, _) => {
                bail!(Invalid, "write quantile(level) or quantiles(level, ...), with levels from 0 to 1")
            }
            (_, 0) => {}
            _ => bail!(Unsupported, "{} with parameters is not supported", reducer.name()),
        }
        let is_foreign = args.iter().any(|of| of.contains(&|of| matches!(of.kind, Kind::Arrow(_))));
        let Some(result) = result_of(reducer, &args).filter(|_| !is_foreign || reducer == Reducer::Count)
        else {
            let types: Vec<_> = args.iter().map(ColumnType::to_string).collect();
            bail!(Invalid, "the function {} does not take ({})", reducer.name(), types.join(", "));
        };
        Ok(Self { reducer, parameters, args, condition: None, result })
    }

    /// For `SimpleAggregateFunction(name, of)`, whose state is a value of that type.
    pub fn simple(name: &str, of: &ColumnType) -> Result<Self> {
        use Reducer::{
            Any, AnyLast, BitAnd, BitOr, BitXor, GroupArrayArray, GroupUniqArrayArray, Max, Min, Sum,
            SumWithOverflow,
        };
        let simple = [
            Any,
            AnyLast,
            Min,
            Max,
            Sum,
            SumWithOverflow,
            BitAnd,
            BitOr,
            BitXor,
            GroupArrayArray,
            GroupUniqArrayArray,
        ];
        let Some(reducer) = Reducer::find(name).filter(|reducer| simple.contains(reducer)) else {
            bail!(
                Invalid,
                "SimpleAggregateFunction takes {}, and not {name}",
                simple.map(Reducer::name).join(", ")
            );
        };
        let aggregation = Self::new(reducer, vec![], std::slice::from_ref(of))?;
        if aggregation.result != aggregation.args[0] {
            bail!(Invalid, "{name} of {of} gives {}, so the column needs that type", aggregation.result);
        }
        Ok(aggregation)
    }

    pub fn levels(&self) -> Vec<f64> {
        if self.parameters.is_empty() {
            vec![0.5]
        } else {
            self.parameters.iter().flat_map(|level| level.parse()).collect()
        }
    }

    /// Whether each can take the other's states.
    pub fn shares_states(&self, other: &Self) -> bool {
        self.reducer.family() == other.reducer.family()
            && (self.args == other.args || self.reducer == Reducer::Count)
    }

    /// What follows `AggregateFunction`.
    pub(super) fn parse(
        cursor: &mut Cursor,
        mut argument: impl FnMut(&mut Cursor) -> Result<ColumnType>,
    ) -> Result<Self> {
        cursor.expect_token(Token::LParen)?;
        // ClickHouse prints the version of its own encoding first.
        if matches!(cursor.peek(0), Token::Number(..)) {
            cursor.integer().and_then(|_| cursor.expect_token(Token::Comma))?;
        }
        let (name, parameters) = (cursor.name()?, cursor.arguments(Cursor::expression)?);
        let mut args = if cursor.eat_token(Token::Comma) { cursor.list(&mut argument)? } else { vec![] };
        cursor.expect_token(Token::RParen)?;
        let plain = name.strip_suffix("If").filter(|_| !args.is_empty());
        let reducer = Reducer::find(plain.unwrap_or(&name))
            .ok_or_else(|| error!(Unsupported, "states of {name} are not supported"))?;
        let condition = plain.and_then(|_| args.pop());
        Ok(Self {
            condition,
            ..Self::new(reducer, parameters.iter().map(ToString::to_string).collect(), &args)?
        })
    }
}

fn result_of(reducer: Reducer, args: &[ColumnType]) -> Option<ColumnType> {
    use Reducer::*;
    let nullable = args.iter().any(|of| of.nullable);
    let point = |kind: &Kind| match kind {
        _ if kind.is_time() || matches!(kind, Kind::Decimal { .. }) => Some(kind.clone()),
        _ => kind.is_number().then_some(Kind::Float64),
    };
    let kind = match (reducer, &args.iter().map(|of| &of.kind).collect::<Vec<_>>()[..]) {
        (Count, [] | [_]) | (Uniq | UniqExact, [_, ..]) => return Some(Kind::UINT64.into()),
        (GroupArray | GroupUniqArray, [x]) => return Some(Kind::array((*x).clone().into()).into()),
        (Quantiles, [x]) => return Some(Kind::array(point(x)?.into()).into()),
        (Quantile, [x]) => point(x)?,
        (Sum, [Kind::Decimal { scale, .. }]) => Kind::Decimal { precision: 38, scale: *scale },
        (Sum, [x]) if let Some(int) = x.as_int() => Kind::Int(Int { bits: 64, ..int }),
        (Sum | Avg | VarPop | VarSamp | StddevPop | StddevSamp, [x]) if x.is_number() => Kind::Float64,
        (SumWithOverflow, [x]) if x.is_number() => (*x).clone(),
        (Min | Max | Any | AnyLast, [x]) | (ArgMin | ArgMax, [x, _]) => (*x).clone(),
        (BitAnd | BitOr | BitXor, [x @ Kind::Int(_)])
        | (GroupArrayArray | GroupUniqArrayArray, [x @ Kind::Array(_)]) => (*x).clone(),
        _ => return None,
    };
    Some(kind.clone().nullable_if(nullable && !kind.is_composite()))
}

impl Display for Aggregation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.reducer.name(), if self.condition.is_some() { "If" } else { "" })?;
        if !self.parameters.is_empty() {
            write!(f, "({})", self.parameters.join(", "))?;
        }
        self.args.iter().chain(&self.condition).try_for_each(|of| write!(f, ", {of}"))
    }
}
