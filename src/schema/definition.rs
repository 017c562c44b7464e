//! A table's definition as it is stored, and as it is used.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;

use super::Constraint;
use super::index::IndexDefinition;
use super::key::{direction, spell};
use super::merging::Merging;
use super::projection::{ProjectionDefinition, ProjectionSchema};
use super::view::ViewQuery;
use super::{Column, ColumnId, Columns, EngineKind, Key, TableSettings, Ttl, TtlRule};
use crate::error::{Result, bail, error};
use crate::syntax::{Expression, Literal, quote};
use crate::types::{ColumnType, Int, Kind};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Definition {
    pub engine: EngineKind,
    pub merging: Merging,
    pub view: Option<ViewQuery>,
    pub columns: Columns,
    /// The highest id that a dropped or added column has had, so that none is used again.
    pub last_column_id: ColumnId,
    pub partition_by: Vec<Expression>,
    /// An element may be [`descending`](super::descending).
    pub order_by: Vec<Expression>,
    /// `None` if it is the sorting key.
    pub primary_key: Option<Vec<Expression>>,
    pub sample_by: Option<Expression>,
    pub indexes: Vec<IndexDefinition>,
    pub projections: Vec<ProjectionDefinition>,
    pub ttl: Vec<TtlRule>,
    pub constraints: Vec<Constraint>,
    pub settings: Vec<(String, Literal)>,
    pub comment: String,
    /// Of the Arrow schema that the table was made from.
    pub metadata: BTreeMap<String, String>,
}

/// With this, two `Arc`s of one definition are equal at a glance.
impl Eq for Definition {}

impl Definition {
    /// Without directions, as is the sorting key.
    pub fn primary_key(&self) -> Vec<Expression> {
        self.primary_key
            .as_ref()
            .unwrap_or(&self.order_by)
            .iter()
            .map(|element| direction(element).0.clone())
            .collect()
    }

    /// VersionedCollapsingMergeTree adds its version.
    pub fn sorting_key(&self) -> Vec<Expression> {
        let version =
            self.merging.version().filter(|_| matches!(self.merging, Merging::VersionedCollapsing { .. }));
        let mut key: Vec<_> = self.order_by.iter().map(|element| direction(element).0.clone()).collect();
        key.extend(version.cloned().map(Expression::Column).filter(|version| !key.contains(version)));
        key
    }

    pub fn is_view_without_rows(&self) -> bool {
        self.view.as_ref().is_some_and(|view| !view.has_engine())
    }

    pub fn engine_name(&self) -> String {
        match &self.view {
            Some(view) => if view.source.is_some() { "MaterializedView" } else { "View" }.into(),
            None if self.engine == EngineKind::MergeTree => self.merging.name().into(),
            None => self.engine.name(),
        }
    }

    /// What follows the columns in a `CREATE TABLE`, a clause at a time, without the comment.
    pub fn engine_clauses(&self) -> Vec<String> {
        let key = |clause, key: &[Expression]| format!("{clause} {}", spell(key));
        let clauses = [
            Some(if self.engine == EngineKind::MergeTree {
                self.merging.to_string()
            } else {
                self.engine.to_string()
            }),
            (!self.partition_by.is_empty()).then(|| key("PARTITION BY", &self.partition_by)),
            self.primary_key.as_ref().map(|primary| key("PRIMARY KEY", primary)),
            (self.engine == EngineKind::MergeTree).then(|| key("ORDER BY", &self.order_by)),
            self.sample_by.as_ref().map(|key| format!("SAMPLE BY {key}")),
            (!self.ttl.is_empty()).then(|| format!("TTL {}", TtlRule::list(&self.ttl))),
            (!self.settings.is_empty())
                .then(|| format!("SETTINGS {}", super::settings::list(&self.settings))),
        ];
        clauses.into_iter().flatten().collect()
    }

