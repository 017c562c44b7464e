//! A table's columns, and expressions over them.

use std::collections::HashSet;
use std::ops::Deref;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::ident;
use serde::{Deserialize, Serialize};

use super::settings::{read, unknown};
use super::{Codec, Column, DefaultKind};
use crate::error::{Result, bail, error};
use crate::functions::{self, Operand};
use crate::storage::Millis;
use crate::syntax::Expression;
use crate::types::{Kind, batch_of, cast};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Columns(Vec<Column>);

impl Deref for Columns {
    type Target = [Column];

    fn deref(&self) -> &[Column] {
        &self.0
    }
}

impl Columns {
    /// Checks the columns, and gives an id and a type to those that have none.
    pub fn new(columns: Vec<Column>) -> Result<Self> {
        let mut names = HashSet::new();
        if let Some(twice) = columns.iter().find(|column| !names.insert(&column.name)) {
            bail!(Invalid, "there are two columns named {}", twice.name);
        }
        if !columns.iter().any(Column::is_ordinary) {
            bail!(Invalid, "a table needs a column that is not MATERIALIZED, ALIAS or EPHEMERAL");
        }
        let mut columns = Self(columns);
        for position in columns.in_dependency_order()? {
            let checked = columns.checked(&columns[position]);
            columns.0[position] =
                checked.map_err(|error| error.at(format_args!("column {}", columns[position].name)))?;
            if columns[position].id == 0 {
                columns.0[position].id = position as u32 + 1;
            }
        }
        Ok(columns)
    }

    fn checked(&self, column: &Column) -> Result<Column> {
        Codec::new(&column.codec)?;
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
                .flat_map(|alias| alias.expr.column_refs())
                .find(|input| self.find(&input.name).is_ok_and(|input| !input.is_stored()))
        {
            bail!(Invalid, "an ALIAS cannot use {}, which is not stored", input.name);
        }
        if column.is_stored() && !column.is_storable() {
            bail!(Unsupported, "the type {} cannot be stored", column.of());
        }
        Ok(column)
    }

    /// Positions, each after those of the columns that its expression uses.
    pub fn in_dependency_order(&self) -> Result<Vec<usize>> {
        let (mut order, mut waiting): (Vec<usize>, Vec<usize>) =
            (0..self.len()).partition(|at| self[*at].default.is_none());
        while !waiting.is_empty() {
            let is_waiting = |name: &str| waiting.iter().any(|at| self[*at].name == name);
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
        let varies = |node: &Expression| matches!(node, Expression::Call(name, _) if !functions::is_deterministic(name).unwrap_or(false));
        match self.default_of(column, Millis::default())? {
            None => column.of().default_value().map(Some),
            Some(default) => Ok(default
                .value()
                .filter(|_| !column.default.iter().flat_map(Expression::nodes).any(varies))
                .cloned()),
        }
    }

    /// The columns of `schema` for `rows` that were stored before some of them were added.
    pub fn adapt(&self, rows: &RecordBatch, schema: &SchemaRef, now: Millis) -> Result<RecordBatch> {
        let column = |field: &FieldRef| cast(&self.values_in(rows, field.name(), now)?, field.data_type());
        batch_of(schema, schema.fields().iter().map(column).collect::<Result<_>>()?, rows.num_rows())
    }

    fn values_in(&self, rows: &RecordBatch, name: &str, now: Millis) -> Result<ArrayRef> {
        if let Some(values) = rows.column_by_name(name) {
            return Ok(Arc::clone(values));
        }
        let column = self.find(name)?;
        let Some(default) = self.default_of(column, now)? else {
            return Ok(column.of().default_value()?.to_array_of_size(rows.num_rows())?);
        };
        let used = default.expr.column_refs();
        let inputs = self.schema(|column| used.iter().any(|used| used.name == column.name));
        functions::evaluate(&default.expr, &self.adapt(rows, &inputs, now)?)
    }

    /// An ALIAS is replaced by its expression.
    pub fn bind(&self, expression: &Expression, now: Millis) -> Result<Operand> {
        match expression {
            Expression::Literal(literal) => Operand::literal(literal),
            Expression::Call(name, args) => {
                functions::call(name, args.iter().map(|arg| self.bind(arg, now)).collect::<Result<_>>()?, now)
            }
            Expression::Column(name) => match (self.find(name), name.rsplit_once('.')) {
                (Ok(alias), _) if alias.default_kind == Some(DefaultKind::Alias) => self
                    .default_of(alias, now)?
                    .ok_or_else(|| error!(Invalid, "the ALIAS {name} has no expression")),
                (Ok(column), _) => Ok(Operand::from_field(ident(name), &column.field())),
                (Err(missing), Some((whole, element))) => {
                    match self.bind(&Expression::Column(whole.into()), now) {
                        Ok(tuple) if matches!(tuple.of.kind, Kind::Tuple(_)) => {
                            functions::call("tupleElement", vec![tuple, Operand::string(element)], now)
                        }
                        _ => Err(missing),
                    }
                }
                (Err(missing), None) => Err(missing),
            },
        }
    }
}
