//! `ALTER TABLE`, `DELETE FROM` and `UPDATE`, in a session and from Rust.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datafusion::logical_expr::ident;

use futures::future::BoxFuture;

use super::partitions::{partition_in, selection};
use crate::catalog::TableName;
use crate::engine::merge_tree::MergeTree;
use crate::engine::merge_tree::alter::{Edit, EditKind, PartCommand, alter_and_warn, change_parts};
use crate::engine::merge_tree::merge::Optimize;
use crate::engine::{AnyTable, Mutation, Storage};
use crate::error::{ErrorKind, Result, bail, error};
use crate::functions::{INDEX_HINT, Operand};
use crate::schema::{Alteration, DefaultKind, Definition, IndexDefinition, TableSchema};
use crate::sql::execution::Execution;
use crate::sql::parse::{Alter, Derived, PartAction, RowAction, RowCommand, Statement, alter_commands};
use crate::storage::Millis;
use crate::syntax::{Expression, Name, is_membership, is_or_is_in, quote};

fn altered(old: &Definition, alterations: &[Alteration]) -> Result<Arc<Definition>> {
    if old.is_view_without_rows()
        && alterations.iter().any(|alteration| !matches!(alteration, Alteration::Comment(_)))
    {
        bail!(Unsupported, "a view takes its columns from its query: use CREATE OR REPLACE");
    }
    alterations.iter().try_fold(old.clone(), |new, alteration| new.altered(alteration, old)).map(Arc::new)
}

/// What follows by itself when `new` has a TTL that `old` has not.
fn new_ttl(old: &Definition, new: &Arc<Definition>) -> Option<Edit> {
    let ids = |of: Arc<Definition>| {
        Some(TableSchema::new(of).ok()?.ttls.iter().map(|ttl| ttl.id).collect::<BTreeSet<_>>())
    };
    let is_new = new.has_ttl() && !ids(Arc::clone(new))?.is_subset(&ids(Arc::new(old.clone()))?);
    is_new.then(|| Edit {
        kind: EditKind::MaterializeTtl,
        partition_id: None,
        text: "MATERIALIZE TTL".into(),
    })
}

/// Builds the indexes anew that `alterations` have given another meaning, by changing an ALIAS.
fn changed_indexes(old: &Definition, new: &Definition, alterations: &[Alteration]) -> Option<Edit> {
    let is_changed = |index: &&IndexDefinition| {
        old.indexes.iter().all(|known| known.id != index.id)
            && !alterations.iter().any(|added| matches!(added, Alteration::AddIndex { index: added, .. } if added.name == index.name))
    };
    let (ids, commands): (Vec<_>, Vec<_>) = new
        .indexes
        .iter()
        .filter(is_changed)
        .map(|index| (index.id, format!("MATERIALIZE INDEX {}", quote::identifier(&index.name))))
        .unzip();
    (!ids.is_empty()).then(|| Edit {
        kind: EditKind::Build(ids),
        partition_id: None,
        text: commands.join(", "),
    })
}

/// The names that `commands` have after `IN`.
fn set_names(commands: &[RowCommand]) -> Vec<&str> {
    let expressions = commands.iter().flat_map(|command| match &command.action {
        RowAction::Update { assignments, condition, .. } => {
            assignments.iter().map(|(_, value)| value).chain([condition]).collect()
        }
        RowAction::Delete { condition, .. } => vec![condition],
        _ => vec![],
    });
    let names = expressions.flat_map(Expression::nodes).filter_map(|node| match node {
        Expression::Call(test, args)
            if is_membership(test)
                && let [_, Expression::Column(name)] = &args[..] =>
        {
            Some(name.as_str())
        }
        _ => None,
    });
    names.collect()
}

