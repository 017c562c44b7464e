//! The changes that `ALTER TABLE` makes to a definition, and the rules for them.

use super::column::{ColumnId, DefaultKind};
use super::columns::Columns;
use super::definition::Definition;
use super::engine::EngineKind;
use super::merging::Merging;
use crate::error::{Result, bail, error};
use crate::schema::Column;
use crate::syntax::{Expression, Literal, is_or_is_in};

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
}

#[derive(Clone, Debug)]
pub(crate) enum SettingsChange {
    Modify(Vec<(String, Literal)>),
    Reset(Vec<String>),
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
    Settings(SettingsChange),
    Comment(String),
}

impl SettingsChange {
    fn names(&self) -> Vec<&str> {
        match self {
            Self::Modify(changes) => changes.iter().map(|(name, _)| name.as_str()).collect(),
            Self::Reset(names) => names.iter().map(String::as_str).collect(),
        }
    }

    pub fn apply(&self, settings: &mut Vec<(String, Literal)>) {
        settings.retain(|(name, _)| !self.names().contains(&name.as_str()));
        for (name, value) in if let Self::Modify(changes) = self { &changes[..] } else { &[] } {
            settings.retain(|(earlier, _)| earlier != name);
            settings.push((name.clone(), value.clone()));
        }
    }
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

    fn highest_id(&self) -> ColumnId {
        self.columns.iter().map(|column| column.id).fold(self.last_column_id, ColumnId::max)
    }

    /// What protects a column from change, if anything does.
    pub fn role_of(&self, name: &str) -> Option<String> {
        let uses =
            |key: &[Expression]| key.iter().flat_map(Expression::columns).any(|used| is_or_is_in(used, name));
        let is_summed = matches!(self.merging, Merging::Summing { .. });
        let roles = [
            (uses(&self.order_by), "the sorting key".into()),
            (uses(&self.partition_by), "the partition key".into()),
            (!is_summed && self.merging.columns().iter().any(|used| *used == name), self.merging.to_string()),
        ];
        roles.into_iter().find_map(|(holds, role)| holds.then_some(role))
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
            Alteration::OrderBy(key) => new.extend_key(key, original)?,
            Alteration::Settings(change) => {
                const FIXED: [&str; 3] = ["index_granularity", "index_granularity_bytes", "durable"];
                if let Some(name) = change.names().into_iter().find(|name| FIXED.contains(name)) {
                    bail!(Invalid, "the setting {name} is fixed when a table is created");
                }
                change.apply(&mut new.settings);
            }
            Alteration::Comment(comment) => new.comment.clone_from(comment),
        }
        Ok(Self { columns: Columns::new(columns)?, ..new })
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
                columns.retain(|column| !column.is_or_is_in(name));
            }
            ColumnChange::Rename(to) => {
                self.check_changeable(name, "renamed")?;
                if name.split_once('.').map(|(nested, _)| nested)
                    != to.split_once('.').map(|(nested, _)| nested)
                {
                    bail!(Invalid, "renaming {name} to {to} would move it into or out of a Nested");
                }
                columns[at].name.clone_from(to);
                columns
                    .iter_mut()
                    .flat_map(|column| &mut column.default)
                    .for_each(|default| default.rename(name, to));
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
                if !new.reads_values_of(&old) {
                    self.check_changeable(name, "converted")?;
                }
                place(columns, vec![new], position.as_ref(), at)?;
            }
            ColumnChange::Remove(what) => {
                let (column, old) = (&mut columns[at], &self.columns[at]);
                match *what {
                    "COMMENT" => column.comment.clear(),
                    "CODEC" => column.codec.clear(),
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
        self.primary_key = Some(self.primary_key().to_vec());
        self.order_by = key.to_vec();
        Ok(())
    }

    /// Whether rows that the engine's rule has folded under this definition are folded under `new` too.
    pub fn folds_like(&self, new: &Self) -> bool {
        let has_same_columns = self.columns.len() == new.columns.len()
            && self.columns.iter().zip(new.columns.iter()).all(|(old, new)| new.has_meaning_of(old));
        self.order_by.iter().all(|element| new.order_by.contains(element))
            && (has_same_columns || !matches!(self.merging, Merging::Summing { .. }))
    }

    /// Whether a handle that was opened with this definition can still read and insert under `new`.
    pub fn is_extended_by(&self, new: &Self) -> bool {
        let is_kept = |old: &Column| new.columns.iter().any(|column| column.has_meaning_of(old));
        let is_harmless = |column: &Column| {
            self.columns.iter().any(|old| old.id == column.id) || !column.has_varying_default()
        };
        // Which rows sum to zero depends on every column.
        let may_grow =
            !matches!(self.merging, Merging::Summing { .. }) || self.columns.len() == new.columns.len();
        may_grow
            && (&self.order_by, &self.settings) == (&new.order_by, &new.settings)
            && self.columns.iter().all(is_kept)
            && new.columns.iter().all(is_harmless)
    }
}
