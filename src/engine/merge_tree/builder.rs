//! Defines a MergeTree from Rust.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use object_store::ObjectStore;
use object_store::path::Path;

use super::handle::MergeTree;
use super::open::Wanted;
use crate::engine::provider::{Draft, draft_methods};
use crate::error::{Result, error};
use crate::schema::{
    Constraint, Definition, EngineKind, IndexDefinition, Merging, ProjectionDefinition, TtlRule, descending,
    unique_columns,
};
use crate::storage::Location;
use crate::syntax::{Cursor, Expression};

/// The definition of a [`MergeTree`], from [`MergeTree::builder`].
///
/// Expressions are ClickHouse SQL, such as `toYYYYMM(event_time)`, and keep ClickHouse's meaning in any
/// session. A column's name needs no quotes when it stands alone. Mistakes are reported by
/// [`open`](Self::open).
#[derive(Clone, Debug)]
#[must_use]
pub struct MergeTreeBuilder {
    draft: Draft,
    order_by: Vec<String>,
    pub(super) primary_key: Option<Vec<String>>,
    unique_key: Option<Vec<String>>,
    pub(super) partition_by: Option<String>,
    pub(super) engine: Option<String>,
    pub(super) sample_by: Option<String>,
    pub(super) indexes: Vec<String>,
    pub(super) projections: Vec<String>,
    pub(super) constraints: Vec<String>,
    pub(super) ttl: Vec<String>,
}

impl MergeTreeBuilder {
    pub(super) fn new(schema: SchemaRef) -> Self {
        let builder = Self {
            draft: Draft::new(schema),
            order_by: vec![],
            primary_key: None,
            unique_key: None,
            partition_by: None,
            engine: None,
            sample_by: None,
            indexes: vec![],
            projections: vec![],
            constraints: vec![],
            ttl: vec![],
        };
        // Arrow's fields are nullable more often than not, and seldom by choice.
        builder.setting("allow_nullable_key", 1)
    }

    draft_methods!(with settings);

    /// The member of the family, as after `ENGINE =`: for example `ReplacingMergeTree(version)`. It says what
    /// becomes of rows with equal sorting keys. The default, `MergeTree`, keeps them all.
    pub fn engine(self, engine: impl Into<String>) -> Self {
        Self { engine: Some(engine.into()), ..self }
    }

    /// Makes `column` a `SimpleAggregateFunction`, which an `AggregatingMergeTree` combines with `function`.
    pub fn simple_aggregate(mut self, column: impl Into<String>, function: impl Into<String>) -> Self {
        self.draft.functions.push((column.into(), function.into()));
        self
    }

    /// The order of the rows in each part. An element may end in `DESC`. Without it they stay in the order
    /// of their inserts.
    pub fn order_by(self, key: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { order_by: key.into_iter().map(Into::into).collect(), ..self }
    }

    /// The prefix of the sorting key that is indexed. By default that is all of it.
    pub fn primary_key(self, key: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { primary_key: Some(key.into_iter().map(Into::into).collect()), ..self }
    }

    /// The columns that no two rows are alike in, in any partition. An insert then replaces the rows whose keys it has.
    ///
    /// With `ReplacingMergeTree(version)` the highest version stays, and otherwise the latest row.
    pub fn unique_key(self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { unique_key: Some(columns.into_iter().map(Into::into).collect()), ..self }
    }

    /// Keeps rows apart that differ in this expression, which may be a tuple.
    pub fn partition_by(self, expression: impl Into<String>) -> Self {
        Self { partition_by: Some(expression.into()), ..self }
    }

    /// The unsigned element of the primary key that [`MergeTree::with_sample`] goes by.
    pub fn sample_by(self, expression: impl Into<String>) -> Self {
        Self { sample_by: Some(expression.into()), ..self }
    }

    /// A skip index, as after `INDEX`: for example `by_trace trace_id TYPE bloom_filter(0.01)`.
    pub fn index(mut self, index: impl Into<String>) -> Self {
        self.indexes.push(index.into());
        self
    }

    /// A projection, as after `PROJECTION`: for example `by_user (SELECT * ORDER BY user_id)`.
    pub fn projection(mut self, projection: impl Into<String>) -> Self {
        self.projections.push(projection.into());
        self
    }

    /// A condition for every inserted row, as after `CONSTRAINT`: for example `positive CHECK price > 0`.
    pub fn constraint(mut self, constraint: impl Into<String>) -> Self {
        self.constraints.push(constraint.into());
        self
    }

