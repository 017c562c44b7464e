//! The changes that `ALTER TABLE` makes to a definition, and the rules for them.

use super::Constraint;
use super::column::{ColumnId, DefaultKind};
use super::columns::Columns;
use super::definition::Definition;
use super::engine::EngineKind;
use super::index::IndexDefinition;
use super::merging::Merging;
use super::projection::ProjectionDefinition;
use super::settings::SettingsChange;
use super::statistics::Statistic;
use super::ttl_rule::TtlRule;
use crate::error::{Result, bail, error};
use crate::schema::Column;
use crate::syntax::{Expression, is_or_is_in};
use crate::types::{Kind, is_lossless};

#[derive(Clone, Debug)]
pub(crate) enum Position {
    First,
    After(String),
}

#[derive(Clone, Debug)]
pub(crate) enum ColumnChange {
    Drop,
    Rename(String),
    Comment(String),
    /// What the column leaves out stays as it is.
    Modify(Box<Column>, Option<Position>),
    /// A keyword, such as `DEFAULT`.
    Remove(&'static str),
    Settings(SettingsChange),
    /// With `true` they join those that it has.
    Statistics(Vec<Statistic>, bool),
}

/// `is_lenient` is `IF EXISTS` or `IF NOT EXISTS`.
#[derive(Clone, Debug)]
pub(crate) enum Alteration {
    /// Several, for a Nested.
    AddColumns {
        columns: Vec<Column>,
        position: Option<Position>,
        is_lenient: bool,
    },
    Column {
        name: String,
        change: ColumnChange,
        is_lenient: bool,
    },
    OrderBy(Vec<Expression>),
    SampleBy(Option<Expression>),
    /// No rules remove it.
    Ttl(Vec<TtlRule>),
    AddIndex {
        index: IndexDefinition,
        position: Option<Position>,
        is_lenient: bool,
    },
    DropIndex {
        name: String,
        is_lenient: bool,
    },
    AddProjection {
        projection: ProjectionDefinition,
        is_lenient: bool,
    },
    DropProjection {
        name: String,
        is_lenient: bool,
    },
    AddConstraint {
        constraint: Constraint,
        is_lenient: bool,
    },
    DropConstraint {
        name: String,
        is_lenient: bool,
    },
    Settings(SettingsChange),
    Comment(String),
}

fn place(
    columns: &mut Vec<Column>,
    new: Vec<Column>,
    position: Option<&Position>,
    otherwise: usize,
) -> Result<()> {
    let at = match position {
        None => otherwise,
        Some(Position::First) => 0,
        Some(Position::After(name)) => {
            1 + columns
                .iter()
                .rposition(|column| column.is_or_is_in(name))
                .ok_or_else(|| error!(Invalid, "there is no column {name} to follow"))?
        }
    };
    columns.splice(at..at, new);
    Ok(())
}

impl Definition {
    /// An id that nothing in the table has ever had.
    pub fn new_id(&mut self) -> ColumnId {
        self.last_column_id = self.highest_id() + 1;
        self.last_column_id
    }

    pub(super) fn highest_id(&self) -> ColumnId {
        self.columns.iter().map(|column| column.id).fold(self.last_column_id, ColumnId::max)
    }

    pub fn with_derived(
        self,
        indexes: Vec<IndexDefinition>,
        projections: Vec<ProjectionDefinition>,
    ) -> Result<Self> {
        let indexes = indexes.into_iter().map(|index| Alteration::AddIndex {
            index,
            position: None,
            is_lenient: false,
        });
        let projections = projections
            .into_iter()
            .map(|projection| Alteration::AddProjection { projection, is_lenient: false });
        indexes
            .chain(projections)
            .try_fold(self, |definition, addition| definition.altered(&addition, &definition))
    }

    /// Its position.
    pub fn index(&self, name: &str) -> Result<usize> {
        self.indexes
            .iter()
            .position(|index| index.name == name)
            .ok_or_else(|| error!(Invalid, "there is no index {name}"))
    }

