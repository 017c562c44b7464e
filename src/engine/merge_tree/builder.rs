//! Defines a MergeTree from Rust.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use object_store::ObjectStore;
use object_store::path::Path;

use super::MergeTree;
use crate::environment::Environment;
use crate::error::{Result, bail, error};
use crate::schema::{Column, Columns, DefaultKind, Definition, TableSchema};
use crate::storage::Location;
use crate::syntax::{Cursor, Expression, Literal};

/// The definition of a [`MergeTree`], from [`MergeTree::builder`].
///
/// Expressions are ClickHouse SQL, such as `toYYYYMM(event_time)`, and keep ClickHouse's meaning in any
/// session. A column's name needs no quotes when it stands alone. Mistakes are reported by
/// [`open`](Self::open).
#[derive(Clone, Debug)]
#[must_use]
pub struct MergeTreeBuilder {
    schema: SchemaRef,
    order_by: Vec<String>,
    primary_key: Option<Vec<String>>,
    partition_by: Option<String>,
    expressions: Vec<(String, DefaultKind, String)>,
    codecs: Vec<(String, String)>,
    settings: Vec<(String, String)>,
    environment: Option<Environment>,
}

impl MergeTreeBuilder {
    pub(super) fn new(schema: SchemaRef) -> Self {
        Self {
            schema,
            order_by: vec![],
            primary_key: None,
            partition_by: None,
            expressions: vec![],
            codecs: vec![],
            // Arrow's fields are nullable more often than not, and seldom by choice.
            settings: vec![("allow_nullable_key".into(), "1".into())],
            environment: None,
        }
    }

    /// The order of the rows in each part. Without it they stay in the order of their inserts.
    pub fn order_by(self, key: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { order_by: key.into_iter().map(Into::into).collect(), ..self }
    }

    /// The prefix of the sorting key that is indexed. By default that is all of it.
    pub fn primary_key(self, key: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { primary_key: Some(key.into_iter().map(Into::into).collect()), ..self }
    }

    /// Keeps rows apart that differ in this expression, which may be a tuple.
    pub fn partition_by(self, expression: impl Into<String>) -> Self {
        Self { partition_by: Some(expression.into()), ..self }
    }

    /// Computes `column` for the inserts that leave it out.
    pub fn default(self, column: impl Into<String>, expression: impl Into<String>) -> Self {
        self.computed(column.into(), DefaultKind::Default, expression.into())
    }

    /// Computes `column` on every insert, stores it, and [hides](MergeTree::with_hidden_columns) it.
    pub fn materialized(self, column: impl Into<String>, expression: impl Into<String>) -> Self {
        self.computed(column.into(), DefaultKind::Materialized, expression.into())
    }

    /// Computes `column` whenever it is read, and [hides](MergeTree::with_hidden_columns) it.
    pub fn alias(self, column: impl Into<String>, expression: impl Into<String>) -> Self {
        self.computed(column.into(), DefaultKind::Alias, expression.into())
    }

    fn computed(mut self, column: String, kind: DefaultKind, expression: String) -> Self {
        self.expressions.push((column, kind, expression));
        self
    }

    /// How `column` is stored, as inside ClickHouse's `CODEC(...)`: for example `Delta, ZSTD(3)`.
    pub fn codec(mut self, column: impl Into<String>, codec: impl Into<String>) -> Self {
        self.codecs.push((column.into(), codec.into()));
        self
    }

    /// One of the table's `SETTINGS`, such as `index_granularity`.
    pub fn setting(mut self, name: impl Into<String>, value: impl ToString) -> Self {
        let name = name.into();
        self.settings.retain(|(earlier, _)| *earlier != name);
        self.settings.push((name, value.to_string()));
        self
    }

    /// Shares the cache and merge slots of `environment`. It is not part of the definition.
    pub fn environment(self, environment: Environment) -> Self {
        Self { environment: Some(environment), ..self }
    }

