//! A table's definition as it is stored, and as it is used.

use std::collections::BTreeMap;
use std::fmt::Display;

use datafusion::arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};

use super::{Column, ColumnId, Columns, EngineKind, Key, TableSettings};
use crate::error::{Result, bail};
use crate::syntax::{Expression, Literal, quote};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Definition {
    #[serde(default)]
    pub engine: EngineKind,
    pub columns: Columns,
    /// The highest id that a dropped or added column has had, so that none is used again.
    #[serde(default)]
    pub last_column_id: ColumnId,
    pub partition_by: Vec<Expression>,
    pub order_by: Vec<Expression>,
    /// `None` if it is the sorting key.
    pub primary_key: Option<Vec<Expression>>,
    pub settings: Vec<(String, Literal)>,
    pub comment: String,
    /// Of the Arrow schema that the table was made from.
    pub metadata: BTreeMap<String, String>,
}

impl Definition {
    pub fn primary_key(&self) -> &[Expression] {
        self.primary_key.as_ref().unwrap_or(&self.order_by)
    }

    pub fn set(&mut self, settings: impl Iterator<Item = (String, Literal)>) {
        for (name, value) in settings {
            self.settings.retain(|(earlier, _)| *earlier != name);
            self.settings.push((name, value));
        }
    }

    /// What follows the columns in a `CREATE TABLE`, a clause at a time, without the comment.
    pub fn engine_clauses(&self) -> Vec<String> {
        let key = |clause, key: &[Expression]| format!("{clause} {}", Expression::of_elements(key));
        let clauses = [
            Some(self.engine.to_string()),
            (!self.partition_by.is_empty()).then(|| key("PARTITION BY", &self.partition_by)),
            self.primary_key.as_ref().map(|primary| key("PRIMARY KEY", primary)),
            (self.engine == EngineKind::MergeTree).then(|| key("ORDER BY", &self.order_by)),
            (!self.settings.is_empty())
                .then(|| format!("SETTINGS {}", super::settings::list(&self.settings))),
        ];
        clauses.into_iter().flatten().collect()
    }

    /// The statement that creates it as `name`.
    pub fn to_sql(&self, name: impl Display, is_multiline: bool) -> String {
        let columns: Vec<_> = self.columns.iter().map(Column::to_string).collect();
        let comment = (!self.comment.is_empty()).then(|| format!("COMMENT {}", quote::string(&self.comment)));
        let clauses: Vec<_> = self.engine_clauses().into_iter().chain(comment).collect();
        if is_multiline {
            format!(
                "CREATE TABLE {name}\n(\n    {}\n)\nENGINE = {}",
                columns.join(",\n    "),
                clauses.join("\n")
            )
        } else {
            format!("CREATE TABLE {name} ({}) ENGINE = {}", columns.join(", "), clauses.join(" "))
        }
    }
}

/// A [`Definition`] that has been checked and compiled.
#[derive(Debug)]
pub(crate) struct TableSchema {
    pub definition: Definition,
    pub settings: TableSettings,
    pub partition_key: Key,
    /// The columns under the partition key, whose least and greatest values each part records.
    pub min_max_key: Key,
    pub sorting_key: Key,
    pub primary_key: Key,
    /// See [`Columns::plain_schema`].
    pub plain: SchemaRef,
}

impl TableSchema {
    pub fn new(definition: Definition) -> Result<Self> {
        let settings = TableSettings::new(&definition.settings)?;
        let key = |clause, expressions: &[Expression]| {
            let key = Key::new(expressions, &definition.columns).map_err(|error| error.at(clause))?;
            let nullable = key.types.iter().position(|of| of.contains(&|of| of.nullable));
            if let (Some(position), false) = (nullable, settings.allow_nullable_key) {
                bail!(
                    Invalid,
                    "{clause}: {} can be NULL, which needs allow_nullable_key = 1",
                    expressions[position]
                );
            }
            Ok(key)
        };
        let sorting_key = key("ORDER BY", &definition.order_by)?;
        let primary_key = key("PRIMARY KEY", definition.primary_key())?;
        if !sorting_key.exprs.starts_with(&primary_key.exprs) {
            let [primary, sorting] = [definition.primary_key(), &definition.order_by].map(Expression::list);
            bail!(Invalid, "the primary key ({primary}) must be a prefix of the sorting key ({sorting})");
        }
        let partition_key = key("PARTITION BY", &definition.partition_by)?;
        if partition_key.types.iter().any(|of| of.contains(&|of| of.kind.is_float())) {
            bail!(Invalid, "PARTITION BY: a float cannot name a partition; convert it to an integer");
        }
        let has_order =
            |name: &&str| definition.columns.find(name).is_ok_and(|c| !c.field().data_type().is_nested());
        let sources =
            partition_key.columns().into_iter().filter(has_order).map(|name| Expression::Column(name.into()));
        let min_max_key = Key::new(&sources.collect::<Vec<_>>(), &definition.columns)?;
        let plain = definition.columns.plain_schema();
        Ok(Self { definition, settings, partition_key, min_max_key, sorting_key, primary_key, plain })
    }

    pub fn columns(&self) -> &Columns {
        &self.definition.columns
    }
}