    /// Its position.
    pub fn projection(&self, name: &str) -> Result<usize> {
        self.projections
            .iter()
            .position(|projection| projection.name == name)
            .ok_or_else(|| error!(Invalid, "there is no projection {name}"))
    }

    /// The id of each index, projection and column with statistics, and whether it is made from any of `columns`.
    pub fn derived(&self, columns: &[&str]) -> Vec<(ColumnId, bool)> {
        let indexes = self
            .indexes
            .iter()
            .map(|index| (index.id, columns.iter().any(|name| index.uses(name, &self.columns))));
        let projections = self
            .projections
            .iter()
            .map(|projection| (projection.id, columns.iter().any(|name| projection.uses(name))));
        let statistics = self
            .columns
            .iter()
            .filter(|column| !column.statistics.is_empty())
            .map(|column| (column.id, columns.contains(&column.name.as_str())));
        indexes.chain(projections).chain(statistics).collect()
    }

    fn check_unprojected(&self, name: &str, how: &str) -> Result<()> {
        self.projections.iter().find(|projection| projection.names(name)).map_or(Ok(()), |projection| {
            bail!(Invalid, "column {name} is in projection {}, so it cannot be {how}", projection.name)
        })
    }

    /// What protects a column from change, if anything does.
    pub fn role_of(&self, name: &str) -> Option<String> {
        let uses =
            |key: &[Expression]| key.iter().flat_map(Expression::columns).any(|used| is_or_is_in(used, name));
        let is_summed = matches!(self.merging, Merging::Summing { .. });
        let roles = [
            (self.unique_key.iter().any(|used| is_or_is_in(used, name)), "the unique key".into()),
            (uses(&self.order_by), "the sorting key".into()),
            (uses(&self.partition_by), "the partition key".into()),
            (!is_summed && self.merging.columns().iter().any(|used| *used == name), self.merging.to_string()),
        ];
        roles.into_iter().find_map(|(holds, role)| holds.then_some(role))
    }

    pub fn check_updatable(&self, name: &str) -> Result<()> {
        match &self.merging {
            Merging::Replacing { is_deleted: Some(marker), version } if marker == name => Self {
                merging: Merging::Replacing { version: version.clone(), is_deleted: None },
                ..self.clone()
            }
            .check_changeable(name, "updated"),
            _ => self.check_changeable(name, "updated"),
        }
    }

    pub fn check_changeable(&self, name: &str, how: &str) -> Result<()> {
        self.role_of(name)
            .map_or(Ok(()), |role| bail!(Invalid, "column {name} is part of {role}, so it cannot be {how}"))
    }