/// Binds `commands` to `table` as `definition` shows it. `given` has the values of their subqueries and parameters, and
/// `others` those of names that are not its columns.
fn edits(
    commands: &[RowCommand],
    table: &AnyTable,
    definition: &Arc<Definition>,
    given: &[Operand],
    mut others: BTreeMap<String, Operand>,
    now: Millis,
) -> Result<Vec<Edit>> {
    if commands.is_empty() {
        return Ok(vec![]);
    }
    let schema = match table {
        AnyTable::MergeTree(table) => Some(table.table.under(definition)?),
        AnyTable::Memory(_) => None,
        _ => bail!(Unsupported, "the rows of a {} table cannot be changed", definition.engine_name()),
    };
    let virtuals = schema.iter().flat_map(|table| table.virtual_fields());
    others.extend(
        virtuals.map(|field| (field.name().clone(), Operand::from_field(ident(field.name()), &field))),
    );
    let bind =
        |expression: &Expression| {
            let is_unfit = |name: &&str| {
                ["_part_index", "_part_starting_offset"].contains(name) && others.contains_key(*name)
                    || definition
                        .columns
                        .find(name)
                        .is_ok_and(|column| column.default_kind == Some(DefaultKind::Ephemeral))
            };
            expression
                .columns()
                .find(is_unfit)
                .map_or(Ok(()), |name| bail!(Invalid, "a mutation cannot use {name}"))?;
            if expression.nodes().iter().any(
                |node| matches!(node, Expression::Call(name, _) if name.eq_ignore_ascii_case(INDEX_HINT)),
            ) {
                bail!(Invalid, "a mutation cannot use {INDEX_HINT}, which holds for every row");
            }
            let other = |part: &Expression| match part {
                Expression::Column(name) => others.get(name).cloned().map(Ok),
                Expression::Given(position) => given.get(*position).cloned().map(Ok),
                _ => None,
            };
            definition.columns.bind_with(expression, &other, now)
        };
    let mut edits = vec![];
    for RowCommand { action, partition, text } in commands {
        let kind = match action {
            RowAction::Update { assignments, condition, is_lightweight } => {
                let values = assignments
                    .iter()
                    .map(|(name, value)| Ok((name.clone(), bind(value)?)))
                    .collect::<Result<_>>()?;
                let update = Mutation::new(definition, bind(condition)?.condition()?, Some(values), now)?;
                EditKind::Mutate(update.lightweight_if(*is_lightweight))
            }
            RowAction::Delete { condition, is_lightweight: true } if schema.is_some() => {
                EditKind::Mask(bind(condition)?.condition()?)
            }
            RowAction::Delete { condition, .. } => {
                EditKind::Mutate(Mutation::new(definition, bind(condition)?.condition()?, None, now)?)
            }
            RowAction::Clear { column, is_lenient: true }
                if !definition.columns.iter().any(|known| known.is_or_is_in(column)) =>
            {
                continue;
            }
            RowAction::Clear { column, .. } => EditKind::Clear(column.clone()),
            RowAction::MaterializeTtl => EditKind::MaterializeTtl,
            RowAction::ApplyMasks => EditKind::ApplyMasks,
            RowAction::Derive { what, names, builds, is_lenient } => {
                let id = |name: &String| match what {
                    Derived::Index => definition.index(name).map(|at| definition.indexes[at].id),
                    Derived::Projection => {
                        definition.projection(name).map(|at| definition.projections[at].id)
                    }
                    Derived::Statistics => definition
                        .columns
                        .iter()
                        .find(|column| column.name == *name && !column.statistics.is_empty())
                        .map(|column| column.id)
                        .ok_or_else(|| error!(Invalid, "there is no column {name} with statistics")),
                };
                let all = definition
                    .columns
                    .iter()
                    .filter(|column| names.is_empty() && !column.statistics.is_empty())
                    .map(|column| Ok(column.id));
                (if *builds { EditKind::Build } else { EditKind::Discard })(
                    names
                        .iter()
                        .map(id)
                        .filter(|id| id.is_ok() || !is_lenient)
                        .chain(all)
                        .collect::<Result<_>>()?,
                )
            }
            RowAction::Materialize(column) => EditKind::Materialize(column.clone()),
        };
        let partition_id = match (&schema, partition) {
            (Some(table), _) => partition_in(partition.as_ref(), &table.schema, now)?,
            (None, None) => None,
            (None, Some(_)) => bail!(Invalid, "a Memory table has no partitions"),
        };
        edits.push(Edit { kind, partition_id, text: text.clone() });
    }
    Ok(edits)
}

