//! Native: ClickHouse's blocks, a column at a time.

use futures::{FutureExt, TryStreamExt};

use super::binary::{Column, NULL_MEMBER, Shape, Source, block_of, put_string, written_types};
use super::descriptor::Descriptor;
use crate::error::{Result, bail, error};
use crate::format::read::blocks::{Emit, in_background};
use crate::format::read::typed::inferred;
use crate::format::read::{Reader, Structure};
use crate::format::write::answer::{Answer, Output};
use crate::types::{ColumnType, Kind, put_varint};

pub(super) const FORMAT: Descriptor = Descriptor {
    extensions: &["native"],
    read: Some(|reader, input| in_background(move |emit| read(&reader, Source(input.open_by_name()?), emit))),
    infer: Some(|_, input| {
        let mut source = Source(input.open_by_name()?);
        let columns = if source.has_ended()? { vec![] } else { read_block(&mut source)?.1 };
        Ok(Structure::from_iter(columns.into_iter().map(|(name, column)| (name, inferred(&column.of, true)))))
    }),
    write: Some(|answer, _, _, output| write(answer, output).boxed()),
    can_project: true,
    ..Descriptor::named(&["Native"])
};

/// Among the flags of a LowCardinality: its dictionary follows, and replaces the last one.
const OWN_DICTIONARY: usize = 0x600;

/// The numbers that come before a column's data. Each is the version of how a type in it is written.
fn versions(column: &Column, found: &mut Vec<(ColumnType, usize)>) {
    found.extend(match column.of.kind {
        _ if column.of.low_cardinality => Some((column.of.clone(), 1)),
        // As text.
        Kind::Json(_) => Some((column.of.clone(), 1)),
        Kind::Variant(_) => Some((column.of.clone(), 0)),
        _ => None,
    });
    column.children.iter().for_each(|child| versions(child, found));
}

fn read(reader: &Reader, mut source: Source, emit: Emit) -> Result<()> {
    for number in 1.. {
        if source.has_ended()? {
            break;
        }
        let block = read_block(&mut source).and_then(|(rows, columns)| {
            let positions =
                reader.match_names(&Vec::from_iter(columns.iter().map(|(name, _)| name.as_str())))?;
            block_of(reader, columns.into_iter().map(|(_, column)| column).collect(), &positions, rows)
        });
        Some(block.map_err(|error| error.at(format_args!("block {number}")))?)
            .filter(|block| block.rows.num_rows() > 0)
            .into_iter()
            .try_for_each(&mut *emit)?;
    }
    Ok(())
}

fn read_block(source: &mut Source) -> Result<(usize, Vec<(String, Column)>)> {
    let (count, rows) = (source.varint()?, source.varint()?);
    if count == 0 && rows > 0 {
        bail!(Invalid, "it has rows and no columns");
    }
    let mut named = || {
        let name = source.string()?;
        let mut read = || {
            let (mut column, mut expected) = (Column::new(&source.column_type()?)?, vec![]);
            if rows > 0 {
                versions(&column, &mut expected);
            }
            for (of, version) in expected {
                if source.number(8)? != version {
                    let advice = if let Kind::Json(_) = of.kind {
                        ": write it with output_format_native_write_json_as_string = 1"
                    } else {
                        ""
                    };
                    bail!(Unsupported, "this form of {of} is not supported{advice}");
                }
            }
            read_column(source, &mut column, rows).map(|()| column)
        };
        read().map_err(|error| error.at(format_args!("column {name}"))).map(|column| (name, column))
    };
    Ok((rows, (0..count).map(|_| named()).collect::<Result<_>>()?))
}

