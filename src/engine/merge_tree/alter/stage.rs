//! What a statement has to do to each part, step by step.

use std::sync::Arc;

use datafusion::logical_expr::{Expr, ident};

use super::{Edit, EditKind};
use crate::engine::merge_tree::part::Part;
use crate::engine::merge_tree::table::Table;
use crate::engine::mutation::Mutation;
use crate::error::{Result, bail, error};
use crate::schema::{Column, ColumnId, Columns};
use crate::storage::Millis;
use crate::syntax::quote;

/// A column's new values.
#[derive(Clone, Debug)]
pub(super) struct Computed {
    pub column: Column,
    pub value: Expr,
    /// Whether the parts that store the column keep their values.
    pub only_if_absent: bool,
}

#[derive(Debug)]
pub(super) enum Action {
    Mutate(Mutation),
    Mask(Expr),
    Compute(Vec<Computed>),
}

#[derive(Debug)]
pub(super) struct Stage {
    /// Parts are read as the one and written as the other.
    pub from: Arc<Table>,
    pub to: Arc<Table>,
    pub action: Action,
    pub text: String,
    partition_id: Option<String>,
}

/// Whether two reads of a part that lacks `column` could give different values.
fn varies(columns: &Columns, column: &Column) -> Result<bool> {
    let [then, later] = [0, 1 << 41].map(|millis| columns.absent_value(column, Millis(millis)));
    let (then, later) = (then?.expr, later?.expr);
    Ok(column.has_varying_default() || then.is_volatile() || then != later)
}

impl Stage {
    pub fn covers(&self, part: &Part) -> bool {
        self.partition_id.as_ref().is_none_or(|id| **id == *part.name.partition_id)
    }

    pub fn of(edit: &Edit, table: &Arc<Table>, now: Millis) -> Result<Self> {
        let (definition, columns) = (&table.schema.definition, table.schema.columns());
        let stored = |name: &str| {
            let found: Vec<_> =
                columns.iter().filter(|column| column.is_stored() && column.is_or_is_in(name)).collect();
            if found.is_empty() {
                Err(error!(Invalid, "there is no stored column {name}"))
            } else {
                Ok(found)
            }
        };
        let action = match &edit.kind {
            EditKind::Mutate(mutation) => Action::Mutate(mutation.clone()),
            EditKind::Mask(condition) => Action::Mask(condition.clone()),
            EditKind::Clear(name) => {
                let cleared = |column: &Column| {
                    definition.check_changeable(&column.name, "cleared")?;
                    // One field of a Nested keeps its lengths, as if it were the newest.
                    let id = if column.name == *name { ColumnId::MAX } else { 0 };
                    Ok(Computed {
                        column: column.clone(),
                        value: columns.absent_value(&column.with_id(id), now)?.expr,
                        only_if_absent: false,
                    })
                };
                Action::Compute(stored(name)?.into_iter().map(cleared).collect::<Result<_>>()?)
            }
            EditKind::Materialize(name) => {
                let column = stored(name).and(columns.find(name))?.clone();
                let Some(default) = columns.default_of(&column, now)? else {
                    bail!(Invalid, "column {name} has no expression to materialize")
                };
                let only_if_absent = column.is_ordinary();
                if !only_if_absent {
                    definition.check_changeable(name, "materialized")?;
                }
                Action::Compute(vec![Computed {
                    value: if only_if_absent { ident(name) } else { default.expr },
                    column,
                    only_if_absent,
                }])
            }
        };
        Ok(Self {
            from: Arc::clone(table),
            to: Arc::clone(table),
            action,
            text: edit.text.clone(),
            partition_id: edit.partition_id.clone(),
        })
    }

    /// What makes the parts of `from` right for `to`, a later definition. Most changes need nothing.
    pub fn between(from: &Arc<Table>, to: &Arc<Table>, now: Millis) -> Result<Vec<Self>> {
        let (old_columns, columns) = (from.schema.columns(), to.schema.columns());
        let (mut converted, mut added) = (vec![], vec![]);
        for column in columns.stored() {
            let is_unsteady = varies(columns, &column)?;
            match old_columns.iter().find(|old| old.id == column.id && old.is_stored()) {
                Some(old) if !column.reads_values_of(old) => converted.push(Computed {
                    value: columns.conversion(old, &column, now)?.expr,
                    column,
                    only_if_absent: false,
                }),
                // A part that lacks the column follows its default, unless that would upset its order or
                // give another value each time, or the field of a Nested has lost what gave its lengths.
                Some(old)
                    if (old.default != column.default
                        && to.schema.definition.role_of(&column.name).is_some())
                        || (is_unsteady && !varies(old_columns, old)?)
                        || (old.nested().is_some()
                            && old_columns.iter().any(|other| {
                                other.nested() == old.nested()
                                    && columns.iter().all(|kept| kept.id != other.id)
                            })) =>
                {
                    converted.push(Computed { value: ident(&old.name), column, only_if_absent: true })
                }
                None if is_unsteady => added.push(Computed {
                    value: columns.absent_value(&column, now)?.expr,
                    column,
                    only_if_absent: true,
                }),
                _ => {}
            }
        }
        let stage = |(verb, from, computed): (&str, &Arc<Table>, Vec<Computed>)| {
            let commands: Vec<_> = computed
                .iter()
                .map(|new| format!("{verb} COLUMN {}", quote::identifier(&new.column.name)))
                .collect();
            (!commands.is_empty()).then(|| Self {
                from: Arc::clone(from),
                to: Arc::clone(to),
                action: Action::Compute(computed),
                text: commands.join(", "),
                partition_id: None,
            })
        };
        Ok([("MODIFY", from, converted), ("MATERIALIZE", to, added)].into_iter().filter_map(stage).collect())
    }
}