impl Execution<'_> {
    pub(super) async fn alter(&self, name: &TableName, alter: Alter) -> Result<()> {
        if !alter.commands.is_empty()
            && (self.session_zone().is_some() || self.settings.sql.transform_null_in)
        {
            bail!(
                Unsupported,
                "a mutation follows neither session_timezone nor transform_null_in: run it without them"
            );
        }
        let definition = self.table(name).await?.definition().clone();
        if definition.merging.is_lookup() && !alter.alterations.is_empty() {
            bail!(Unsupported, "a {} table takes only UPDATE and DELETE", definition.merging.name());
        } else if definition.merging.keeps_first() {
            // A later row of a key would show once the first was deleted.
            self.optimize(name, None, Optimize { rewrites_lone_parts: true, ..Optimize::default() }, None)
                .await?;
        }
        let mut given = vec![];
        for value in &alter.given {
            given.push(self.given(value).await?);
        }
        let mut name = name.clone();
        if let Some(target) = self
            .table(&name)
            .await?
            .definition()
            .view
            .as_ref()
            .and_then(|view| view.target.as_ref())
            .filter(|_| alter.alterations.is_empty())
        {
            name = target.into();
        }
        loop {
            let table = if name.is_temporary() {
                self.table(&name).await?
            } else {
                self.database.latest_table(&name).await?
            };
            let new = altered(table.definition(), &alter.alterations)?;
            self.check_views(&name, &table, &new).await?;
            let mut others = BTreeMap::new();
            for column in new.columns.iter().filter(|column| column.is_stored() && !alter.commands.is_empty())
            {
                let qualified = format!("{}.{}", name.table, column.name);
                others.extend(
                    new.columns
                        .find(&qualified)
                        .is_err()
                        .then(|| (qualified, Operand::from_field(ident(&column.name), &column.field()))),
                );
            }
            for set in set_names(&alter.commands) {
                let is_column = new.columns.iter().any(|column| is_or_is_in(set, &column.name));
                if !is_column && !others.contains_key(set) {
                    others.insert(
                        set.into(),
                        self.set_named(set.splitn(2, '.').map(Name::bare).collect()).await?,
                    );
                }
            }
            let mut edits = edits(&alter.commands, &table, &new, &given, others, self.now)?;
            edits.extend(changed_indexes(table.definition(), &new, &alter.alterations));
            if matches!(table, AnyTable::MergeTree(_)) && self.settings.sql.materialize_ttl_after_modify {
                edits.extend(new_ttl(table.definition(), &new));
            }
            if let Some(parts) = table.parts() {
                edits
                    .iter()
                    .filter_map(|edit| edit.warning(&parts.table.schema))
                    .for_each(|text| self.session.warnings.add(text));
            }
            let outcome = match &table {
                AnyTable::Memory(memory) if !edits.is_empty() => {
                    let mutation = |edit: Edit| match edit.kind {
                        EditKind::Mutate(mutation) if alter.alterations.is_empty() => Ok(mutation),
                        _ => Err(error!(
                            Unsupported,
                            "a Memory table takes UPDATE and DELETE in an ALTER of their own, and no CLEAR or MATERIALIZE"
                        )),
                    };
                    return memory
                        .mutate(edits.into_iter().map(mutation).collect::<Result<_>>()?)
                        .await
                        .map(drop);
                }
                AnyTable::Memory(memory) if name.is_temporary() => {
                    memory.redefined(Arc::clone(&new), false)?;
                    self.session.temporary.lock().insert(name.table, memory.redefined(new, true)?);
                    return Ok(());
                }
                _ => self.database.redefine(&name, &table, new, &edits).await,
            };
            match outcome {
                Err(error)
                    if error.kind() == ErrorKind::Aborted
                        && self.database.latest_table(&name).await?.definition() != table.definition() => {}
                outcome => return outcome,
            }
        }
    }
}

