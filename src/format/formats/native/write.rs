//! Writes Native.

use futures::TryStreamExt;

use super::versions::{
    DICTIONARY, DYNAMIC_WITH_LIMIT, JSON_AS_TEXT, JSON_WITH_LIMIT, OWN_DICTIONARY, SHARED, VARIANT,
};
use crate::error::Result;
use crate::format::formats::binary::{
    Column, JsonForm, NO_MEMBER, Shape, Values, max_types, put_string, written_types,
};
use crate::format::write::answer::{Answer, Output};
use crate::types::{Kind, put_varint};

fn put_number(number: usize, out: &mut Vec<u8>) {
    out.extend((number as u64).to_le_bytes());
}

/// How many of its children are written as columns.
fn own_columns(column: &Column) -> usize {
    match column.shape {
        Shape::Dynamic => column.children.len().min(max_types(&column.of.kind)),
        _ => column.children.len(),
    }
}

fn write_prefix(column: &Column, out: &mut Vec<u8>) {
    let count = own_columns(column);
    match column.of.kind {
        _ if column.of.low_cardinality => put_number(DICTIONARY, out),
        // Only its declared paths have columns. ClickHouse chooses others when it stores the rows.
        Kind::Json(_) if column.shape == Shape::Object => {
            put_number(JSON_WITH_LIMIT, out);
            (0..2).for_each(|_| put_varint(0, out));
            return column.children[2..].iter().for_each(|child| write_prefix(child, out));
        }
        Kind::Json(_) => put_number(JSON_AS_TEXT, out),
        Kind::Variant(_) => put_number(VARIANT, out),
        Kind::Dynamic(_) => {
            put_number(DYNAMIC_WITH_LIMIT, out);
            (0..2).for_each(|_| put_varint(count as u128, out));
            column.names[..count].iter().for_each(|name| put_string(name.as_bytes(), out));
            put_number(VARIANT, out);
        }
        _ => {}
    }
    column.children[..count].iter().for_each(|child| write_prefix(child, out));
}

fn write_column(column: &Column, out: &mut Vec<u8>) {
    if column.rows == 0 {
        return;
    } else if column.of.low_cardinality {
        return write_dictionary(column, out);
    }
    out.extend(&column.nulls);
    match column.shape {
        Shape::Fixed(_) => out.extend(&column.bytes),
        Shape::String => (0..column.rows).for_each(|row| put_string(&column.bytes[column.range(row)], out)),
        Shape::List | Shape::Tuple => column.ends.iter().for_each(|end| put_number(*end, out)),
        Shape::Variant => out.extend(column.members.iter().map(|member| *member as u8)),
        Shape::Dynamic => return write_dynamic(column, out),
        Shape::Object => return write_paths(column, out),
    }
    column.children.iter().for_each(|child| write_column(child, out));
}

/// A column for each declared path, and then for each row a map from its other paths to their values and types.
fn write_paths(column: &Column, out: &mut Vec<u8>) {
    column.children[2..].iter().for_each(|child| write_column(child, out));
    column.ends.iter().for_each(|end| put_number(*end, out));
    write_column(&column.children[0], out);
    let (mut values, mut value) = (Values::new(&column.children[1]), vec![]);
    for _ in 0..column.children[1].rows {
        value.clear();
        values.write_next(&mut value);
        put_string(&value, out);
    }
}

/// As a Variant of its first types and the shared member, which takes its place among them by its name.
fn write_dynamic(column: &Column, out: &mut Vec<u8>) {
    let (own, others) = column.children.split_at(own_columns(column));
    let shared = column.names[..own.len()].partition_point(|name| name.as_str() < SHARED);
    out.extend(column.members.iter().map(|member| match usize::from(*member) {
        _ if *member == NO_MEMBER => u8::MAX,
        member if member >= own.len() => shared as u8,
        member => (member + usize::from(member >= shared)) as u8,
    }));
    own[..shared].iter().for_each(|child| write_column(child, out));
    let (mut others, mut value) = (Vec::from_iter(others.iter().map(Values::with_type)), vec![]);
    for member in &column.members {
        if let Some(values) = usize::from(*member).checked_sub(own.len()).and_then(|at| others.get_mut(at)) {
            value.clear();
            values.write_next(&mut value);
            put_string(&value, out);
        }
    }
    own[shared..].iter().for_each(|child| write_column(child, out));
}

fn write_dictionary(column: &Column, out: &mut Vec<u8>) {
    const FOUR_BYTE_POSITIONS: usize = 2;
    let blank = vec![0; if let Shape::Fixed(width) = column.shape { width } else { 0 }];
    // ClickHouse expects NULL, if there can be any, and then the type's default.
    let (mut values, first) = (indexmap::IndexSet::from([&blank[..]]), usize::from(column.of.nullable));
    let position = |row: usize| match column.nulls.get(row) {
        Some(1) => 0,
        _ => (first + values.insert_full(&column.bytes[column.range(row)]).0) as u32,
    };
    let positions = Vec::from_iter((0..column.rows).map(position));
    put_number(OWN_DICTIONARY | FOUR_BYTE_POSITIONS, out);
    put_number(first + values.len(), out);
    for value in std::iter::repeat_n(&blank[..], first).chain(values) {
        if column.shape == Shape::String { put_string(value, out) } else { out.extend(value) }
    }
    put_number(column.rows, out);
    out.extend(positions.into_iter().flat_map(u32::to_le_bytes));
}

pub(super) async fn write(mut answer: Answer, is_json_text: bool, output: Output<'_>) -> Result<()> {
    let form = if is_json_text { JsonForm::TextInColumns } else { JsonForm::Paths };
    let types = written_types(&answer.structure)?;
    while let Some(rows) = answer.batches.try_next().await? {
        let mut out = vec![];
        [rows.num_columns(), rows.num_rows()]
            .into_iter()
            .for_each(|count| put_varint(count as u128, &mut out));
        for ((values, (name, from)), (of, type_name)) in
            rows.columns().iter().zip(&answer.structure).zip(&types)
        {
            let column = Column::new(of, form)?.filled(values, from)?;
            [name, type_name].into_iter().for_each(|text| put_string(text.as_bytes(), &mut out));
            write_prefix(&column, &mut out);
            write_column(&column, &mut out);
        }
        output.write_all(if rows.num_rows() > 0 { &out } else { &[] })?;
    }
    Ok(())
}
