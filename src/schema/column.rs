//! One column of a table.

use std::fmt::{self, Display};
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use serde::{Deserialize, Serialize};

use super::settings::SettingsChange;
use super::statistics::Statistic;
use crate::error::{Error, Result, error};
use crate::functions::is_deterministic;
use crate::storage::envelope;
use crate::syntax::{Expression, Literal, is_or_is_in, quote};
use crate::types::{ColumnType, Kind};

/// Parts know a column by this, and not by its name. It is also the column's Parquet field id.
pub(crate) type ColumnId = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DefaultKind {
    Default,
    Materialized,
    Alias,
    Ephemeral,
}

impl DefaultKind {
    pub const ALL: [Self; 4] = [Self::Default, Self::Materialized, Self::Alias, Self::Ephemeral];

    pub fn keyword(self) -> &'static str {
        ["DEFAULT", "MATERIALIZED", "ALIAS", "EPHEMERAL"][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(into = "StoredType", try_from = "StoredType")]
pub(super) enum Declared {
    ClickHouse(ColumnType),
    Arrow(FieldRef),
}

#[derive(Serialize, Deserialize)]
pub(super) enum StoredType {
    ClickHouse(ColumnType),
    /// No rows of the one field.
    Arrow(#[serde(with = "envelope::ipc")] RecordBatch),
}

impl From<Declared> for StoredType {
    fn from(declared: Declared) -> Self {
        match declared {
            Declared::ClickHouse(of) => Self::ClickHouse(of),
            Declared::Arrow(field) => Self::Arrow(RecordBatch::new_empty(Arc::new(Schema::new([field])))),
        }
    }
}

impl TryFrom<StoredType> for Declared {
    type Error = Error;

