//! A table's columns, and expressions over them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::ident;

use super::settings::unknown;
use super::{Codec, Column, DefaultKind};
use crate::error::{Result, bail, error};
use crate::functions::{self, Operand, Term, UsesColumns};
use crate::stack::with_stack;
use crate::storage::Millis;
use crate::storage::value::read;
use crate::syntax::limits::{MAX_DEPTH, MAX_GROWTH, grown_too_large, too_deep};
use crate::syntax::{Expression, Literal, is_or_is_in, suggesting};
use crate::types::{Aggregation, ColumnType, Overflow, batch_of, cast, convert, plain_type};

type Others<'a> = dyn Fn(&Expression) -> Option<Result<Operand>> + 'a;

const MAX_COLUMNS: usize = 5000;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Columns(pub(super) Vec<Column>);

impl Deref for Columns {
    type Target = [Column];

    fn deref(&self) -> &[Column] {
        &self.0
    }
}

impl Columns {
    /// Checks the columns, and gives an id and a type to those that have none.
    pub fn new(columns: Vec<Column>) -> Result<Self> {
        if columns.len() > MAX_COLUMNS {
            bail!(
                Limit,
                "a table has at most {MAX_COLUMNS} columns, not {}: a Map can hold sparse ones",
                columns.len()
            );
        }
        let mut names = BTreeSet::new();
        if let Some(twice) = columns.iter().find(|column| !names.insert(&column.name)) {
            bail!(Invalid, "there are two columns named {}", twice.name);
        }
        if !columns.iter().any(Column::is_ordinary) {
            bail!(Invalid, "a table needs a column that is not MATERIALIZED, ALIAS or EPHEMERAL");
        }
        let mut columns = Self(columns);
        let order = columns.in_dependency_order()?;
        columns.check_aliases(&order)?;
        for position in order {
            let checked = columns.checked(&columns[position]);
            columns.0[position] =
                checked.map_err(|error| error.at(format_args!("column {}", columns[position].name)))?;
            if columns[position].id == 0 {
                columns.0[position].id = position as u32 + 1;
            }
        }
        Ok(columns)
    }

    /// An ALIAS is written out at each use, also in other ones.
    fn check_aliases(&self, order: &[usize]) -> Result<()> {
        /// Its terms and its depth.
        fn size(expression: &Expression, aliases: &BTreeMap<&str, (usize, usize)>) -> (usize, usize) {
            match expression {
                Expression::Column(name) if let Some((terms, depth)) = aliases.get(name.as_str()) => {
                    (terms + 1, depth + 1)
                }
                _ => (expression.children().iter())
                    .map(|arg| size(arg, aliases))
                    .fold((1, 1), |all, (terms, depth)| (all.0 + terms, all.1.max(depth + 1))),
            }
        }
        let mut aliases = BTreeMap::new();
        for column in order.iter().map(|at| &self[*at]) {
            let Some((terms, depth)) = column.default.as_ref().map(|default| size(default, &aliases)) else {
                continue;
            };
            if depth > MAX_DEPTH || terms > MAX_GROWTH {
                return Err(if depth > MAX_DEPTH { too_deep() } else { grown_too_large() }
                    .at(format_args!("column {}", column.name)));
            }
            aliases.extend(
                (column.default_kind == Some(DefaultKind::Alias))
                    .then_some((column.name.as_str(), (terms, depth))),
            );
        }
        Ok(())
    }

    fn checked(&self, column: &Column) -> Result<Column> {
        Codec::new(&column.codec)?;
        column.function.as_ref().map(|name| Aggregation::simple(name, &column.of())).transpose()?;
        if !column.is_stored() && !column.codec.is_empty() {
            bail!(Invalid, "it is not stored, so it cannot have a CODEC");
        }
        for (name, value) in &column.settings {
            match name.as_str() {
                "min_compress_block_size" | "max_compress_block_size" => read::<u64>(name, &value.plain())?,
                _ => return Err(unknown(name)),
            };
        }
        let column = match &column.default {
            Some(default) if column.needs_type() => {
                column.with_type(self.bind(default, Millis::default())?.of)
            }
            _ => column.clone(),
        };
        let default = self.default_of(&column, Millis::default())?;
        if column.default_kind == Some(DefaultKind::Alias)
            && let Some(input) = default
                .iter()
                .flat_map(|alias| alias.expr.columns())
                .find(|input| self.find(&input.name).is_ok_and(|input| !input.is_stored()))
        {
            bail!(Invalid, "an ALIAS cannot use {}, which is not stored", input.name);
        }
        column.statistics.iter().try_for_each(|statistic| statistic.check(&column.of().kind))?;
        if !column.is_stored() && !column.statistics.is_empty() {
            bail!(Invalid, "it is not stored, so it cannot have STATISTICS");
        }
        if column.is_stored() {
            column.check_storable()?;
        }
        Ok(column)
    }

