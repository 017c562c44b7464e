//! Which column of its destination each of a Buffer's is, however the destination has been altered since.
//!
//! Columns match by name, or by a name that the destination's has had. Held rows also carry the ids that their columns had
//! in the destination, so that they keep their place when a name goes to another column.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Expr, cast, ident};
use xxhash_rust::xxh3::xxh3_64;

use crate::engine::merge_tree::Table;
use crate::engine::provider::View;
use crate::error::{Result, bail, error};
use crate::exec::fits;
use crate::schema::{Block, Column, ColumnId, Definition};
use crate::types::{ColumnType, Overflow, batch_of, plain_type};

/// In the metadata of held rows: the destination's hash, and then for each column an id or a dash.
const IDS: &str = "mergetree.column_ids";

/// Ids mean nothing in another table, which a write-ahead log may be replayed into.
fn hash_of(table: &View) -> Option<String> {
    let hash = match Table::behind(&table.storage) {
        Some(parts) => xxh3_64(parts.location.address().as_bytes()),
        None => table.storage.feeders()?.id,
    };
    Some(format!("{hash:016x}"))
}

/// The column of `theirs` for `name`, among columns that `is_own` knows. One that has its present name comes first.
pub(super) fn counterpart<'a>(
    name: &str,
    is_own: impl Fn(&str) -> bool,
    theirs: &'a Definition,
) -> Option<&'a Column> {
    theirs.counterpart(name).filter(|column| column.name == name || !is_own(&column.name))
}

/// `plain`, with the ids that its columns have in `table`.
pub(super) fn with_ids(plain: &SchemaRef, table: &View) -> SchemaRef {
    let Some(hash) = hash_of(table) else { return Arc::clone(plain) };
    let id = |column: Option<&Column>| column.map_or("-".into(), |column| column.id.to_string());
    let words: Vec<_> = [hash].into_iter().chain(counterparts(plain, table).into_iter().map(id)).collect();
    Arc::new(Schema::new_with_metadata(plain.fields().clone(), [(IDS.into(), words.join(" "))].into()))
}

fn ids(schema: &Schema, table: &View) -> Option<Vec<Option<ColumnId>>> {
    let mut words = schema.metadata().get(IDS)?.split(' ');
    (words.next()? == hash_of(table)?).then(|| words.map(|id| id.parse().ok()).collect())
}

/// For each column of `schema`, the one that takes its values in `table`.
fn counterparts<'a>(schema: &Schema, table: &'a View) -> Vec<Option<&'a Column>> {
    let (theirs, ids, mut found) =
        (table.storage.definition(), ids(schema, table).unwrap_or_default(), vec![]);
    for (at, field) in schema.fields().iter().enumerate() {
        let column = match ids.get(at) {
            Some(Some(id)) => theirs.column_by_id(*id),
            _ => counterpart(field.name(), |name| schema.index_of(name).is_ok(), theirs)
                .filter(|column| !ids.contains(&Some(column.id))),
        };
        let is_taken = |column: &Column| found.iter().flatten().any(|taken: &&Column| taken.id == column.id);
        found.push(column.filter(|column| column.is_insertable() && !is_taken(column)));
    }
    found
}

/// The columns of `batch` that `table` takes, under its names.
pub(super) fn shared(batch: &RecordBatch, table: &View) -> Result<Block> {
    let (mut fields, mut arrays, mut omitted) = (vec![], vec![], BTreeMap::new());
    for (position, column) in counterparts(batch.schema_ref(), table).into_iter().enumerate() {
        let (Some(column), field) = (column, batch.schema_ref().field(position)) else { continue };
        let mut own = Block::from(batch.project(&[position])?);
        if !fits(batch.column(position), field, &column.field()) {
            let types = (&ColumnType::of(field), &(column.name.clone(), column.of()));
            own = Block::converted(&own.rows, [types].into_iter(), Overflow::Refuse)?;
        }
        omitted.extend(own.omitted.into_values().map(|rows| (arrays.len(), rows)));
        fields.push(own.rows.schema_ref().field(0).clone().with_name(&column.name));
        arrays.push(Arc::clone(own.rows.column(0)));
    }
    if arrays.is_empty() {
        bail!(Invalid, "the buffer and its destination have no column in common");
    }
    Ok(Block { omitted, ..RecordBatch::try_new(Arc::new(Schema::new(fields)), arrays)?.into() })
}

/// The columns of `rows` to which `names` gives one, under those.
fn renamed(rows: &RecordBatch, names: &[Option<&str>]) -> Result<RecordBatch> {
    let columns = rows.schema_ref().fields().iter().zip(rows.columns()).zip(names);
    let (fields, arrays): (Vec<_>, _) = columns
        .filter_map(|((field, values), name)| {
            Some((field.as_ref().clone().with_name((*name)?), Arc::clone(values)))
        })
        .unzip();
    batch_of(&Arc::new(Schema::new(fields)), arrays, rows.num_rows())
}