    /// `original` is the definition before the statement. The result is not yet [checked](Self::check).
    pub fn altered(&self, alteration: &Alteration, original: &Self) -> Result<Self> {
        let (mut new, mut columns) =
            (Self { last_column_id: self.highest_id(), ..self.clone() }, self.columns.to_vec());
        match alteration {
            Alteration::AddColumns { columns: added, position, is_lenient } => {
                let is_new = |column: &&Column| !is_lenient || self.columns.find(&column.name).is_err();
                let added = added.iter().filter(is_new).map(|column| column.with_id(new.new_id())).collect();
                place(&mut columns, added, position.as_ref(), self.columns.len())?;
            }
            Alteration::Column { name, change, is_lenient } => {
                let is_drop = matches!(change, ColumnChange::Drop);
                let found = columns
                    .iter()
                    .rposition(|column| column.name == *name || (is_drop && column.is_or_is_in(name)));
                match found {
                    Some(at) => new.change_column(&mut columns, at, name, change)?,
                    None if *is_lenient => {}
                    None => bail!(Invalid, "there is no column {name}"),
                }
            }
            Alteration::SampleBy(None) if self.sample_by.is_none() => {
                bail!(Invalid, "the table has no SAMPLE BY to remove")
            }
            Alteration::Ttl(rules) if rules.is_empty() && self.ttl.is_empty() => {
                bail!(Invalid, "the table has no TTL to remove")
            }
            Alteration::Ttl(rules) => new.ttl.clone_from(rules),
            Alteration::SampleBy(key) => new.sample_by.clone_from(key),
            Alteration::AddIndex { index, is_lenient, .. } if self.index(&index.name).is_ok() => {
                if !is_lenient {
                    bail!(AlreadyExists, "there is already an index {}", index.name)
                }
            }
            Alteration::AddIndex { index, position, .. } => {
                let at = match position {
                    None => self.indexes.len(),
                    Some(Position::First) => 0,
                    Some(Position::After(name)) => self.index(name)? + 1,
                };
                let index = IndexDefinition { id: new.new_id(), ..index.clone() };
                new.indexes.insert(at, index);
            }
            Alteration::AddProjection { projection, is_lenient }
                if self.projection(&projection.name).is_ok() =>
            {
                if !is_lenient {
                    bail!(AlreadyExists, "there is already a projection {}", projection.name)
                }
            }
            Alteration::AddProjection { projection, .. } => {
                let id = new.new_id();
                new.projections.push(ProjectionDefinition { id, ..projection.clone() })
            }
            Alteration::DropIndex { name, is_lenient: true } if self.index(name).is_err() => {}
            Alteration::DropIndex { name, .. } => _ = new.indexes.remove(self.index(name)?),
            Alteration::DropProjection { name, is_lenient: true } if self.projection(name).is_err() => {}
            Alteration::DropProjection { name, .. } => _ = new.projections.remove(self.projection(name)?),
            Alteration::AddConstraint { constraint, is_lenient } => {
                if !(*is_lenient && self.constraints.iter().any(|known| known.name == constraint.name)) {
                    new.constraints.push(constraint.clone());
                }
            }
            Alteration::DropConstraint { name, is_lenient } => {
                if new.constraints.extract_if(.., |known| known.name == *name).count() == 0 && !is_lenient {
                    bail!(Invalid, "there is no constraint {name}");
                }
            }
            Alteration::OrderBy(key) => new.extend_key(key, original)?,
            Alteration::Settings(change) => {
                const FIXED: [&str; 4] =
                    ["table_disk", "index_granularity", "index_granularity_bytes", "durable"];
                if let Some(name) = change.names().into_iter().find(|name| FIXED.contains(name)) {
                    bail!(Invalid, "the setting {name} is fixed when a table is created");
                }
                change.apply(&mut new.settings);
            }
            Alteration::Comment(comment) => new.comment.clone_from(comment),
        }
        new.former_names.retain(|name, id| {
            columns.iter().any(|column| column.id == *id) && columns.iter().all(|column| column.name != *name)
        });
        new.columns = Columns::new(columns)?;
        if matches!(
            alteration,
            Alteration::Column { change: ColumnChange::Modify(..) | ColumnChange::Remove(_), .. }
        ) {
            // An index on an ALIAS that now means something else must not find its old files.
            for (at, index) in self.indexes.iter().enumerate() {
                if index.stored_elements(&self.columns) != index.stored_elements(&new.columns) {
                    new.indexes[at].id = new.new_id();
                }
            }
        }
        Ok(new)
    }

