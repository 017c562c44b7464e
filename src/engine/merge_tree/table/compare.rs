//! Whether a stored table is the one that a caller expects.

use std::sync::Arc;

use super::shared::Table;
use crate::error::{Result, bail};
use crate::schema::{Column, Definition, TableSchema};
use crate::syntax::Literal;

pub(crate) fn check_like(table: &Table, wanted: Definition) -> Result<()> {
    match difference(&table.schema, &TableSchema::new(Arc::new(wanted))?) {
        Some(what) => bail!(AlreadyExists, "the table at '{}' differs in {what}", table.location),
        None => Ok(()),
    }
}

/// The first thing that `wanted` asks for and `stored` is not.
fn difference(stored: &TableSchema, wanted: &TableSchema) -> Option<String> {
    let describe = |column: &Column| {
        let field = column.field().with_metadata(Default::default());
        (
            field,
            column.default_kind,
            column.default.clone(),
            column.codec.clone(),
            column.function.clone(),
            column.statistics.clone(),
            column.ttl.clone(),
        )
    };
    let count = stored.columns().len().max(wanted.columns().len());
    let pairs = (0..count).map(|position| (stored.columns().get(position), wanted.columns().get(position)));
    let column = pairs.filter(|(a, b)| a.map(describe) != b.map(describe)).find_map(|(a, b)| b.or(a));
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
    column.map(|column| format!("column {}", column.name)).or(key).or(engine).or(derived).or(setting)
}
