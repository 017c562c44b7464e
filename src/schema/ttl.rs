//! When rows and values expire, and what then becomes of them.

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::logical_expr::Expr;
use xxhash_rust::xxh3::xxh3_64;

use super::key::with_stored_meaning;
use super::projection::{as_aggregate, is_aggregate};
use super::ttl_rule::{Action, TtlRule};
use super::{Codec, Column, Columns, Definition, Key};
use crate::error::{Result, bail};
use crate::functions::{Aggregate, Operand, evaluate, is_deterministic};
use crate::storage::{Destination, Millis};
use crate::syntax::{Expression, is_or_is_in};
use crate::types::AnyInt;
use crate::types::integers;

/// When a part's rows expire under one TTL, in seconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Expiry {
    pub first: i64,
    pub last: i64,
    /// The first that has not been acted on.
    pub due: i64,
    /// The last of the rows that ever do, where others never will.
    pub(super) last_of_some: Option<i64>,
}

impl Expiry {
    pub const NEVER: i64 = i64::MAX;

    pub fn spanning(self, other: Self) -> Self {
        let last = self.last.max(other.last);
        Self {
            first: self.first.min(other.first),
            last,
            due: self.due.min(other.due),
            last_of_some: self.latest().max(other.latest()).filter(|_| last == Self::NEVER),
        }
    }

    /// When the last of the rows that ever expire does. Release 0.1 did not record it beside rows that never do.
    pub fn latest(self) -> Option<i64> {
        [self.last_of_some.unwrap_or(self.last), self.first].into_iter().find(|time| *time != Self::NEVER)
    }
}

/// A table's or a column's TTL, bound to the table's stored columns.
#[derive(Clone, Debug)]
pub(crate) struct Ttl {
    /// What parts record its expiry under. It survives the renaming of a column, and no other change.
    pub id: u64,
    pub effect: Effect,
    pub(super) expiry: Operand,
    pub condition: Option<Expr>,
}

#[derive(Clone, Debug)]
pub(crate) enum Effect {
    Delete,
    RollUp(Rollup),
    /// The column takes its default.
    Reset(Box<Column>),
    Recompress(Vec<Expression>),
    /// With whether the policy may lack it.
    Move(Destination, bool),
}

#[derive(Clone, Debug)]
pub(crate) struct Rollup {
    pub key: Key,
    /// Each value has an aggregate in it.
    pub set: Vec<(Column, Expr)>,
}

fn checked(expression: &Expression, columns: &Columns) -> Result<()> {
    expression.nodes().into_iter().try_for_each(|node| match node {
        Expression::Column(name) if columns.find(name).is_ok_and(|column| !column.is_stored()) => {
            bail!(Invalid, "column {name} is not stored")
        }
        Expression::Call(name, _) if Aggregate::find(name).is_none() && !is_deterministic(name)? => {
            bail!(Invalid, "{name} can give a row another result each time")
        }
        _ => Ok(()),
    })
}

/// `expression`, which may have aggregates in it.
fn bind_aggregates(expression: &Expression, columns: &Columns) -> Result<Operand> {
    let now = Millis::default();
    let aggregate = |part: &Expression| {
        let (aggregate, args) = as_aggregate(part)?;
        Some(
            args.iter()
                .map(|arg| columns.bind(arg, now))
                .collect::<Result<_>>()
                .and_then(|args| aggregate.call(args)),
        )
    };
    columns.bind_with(expression, &aggregate, now)
}

impl Rollup {
    fn new(key: &[Expression], assignments: &[(String, Expression)], table: &Definition) -> Result<Self> {
        let (columns, mut set) = (&table.columns, Vec::<(Column, Expr)>::new());
        if !table.primary_key().starts_with(key) {
            bail!(
                Invalid,
                "GROUP BY must be a prefix of the primary key ({})",
                Expression::list(&table.primary_key())
            );
        }
        for (name, value) in assignments {
            let column = columns.find(name)?;
            checked(value, columns)?;
            if !value.nodes().into_iter().any(is_aggregate) {
                bail!(Invalid, "SET {name} needs an aggregate, such as sum({name})");
            }
            if !column.is_stored() || set.iter().any(|(earlier, _)| earlier.id == column.id) {
                bail!(Invalid, "column {name} is not stored, or is given twice, so it cannot be SET");
            }
            set.push((column.clone(), bind_aggregates(value, columns)?.cast(&column.of())?.expr));
        }
        Ok(Self { key: Key::new(key, columns)?, set })
    }
}