    fn change_column(
        &mut self,
        columns: &mut Vec<Column>,
        at: usize,
        name: &str,
        change: &ColumnChange,
    ) -> Result<()> {
        match change {
            ColumnChange::Drop => {
                columns
                    .iter()
                    .filter(|column| column.is_or_is_in(name))
                    .try_for_each(|column| self.check_changeable(&column.name, "dropped"))?;
                self.check_unprojected(name, "dropped")?;
                if self.is_in_ttl(name) {
                    bail!(Invalid, "column {name} is in a TTL, so it cannot be dropped");
                }
                if let Some(index) = self.indexes.iter().find(|index| index.uses(name, &self.columns)) {
                    bail!(Invalid, "column {name} is in index {}, so it cannot be dropped", index.name);
                }
                columns.retain(|column| !column.is_or_is_in(name));
            }
            ColumnChange::Rename(to) => {
                self.check_changeable(name, "renamed")?;
                self.check_unprojected(name, "renamed")?;
                self.indexes
                    .iter_mut()
                    .flat_map(|index| &mut index.elements)
                    .for_each(|element| element.rename(name, to));
                if name.split_once('.').map(|(nested, _)| nested)
                    != to.split_once('.').map(|(nested, _)| nested)
                {
                    bail!(Invalid, "renaming {name} to {to} would move it into or out of a Nested");
                }
                self.former_names.insert(name.into(), columns[at].id);
                columns[at].name.clone_from(to);
                columns
                    .iter_mut()
                    .flat_map(|column| column.default.iter_mut().chain(&mut column.ttl))
                    .for_each(|expression| expression.rename(name, to));
                self.ttl.iter_mut().for_each(|rule| rule.rename(name, to));
                self.constraints.iter_mut().for_each(|constraint| constraint.condition.rename(name, to));
                if let Merging::Summing { columns } = &mut self.merging {
                    columns
                        .iter_mut()
                        .filter(|summed| *summed == name)
                        .for_each(|summed| summed.clone_from(to));
                }
            }
            ColumnChange::Comment(comment) => columns[at].comment.clone_from(comment),
            ColumnChange::Modify(given, position) => {
                let old = columns.remove(at);
                let new = old.modified(given);
                if let (Kind::Enum(before), Kind::Enum(after)) = (old.of().kind, new.of().kind)
                    && !before.names.iter().all(|name| after.names.contains(name))
                {
                    let sorting_key = self.sorting_key();
                    let indexed: Vec<_> =
                        self.indexes.iter().flat_map(|index| index.stored_elements(&self.columns)).collect();
                    let mut stored = sorting_key.iter().chain(&self.partition_by).chain(&indexed);
                    if stored.any(|element| {
                        matches!(element, Expression::Call(..)) && element.columns().any(|used| used == name)
                    }) {
                        bail!(
                            Invalid,
                            "a key or an index is computed from column {name}, so its names cannot change"
                        );
                    }
                    self.check_unprojected(name, "given other names")?;
                }
                // A wider version keeps its order. In a VersionedCollapsingMergeTree it is part of the key, and under a
                // unique key it is in the key index.
                let is_wider_version = matches!(self.merging, Merging::Replacing { .. })
                    && self.merging.version().is_some_and(|version| version == name)
                    && !self.has_unique_key()
                    && is_lossless(&old.of().kind, &new.of().kind);
                if !new.reads_values_of(&old) {
                    if is_wider_version {
                        Self { merging: Merging::Ordinary, ..self.clone() }
                            .check_changeable(name, "converted")
                    } else {
                        self.check_changeable(name, "converted")
                    }?;
                    let mut aggregates = self.projections.iter().filter(|projection| projection.is_aggregate);
                    if let Some(projection) = aggregates.find(|projection| projection.names(name)) {
                        bail!(
                            Invalid,
                            "column {name} is in projection {}, so it cannot be converted",
                            projection.name
                        );
                    }
                }
                place(columns, vec![new], position.as_ref(), at)?;
            }
            ColumnChange::Remove(what) => {
                let (column, old) = (&mut columns[at], &self.columns[at]);
                match *what {
                    "COMMENT" => column.comment.clear(),
                    "CODEC" => column.codec.clear(),
                    "TTL" => column.ttl = None,
                    "SETTINGS" => column.settings.clear(),
                    kind if column.default_kind.map(DefaultKind::keyword) == Some(kind) => {
                        (column.default_kind, column.default) = (None, None)
                    }
                    _ => {}
                }
                if column == old {
                    bail!(Invalid, "column {name} has no {what} to remove");
                }
            }
            ColumnChange::Statistics(kinds, adds) => {
                let statistics = &mut columns[at].statistics;
                statistics.retain(|old| *adds && !kinds.contains(old));
                statistics.extend(kinds);
            }
            ColumnChange::Settings(change) => change.apply(&mut columns[at].settings),
        }
        // Old parts may hold values from before it was last computed on reading.
        for column in columns.iter_mut().filter(|column| column.is_stored()) {
            if self.columns.iter().any(|old| old.id == column.id && !old.is_stored()) {
                column.id = self.new_id();
            }
        }
        Ok(())
    }