    /// Rules as after `TTL`: for example `at + INTERVAL 1 WEEK TO VOLUME 'cold', at + INTERVAL 1 YEAR`.
    pub fn ttl(mut self, rules: impl Into<String>) -> Self {
        self.ttl.push(rules.into());
        self
    }

    /// When the values of `column` become its default: for example `at + INTERVAL 1 DAY`.
    pub fn column_ttl(mut self, column: impl Into<String>, expiry: impl Into<String>) -> Self {
        self.draft.ttls.push((column.into(), expiry.into()));
        self
    }

    /// The statistics of `column`, as inside `STATISTICS(...)`: for example `TDigest, Uniq`.
    pub fn statistics(mut self, column: impl Into<String>, kinds: impl Into<String>) -> Self {
        self.draft.statistics.push((column.into(), kinds.into()));
        self
    }

    /// How `column` is stored, as inside ClickHouse's `CODEC(...)`: for example `Delta, ZSTD(3)`.
    pub fn codec(mut self, column: impl Into<String>, codec: impl Into<String>) -> Self {
        self.draft.codecs.push((column.into(), codec.into()));
        self
    }

    /// Lets [`open`](Self::open) change a stored table to fit this schema: it adds the columns and struct fields that the
    /// table lacks, and widens types that are too narrow. An added column without a default is made nullable.
    pub fn evolve_schema(mut self) -> Self {
        self.draft.evolves_schema = true;
        self
    }

    /// Creates the table under `path`, or opens the one that is there.
    ///
    /// A stored table must have the keys and settings that were given here, and columns that hold the values of these.
    /// It may have wider types, and more columns if an insert can leave those out. The handle has the table's columns.
    /// To take a table as it is, use [`MergeTree::open`].
    pub async fn open(self, store: Arc<dyn ObjectStore>, path: impl Into<Path>) -> Result<Arc<MergeTree>> {
        let (location, definition) = (Location::new(store, path.into()), self.definition()?);
        MergeTree::open_as(
            &EngineKind::MergeTree,
            location,
            self.draft.environment.unwrap_or_default(),
            Some(Wanted { definition, evolves: self.draft.evolves_schema }),
        )
        .await
    }

    pub(super) fn definition(&self) -> Result<Definition> {
        let key = |key: &[String]| -> Result<Vec<Expression>> {
            let element = |text: &String| match text.strip_suffix(" DESC").or(text.strip_suffix(" desc")) {
                Some(element) => self.draft.parse(element).map(descending),
                None => self.draft.parse(text),
            };
            let elements = key.iter().map(element).collect::<Result<Vec<_>>>()?;
            Ok(Expression::of_elements(&elements).into_elements())
        };
        let (name, args) = Cursor::parse(self.engine.as_deref().unwrap_or("MergeTree"), |cursor| {
            Ok((cursor.name()?, cursor.arguments(Cursor::expression)?))
        })?;
        let definition = Definition {
            constraints: self
                .constraints
                .iter()
                .map(|text| Cursor::parse(text, Constraint::parse))
                .collect::<Result<_>>()?,
            ttl: self
                .ttl
                .iter()
                .map(|rules| Cursor::parse(rules, TtlRule::parse_all))
                .collect::<Result<Vec<_>>>()?
                .concat(),
            sample_by: self.sample_by.as_deref().map(|key| self.draft.parse(key)).transpose()?,
            merging: Merging::new(&name, &args)
                .ok_or_else(|| error!(Invalid, "{name} is not of the MergeTree family"))??,
            partition_by: key(self.partition_by.as_slice())?,
            order_by: key(&self.order_by)?,
            unique_key: self
                .unique_key
                .as_deref()
                .map(|given| unique_columns(key(given)?))
                .transpose()?
                .unwrap_or_default(),
            primary_key: self.primary_key.as_deref().map(key).transpose()?,
            ..Arc::unwrap_or_clone(self.draft.definition(EngineKind::MergeTree)?)
        };
        let indexes = self
            .indexes
            .iter()
            .map(|text| Cursor::parse(text, IndexDefinition::parse))
            .collect::<Result<_>>()?;
        definition.with_derived(
            indexes,
            self.projections
                .iter()
                .map(|text| Cursor::parse(text, ProjectionDefinition::parse))
                .collect::<Result<_>>()?,
        )
    }
}

impl MergeTree {
    /// Starts to define a table with the columns of `schema`. Scans give back the same Arrow types.
    pub fn builder(schema: impl Into<SchemaRef>) -> MergeTreeBuilder {
        MergeTreeBuilder::new(schema.into())
    }
}
