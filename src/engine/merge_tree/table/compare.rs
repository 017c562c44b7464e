//! Whether a stored table is the one that a caller expects.

use std::sync::Arc;

use super::shared::Table;
use crate::error::{Result, bail};
use crate::schema::{Column, Definition, TableSchema};
use crate::syntax::Literal;

/// `wanted` must have the same columns.
pub(crate) fn check_like(table: &Table, wanted: Definition) -> Result<()> {
    let describe = |column: &Column| (column.field().with_metadata(Default::default()), attributes(column));
    let (stored, given) = (table.schema.columns(), &wanted.columns);
    let pairs =
        (0..stored.len().max(given.len())).map(|position| (stored.get(position), given.get(position)));
    let column = pairs.filter(|(a, b)| a.map(describe) != b.map(describe)).find_map(|(a, b)| b.or(a));
    check(table, &table.schema, column.map(|column| column.name.clone()), wanted)
}

/// As [`check_like`], for `table` under `stored`, and for a program that may be older. The table must hold the values of its
/// columns, and need no others.
pub(crate) fn check_compatible(table: &Table, stored: &TableSchema, wanted: Definition) -> Result<()> {
    let fits = |given: &&Column| {
        stored.columns().find(&given.name).is_ok_and(|own| own.holds(given) && has_stated(own, given))
    };
    let is_needed = |own: &&Column| own.is_required() && wanted.columns.find(&own.name).is_err();
    let column = wanted.columns.iter().find(|given| !fits(given)).or(stored.columns().iter().find(is_needed));
    check(table, stored, column.map(|column| column.name.clone()), wanted)
}

fn check(table: &Table, stored: &TableSchema, column: Option<String>, wanted: Definition) -> Result<()> {
    let wanted = TableSchema::new(Arc::new(wanted))?;
    match column.map(|name| format!("column {name}")).or_else(|| difference(stored, &wanted)) {
        Some(what) => bail!(AlreadyExists, "the table at '{}' differs in {what}", table.location),
        None => Ok(()),
    }
}

fn attributes(column: &Column) -> impl PartialEq + use<> {
    let Column { default_kind, default, codec, function, statistics, ttl, .. } = column.clone();
    (default_kind, default, codec, function, statistics, ttl)
}

/// Whether `own` has all that `given` says besides its type.
fn has_stated(own: &Column, given: &Column) -> bool {
    let mut stated = own.modified(given);
    stated.function = given.function.clone().or(own.function.clone());
    own.is_ordinary() == given.is_ordinary() && attributes(&stated) == attributes(own)
}

/// The first thing besides columns that `wanted` asks for and `stored` is not.
fn difference(stored: &TableSchema, wanted: &TableSchema) -> Option<String> {
    let keys = [
        ("its partition key", &stored.partition_key, &wanted.partition_key),
        ("its sorting key", &stored.sorting_key, &wanted.sorting_key),
        ("its primary key", &stored.primary_key, &wanted.primary_key),
    ];
    let key = keys.into_iter().find(|(_, a, b)| !a.is_like(b)).map(|(name, ..)| name.to_owned());
    let changes = |(name, value): &&(String, Literal)| {
        let mut changed = stored.settings.clone();
        name != "allow_nullable_key"
            && changed.assign(name, &value.plain()).is_ok()
            && changed != stored.settings
    };
    let setting =
        wanted.definition.settings.iter().find(changes).map(|(name, _)| format!("the setting {name}"));
    let derived = |of: &Definition| {
        of.indexes
            .iter()
            .map(ToString::to_string)
            .chain(of.projections.iter().map(ToString::to_string))
            .chain(of.constraints.iter().map(ToString::to_string))
            .chain(of.ttl.iter().map(|rule| format!("TTL {rule}")))
            .chain(of.sample_by.iter().map(|key| format!("SAMPLE BY {key}")))
            .collect::<Vec<_>>()
    };
    let derived =
        derived(&wanted.definition).into_iter().find(|wanted| !derived(&stored.definition).contains(wanted));
    let engine = (stored.definition.merging != wanted.definition.merging)
        .then(|| format!("its engine, {}", stored.definition.merging));
    let unique =
        (stored.definition.unique_key != wanted.definition.unique_key).then(|| "its unique key".into());
    key.or(unique).or(engine).or(derived).or(setting)
}