    /// Creates the table under `path`, or opens the one that is there.
    ///
    /// A stored table must have the columns, keys and settings that were given here. To take it as it is,
    /// use [`MergeTree::open`].
    pub async fn open(self, store: Arc<dyn ObjectStore>, path: impl Into<Path>) -> Result<Arc<MergeTree>> {
        let (location, wanted) = (Location::new(store, path.into()), TableSchema::new(self.definition()?)?);
        let table = MergeTree::open_at(
            location.clone(),
            self.environment.unwrap_or_default(),
            Some(&wanted.definition),
        )
        .await?;
        if let Some(what) = difference(&table.table.schema, &wanted) {
            bail!(
                AlreadyExists,
                "the table at '{location}' differs in {what}; MergeTree::open takes it as it is"
            );
        }
        Ok(table)
    }

    fn definition(&self) -> Result<Definition> {
        let mut columns: Vec<Column> = self.schema.fields().iter().map(Column::from_arrow).collect();
        let position =
            |name: &str| self.schema.index_of(name).map_err(|_| error!(Invalid, "there is no column {name}"));
        let parse = |text: &String| match position(text) {
            Ok(_) => Ok(Expression::Column(text.clone())),
            Err(_) => text.parse::<Expression>().map_err(|error| error.at(format_args!("'{text}'"))),
        };
        for (name, kind, expression) in &self.expressions {
            let column = &mut columns[position(name)?];
            (column.default_kind, column.default) = (Some(*kind), Some(parse(expression)?));
        }
        for (name, codec) in &self.codecs {
            columns[position(name)?].codec = Cursor::parse(codec, |cursor| cursor.list(Cursor::expression))?;
        }
        let key = |key: &[String]| -> Result<Vec<Expression>> {
            let elements = key.iter().map(parse).collect::<Result<Vec<_>>>()?;
            Ok(Expression::of_elements(&elements).into_elements())
        };
        let literal = |text: &String| match text.parse::<u64>() {
            Ok(_) => Literal::Number(text.clone()),
            Err(_) => Literal::String(text.clone()),
        };
        Ok(Definition {
            columns: Columns::new(columns)?,
            partition_by: key(self.partition_by.as_slice())?,
            order_by: key(&self.order_by)?,
            primary_key: self.primary_key.as_deref().map(key).transpose()?,
            settings: self.settings.iter().map(|(name, value)| (name.clone(), literal(value))).collect(),
            comment: String::new(),
            metadata: self.schema.metadata().clone().into_iter().collect(),
        })
    }
}

/// The first thing that `wanted` asks for and `stored` is not.
fn difference(stored: &TableSchema, wanted: &TableSchema) -> Option<String> {
    let describe = |column: &Column| {
        let field = column.field().with_metadata(Default::default());
        (field, column.default_kind, column.default.clone(), column.codec.clone())
    };
    let count = stored.columns().len().max(wanted.columns().len());
    let pairs = (0..count).map(|position| (stored.columns().get(position), wanted.columns().get(position)));
    let column = pairs.filter(|(a, b)| a.map(describe) != b.map(describe)).find_map(|(a, b)| b.or(a));
    let keys = [
        ("its partition key", &stored.partition_key, &wanted.partition_key),
        ("its sorting key", &stored.sorting_key, &wanted.sorting_key),
        ("its primary key", &stored.primary_key, &wanted.primary_key),
    ];
    let key = keys.into_iter().find(|(_, a, b)| a.exprs != b.exprs).map(|(name, ..)| name.to_owned());
    let changes = |(name, value): &&(String, Literal)| {
        let mut changed = stored.settings.clone();
        name != "allow_nullable_key"
            && changed.assign(name, &value.plain()).is_ok()
            && changed != stored.settings
    };
    let setting =
        wanted.definition.settings.iter().find(changes).map(|(name, _)| format!("the setting {name}"));
    column.map(|column| format!("column {}", column.name)).or(key).or(setting)
}
