//! A table's definition, checked and compiled for use.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;

use super::column::Column;
use super::columns::Columns;
use super::definition::Definition;
use super::engine::{BufferSettings, EngineKind, MemorySettings, assign_all};
use super::index::IndexDefinition;
use super::key::Key;
use super::merging::Merging;
use super::projection::ProjectionDefinition;
use super::projection_schema::ProjectionSchema;
use super::table_settings::TableSettings;
use super::ttl::Ttl;
use crate::error::{Result, bail, error};
use crate::syntax::Expression;
use crate::types::{ColumnType, Int, Kind};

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
        let has_order = |name: &&str| {
            definition
                .columns
                .find(name)
                .is_ok_and(|c| !c.field().data_type().is_nested() && c.of().has_order())
        };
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
                .and_then(|own| Self::new(Arc::clone(&own.definition)).map(|_| Arc::new(own)))
                .map_err(|error| error.at(format_args!("projection {}", declared.name)))
        };
        let projections: Vec<_> = definition.projections.iter().map(projection).collect::<Result<_>>()?;
        if definition.has_unique_key() {
            definition.check_unique_key(&settings).map_err(|error| error.at("UNIQUE KEY"))?;
        }
        if !projections.is_empty() && definition.folds() {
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

impl Definition {
    /// Refuses what its engine does not take.
    pub fn check(&self) -> Result<()> {
        const LOG_SETTINGS: [&str; 7] = [
            "disk",
            "table_disk",
            "fsync_after_insert",
            "history_retention",
            "old_parts_lifetime",
            "refresh_parts_interval",
            "storage_policy",
        ];
        // Its expressions are stored as text, which must be within the limits too.
        let stored = serde_json::to_vec(self).and_then(|stored| serde_json::from_slice::<Self>(&stored));
        stored.map_err(|cause| error!(Limit, "the definition could not be read back: {cause}"))?;
        for (at, constraint) in self.constraints.iter().enumerate() {
            constraint.bind(&self.columns, Default::default())?;
            if self.constraints[..at].iter().any(|earlier| earlier.name == constraint.name) {
                bail!(AlreadyExists, "there is already a constraint {}", constraint.name);
            }
        }
        let has_extras = !self.indexes.is_empty()
            || !self.projections.is_empty()
            || self.sample_by.is_some()
            || self.has_ttl()
            || self.columns.iter().any(|column| !column.statistics.is_empty());
        if has_extras && self.engine != EngineKind::MergeTree {
            bail!(
                Invalid,
                "a {} table takes no INDEX, PROJECTION, STATISTICS, SAMPLE BY or TTL",
                self.engine_name()
            );
        }
        if self.has_unique_key() && self.engine != EngineKind::MergeTree {
            bail!(
                Invalid,
                "a {} table takes no UNIQUE KEY: use MergeTree or ReplacingMergeTree",
                self.engine_name()
            );
        }
        match &self.engine {
            EngineKind::Memory => MemorySettings::new(&self.settings).map(drop),
            EngineKind::Null | EngineKind::Merge { .. } => assign_all(&self.settings, |_, _| Ok(false)),
            EngineKind::Buffer { limits, .. } => BufferSettings::new(&self.settings).and(limits.check()),
            engine => {
                assign_all(&self.settings, |name, _| Ok(!engine.is_log() || LOG_SETTINGS.contains(&name)))?;
                TableSchema::new(Arc::new(self.clone())).map(drop)
            }
        }
    }
}

impl Merging {
    fn check(&self, schema: &TableSchema) -> Result<()> {
        let (columns, in_key) = (schema.columns(), |name: &str| schema.is_in_key(name));
        let require = |name: &str, what: &str, fits: &dyn Fn(&Kind) -> bool| match columns.find(name)? {
            // A field from Arrow may be nullable, and inserts refuse its NULLs.
            column
                if column.is_stored()
                    && fits(&column.of().kind)
                    && (!column.of().nullable || column.is_from_arrow()) =>
            {
                Ok(())
            }
            column => Err(error!(Invalid, "column {name} must be a stored {what}, and is {}", column.of())),
        };
        if let Some(version) = self.version() {
            require(version, "integer, date or time", &|kind| {
                matches!(kind, Kind::Int(_)) || kind.is_time() || kind.is_time_of_day()
            })?;
        }
        if let Some((marker, [_, cancels])) = self.marker() {
            let wanted = if cancels < 0 { Kind::int(8) } else { Kind::UINT8 };
            require(marker, &wanted.to_string(), &|kind| {
                *kind == wanted || (cancels > 0 && *kind == Kind::Bool)
            })?;
            if self.version() == Some(marker) {
                bail!(Invalid, "column {marker} cannot be the version too");
            }
        }
        match self {
            Self::Summing { columns: listed } => listed.iter().try_for_each(|name| {
                match columns.iter().find(|column| column.is_or_is_in(name)) {
                    _ if in_key(name) => bail!(Invalid, "column {name} is in a key, so it cannot be summed"),
                    Some(column) if column.is_stored() => Ok(()),
                    _ => bail!(Invalid, "there is no stored column {name} to sum"),
                }
            }),
            Self::Coalescing { columns: listed } => {
                listed.iter().try_for_each(|name| match columns.find(name)?.is_stored() && !in_key(name) {
                    true => Ok(()),
                    false => bail!(
                        Invalid,
                        "column {name} is in a key or is not stored, so it cannot be coalesced"
                    ),
                })
            }
            Self::Aggregating
                if !schema.settings.allow_dimensions_outside_sorting_key
                    && columns.iter().any(Column::is_aggregate) =>
            {
                match columns
                    .iter()
                    .find(|column| column.is_stored() && !column.is_aggregate() && !in_key(&column.name))
                {
                    Some(column) => bail!(
                        Invalid,
                        "column {} is neither an aggregate nor in a key, so merges would keep just one of its values: \
                         to accept that, set allow_dimensions_outside_sorting_key = 1",
                        column.name
                    ),
                    None => Ok(()),
                }
            }
            _ => Ok(()),
        }
    }
}
