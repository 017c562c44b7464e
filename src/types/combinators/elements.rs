//! The combinators that look inside arrays and maps: `Array`, `ForEach` and `Map`.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;

use crate::error::Result;
use crate::types::aggregation::{Combinator, Combined};
use crate::types::datum::Datum;
use crate::types::keyed_state::{Entries, Keyed};
use crate::types::state_rules::Rules;
use crate::types::{AnyInt, ColumnType, Kind, cast, in_step};

impl Combinator {
    pub const ARRAY: Self = Self { name: "Array", wrap: array };
    pub const FOR_EACH: Self = Self { name: "ForEach", wrap: for_each };
    pub const MAP: Self = Self { name: "Map", wrap: map };
}

fn item_types(inner: &Combined, args: &[ColumnType]) -> Result<Vec<ColumnType>> {
    inner
        .inputs(args)
        .require(!args.is_empty() && args.iter().all(|of| matches!(of.kind, Kind::Array(_))))?;
    Ok(args.iter().map(|of| of.children()[0].clone()).collect())
}

/// The items of arrays or maps of these types, and where each row's begin.
pub(in crate::types) fn items(
    args: &[ArrayRef],
    types: &[ColumnType],
) -> Result<(Vec<ArrayRef>, Vec<usize>)> {
    let args =
        args.iter().zip(types).map(|(arg, of)| cast(arg, &of.data_type())).collect::<Result<Vec<_>>>()?;
    in_step(&args).map(|(items, offsets, _)| (items, offsets.iter().map(|offset| *offset as usize).collect()))
}

fn array(inner: &Combined, args: &[ColumnType]) -> Result<Rules> {
    let (rules, types) = (inner.rules(&item_types(inner, args)?)?, args.to_vec());
    let read = rules.read;
    Ok(Rules {
        read: Arc::new(move |args| {
            let (items, offsets) = items(args, &types)?;
            let mut add = read(&items)?;
            Ok(Box::new(move |row, group| {
                (offsets[row]..offsets[row + 1]).try_for_each(|item| add(item, group))
            }))
        }),
        ..rules
    })
}

fn for_each(inner: &Combined, args: &[ColumnType]) -> Result<Rules> {
    let (rules, types) = (inner.rules(&item_types(inner, args)?)?, args.to_vec());
    let entries = move |args: &[ArrayRef]| {
        let (items, offsets) = items(args, &types)?;
        let keys = offsets
            .windows(2)
            .flat_map(|ends| 0..(ends[1] - ends[0]) as AnyInt)
            .map(Datum::Integer)
            .collect();
        Ok(Entries { args: vec![items], keys, offsets })
    };
    let finish = |state: &Keyed| {
        state.groups.keys().map(|key| state.result(key, 0)).collect::<Option<_>>().map(Datum::List)
    };
    Ok(Keyed::rules(vec![rules.clone()], Kind::array(rules.result).into(), entries, finish))
}

fn map(inner: &Combined, args: &[ColumnType]) -> Result<Rules> {
    let [ColumnType { kind: Kind::Map(entry), .. }] = args else { return Err(inner.inputs(args).misuse()) };
    let (rules, types) = (inner.rules(&entry[1..])?, args.to_vec());
    let entries = move |args: &[ArrayRef]| {
        let (mut sides, offsets) = items(args, &types)?;
        Ok(Entries { keys: Datum::read(&sides.remove(0))?, args: vec![sides], offsets })
    };
    let finish = |state: &Keyed| {
        state
            .groups
            .keys()
            .map(|key| Some(Datum::List(vec![key.clone(), state.result(key, 0)?])))
            .collect::<Option<_>>()
            .map(Datum::List)
    };
    Ok(Keyed::rules(
        vec![rules.clone()],
        Kind::Map(Arc::new([entry[0].clone(), rules.result])).into(),
        entries,
        finish,
    ))
}