/// Fills `column`, which is empty.
fn read_column(source: &mut Source, column: &mut Column, rows: usize) -> Result<()> {
    if rows == 0 {
        return Ok(());
    } else if column.of.low_cardinality {
        return read_dictionary(source, column, rows);
    } else if column.has_null_map() {
        source.append(rows, &mut column.nulls)?;
    }
    column.rows = rows;
    match column.shape {
        Shape::Fixed(width) => source.append(rows.saturating_mul(width), &mut column.bytes),
        Shape::String => (0..rows).try_for_each(|_| {
            source.varint().and_then(|length| source.append(length, &mut column.bytes))?;
            column.ends.push(column.bytes.len());
            Ok(())
        }),
        Shape::List => {
            column.ends = (0..rows).map(|_| source.number(8)).collect::<Result<_>>()?;
            if !column.ends.is_sorted() {
                bail!(Invalid, "an array ends before it starts");
            }
            column.children.iter_mut().try_for_each(|child| read_column(source, child, column.ends[rows - 1]))
        }
        Shape::Tuple => column.children.iter_mut().try_for_each(|child| read_column(source, child, rows)),
        Shape::Variant => {
            source.append(rows, &mut column.bytes)?;
            if column
                .bytes
                .iter()
                .any(|member| *member != NULL_MEMBER && usize::from(*member) >= column.children.len())
            {
                bail!(Invalid, "a value is of none of the types of its Variant");
            }
            let count = |member: u8| column.bytes.iter().filter(|own| **own == member).count();
            column
                .children
                .iter_mut()
                .zip(0..)
                .try_for_each(|(child, member)| read_column(source, child, count(member)))
        }
    }
}

/// The values of a LowCardinality, and then the position of each row's. The first stands for NULL, if there can be any.
fn read_dictionary(source: &mut Source, column: &mut Column, rows: usize) -> Result<()> {
    let (flags, size, mut values) =
        (source.number(8)?, source.number(8)?, Column::new(&column.of.kind.clone().into())?);
    if (flags | 0x400) & !3 != OWN_DICTIONARY || !values.children.is_empty() {
        bail!(Unsupported, "this form of {} is not supported", column.of);
    }
    read_column(source, &mut values, size)?;
    let damaged = || error!(Invalid, "a LowCardinality does not fit its dictionary");
    if source.number(8)? != rows {
        return Err(damaged());
    }
    for _ in 0..rows {
        let position =
            Some(source.number(1 << (flags & 3))?).filter(|position| *position < size).ok_or_else(damaged)?;
        column.nulls.extend(column.of.nullable.then_some(u8::from(position == 0)));
        column.bytes.extend(&values.bytes[values.range(position)]);
        column.ends.extend((column.shape == Shape::String).then_some(column.bytes.len()));
    }
    column.rows = rows;
    Ok(())
}

fn put_number(number: usize, out: &mut Vec<u8>) {
    out.extend((number as u64).to_le_bytes());
}

fn write_column(column: &Column, out: &mut Vec<u8>) {
    if column.rows == 0 {
        return;
    } else if column.of.low_cardinality {
        return write_dictionary(column, out);
    }
    out.extend(&column.nulls);
    match column.shape {
        Shape::Fixed(_) | Shape::Variant => out.extend(&column.bytes),
        Shape::String => (0..column.rows).for_each(|row| put_string(&column.bytes[column.range(row)], out)),
        Shape::List | Shape::Tuple => column.ends.iter().for_each(|end| put_number(*end, out)),
    }
    column.children.iter().for_each(|child| write_column(child, out));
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

async fn write(mut answer: Answer, output: Output<'_>) -> Result<()> {
    let types = written_types(&answer.structure)?;
    while let Some(rows) = answer.batches.try_next().await? {
        let mut out = vec![];
        [rows.num_columns(), rows.num_rows()]
            .into_iter()
            .for_each(|count| put_varint(count as u128, &mut out));
        for ((values, (name, from)), (of, type_name)) in
            rows.columns().iter().zip(&answer.structure).zip(&types)
        {
            let (column, mut numbers) = (Column::of_array(values, from, of)?, vec![]);
            [name, type_name].into_iter().for_each(|text| put_string(text.as_bytes(), &mut out));
            versions(&column, &mut numbers);
            numbers.into_iter().for_each(|(_, version)| put_number(version, &mut out));
            write_column(&column, &mut out);
        }
        output.write_all(if rows.num_rows() > 0 { &out } else { &[] })?;
    }
    Ok(())
}
