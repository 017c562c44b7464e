//! The columns that a `FROM` gives a query, and what it can call them.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::Column;
use datafusion::logical_expr::Expr;

use crate::error::{Result, error};
use crate::functions::{Operand, subcolumn_of};
use crate::sql::plan::has_empty_gaps;
use crate::syntax::Name;
use crate::types::{ColumnType, Kind};

/// Of the columns that a name fits, it means one with the first of these.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Visibility {
    /// Of a `USING`.
    Shared,
    Shown,
    /// Of the side of a semi or an anti join that only says which rows to keep.
    Tested,
    /// No star has it.
    Hidden,
    /// A `USING` column has taken its name, so it needs its table's.
    Merged,
}

#[derive(Clone)]
pub(super) struct Entry {
    pub name: String,
    pub visibility: Visibility,
    /// What the plan calls it.
    pub column: Column,
    field: FieldRef,
    table: Option<usize>,
}

impl Entry {
    /// One that belongs to no table.
    pub fn new(name: &str, visibility: Visibility, column: Column, field: FieldRef) -> Self {
        Self { name: name.into(), visibility, column, field, table: None }
    }

    /// One that the plan computes, under the name `computed`.
    pub fn computed(name: &str, visibility: Visibility, computed: &str, of: &ColumnType) -> Self {
        Self::new(name, visibility, Column::new_unqualified(computed), Arc::new(of.field(computed)))
    }

    pub fn operand(&self) -> Operand {
        Operand::from_field(Expr::Column(self.column.clone()), &self.field)
    }
}

#[derive(Clone, Default)]
pub(super) struct Scope {
    /// The name of each, after that of its database if it has no alias. A subquery may have none.
    tables: Vec<Vec<String>>,
    entries: Vec<Entry>,
    by_name: BTreeMap<String, Vec<usize>>,
}

impl Scope {
    fn new(tables: Vec<Vec<String>>, entries: Vec<Entry>) -> Self {
        let mut by_name = BTreeMap::<_, Vec<_>>::new();
        entries
            .iter()
            .enumerate()
            .for_each(|(at, entry)| by_name.entry(entry.name.clone()).or_default().push(at));
        Self { tables, entries, by_name }
    }

    pub fn of_table(name: Vec<String>, entries: impl IntoIterator<Item = Entry>) -> Self {
        Self::new(vec![name], entries.into_iter().map(|entry| Entry { table: Some(0), ..entry }).collect())
    }

    /// As one table, with new names for its first columns.
    pub fn renamed(self, name: &Name, columns: &[Name]) -> Result<Self> {
        let mut entries: Vec<_> =
            self.entries.into_iter().filter(|entry| entry.visibility != Visibility::Merged).collect();
        let shown: Vec<_> =
            entries.iter_mut().filter(|entry| entry.visibility != Visibility::Hidden).collect();
        if !columns.is_empty() && columns.len() != shown.len() {
            return Err(error!(
                Invalid,
                "{name} has {} columns, and is given {} names",
                shown.len(),
                columns.len()
            ));
        }
        shown.into_iter().zip(columns).for_each(|(entry, name)| entry.name.clone_from(&name.text));
        Ok(Self::of_table(vec![name.text.clone()], entries))
    }

    /// For the side of a join that can be missing.
    pub fn or_null(mut self, can_miss: bool) -> Self {
        for entry in self.entries.iter_mut().filter(|entry| can_miss && !has_empty_gaps(&entry.field)) {
            entry.field = Arc::new(entry.field.as_ref().clone().with_nullable(true));
        }
        self
    }

    /// For a side whose gaps are filled with defaults.
    pub fn or_default(mut self, can_miss: bool) -> Self {
        for entry in self.entries.iter_mut().filter(|entry| can_miss && !entry.field.is_nullable()) {
            entry.field = Arc::new(ColumnType::of(&entry.field).field(entry.field.name()));
        }
        self
    }

    /// With the other columns hidden.
    pub fn showing(mut self, is_shown: impl Fn(&str) -> bool) -> Self {
        let others = self.entries.iter_mut().filter(|entry| !is_shown(&entry.name));
        others.for_each(|entry| entry.visibility = Visibility::Hidden);
        self
    }

    pub fn tested(mut self, is_tested: bool) -> Self {
        for entry in self.entries.iter_mut().filter(|_| is_tested) {
            entry.visibility = entry.visibility.max(Visibility::Tested);
        }
        self
    }

    pub fn beside(mut self, right: Self) -> Self {
        let moved = |entry: Entry| Entry { table: entry.table.map(|at| at + self.tables.len()), ..entry };
        self.entries.extend(right.entries.into_iter().map(moved));
        Self::new([self.tables, right.tables].concat(), self.entries)
    }

    /// With the columns of a `USING` first, in place of all others of their names.
    pub fn merging(mut self, merged: Vec<Entry>) -> Self {
        for at in merged.iter().filter_map(|entry| self.by_name.get(&entry.name)).flatten() {
            self.entries[*at].visibility = Visibility::Merged;
        }
        let merged =
            merged.into_iter().map(|entry| Entry { table: None, visibility: Visibility::Shared, ..entry });
        Self::new(self.tables, merged.chain(self.entries).collect())
    }

