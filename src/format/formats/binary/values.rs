//! Values one at a time, as RowBinary has them, and as Native has the rarer ones of a Dynamic or a JSON.

use super::column::{Column, NO_MEMBER, Shape};
use super::source::{Source, put_string};
use super::type_names::{NOTHING, put_type, read_type};
use crate::error::{Result, bail, error};
use crate::types::{Kind, put_varint};

pub(crate) fn read_value(source: &mut Source, column: &mut Column) -> Result<()> {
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
        Shape::Variant => match source.byte()? {
            u8::MAX => column.members.push(NO_MEMBER),
            member => {
                let unknown = || error!(Invalid, "a value is of none of the types of its Variant");
                read_value(source, column.children.get_mut(usize::from(member)).ok_or_else(unknown)?)?;
                column.members.push(member.into());
            }
        },
        Shape::Dynamic => match read_type(source, 0)?.as_str() {
            "Nothing" => column.members.push(NO_MEMBER),
            name => read_member(source, column, name, |column| column.member_named(name))?,
        },
        Shape::Object => {
            (0..source.varint()?).try_for_each(|_| read_path(source, column))?;
            column.ends.push(column.children[0].rows);
        }
    }
    column.rows += 1;
    Ok(())
}

/// A value of the Dynamic's member with this `name`. It is `made` if there is none yet.
fn read_member(
    source: &mut Source,
    column: &mut Column,
    name: &str,
    made: impl FnOnce(&Column) -> Result<Column>,
) -> Result<()> {
    let member = match column.names.iter().position(|known| known == name) {
        Some(member) => member as u16,
        None => column.push_member(name.into(), made(column)?)?,
    };
    column.members.push(member);
    read_value(source, &mut column.children[usize::from(member)])
}

/// A path of a JSON, and its value. Only a path that is not declared has a type before that.
fn read_path(source: &mut Source, object: &mut Column) -> Result<()> {
    let (Kind::Json(json), [paths, values]) = (&object.of.kind, &mut object.children[..]) else {
        bail!(Invalid, "{} has no paths", object.of);
    };
    read_value(source, paths)?;
    let path = String::from_utf8_lossy(&paths.bytes[paths.range(paths.rows - 1)]);
    let Some(of) = json.type_of(&path) else { return read_value(source, values) };
    values.rows += 1;
    read_member(source, values, &of.to_string(), |values| values.inner(of, values.json_form))
}

/// Writes a column's values in turn.
pub(crate) struct Values<'a> {
    column: &'a Column,
    row: usize,
    children: Vec<Self>,
    /// What comes before each value.
    start: Vec<u8>,
}

impl<'a> Values<'a> {
    pub fn new(column: &'a Column) -> Self {
        let child = if column.shape == Shape::Dynamic { Self::with_type } else { Self::new };
        Self { column, row: 0, children: column.children.iter().map(child).collect(), start: vec![] }
    }

    /// For a member of a Dynamic.
    pub fn with_type(column: &'a Column) -> Self {
        let mut values = Self::new(column);
        put_type(&column.of, &mut values.start);
        values
    }

    pub fn write_next(&mut self, out: &mut Vec<u8>) {
        out.extend(&self.start);
        let (column, row, start) = (self.column, self.row, out.len());
        self.row += 1;
        out.extend(column.nulls.get(row));
        match column.shape {
            Shape::Fixed(_) => out.extend(&column.bytes[column.range(row)]),
            Shape::String => put_string(&column.bytes[column.range(row)], out),
            Shape::List | Shape::Object => {
                put_varint((column.range(row).len() + column.names.len()) as u128, out);
                let (listed, named) = self.children.split_at_mut(column.children.len() - column.names.len());
                for (path, values) in column.names.iter().zip(named) {
                    put_string(path.as_bytes(), out);
                    values.write_next(out);
                }
                column.range(row).for_each(|_| listed.iter_mut().for_each(|child| child.write_next(out)));
            }
            Shape::Tuple => self.children.iter_mut().for_each(|child| child.write_next(out)),
            Shape::Variant | Shape::Dynamic => {
                let member = column.members[row];
                out.extend(match column.shape {
                    Shape::Variant => Some(member as u8),
                    _ => (member == NO_MEMBER).then_some(NOTHING),
                });
                self.children
                    .get_mut(usize::from(member))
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