    /// Positions, each after those of the columns that its expression uses.
    pub fn in_dependency_order(&self) -> Result<Vec<usize>> {
        let (mut order, mut waiting): (Vec<usize>, Vec<usize>) =
            (0..self.len()).partition(|at| self[*at].default.is_none());
        while !waiting.is_empty() {
            let names: BTreeSet<&str> = waiting.iter().map(|at| self[*at].name.as_str()).collect();
            let is_waiting = |name: &str| names.contains(name);
            let is_ready =
                |at: &usize| !self[*at].default.iter().flat_map(Expression::columns).any(is_waiting);
            let (ready, rest): (Vec<usize>, Vec<usize>) = waiting.iter().partition(|at| is_ready(at));
            if ready.is_empty() {
                bail!(
                    Invalid,
                    "the expression of column {} depends on itself, or on one that does",
                    self[rest[0]].name
                );
            }
            order.extend(ready);
            waiting = rest;
        }
        Ok(order)
    }

    pub fn find(&self, name: &str) -> Result<&Column> {
        self.iter()
            .find(|column| column.name == name)
            .ok_or_else(|| error!(Invalid, "there is no column {name}"))
    }

    pub fn stored(&self) -> Vec<Column> {
        self.iter().filter(|column| column.is_stored()).cloned().collect()
    }

    pub fn schema(&self, wanted: impl Fn(&Column) -> bool) -> SchemaRef {
        Arc::new(Schema::new(
            self.iter().filter(|column| wanted(column)).map(Column::field).collect::<Vec<_>>(),
        ))
    }

    /// The column's expression, in the column's type.
    pub fn default_of(&self, column: &Column, now: Millis) -> Result<Option<Operand>> {
        column.default.as_ref().map(|default| self.bind(default, now)?.cast(&column.of())).transpose()
    }

    /// The one value that the column takes wherever it is left out, unless that varies.
    pub fn constant_default(&self, column: &Column) -> Result<Option<ScalarValue>> {
        match self.default_of(column, Millis::default())? {
            None => column.type_default().map(Some),
            Some(default) => Ok(default.value().filter(|_| !column.has_varying_default()).cloned()),
        }
    }

    /// What `column` reads as in rows that were stored before it was added.
    pub fn absent_value(&self, column: &Column, now: Millis) -> Result<Operand> {
        let is_given =
            |used: &&datafusion::common::Column| self.find(&used.name).is_ok_and(Column::is_stored);
        // Nothing is left of an EPHEMERAL column to compute it from.
        if let Some(default) =
            self.default_of(column, now)?.filter(|default| default.expr.columns().iter().all(is_given))
        {
            return Ok(default);
        }
        let is_older = |other: &&Column| {
            other.id < column.id
                && other.is_stored()
                && other.nested().is_some()
                && other.nested() == column.nested()
        };
        let Some(sibling) = self.iter().find(is_older) else {
            return Ok(Operand::constant(column.type_default()?, column.of()));
        };
        let length = functions::call(
            "length",
            vec![Operand::from_field(ident(&sibling.name), &sibling.field())],
            now,
        )?;
        let item = column.of().children()[0].clone();
        functions::call(
            "arrayWithConstant",
            vec![length, Operand::constant(item.default_value()?, item)],
            now,
        )?
        .cast(&column.of())
    }

    /// The values of `old`, a column of this table, as `new`. A NULL that it cannot hold becomes its default.
    pub fn conversion(&self, old: &Column, new: &Column, now: Millis) -> Result<Operand> {
        let values = Operand::from_field(ident(&old.name), &old.field());
        match self.default_of(new, now)?.filter(|_| values.of.nullable && !new.of().nullable) {
            Some(default) => {
                functions::call("ifNull", vec![values.to(&new.of().kind)?, default], now)?.cast(&new.of())
            }
            None => values.cast(&new.of()),
        }
    }

    /// The columns of `schema` for `rows` that were stored before some of them were added.
    pub fn adapt(&self, rows: &RecordBatch, schema: &SchemaRef, now: Millis) -> Result<RecordBatch> {
        let column = |field: &FieldRef| cast(&self.values_in(rows, field.name(), now)?, field.data_type());
        batch_of(schema, schema.fields().iter().map(column).collect::<Result<_>>()?, rows.num_rows())
    }