    fn try_from(stored: StoredType) -> Result<Self> {
        match stored {
            StoredType::ClickHouse(of) => Ok(Self::ClickHouse(of)),
            StoredType::Arrow(rows) => rows
                .schema()
                .fields()
                .first()
                .cloned()
                .map(Self::Arrow)
                .ok_or_else(|| error!(Corrupt, "no field")),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Column {
    pub id: ColumnId,
    pub name: String,
    pub(super) declared: Declared,
    pub default_kind: Option<DefaultKind>,
    /// Only an EPHEMERAL column can have a kind and no expression.
    pub default: Option<Expression>,
    pub comment: String,
    pub codec: Vec<Expression>,
    pub settings: Vec<(String, Literal)>,
    /// Of a `SimpleAggregateFunction`.
    pub function: Option<String>,
    pub statistics: Vec<Statistic>,
    pub ttl: Option<Expression>,
}

impl Column {
    /// Without `of`, it takes the type of its expression when it joins [`Columns`](super::Columns).
    pub fn new(name: impl Into<String>, of: Option<ColumnType>) -> Self {
        Self {
            id: 0,
            name: name.into(),
            declared: Declared::ClickHouse(of.unwrap_or(Kind::Nothing.into())),
            default_kind: None,
            default: None,
            comment: String::new(),
            codec: vec![],
            settings: vec![],
            function: None,
            statistics: vec![],
            ttl: None,
        }
    }

    /// A column that gives back exactly this field.
    pub fn from_arrow(field: &FieldRef) -> Self {
        Self { declared: Declared::Arrow(Arc::clone(field)), ..Self::new(field.name(), None) }
    }

    pub fn with_id(&self, id: ColumnId) -> Self {
        Self { id, ..self.clone() }
    }

    /// Its name, id, type and codec alone.
    pub fn stored_copy(&self) -> Self {
        Self {
            default_kind: None,
            default: None,
            statistics: vec![],
            function: None,
            ttl: None,
            ..self.clone()
        }
    }

    pub fn with_type(&self, of: ColumnType) -> Self {
        Self { declared: Declared::ClickHouse(of), ..self.clone() }
    }

    pub fn of(&self) -> ColumnType {
        match &self.declared {
            Declared::ClickHouse(of) => of.clone(),
            Declared::Arrow(field) => ColumnType::of(field),
        }
    }

    pub fn field(&self) -> Field {
        match &self.declared {
            Declared::ClickHouse(of) => of.field(&self.name),
            Declared::Arrow(field) => field.as_ref().clone().with_name(&self.name),
        }
    }

    pub fn type_name(&self) -> String {
        let of = self.of();
        self.function
            .as_ref()
            .map_or_else(|| of.to_string(), |name| format!("SimpleAggregateFunction({name}, {of})"))
    }

    pub fn statistic_names(&self) -> String {
        self.statistics.iter().map(Statistic::to_string).collect::<Vec<_>>().join(", ")
    }

    pub fn is_from_arrow(&self) -> bool {
        matches!(self.declared, Declared::Arrow(_))
    }

    pub fn is_aggregate(&self) -> bool {
        self.function.is_some() || matches!(self.of().kind, Kind::State(_))
    }

    pub fn is_or_is_in(&self, whole: &str) -> bool {
        is_or_is_in(&self.name, whole)
    }

    /// The Nested that it is a field of.
    pub fn nested(&self) -> Option<&str> {
        self.name
            .split_once('.')
            .filter(|_| matches!(self.of().kind, Kind::Array(_)))
            .map(|(nested, _)| nested)
    }

    pub fn has_varying_default(&self) -> bool {
        let varies = |node: &Expression| matches!(node, Expression::Call(name, _) if !is_deterministic(name).unwrap_or(false));
        self.default.iter().flat_map(Expression::nodes).any(varies)
    }

    /// Whether what was stored for `old` is right for this column as it is.
    pub fn reads_values_of(&self, old: &Self) -> bool {
        let [new, old] =
            [self, old].map(|column| column.of().mapped(&|of| ColumnType { low_cardinality: false, ..of }));
        match (&new.kind, &old.kind) {
            (Kind::Enum(more), Kind::Enum(fewer)) => {
                (more.bits, new.nullable) == (fewer.bits, old.nullable)
                    && fewer.names.iter().all(|name| {
                        more.names.contains(name)
                            || (more.number(&name.1).is_none()
                                && more
                                    .names
                                    .iter()
                                    .any(|other| other.0 == name.0 && fewer.number(&other.1).is_none()))
                    })
            }
            _ => new == old,
        }
    }

    /// Whether it differs from `other` only in how it is described and compressed.
    pub fn has_meaning_of(&self, other: &Self) -> bool {
        *self
            == Self {
                comment: self.comment.clone(),
                codec: self.codec.clone(),
                settings: self.settings.clone(),
                statistics: self.statistics.clone(),
                ttl: self.ttl.clone(),
                ..other.clone()
            }
    }

    /// With whatever `given` states.
    pub fn modified(&self, given: &Self) -> Self {
        let mut new = self.clone();
        if !given.needs_type() {
            new.function.clone_from(&given.function);
            new = if given.of() == self.of() { new } else { new.with_type(given.of()) };
        }
        if given.default_kind.is_some() {
            (new.default_kind, new.default) = (given.default_kind, given.default.clone());
        }
        if !given.comment.is_empty() {
            new.comment.clone_from(&given.comment);
        }
        if !given.statistics.is_empty() {
            new.statistics.clone_from(&given.statistics);
        }
        new.ttl = given.ttl.clone().or(new.ttl);
        if !given.codec.is_empty() {
            new.codec.clone_from(&given.codec);
        }
        if !given.settings.is_empty() {
            new.settings.clear();
        }
        SettingsChange::Modify(given.settings.clone()).apply(&mut new.settings);
        new
    }

    pub fn needs_type(&self) -> bool {
        self.declared == Declared::ClickHouse(Kind::Nothing.into())
    }

    /// Whether `SELECT *` shows it, and an `INSERT` without a column list takes it.
    pub fn is_ordinary(&self) -> bool {
        matches!(self.default_kind, None | Some(DefaultKind::Default))
    }

    pub fn is_stored(&self) -> bool {
        self.is_ordinary() || self.default_kind == Some(DefaultKind::Materialized)
    }

    pub fn is_insertable(&self) -> bool {
        self.is_ordinary() || self.default_kind == Some(DefaultKind::Ephemeral)
    }

    /// Whether an insert must give it. In Arrow, unlike ClickHouse, a type has no default.
    pub fn is_required(&self) -> bool {
        matches!(&self.declared, Declared::Arrow(field) if !field.is_nullable())
            && self.default_kind.is_none()
    }

    pub fn is_storable(&self) -> bool {
        match &self.declared {
            Declared::ClickHouse(of) if of.contains(&|of| of.kind == Kind::Nothing) => false,
            _ => is_storable(self.field().data_type()),
        }
    }
}

/// As in a `CREATE TABLE`.
impl Display for Column {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = [
            Some(format!("{} {}", quote::backquoted(&self.name), self.type_name())),
            self.default_kind.map(|kind| kind.keyword().into()),
            self.default.as_ref().map(Expression::to_string),
            (!self.comment.is_empty()).then(|| format!("COMMENT {}", quote::string(&self.comment))),
            (!self.codec.is_empty()).then(|| format!("CODEC({})", Expression::list(&self.codec))),
            (!self.statistics.is_empty()).then(|| format!("STATISTICS({})", self.statistic_names())),
            self.ttl.as_ref().map(|ttl| format!("TTL {ttl}")),
            (!self.settings.is_empty())
                .then(|| format!("SETTINGS ({})", super::settings::list(&self.settings))),
        ];
        f.write_str(&words.into_iter().flatten().collect::<Vec<_>>().join(" "))
    }
}

fn is_storable(data_type: &DataType) -> bool {
    match data_type {
        DataType::List(item)
        | DataType::LargeList(item)
        | DataType::FixedSizeList(item, 1..)
        | DataType::Map(item, _) => is_storable(item.data_type()),
        DataType::Struct(fields) => {
            !fields.is_empty() && fields.iter().all(|field| is_storable(field.data_type()))
        }
        DataType::Dictionary(_, values) => !values.is_nested() && is_storable(values),
        DataType::Decimal128(_, ..0) | DataType::Decimal256(_, ..0) | DataType::FixedSizeBinary(..1) => false,
        // Parquet's interval is narrower than any of Arrow's.
        DataType::Interval(_) | DataType::RunEndEncoded(..) => false,
        other => !other.is_nested(),
    }
}
