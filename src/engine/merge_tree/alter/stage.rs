//! What a statement has to do to each part, step by step.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Expr, ident};

use super::derive::is_in_expiry;
use super::edit::{Edit, EditKind};
use crate::engine::merge_tree::part::Part;
use crate::engine::merge_tree::table::Table;
use crate::engine::provider::Mutation;
use crate::error::{Result, bail, error};
use crate::schema::{Column, ColumnId, Columns, DefaultKind};
use crate::storage::Millis;
use crate::syntax::quote;

/// A column's new values.
#[derive(Clone, Debug)]
pub(super) struct Computed {
    pub column: Column,
    pub value: Expr,
    /// Whether the parts that store the column keep their values.
    pub only_if_absent: bool,
    /// Whether the parts that lack the column go on lacking it.
    pub only_if_stored: bool,
}

#[derive(Debug)]
pub(super) enum Action {
    Mutate(Mutation),
    Mask(Expr),
    MaskKeys(Expr),
    Compute(Vec<Computed>),
    Derive { ids: Vec<ColumnId>, builds: bool },
    ApplyMasks,
    MaterializeTtl,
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
            EditKind::Mask(condition) | EditKind::MaskKeys(condition) => {
                if !table.projections.is_empty() {
                    table
                        .schema
                        .settings
                        .lightweight_mutation_projection_mode
                        .check("lightweight_mutation_projection_mode", "DELETE FROM")?;
                }
                (if matches!(edit.kind, EditKind::Mask(_)) || definition.has_unique_key() {
                    Action::Mask
                } else {
                    Action::MaskKeys
                })(condition.clone())
            }
            EditKind::Build(ids) => Action::Derive { ids: ids.clone(), builds: true },
            EditKind::Discard(ids) => Action::Derive { ids: ids.clone(), builds: false },
            EditKind::MaterializeTtl if !definition.has_ttl() => {
                bail!(Invalid, "the table has no TTL to materialize")
            }
            EditKind::MaterializeTtl => Action::MaterializeTtl,
            EditKind::ApplyMasks => Action::ApplyMasks,
            EditKind::Clear(name) => {
                let cleared = |column: &Column| {
                    definition.check_changeable(&column.name, "cleared")?;
                    // One field of a Nested keeps its lengths, as if it were the newest.
                    let id = if column.name == *name { ColumnId::MAX } else { 0 };
                    Ok(Computed {
                        column: column.clone(),
                        value: columns.absent_value(&column.with_id(id), now)?.expr,
                        only_if_absent: false,
                        only_if_stored: false,
                    })
                };
                let mut computed = stored(name)?.into_iter().map(cleared).collect::<Result<Vec<_>>>()?;
                for column in
                    columns.in_dependency_order()?.into_iter().map(|at| &columns[at]).filter(|column| {
                        column.default_kind == Some(DefaultKind::Materialized) && !column.is_or_is_in(name)
                    })
                {
                    let (value, mut is_changed) = (columns.absent_value(column, now)?.expr, false);
                    let replace = |expr: Expr| match computed
                        .iter()
                        .find(|new| expr.try_as_col().is_some_and(|used| used.name == new.column.name))
                    {
                        Some(new) => {
                            is_changed = true;
                            Ok(Transformed::yes(new.value.clone()))
                        }
                        None => Ok(Transformed::no(expr)),
                    };
                    let value = value.transform_up(replace)?.data;
                    if is_changed {
                        definition.check_changeable(&column.name, "computed anew")?;
                        computed.push(Computed {
                            column: column.clone(),
                            value,
                            only_if_absent: false,
                            only_if_stored: false,
                        });
                    }
                }
                computed.sort_by_key(|new| columns.iter().position(|column| column.id == new.column.id));
                Action::Compute(computed)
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
                    only_if_stored: false,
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
        let is_redefined = |old: &Column| {
            columns.iter().any(|column| {
                column.id == old.id && (column.default != old.default || !column.reads_values_of(old))
            })
        };
        let (is_any_redefined, definition) = (old_columns.iter().any(is_redefined), &to.schema.definition);
        let is_relied_on = |name: &str| {
            definition.role_of(name).is_some()
                || is_in_expiry(&to.schema, name)
                || definition.derived(&[name]).iter().any(|(_, uses)| *uses)
        };
        for column in columns.stored() {
            let is_unsteady = varies(columns, &column)?;
            match old_columns.iter().find(|old| old.id == column.id && old.is_stored()) {
                Some(old) if !column.reads_values_of(old) =>
                // As in ClickHouse, rows from before the column was added take the new type's default.
                {
                    converted.push(Computed {
                        value: columns.conversion(old, &column, now)?.expr,
                        only_if_stored: !is_unsteady,
                        column,
                        only_if_absent: false,
                    })
                }
                // A part that lacks the column follows its default, unless that would upset its order or an index, or
                // give another value each time, or the field of a Nested has lost what gave its lengths.
                Some(old)
                    if (is_any_redefined
                        && (old.default.is_some() || column.default.is_some())
                        && is_relied_on(&column.name))
                        || (is_unsteady && !varies(old_columns, old)?)
                        || (old.nested().is_some()
                            && old_columns.iter().any(|other| {
                                other.nested() == old.nested()
                                    && columns.iter().all(|kept| kept.id != other.id)
                            })) =>
                {
                    converted.push(Computed {
                        value: ident(&old.name),
                        column,
                        only_if_absent: true,
                        only_if_stored: false,
                    })
                }
                None if is_unsteady => added.push(Computed {
                    value: columns.absent_value(&column, now)?.expr,
                    column,
                    only_if_absent: true,
                    only_if_stored: false,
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
        let kept = definition.derived(&[]);
        let ids: Vec<_> = from
            .schema
            .definition
            .derived(&[])
            .into_iter()
            .filter(|old| !kept.contains(old))
            .map(|(id, _)| id)
            .collect();
        let discard = (!ids.is_empty()).then(|| Self {
            from: Arc::clone(to),
            to: Arc::clone(to),
            action: Action::Derive { ids, builds: false },
            text: "DROP INDEX, PROJECTION or STATISTICS".into(),
            partition_id: None,
        });
        Ok([("MODIFY", from, converted), ("MATERIALIZE", to, added)]
            .into_iter()
            .filter_map(stage)
            .chain(discard)
            .collect())
    }
}
