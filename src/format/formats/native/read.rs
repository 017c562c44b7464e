//! Reads Native.

use std::io::Cursor;

use super::versions::{
    DICTIONARY, DYNAMIC_WITH_LIMIT, FLATTENED, JSON_AS_TEXT, JSON_WITH_LIMIT, OWN_DICTIONARY, SHARED,
    VARIANT, WITHOUT_LIMIT,
};
use crate::error::{Result, bail, error};
use crate::format::formats::binary::{Column, JsonForm, NO_MEMBER, Shape, Source, block_of, read_value};
use crate::format::read::blocks::Emit;
use crate::format::read::typed::inferred;
use crate::format::read::{Reader, Structure};
use crate::types::Kind;

/// A flattened JSON without paths has no bytes to check its count of rows against.
const MAX_EMPTY_OBJECTS: usize = 1 << 22;

/// That of the first block.
pub(super) fn structure(mut source: Source) -> Result<Structure> {
    let columns = if source.has_ended()? { vec![] } else { read_block(&mut source)?.1 };
    let of = |column: &Column| match column.has_bytes() {
        true => Column::read_type(&column.of, true),
        false => column.of.clone(),
    };
    Ok(columns.into_iter().map(|(name, column)| (name, inferred(&of(&column), true))).collect())
}

pub(super) fn read(reader: &Reader, mut source: Source, emit: Emit) -> Result<()> {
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
            let mut column = Column::new(&source.column_type()?, JsonForm::Paths)?;
            if rows > 0 {
                read_prefix(source, &mut column)?;
            }
            read_column(source, &mut column, rows).map(|()| column)
        };
        read().map_err(|error| error.at(format_args!("column {name}"))).map(|column| (name, column))
    };
    Ok((rows, (0..count).map(|_| named()).collect::<Result<_>>()?))
}

/// It gives a Dynamic its types, and a JSON its paths.
fn read_prefix(source: &mut Source, column: &mut Column) -> Result<()> {
    let has_version =
        column.of.low_cardinality || matches!(column.shape, Shape::Variant | Shape::Dynamic | Shape::Object);
    let version = has_version.then(|| source.number(8)).transpose()?;
    match (column.shape, version) {
        (_, None) | (Shape::Variant, Some(VARIANT)) => {}
        (_, Some(DICTIONARY)) if column.of.low_cardinality => {}
        (Shape::Object, Some(JSON_AS_TEXT)) => (column.shape, column.children) = (Shape::String, vec![]),
        (Shape::Object, Some(version @ (JSON_WITH_LIMIT | WITHOUT_LIMIT | FLATTENED))) => {
            let paths = read_names(source, version == JSON_WITH_LIMIT)?.into_iter();
            let typed = if let Kind::Json(json) = &column.of.kind { json.typed.clone() } else { vec![] };
            column.is_flattened = version == FLATTENED;
            for (path, of) in typed.into_iter().chain(paths.map(|path| (path, Kind::Dynamic(None).into()))) {
                column.children.push(column.inner(&of, JsonForm::Paths)?);
                column.names.push(path);
            }
            return column.children[2..].iter_mut().try_for_each(|child| read_prefix(source, child));
        }
        (Shape::Dynamic, Some(version @ (DYNAMIC_WITH_LIMIT | WITHOUT_LIMIT | FLATTENED))) => {
            let mut names = read_names(source, version == DYNAMIC_WITH_LIMIT)?;
            column.is_flattened = version == FLATTENED;
            if !column.is_flattened {
                if names.len() >= u8::MAX.into() || source.number(8)? != VARIANT {
                    bail!(Unsupported, "this form of {} is not supported", column.of);
                }
                names.push(SHARED.into());
                names.sort();
            }
            for name in names {
                let member = column.member_named(if name == SHARED { "String" } else { &name })?;
                column.push_member(name, member)?;
            }
        }
        _ => bail!(Unsupported, "this form of {} is not supported", column.of),
    }
    column.children.iter_mut().try_for_each(|child| read_prefix(source, child))
}