impl MergeTree {
    /// Runs what would follow `ALTER TABLE name`, such as `ADD COLUMN note String` or `DROP PARTITION 202501`.
    /// All of it takes effect, or none.
    ///
    /// This handle and every other follow the change, so the one that it gives back is this one. Subqueries, and
    /// commands that name another table, need a [`Session`](crate::Session).
    pub async fn alter(self: &Arc<Self>, commands: &str) -> Result<Arc<Self>> {
        let table = self.table.latest().await?;
        match alter_commands(commands)? {
            Statement::Parts { commands, .. } => {
                let own = |(action, partition)| match action {
                    PartAction::Own(command) => Ok::<(PartCommand, _), _>((
                        command,
                        selection(&partition, &table.schema, table.environment.now())?,
                    )),
                    _ => Err(error!(Unsupported, "a command that names another table needs a Session")),
                };
                change_parts(&table, &commands.into_iter().map(own).collect::<Result<Vec<_>>>()?).await?;
            }
            statement => _ = self.change(statement, false).await?,
        }
        Ok(Arc::clone(self))
    }

    /// Deletes the rows that meet a condition in ClickHouse SQL, as `DELETE FROM` does, and gives their number.
    pub async fn delete_where(self: &Arc<Self>, condition: &str) -> Result<u64> {
        self.change(alter_commands(&format!("DELETE WHERE {}", condition.parse::<Expression>()?))?, true)
            .await
    }

    /// Gives columns the values of expressions in the rows that meet `condition`, and gives the number of those.
    pub async fn update_where(
        self: &Arc<Self>,
        assignments: impl IntoIterator<Item = (&str, &str)>,
        condition: &str,
    ) -> Result<u64> {
        let assignment = |(column, value): (&str, &str)| {
            Ok(format!("{} = {}", quote::backquoted(column), value.parse::<Expression>()?))
        };
        let assignments = assignments.into_iter().map(assignment).collect::<Result<Vec<_>>>()?.join(", ");
        self.change(
            alter_commands(&format!("UPDATE {assignments} WHERE {}", condition.parse::<Expression>()?))?,
            true,
        )
        .await
    }

    fn change<'a>(self: &'a Arc<Self>, statement: Statement<'a>, masks: bool) -> BoxFuture<'a, Result<u64>> {
        Box::pin(async move {
            let Statement::Alter { alter: mut statement, .. } = statement else {
                bail!(Invalid, "expected changes to columns or to rows")
            };
            if !statement.given.is_empty() {
                bail!(Unsupported, "a subquery or a query parameter needs a Session");
            }
            for command in &mut statement.commands {
                if let RowAction::Delete { is_lightweight, .. } | RowAction::Update { is_lightweight, .. } =
                    &mut command.action
                {
                    *is_lightweight = masks;
                }
            }
            let table = self.table.latest().await?;
            let new = altered(&table.schema.definition, &statement.alterations)?;
            let mut edits = edits(
                &statement.commands,
                &AnyTable::MergeTree(Arc::clone(self)),
                &new,
                &[],
                BTreeMap::new(),
                table.environment.now(),
            )?;
            edits.extend(changed_indexes(&table.schema.definition, &new, &statement.alterations));
            edits.extend(new_ttl(&table.schema.definition, &new));
            alter_and_warn(&table, &new, &edits).await
        })
    }
}