    fn values_in(&self, rows: &RecordBatch, name: &str, now: Millis) -> Result<ArrayRef> {
        if let Some((position, given)) = rows.schema_ref().column_with_name(name) {
            let (values, of) = (rows.column(position), self.find(name)?.of());
            let is_same = *values.data_type() == plain_type(self.find(name)?.field().data_type());
            return if is_same {
                Ok(Arc::clone(values))
            } else {
                convert(values, &ColumnType::of(given), &of, Overflow::Wrap)
            };
        }
        let default = self.absent_value(self.find(name)?, now)?;
        let used = default.expr.columns();
        let inputs = self.schema(|column| used.iter().any(|used| used.name == column.name));
        functions::evaluate(&default.expr, &self.adapt(rows, &inputs, now)?)
    }

    /// `expression` over stored columns: each ALIAS is written out, in its type.
    pub fn without_aliases(&self, expression: &Expression) -> Expression {
        let text = |text: String| Expression::Literal(Literal::String(text));
        let mut stored = expression.clone();
        stored.replace(&|part| {
            let Expression::Column(name) = part else { return None };
            match (self.find(name), name.rsplit_once('.')) {
                (
                    Ok(
                        alias @ Column {
                            default_kind: Some(DefaultKind::Alias), default: Some(value), ..
                        },
                    ),
                    _,
                ) => {
                    let value = with_stack(|| self.without_aliases(value));
                    Some(Expression::Call("CAST".into(), vec![value, text(alias.of().to_string())]))
                }
                (Err(_), Some((whole, field))) => match self
                    .without_aliases(&Expression::Column(whole.into()))
                {
                    Expression::Column(_) => None,
                    tuple => Some(Expression::Call("tupleElement".into(), vec![tuple, text(field.into())])),
                },
                _ => None,
            }
        });
        stored
    }

    /// Whether `expression` reads the column `name`, itself or through an ALIAS.
    pub fn reads(&self, expression: &Expression, name: &str) -> bool {
        expression.columns().any(|used| {
            let is_alias = |column: &&Column| {
                column.default_kind == Some(DefaultKind::Alias) && is_or_is_in(used, &column.name)
            };
            is_or_is_in(used, name)
                || self
                    .iter()
                    .filter(is_alias)
                    .flat_map(|alias| &alias.default)
                    .any(|value| self.reads(value, name))
        })
    }

    /// An ALIAS is replaced by its expression.
    pub fn bind(&self, expression: &Expression, now: Millis) -> Result<Operand> {
        self.bind_with(expression, &|_| None, now)
    }

    /// As [`Self::bind`], but `others` comes first to say what any part of `expression` is.
    pub fn bind_with(&self, expression: &Expression, others: &Others, now: Millis) -> Result<Operand> {
        self.term(expression, &[], others, now)?.into_value()
    }

    /// `variables` are the parameters of the lambdas around `expression`.
    fn term(
        &self,
        expression: &Expression,
        variables: &[String],
        others: &Others,
        now: Millis,
    ) -> Result<Term> {
        let inner = |inner, variables: &[String]| with_stack(|| self.term(inner, variables, others, now));
        if let Some(other) = others(expression) {
            return other.map(Term::Value);
        }
        match expression {
            Expression::Literal(literal) => Operand::literal(literal).map(Term::Value),
            Expression::Column(name) => self.named(name, now).map(Term::Value),
            Expression::Call(name, args) => {
                Term::call(name, args.iter().map(|arg| inner(arg, variables)).collect::<Result<_>>()?, now)
            }
            Expression::Lambda(names, body) => {
                let all = [variables, names].concat();
                Ok(Term::Lambda(variables.len()..all.len(), Box::new(inner(body, &all)?)))
            }
            Expression::Variable(name)
                if let Some(position) = variables.iter().rposition(|known| known == name) =>
            {
                Ok(Term::Parameter(position))
            }
            _ => bail!(Unsupported, "{expression} cannot stand here"),
        }
    }

    /// A column, or a subcolumn of one.
    fn named(&self, name: &str, now: Millis) -> Result<Operand> {
        match self.find(name) {
            Ok(alias) if alias.default_kind == Some(DefaultKind::Alias) => self
                .default_of(alias, now)?
                .ok_or_else(|| error!(Invalid, "the ALIAS {name} has no expression")),
            Ok(column) => Ok(Operand::from_field(ident(name), &column.field())),
            Err(missing) => match name.rmatch_indices('.').find(|(at, _)| self.find(&name[..*at]).is_ok()) {
                Some((at, _)) => functions::subcolumn_of(&self.named(&name[..at], now)?, &name[at + 1..]),
                None => Err(suggesting(missing, name, self.iter().map(|column| column.name.as_str()))),
            },
        }
    }
}