fn read_names(source: &mut Source, has_limit: bool) -> Result<Vec<String>> {
    has_limit.then(|| source.varint()).transpose()?;
    (0..source.varint()?).map(|_| source.string()).collect()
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
            column.ends = read_ends(source, rows)?;
            column.children.iter_mut().try_for_each(|child| read_column(source, child, column.ends[rows - 1]))
        }
        Shape::Tuple => column.children.iter_mut().try_for_each(|child| read_column(source, child, rows)),
        Shape::Variant | Shape::Dynamic => read_members(source, column, rows),
        Shape::Object => read_paths(source, column, rows),
    }
}

fn read_ends(source: &mut Source, rows: usize) -> Result<Vec<usize>> {
    let ends = (0..rows).map(|_| source.number(8)).collect::<Result<Vec<_>>>()?;
    if !ends.is_sorted() {
        bail!(Invalid, "an array ends before it starts");
    }
    Ok(ends)
}

fn read_members(source: &mut Source, column: &mut Column, rows: usize) -> Result<()> {
    let mut counts = vec![0; column.children.len()];
    let (null, width) = match column.is_flattened {
        true => (counts.len(), if counts.len() < u8::MAX.into() { 1 } else { 2 }),
        false => (u8::MAX.into(), 1),
    };
    for _ in 0..rows {
        let member = source.number(width)?;
        if member == null {
            column.members.push(NO_MEMBER);
            continue;
        }
        let unknown = || error!(Invalid, "a value is of none of the types of its {}", column.of);
        *counts.get_mut(member).ok_or_else(unknown)? += 1;
        column.members.push(member as u16);
    }
    column
        .children
        .iter_mut()
        .zip(counts)
        .try_for_each(|(child, count)| read_column(source, child, count))?;
    let Some(shared) = column.names.iter().position(|name| name == SHARED) else { return Ok(()) };
    let none = column.member_named("String")?;
    let values = decoded(std::mem::replace(&mut column.children[shared], none))?;
    let first = column.children.len() as u16;
    for (name, member) in values.names.into_iter().zip(values.children) {
        column.push_member(name, member)?;
    }
    let rows = column.members.iter_mut().filter(|member| usize::from(**member) == shared);
    rows.zip(values.members).for_each(|(member, own)| *member = own.saturating_add(first));
    Ok(())
}

/// A column for each of the commonest paths, and then a list of the others for each row.
fn read_paths(source: &mut Source, column: &mut Column, rows: usize) -> Result<()> {
    column.children[2..].iter_mut().try_for_each(|child| read_column(source, child, rows))?;
    if column.is_flattened {
        if rows > MAX_EMPTY_OBJECTS {
            bail!(Limit, "a block has more than {MAX_EMPTY_OBJECTS} flattened JSON values");
        }
        column.ends = vec![0; rows];
        return Ok(());
    }
    column.ends = read_ends(source, rows)?;
    let (mut encoded, count) = (column.member_named("String")?, column.ends[rows - 1]);
    read_column(source, &mut column.children[0], count)?;
    read_column(source, &mut encoded, count)?;
    column.children[1] = decoded(encoded)?;
    Ok(())
}

/// The Dynamic whose values, each with its type, are the `strings`.
fn decoded(strings: Column) -> Result<Column> {
    let mut values = strings.inner(&Kind::Dynamic(None).into(), JsonForm::Paths)?;
    for row in 0..strings.rows {
        let mut source = Source(Box::new(Cursor::new(strings.bytes[strings.range(row)].to_vec())));
        read_value(&mut source, &mut values)?;
        if !source.has_ended()? {
            bail!(Invalid, "a value of a Dynamic or a JSON has bytes after its end");
        }
    }
    Ok(values)
}

/// The values of a LowCardinality, and then the position of each row's. The first stands for NULL, if there can be any.
fn read_dictionary(source: &mut Source, column: &mut Column, rows: usize) -> Result<()> {
    let (flags, size, mut values) =
        (source.number(8)?, source.number(8)?, Column::new(&column.of.kind.clone().into(), JsonForm::Text)?);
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