    /// Parts are not sorted again, so their order has to follow from the old one.
    fn extend_key(&mut self, key: &[Expression], original: &Self) -> Result<()> {
        if self.engine != EngineKind::MergeTree {
            bail!(Invalid, "a {} table has no sorting key", self.engine_name());
        }
        let is_blank = |name: &str| {
            self.columns.find(name).is_ok_and(|column| {
                column.id > original.highest_id() && column.default.is_none() && !name.contains('.')
            })
        };
        let mut old = original.order_by.iter().peekable();
        if let Some(element) =
            key.iter().find(|element| old.next_if_eq(element).is_none() && !element.columns().all(is_blank))
        {
            bail!(
                Invalid,
                "{element} cannot join the sorting key there: only columns that this ALTER adds, without a default, can"
            );
        }
        if old.next().is_some() && matches!(self.merging, Merging::VersionedCollapsing { .. }) {
            bail!(Invalid, "the sorting key cannot shrink, as the version follows it");
        }
        self.primary_key = Some(self.primary_key());
        self.order_by = key.to_vec();
        Ok(())
    }

    /// What `RESTORE` makes of it. It keeps its settings, which say where its parts are and how long its history is.
    pub fn restored(&self, past: &Self) -> Self {
        let restored = Self { settings: self.settings.clone(), view: self.view.clone(), ..past.clone() };
        if restored.highest_id() >= self.highest_id() {
            restored
        } else {
            Self { last_column_id: self.highest_id(), ..restored }
        }
    }

    /// Whether rows that the engine's rule has folded under this definition are folded under `new` too.
    pub fn folds_like(&self, new: &Self) -> bool {
        let has_same_columns = self.columns.len() == new.columns.len()
            && self.columns.iter().zip(new.columns.iter()).all(|(old, new)| new.has_meaning_of(old));
        self.order_by.iter().all(|element| new.order_by.contains(element))
            && (has_same_columns || !matches!(self.merging, Merging::Summing { .. }))
    }

    /// Whether parts that are written under this definition are right for `new` as they are.
    pub fn is_extended_by(&self, new: &Self) -> bool {
        let is_kept = |old: &Column| new.columns.iter().any(|column| column.has_meaning_of(old));
        let is_harmless = |column: &Column| {
            self.columns.iter().any(|old| old.id == column.id) || !column.has_varying_default()
        };
        // Which rows sum to zero depends on every column.
        let may_grow =
            !matches!(self.merging, Merging::Summing { .. }) || self.columns.len() == new.columns.len();
        // A part that did not know of a TTL would not say when it expires.
        let ttls = |of: &Self| {
            (
                of.ttl.clone(),
                of.columns
                    .iter()
                    .filter_map(|column| column.ttl.clone().zip(Some(column.id)))
                    .collect::<Vec<_>>(),
            )
        };
        may_grow
            && ttls(self) == ttls(new)
            && (&self.order_by, &self.settings, &self.constraints)
                == (&new.order_by, &new.settings, &new.constraints)
            && self.columns.iter().all(is_kept)
            && new.columns.iter().all(is_harmless)
    }
}
