//! RowBinary: ClickHouse's values, a row at a time.

use futures::{FutureExt, TryStreamExt};

use super::binary::{Column, NULL_MEMBER, Shape, Source, block_of, put_string, written_types};
use super::descriptor::Descriptor;
use crate::error::{Result, bail, error};
use crate::format::name::Header;
use crate::format::read::blocks::{Emit, in_background};
use crate::format::read::typed::inferred;
use crate::format::read::{Reader, Structure};
use crate::format::write::answer::{Answer, Output};
use crate::types::{ColumnType, Kind, put_varint};

pub(super) const FORMAT: Descriptor = Descriptor {
    takes_header: true,
    read: Some(|reader, input| in_background(move |emit| read(&reader, Source(input.open_by_name()?), emit))),
    infer: Some(|reader, input| {
        if reader.format.header != Header::NamesAndTypes {
            bail!(Invalid, "only RowBinaryWithNamesAndTypes names its types: give a structure");
        }
        let columns = read_header(reader, &mut Source(input.open_by_name()?))?.0;
        Ok(columns.into_iter().map(|(name, of)| (name, inferred(&of, true))).collect())
    }),
    write: Some(|answer, header, _, output| write(answer, header, output).boxed()),
    ..Descriptor::named(&["RowBinary"])
};

/// Long rows end a block early.
const MAX_BLOCK_BYTES: usize = 32 << 20;

/// ClickHouse writes each value of a JSON with a binary name of its type.
fn check_supported(of: &ColumnType) -> Result<()> {
    if of.contains(&|of| matches!(of.kind, Kind::Json(_))) {
        bail!(Unsupported, "RowBinary does not take JSON here: cast it to String");
    }
    Ok(())
}

/// The input's columns, and the position of each in the reader's structure.
fn read_header(reader: &Reader, source: &mut Source) -> Result<(Structure, Vec<Option<usize>>)> {
    let in_order = (0..reader.structure.len()).map(Some).collect();
    if reader.format.header == Header::None || source.has_ended()? {
        return Ok((reader.structure.clone(), in_order));
    }
    let names = (0..source.varint()?).map(|_| source.string()).collect::<Result<Vec<_>>>()?;
    let positions = match reader.structure.len() {
        0 => vec![],
        count if count == names.len() && !reader.settings.input_format_with_names_use_header => in_order,
        _ => reader.match_names(&Vec::from_iter(names.iter().map(String::as_str)))?,
    };
    let column = |(at, name): (usize, String)| {
        let of = match (reader.format.header, positions.get(at)) {
            (Header::NamesAndTypes, _) => source.column_type()?,
            (_, Some(Some(position))) => reader.structure[*position].1.clone(),
            _ => bail!(Invalid, "column {name} cannot be skipped, since its type is not known"),
        };
        Ok((name, of))
    };
    Ok((names.into_iter().enumerate().map(column).collect::<Result<_>>()?, positions))
}

fn read(reader: &Reader, mut source: Source, emit: Emit) -> Result<()> {
    let ((structure, positions), mut total) = (read_header(reader, &mut source)?, 0);
    while !source.has_ended()? {
        if structure.is_empty() {
            bail!(Invalid, "it has rows and no columns");
        }
        let mut columns = structure
            .iter()
            .map(|(_, of)| check_supported(of).and_then(|()| Column::new(&of.adopted())))
            .collect::<Result<Vec<_>>>()?;
        let mut rows = 0;
        while rows < reader.block_rows
            && columns.iter().all(|column| column.bytes.len() < MAX_BLOCK_BYTES)
            && !source.has_ended()?
        {
            (rows, total) = (rows + 1, total + 1);
            for (column, (name, _)) in columns.iter_mut().zip(&structure) {
                read_value(&mut source, column)
                    .map_err(|error| error.at(format_args!("row {total}: column {name}")))?;
            }
        }
        emit(block_of(reader, columns, &positions, rows)?)?;
    }
    Ok(())
}

fn read_value(source: &mut Source, column: &mut Column) -> Result<()> {
    if column.has_null_map() {
        match source.byte()? {
            0 => column.nulls.push(0),
            1 => {
                column.push_blank();
                return Ok(());
            }
            other => bail!(Invalid, "{other} stands where 0 or 1 should say whether the value is NULL"),
        }
    }
    match column.shape {
        Shape::Fixed(width) => source.append(width, &mut column.bytes)?,
        Shape::String => {
            source.varint().and_then(|length| source.append(length, &mut column.bytes))?;
            column.ends.push(column.bytes.len());
        }
        Shape::List => {
            for _ in 0..source.varint()? {
                column.children.iter_mut().try_for_each(|child| read_value(source, child))?;
            }
            column.ends.push(column.children[0].rows);
        }
        Shape::Tuple => column.children.iter_mut().try_for_each(|child| read_value(source, child))?,
        Shape::Variant => {
            let member = source.byte()?;
            if member != NULL_MEMBER {
                let unknown = || error!(Invalid, "a value is of none of the types of its Variant");
                read_value(source, column.children.get_mut(usize::from(member)).ok_or_else(unknown)?)?;
            }
            column.bytes.push(member);
        }
    }
    column.rows += 1;
    Ok(())
}

/// Writes a column's values in turn.
struct Values<'a> {
    column: &'a Column,
    row: usize,
    children: Vec<Self>,
}

impl<'a> Values<'a> {
    fn new(column: &'a Column) -> Self {
        Self { column, row: 0, children: column.children.iter().map(Self::new).collect() }
    }

    fn write_next(&mut self, out: &mut Vec<u8>) {
        let (column, row, start) = (self.column, self.row, out.len());
        self.row += 1;
        out.extend(column.nulls.get(row));
        match column.shape {
            Shape::Fixed(_) => out.extend(&column.bytes[column.range(row)]),
            Shape::String => put_string(&column.bytes[column.range(row)], out),
            Shape::List => {
                put_varint(column.range(row).len() as u128, out);
                column
                    .range(row)
                    .for_each(|_| self.children.iter_mut().for_each(|child| child.write_next(out)));
            }
            Shape::Tuple => self.children.iter_mut().for_each(|child| child.write_next(out)),
            Shape::Variant => {
                out.push(column.bytes[row]);
                self.children
                    .get_mut(usize::from(column.bytes[row]))
                    .into_iter()
                    .for_each(|child| child.write_next(out));
            }
        }
        // What is under a NULL has been passed over.
        if column.nulls.get(row) == Some(&1) {
            out.truncate(start + 1);
        }
    }
}

async fn write(mut answer: Answer, header: Header, output: Output<'_>) -> Result<()> {
    let (types, mut out) = (written_types(&answer.structure)?, vec![]);
    types.iter().try_for_each(|(of, _)| check_supported(of))?;
    if header >= Header::Names {
        put_varint(types.len() as u128, &mut out);
        answer.structure.iter().for_each(|(name, _)| put_string(name.as_bytes(), &mut out));
    }
    if header == Header::NamesAndTypes {
        types.iter().for_each(|(_, name)| put_string(name.as_bytes(), &mut out));
    }
    while let Some(rows) = answer.batches.try_next().await? {
        let column = |at: usize| Column::of_array(rows.column(at), &answer.structure[at].1, &types[at].0);
        let columns = (0..types.len()).map(column).collect::<Result<Vec<_>>>()?;
        let mut values = Vec::from_iter(columns.iter().map(Values::new));
        (0..rows.num_rows()).for_each(|_| values.iter_mut().for_each(|column| column.write_next(&mut out)));
        output.write_all(&std::mem::take(&mut out))?;
    }
    Ok(output.write_all(&out)?)
}