impl Ttl {
    /// Those of the table in the order of its clause, and then those of its columns.
    pub(super) fn all(table: &Definition) -> Result<Vec<Self>> {
        if table.ttl.iter().filter(|rule| rule.action == Action::Delete && rule.condition.is_none()).count()
            > 1
        {
            bail!(Invalid, "TTL: only one rule can delete without WHERE");
        }
        let of_rule = |rule: &TtlRule| {
            let effect = match &rule.action {
                Action::Delete => Effect::Delete,
                Action::GroupBy { key, set } => Effect::RollUp(Rollup::new(key, set, table)?),
                Action::Recompress(codec) => Codec::new(codec).map(|_| Effect::Recompress(codec.clone()))?,
                Action::Move { to, is_lenient } => Effect::Move(to.clone(), *is_lenient),
            };
            Self::new(rule, effect, &table.columns)
        };
        let of_column = |column: &Column, expiry: &Expression| {
            table.check_changeable(&column.name, "given a TTL")?;
            let is_apart = |other: &Column| {
                other.nested().is_some() && other.nested() == column.nested() && other.ttl != column.ttl
            };
            if !column.is_stored() || table.columns.iter().any(is_apart) {
                bail!(Invalid, "it is not stored, or differs from the other fields of its Nested");
            }
            let rule = TtlRule { expiry: expiry.clone(), action: Action::Delete, condition: None };
            Self::new(&rule, Effect::Reset(Box::new(column.clone())), &table.columns)
        };
        let rules =
            table.ttl.iter().map(|rule| of_rule(rule).map_err(|error| error.at(format_args!("TTL {rule}"))));
        let columns = table.columns.iter().filter_map(|column| {
            Some(
                of_column(column, column.ttl.as_ref()?)
                    .map_err(|error| error.at(format_args!("the TTL of column {}", column.name))),
            )
        });
        rules.chain(columns).collect()
    }

    fn new(rule: &TtlRule, effect: Effect, columns: &Columns) -> Result<Self> {
        let bind = |expression: &Expression| {
            checked(expression, columns)
                .and_then(|()| columns.bind(&with_stored_meaning(expression), Millis::default()))
        };
        let expiry = bind(&rule.expiry)?;
        if !expiry.of.kind.is_time() || expiry.value().is_some() {
            bail!(Invalid, "it must be a date or a time that is computed from columns");
        }
        let mut by_id = rule.clone();
        columns.iter().for_each(|column| by_id.rename(&column.name, &format!("#{}", column.id)));
        let column = if let Effect::Reset(column) = &effect { column.id } else { 0 };
        let condition = rule.condition.as_ref().map(|condition| bind(condition)?.condition()).transpose()?;
        Ok(Self { id: xxh3_64(format!("{column} {by_id}").as_bytes()), effect, expiry, condition })
    }

    /// What [`Self::expiries`] evaluates.
    pub fn inputs(&self) -> impl Iterator<Item = &Expr> {
        self.condition.iter().chain([&self.expiry.expr])
    }

    /// When each row expires. NULL is never, and so are 1970-01-01, as in ClickHouse, and the end of the type's range,
    /// where arithmetic stops.
    pub fn expiries(&self, rows: &RecordBatch) -> Result<Vec<i64>> {
        let (kind, times) = (&self.expiry.of.kind, evaluate(&self.expiry.expr, rows)?);
        let matches = self
            .condition
            .as_ref()
            .map(|condition| evaluate(&condition.clone().is_true(), rows))
            .transpose()?;
        let (matches, end, unit) =
            (matches.as_ref().map(AsArray::as_boolean), kind.range().map(|range| *range.end()), kind.unit());
        let expiry = |(row, stored): (usize, AnyInt)| match stored {
            _ if stored == 0
                || Some(stored) == end
                || times.is_null(row)
                || matches.is_some_and(|matches| !matches.value(row)) =>
            {
                Expiry::NEVER
            }
            days if kind.is_date() => days as i64 * 86_400,
            ticks => -(-ticks).div_euclid(unit) as i64,
        };
        Ok(integers::read(&times)?.into_iter().enumerate().map(expiry).collect())
    }

    /// Of `rows`, to which it was `applied` at some time or has not been.
    pub fn measure(&self, rows: &RecordBatch, applied: Option<Millis>) -> Result<Expiry> {
        // A row that is deleted cannot be there still.
        let done =
            applied.filter(|_| !matches!(self.effect, Effect::Delete)).map_or(i64::MIN, Millis::seconds);
        let of_row = |at: i64| Expiry {
            first: at,
            last: at,
            due: if at > done { at } else { Expiry::NEVER },
            last_of_some: None,
        };
        Ok(self
            .expiries(rows)?
            .into_iter()
            .map(of_row)
            .reduce(Expiry::spanning)
            .unwrap_or(of_row(Expiry::NEVER)))
    }
}

impl Definition {
    pub fn has_ttl(&self) -> bool {
        !self.ttl.is_empty() || self.columns.iter().any(|column| column.ttl.is_some())
    }

    pub fn is_in_ttl(&self, name: &str) -> bool {
        let mut of_columns =
            self.columns.iter().filter(|column| !column.is_or_is_in(name)).flat_map(|column| &column.ttl);
        self.ttl.iter().any(|rule| rule.uses(name))
            || of_columns.any(|ttl| ttl.columns().any(|used| is_or_is_in(used, name)))
    }

    pub fn without_ttl(self) -> Result<Self> {
        let columns = self.columns.iter().cloned().map(|mut column| {
            column.ttl = None;
            column
        });
        Ok(Self { columns: Columns::new(columns.collect())?, ttl: vec![], ..self })
    }
}
