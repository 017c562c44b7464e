//! One column of a table.

use std::fmt::{self, Display};
use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, FieldRef};
use datafusion::common::ScalarValue;

use super::declared::Declared;
use super::settings::SettingsChange;
use super::statistics::Statistic;
use crate::error::{Result, bail};
use crate::functions::is_deterministic;
use crate::storage::Feature;
use crate::syntax::{Expression, Literal, is_or_is_in, quote};
use crate::types::{
    ColumnType, Kind, declared_name, default_of_field, is_unknown_to_first_release, plain_type,
    why_unstorable,
};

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
    /// A table has it once a column [needs it](Self::needs_arrow_types).
    pub const ARROW_TYPES: Feature = Feature { name: "arrow_types", binds_readers: true };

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

    /// A column whose type SQL gives as `Arrow('type')`.
    pub fn from_arrow_in_sql(field: Field) -> Self {
        let column = Self::new(field.name(), Some(ColumnType::of(&field)));
        match column.of().kind {
            Kind::Arrow(own) if own == *field.data_type() => column,
            _ => Self { declared: Declared::ArrowInSql(Arc::new(field)), ..column },
        }
    }

    /// For the values of a query, whose type may be one that only Arrow has, such as a nullable list.
    pub fn of_result(name: &str, of: ColumnType) -> Self {
        match of.to_string().parse::<ColumnType>() {
            Ok(_) => Self::new(name, Some(of)),
            Err(_) => Self::from_arrow_in_sql(of.field(name)),
        }
    }

    /// As `NULL` after its type makes it.
    pub fn into_nullable(self) -> Result<Self> {
        Ok(match &self.declared {
            Declared::ArrowInSql(_) => {
                Self { declared: Declared::ArrowInSql(Arc::new(self.field().with_nullable(true))), ..self }
            }
            _ => self.with_type(self.of().into_nullable()?),
        })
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
            Declared::Arrow(field) | Declared::ArrowInSql(field) => ColumnType::of(field),
        }
    }

    pub fn field(&self) -> Field {
        match &self.declared {
            Declared::ClickHouse(of) => of.field(&self.name),
            Declared::Arrow(field) | Declared::ArrowInSql(field) => {
                field.as_ref().clone().with_name(&self.name)
            }
        }
    }

    pub fn type_name(&self) -> String {
        match &self.function {
            Some(name) => format!("SimpleAggregateFunction({name}, {})", self.of()),
            None => self.bare_type_name(),
        }
    }

    fn bare_type_name(&self) -> String {
        match &self.declared {
            Declared::ClickHouse(of) => of.to_string(),
            Declared::Arrow(field) | Declared::ArrowInSql(field) => declared_name(field),
        }
    }

    /// The default of its type, in the natural form of [`Self::of`].
    pub fn type_default(&self) -> Result<ScalarValue> {
        match &self.declared {
            Declared::ClickHouse(of) => of.default_value(),
            Declared::Arrow(field) | Declared::ArrowInSql(field) => default_of_field(field),
        }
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
        // Arrow's types say more than ClickHouse's, such as the size of a list.
        let [new_form, old_form] = [self, old].map(|column| plain_type(column.field().data_type()));
        if !new_form.equals_datatype(&old_form) {
            return false;
        }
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
            let is_same = match &given.declared {
                Declared::ClickHouse(of) => *of == self.of() && of.to_string() == self.bare_type_name(),
                Declared::Arrow(_) | Declared::ArrowInSql(_) => {
                    given.of() == self.of() && given.field().data_type() == self.field().data_type()
                }
            };
            if !is_same {
                new.declared.clone_from(&given.declared);
            }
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

    pub fn check_storable(&self) -> Result<()> {
        let reason = match &self.declared {
            Declared::ClickHouse(of) if of.contains(&|of| of.kind == Kind::Nothing) => {
                Some("Nothing has no values")
            }
            _ => why_unstorable(self.field().data_type()),
        };
        reason
            .map_or(Ok(()), |reason| bail!(Unsupported, "the type {} cannot be stored: {reason}", self.of()))
    }

    /// Whether release 0.1 would fail to read its type, or would misread its values.
    pub fn needs_arrow_types(&self) -> bool {
        match &self.declared {
            Declared::ClickHouse(of) => of.contains(&|of| matches!(of.kind, Kind::Arrow(_))),
            Declared::Arrow(field) => is_unknown_to_first_release(field.data_type()),
            Declared::ArrowInSql(_) => true,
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