    /// With `element` in place of `array`, or else of the first column of its name, or else at the end.
    pub fn with_element(mut self, element: Entry, array: Option<&Entry>) -> Self {
        let replaced = array.or(self.candidates(&[], &element.name).next()).map(|entry| entry.column.clone());
        match replaced {
            None => self.entries.push(element),
            Some(column) => {
                for entry in self.entries.iter_mut().filter(|entry| entry.column == column) {
                    (entry.column, entry.field) = (element.column.clone(), Arc::clone(&element.field));
                }
            }
        }
        Self::new(self.tables, self.entries)
    }

    fn is_in(&self, entry: &Entry, table: &[Name]) -> bool {
        let Some(own) = entry.table.map(|at| &self.tables[at]).filter(|_| !table.is_empty()) else {
            return table.is_empty() && entry.visibility != Visibility::Merged;
        };
        own.len() >= table.len()
            && own.iter().rev().zip(table.iter().rev()).all(|(own, given)| *own == given.text)
    }

    fn candidates<'a>(&'a self, table: &[Name], name: &str) -> impl Iterator<Item = &'a Entry> {
        let named = self.by_name.get(name).into_iter().flatten().map(|at| &self.entries[*at]);
        named.filter(move |entry| self.is_in(entry, table))
    }

    /// The column that `names` start with, and the names of its elements after it.
    ///
    /// If it `prefers_left`, a name that both of two tables have means the left one's.
    pub fn find<'n>(&self, names: &'n [Name], prefers_left: bool) -> Result<Option<(&Entry, &'n [Name])>> {
        // A column with dots in its name comes first, then a table's column, and then a subcolumn.
        let ends = |start: usize| (start + 1..=names.len()).rev().map(move |end| (start, end));
        for (start, end) in ends(0).take(1).chain(ends(2)).chain(ends(1)).chain(ends(0).skip(1)) {
            let mut found =
                Vec::from_iter(self.candidates(&names[..start], &Name::joined(&names[start..end])));
            found.retain(|entry| {
                end == names.len()
                    || matches!(ColumnType::of(&entry.field).kind, Kind::Tuple(_))
                    || subcolumn_of(&entry.operand(), &Name::joined(&names[end..])).is_ok()
            });
            let best = found.iter().map(|entry| entry.visibility).min();
            found.retain(|entry| Some(entry.visibility) == best);
            match found[..] {
                [] => {}
                [first, ..] if found.len() == 1 || (prefers_left && start == 0 && self.tables.len() == 2) => {
                    return Ok(Some((first, &names[end..])));
                }
                _ => {
                    let error =
                        error!(Invalid, "several tables have a column {}", Name::joined(&names[..end]));
                    return Err(error
                        .advising("put the name or the alias of one before it")
                        .named("AMBIGUOUS_IDENTIFIER"));
                }
            }
        }
        Ok(None)
    }

    /// The columns of `table.*`, or with no table of `*`, each with its name in the result.
    pub fn star(&self, table: &[Name]) -> Vec<(String, &Entry)> {
        let is_shown = |entry: &&Entry| entry.visibility != Visibility::Hidden && self.is_in(entry, table);
        let name = |entry: &Entry| {
            let first =
                self.candidates(table, &entry.name).filter(is_shown).min_by_key(|entry| entry.visibility);
            let is_first = first.is_some_and(|first| std::ptr::eq(first, entry));
            match entry.table.and_then(|at| self.tables[at].last()).filter(|_| !is_first) {
                Some(table) => format!("{table}.{}", entry.name),
                None => entry.name.clone(),
            }
        };
        self.entries.iter().filter(is_shown).map(|entry| (name(entry), entry)).collect()
    }

    /// The fields of the Nested that `names` stand for, each with its own name.
    pub fn nested(&self, names: &[Name]) -> Vec<(String, Entry)> {
        let fields = |start: usize| {
            let prefix = format!("{}.", Name::joined(&names[start..]));
            let own = self.entries.iter().filter(|entry| self.is_in(entry, &names[..start]));
            Vec::from_iter(
                own.filter_map(|entry| Some((entry.name.strip_prefix(&prefix)?.into(), entry.clone()))),
            )
        };
        (0..names.len()).map(fields).find(|fields| !fields.is_empty()).unwrap_or_default()
    }

    /// The column that `value` is, whatever Arrow type that has.
    pub fn column_of(&self, value: &Operand) -> Option<Column> {
        let Expr::Cast(cast) = &value.expr else { return value.expr.try_as_col().cloned() };
        let column = cast.expr.try_as_col()?;
        let entry = self.entries.iter().find(|entry| entry.column == *column)?;
        (entry.operand().expr == value.expr).then(|| column.clone())
    }

    pub fn fields(&self) -> Vec<(Column, FieldRef)> {
        let fields = self.entries.iter().map(|entry| (entry.column.clone(), Arc::clone(&entry.field)));
        BTreeMap::from_iter(fields).into_iter().collect()
    }

    pub fn field_of(&self, column: &Column) -> Option<&FieldRef> {
        self.entries.iter().find(|entry| entry.column == *column).map(|entry| &entry.field)
    }

    /// The names that differ from the plan's.
    pub fn renamed_columns(&self) -> BTreeMap<Column, String> {
        let renamed = self.entries.iter().filter(|entry| entry.name != entry.column.name);
        renamed.map(|entry| (entry.column.clone(), entry.name.clone())).collect()
    }

    /// Each way to write a column's name.
    pub fn spellings(&self) -> Vec<String> {
        let qualified = |entry: &Entry| Some(format!("{}.{}", self.tables[entry.table?].last()?, entry.name));
        self.entries
            .iter()
            .map(|entry| entry.name.clone())
            .chain(self.entries.iter().filter_map(qualified))
            .collect()
    }
}