    /// The statement that creates it as `name`.
    pub fn to_sql(&self, name: impl Display, is_multiline: bool) -> String {
        let columns: Vec<_> = self
            .columns
            .iter()
            .map(Column::to_string)
            .chain(self.indexes.iter().map(ToString::to_string))
            .chain(self.projections.iter().map(ToString::to_string))
            .chain(self.constraints.iter().map(ToString::to_string))
            .collect();
        let (view, [gap, indent]) =
            (self.view.as_ref(), if is_multiline { ["\n", "\n    "] } else { [" ", " "] });
        let target = view
            .and_then(|view| view.target.as_ref())
            .map(|names| format!(" TO {}", names.each_ref().map(|name| quote::identifier(name)).join(".")));
        let columns = columns.join(&format!(",{indent}"));
        let clauses = [
            Some(format!(
                "CREATE {} {name}{}",
                view.map_or("TABLE", ViewQuery::kind),
                target.unwrap_or_default()
            )),
            Some(if is_multiline { format!("({indent}{columns}\n)") } else { format!("({columns})") }),
            view.is_none_or(ViewQuery::has_engine)
                .then(|| format!("ENGINE = {}", self.engine_clauses().join(gap))),
            (!self.comment.is_empty()).then(|| format!("COMMENT {}", quote::string(&self.comment))),
            view.map(|view| format!("AS {}", view.sql)),
        ];
        clauses.into_iter().flatten().collect::<Vec<_>>().join(gap)
    }
}

/// A [`Definition`] that has been checked and compiled.
#[derive(Debug)]
pub(crate) struct TableSchema {
    pub definition: Arc<Definition>,
    pub settings: TableSettings,
    pub partition_key: Key,
    /// The columns under the partition key, whose least and greatest values each part records.
    pub min_max_key: Key,
    pub sorting_key: Key,
    pub primary_key: Key,
    /// Its position in the primary key.
    pub sample_by: Option<usize>,
    /// For each of the definition's indexes.
    pub index_keys: Vec<Key>,
    pub projections: Vec<Arc<ProjectionSchema>>,
    pub ttls: Vec<Ttl>,
    /// See [`Columns::plain_schema`].
    pub plain: SchemaRef,
}

impl TableSchema {
    pub fn new(definition: Arc<Definition>) -> Result<Self> {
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
        let sorting_key = key("ORDER BY", &definition.sorting_key())?.directed(&definition.order_by);
        let primary_key = key("PRIMARY KEY", &definition.primary_key())?.directed(&definition.order_by);
        if !sorting_key.exprs.starts_with(&primary_key.exprs) {
            let [primary, sorting] =
                [definition.primary_key(), definition.sorting_key()].map(|key| Expression::list(&key));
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
        let is_unsigned = |at: &usize| {
            matches!(
                primary_key.types[*at],
                ColumnType { kind: Kind::Int(Int { signed: false, .. }), nullable: false, .. }
            )
        };
        let sampled = |key: &Expression| {
            definition.primary_key().iter().position(|element| element == key).filter(is_unsigned).ok_or_else(
                || error!(Invalid, "SAMPLE BY {key} must be an unsigned integer in the primary key"),
            )
        };
        let sample_by = definition.sample_by.as_ref().map(sampled).transpose()?;
        let index_key = |index: &IndexDefinition| {
            Key::new(&index.stored_elements(&definition.columns), &definition.columns)
                .map_err(|error| error.at(format_args!("index {}", index.name)))
        };
        let index_keys = definition.indexes.iter().map(index_key).collect::<Result<_>>()?;
        let projection = |declared: &ProjectionDefinition| {
            ProjectionSchema::new(declared, &definition)
                .map(Arc::new)
                .map_err(|error| error.at(format_args!("projection {}", declared.name)))
        };
        let projections: Vec<_> = definition.projections.iter().map(projection).collect::<Result<_>>()?;
        if !projections.is_empty() && definition.merging != Merging::Ordinary {
            settings
                .deduplicate_merge_projection_mode
                .check("deduplicate_merge_projection_mode", definition.merging.name())?;
        }
        let schema = Self {
            ttls: Ttl::all(&definition)?,
            definition,
            settings,
            partition_key,
            min_max_key,
            sorting_key,
            primary_key,
            sample_by,
            index_keys,
            projections,
            plain,
        };
        schema.definition.merging.check(&schema).map(|()| schema)
    }

    pub fn is_in_key(&self, column: &str) -> bool {
        self.sorting_key.columns().contains(column) || self.partition_key.columns().contains(column)
    }

    pub fn columns(&self) -> &Columns {
        &self.definition.columns
    }
}