/// Held rows, under the names that a Buffer of `own` in front of `table` has for their columns.
pub(super) fn as_own(held: &[RecordBatch], own: &Definition, table: &View) -> Result<Vec<RecordBatch>> {
    let (theirs, plain) = (table.storage.definition(), own.columns.plain_schema());
    let (latest, links) = (with_ids(&plain, table), counterparts(&plain, table));
    let own_name = |id: ColumnId| {
        links
            .iter()
            .position(|column| column.is_some_and(|column| column.id == id))
            .map(|at| plain.field(at).name().as_str())
    };
    let rename = |rows: &RecordBatch| {
        let Some(ids) = ids(rows.schema_ref(), table).filter(|_| *rows.schema_ref() != latest) else {
            return Ok(rows.clone());
        };
        let name = |(field, id): (&FieldRef, &Option<ColumnId>)| {
            // A column that the destination lacks still shows in the rows that are held.
            let is_unlinked =
                |at: &usize| links[*at].is_none_or(|column| id.is_none() && !ids.contains(&Some(column.id)));
            let kept = plain
                .index_of(field.name())
                .ok()
                .filter(is_unlinked)
                .map(|at| plain.field(at).name().as_str());
            id.filter(|id| theirs.column_by_id(*id).is_some()).and_then(own_name).or(kept)
        };
        renamed(rows, &rows.schema_ref().fields().iter().zip(&ids).map(name).collect::<Vec<_>>())
    };
    held.iter().map(rename).collect()
}

/// An insert into a Buffer that was made as `first`, and has followed its destination to `own`. The program may not have.
pub(super) fn under_latest_names(block: Block, first: &Definition, own: &Definition) -> Result<Block> {
    let schema = block.rows.schema();
    if block.is_complete || schema.fields().iter().all(|field| own.columns.find(field.name()).is_ok()) {
        return Ok(block);
    }
    let mut names = vec![];
    for field in schema.fields() {
        names.push(match counterpart(field.name(), |name| schema.index_of(name).is_ok(), own) {
            Some(column) => Some(column.name.as_str()),
            None => Some(field.name().as_str()).filter(|name| first.columns.find(name).is_err()),
        });
    }
    let position = |old: usize| names[old].map(|_| names[..old].iter().flatten().count());
    let omitted = block.omitted.into_iter().filter_map(|(old, rows)| Some((position(old)?, rows))).collect();
    Ok(Block { omitted, ..renamed(&block.rows, &names)?.into() })
}

/// The column of `theirs` that a statement on a Buffer of `own` means by `name`.
pub(super) fn stored_for<'a>(name: &str, own: &Definition, theirs: &'a Definition) -> Result<&'a Column> {
    counterpart(name, |name| own.columns.find(name).is_ok(), theirs)
        .filter(|column| column.is_stored())
        .ok_or_else(|| error!(Invalid, "the Buffer's destination does not store column {name}"))
}

/// `expr`, which is over the columns of `own`, over those of `theirs`.
pub(super) fn in_destination(expr: Expr, own: &Definition, theirs: &Definition) -> Result<Expr> {
    let replace = |expr: Expr| {
        let Some(used) = expr.try_as_col() else { return Ok(Transformed::no(expr)) };
        let (wanted, stored) = (own.columns.find(&used.name)?.field(), stored_for(&used.name, own, theirs)?);
        Ok(Transformed::yes(match stored.field().data_type() == wanted.data_type() {
            true => ident(&stored.name),
            false => cast(ident(&stored.name), wanted.data_type().clone()),
        }))
    };
    Ok(expr.transform_up(replace)?.data)
}

/// A column of `theirs` whose values would change if a row were read through a Buffer of `own` and written back.
pub(super) fn first_lost<'a>(own: &Definition, theirs: &'a Definition) -> Option<&'a Column> {
    let is_shown = |their: &Column| {
        own.columns.iter().any(|column| {
            let link = counterpart(&column.name, |name| own.columns.find(name).is_ok(), theirs);
            let (shown, stored) = (column.field(), their.field());
            link.is_some_and(|linked| linked.id == their.id)
                && column.is_ordinary()
                && (column.of().kind, plain_type(shown.data_type()))
                    == (their.of().kind, plain_type(stored.data_type()))
                && (shown.is_nullable() || !stored.is_nullable())
        })
    };
    theirs.columns.iter().find(|their| their.is_insertable() && !(their.is_ordinary() && is_shown(their)))
}
