//! LineAsString: each line is the one value of a row.

use super::descriptor::Descriptor;
use super::tsv_raw;
use crate::error::Result;
use crate::format::read::Reader;
use crate::format::read::blocks::Emit;
use crate::format::read::lines::{Lines, read_lines};
use crate::format::read::rows::Rows;
use crate::types::{Kind, Value};

pub(super) const FORMAT: Descriptor = Descriptor {
    names: &["LineAsString"],
    read: Some(|reader, input| read_lines(reader, input, read)),
    infer: Some(|_, _| Ok(vec![("line".into(), Kind::String.into())])),
    ends_at_blank_line: true,
    ..tsv_raw::FORMAT
};

fn read(reader: &Reader, mut lines: Lines, emit: Emit) -> Result<()> {
    reader.check_takes_one_text()?;
    let (mut rows, mut line) = (Rows::new(reader.structure.iter(), reader, emit), String::new());
    while lines.append_to(&mut line)? {
        let value = Value::Text(line.strip_suffix('\n').unwrap_or(&line).into());
        rows.push(0, Some(&value)).map_err(|error| error.at(format_args!("line {}", lines.number)))?;
        rows.end_row(line.len())?;
        line.clear();
    }
    rows.flush()
}
