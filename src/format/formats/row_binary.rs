//! RowBinary: ClickHouse's values, a row at a time.

use futures::{FutureExt, TryStreamExt};

use super::binary::{Column, JsonForm, Source, Values, block_of, put_string, read_value, written_types};
use super::descriptor::Descriptor;
use crate::error::{Result, bail};
use crate::format::name::Header;
use crate::format::read::blocks::{Emit, in_background};
use crate::format::read::typed::inferred;
use crate::format::read::{Reader, Structure};
use crate::format::write::answer::{Answer, Output};
use crate::types::put_varint;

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
    write: Some(|answer, header, settings, output| {
        write(answer, header, json_form(settings.output_format_binary_write_json_as_string), output).boxed()
    }),
    ..Descriptor::named(&["RowBinary"])
};

/// Long rows end a block early.
const MAX_BLOCK_BYTES: usize = 32 << 20;

fn json_form(is_text: bool) -> JsonForm {
    if is_text { JsonForm::Text } else { JsonForm::Paths }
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
    let form = json_form(reader.settings.input_format_binary_read_json_as_string);
    while !source.has_ended()? {
        if structure.is_empty() {
            bail!(Invalid, "it has rows and no columns");
        }
        let mut columns =
            structure.iter().map(|(_, of)| Column::new(&of.adopted(), form)).collect::<Result<Vec<_>>>()?;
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

async fn write(mut answer: Answer, header: Header, form: JsonForm, output: Output<'_>) -> Result<()> {
    let (types, mut out) = (written_types(&answer.structure)?, vec![]);
    if header >= Header::Names {
        put_varint(types.len() as u128, &mut out);
        answer.structure.iter().for_each(|(name, _)| put_string(name.as_bytes(), &mut out));
    }
    if header == Header::NamesAndTypes {
        types.iter().for_each(|(_, name)| put_string(name.as_bytes(), &mut out));
    }
    while let Some(rows) = answer.batches.try_next().await? {
        let column =
            |at: usize| Column::new(&types[at].0, form)?.filled(rows.column(at), &answer.structure[at].1);
        let columns = (0..types.len()).map(column).collect::<Result<Vec<_>>>()?;
        let mut values = Vec::from_iter(columns.iter().map(Values::new));
        (0..rows.num_rows()).for_each(|_| values.iter_mut().for_each(|column| column.write_next(&mut out)));
        output.write_all(&std::mem::take(&mut out))?;
    }
    Ok(output.write_all(&out)?)
}
