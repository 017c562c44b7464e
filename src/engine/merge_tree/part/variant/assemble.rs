//! Puts the text of documents together again from the leaves of a block.

use std::io::Write;
use std::ops::Range;

use datafusion::arrow::array::{ArrayRef, AsArray, BinaryViewArray, BinaryViewBuilder, StringViewArray};
use datafusion::arrow::datatypes::{Float64Type, Int64Type};
use parquet_variant::{Variant, VariantMetadata};

use super::binary::print;
use super::shredding::{Primitive, Shredding, Typed};
use crate::error::{Result, bail, error};
use crate::types::json;
use crate::types::mixed::valid_rows;

/// Gives the block of a leaf, once. `None` for one without values, or that is not wanted.
pub(crate) type NextBlock<'a> = &'a mut dyn FnMut(usize) -> Result<Option<ArrayRef>>;

pub(crate) struct Assembler<'a> {
    pub metadata: Option<&'a BinaryViewArray>,
    pub leaf: NextBlock<'a>,
    pub rows: usize,
}

/// Values as JSON text, each with its row and its key.
#[derive(Default)]
struct Texts<'a> {
    bytes: Vec<u8>,
    values: Vec<(usize, &'a str, Range<usize>)>,
}

impl<'a> Texts<'a> {
    fn add(
        &mut self,
        row: usize,
        key: &'a str,
        write: impl FnOnce(&mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let start = self.bytes.len();
        write(&mut self.bytes)?;
        self.values.push((row, key, start..self.bytes.len()));
        Ok(())
    }

    fn add_typed(&mut self, key: &'a str, primitive: Primitive, values: &ArrayRef) -> Result<()> {
        let rows = valid_rows(values);
        let mut each = |write: &dyn Fn(usize, &mut Vec<u8>)| {
            rows.set_indices().try_for_each(|row| {
                self.add(row, key, |out| {
                    write(row, out);
                    Ok(())
                })
            })
        };
        match primitive {
            Primitive::Integer => {
                each(&|row, out| json::integer(values.as_primitive::<Int64Type>().value(row), out))
            }
            Primitive::Float => {
                each(&|row, out| _ = write!(out, "{:?}", values.as_primitive::<Float64Type>().value(row)))
            }
            Primitive::String => each(&|row, out| json::string(values.as_string_view().value(row), out)),
            Primitive::Bool => each(&|row, out| _ = write!(out, "{}", values.as_boolean().value(row))),
        }
    }

    /// Adds an object for each row that has some of `members`. Those of a row are in order, if they `are_sorted`.
    fn add_objects(&mut self, key: &'a str, members: &Texts, rows: usize, are_sorted: bool) -> Result<()> {
        let mut next = vec![0; rows + 1];
        members.values.iter().for_each(|(row, ..)| next[row + 1] += 1);
        (0..rows).for_each(|row| next[row + 1] += next[row]);
        let mut by_row = vec![(0, "", 0..0); members.values.len()];
        for member in &members.values {
            by_row[next[member.0]] = member.clone();
            next[member.0] += 1;
        }
        for own in by_row.chunk_by_mut(|a, b| a.0 == b.0) {
            if !are_sorted {
                own.sort_by_key(|(_, key, _)| *key);
            }
            self.add(own[0].0, key, |out| {
                for (at, (_, key, text)) in own.iter().enumerate() {
                    out.push(if at == 0 { b'{' } else { b',' });
                    json::string(key, out);
                    out.push(b':');
                    out.extend(&members.bytes[text.clone()]);
                }
                out.push(b'}');
                Ok(())
            })?;
        }
        Ok(())
    }
}

impl<'a> Assembler<'a> {
    /// Visits the binary values of a path.
    fn binary(
        &mut self,
        path: &Shredding,
        mut visit: impl FnMut(usize, Variant<'a, '_>) -> Result<()>,
    ) -> Result<()> {
        let Some(values) = (self.leaf)(path.leaves.start)? else { return Ok(()) };
        let all = self.metadata.ok_or_else(|| error!(Corrupt, "a Variant has values and no keys"))?;
        let mut last: Option<(u128, VariantMetadata)> = None;
        for row in valid_rows(&values).set_indices() {
            // Most rows share theirs, which is then checked once.
            let (_, metadata) = match last.take().filter(|(view, _)| *view == all.views()[row]) {
                Some(same) => last.insert(same),
                None => last.insert((all.views()[row], VariantMetadata::try_new(all.value(row))?)),
            };
            visit(
                row,
                Variant::try_new_with_metadata(metadata.clone(), values.as_binary_view().value(row))?,
            )?;
        }
        Ok(())
    }

    fn add(&mut self, key: &'a str, path: &'a Shredding, texts: &mut Texts<'a>) -> Result<()> {
        let mut members = Texts::default();
        self.binary(path, |row, value| match (&value, &path.typed) {
            (Variant::Object(others), Typed::Object(_)) => others.iter_try().try_for_each(|member| {
                let (key, value) = member?;
                members.add(row, key, |out| print(&value, out))
            }),
            _ => texts.add(row, key, |out| print(&value, out)),
        })?;
        match &path.typed {
            Typed::None => Ok(()),
            Typed::Primitive(primitive) => (self.leaf)(path.leaves.start + 1)?
                .iter()
                .try_for_each(|values| texts.add_typed(key, *primitive, values)),
            Typed::Object(shredded) => {
                let are_sorted = members.values.is_empty();
                shredded.iter().try_for_each(|(key, member)| self.add(key, member, &mut members))?;
                texts.add_objects(key, &members, self.rows, are_sorted)
            }
        }
    }

    /// For each row, the text of the value that `keys` lead to from `path`. A row without one gets what `absent` gives.
    pub fn texts(
        mut self,
        path: &'a Shredding,
        keys: &[&str],
        absent: impl Fn(usize) -> Option<&'static str>,
    ) -> Result<StringViewArray> {
        let mut texts = Texts::default();
        if keys.is_empty() {
            self.add("", path, &mut texts)?;
        } else {
            self.binary(path, |row, value| {
                let found = keys.iter().try_fold(value, |object, key| object.get_object_field(key));
                found.iter().try_for_each(|value| texts.add(row, "", |out| print(value, out)))
            })?;
        }
        let (mut places, mut all) = (vec![None; self.rows], BinaryViewBuilder::with_capacity(self.rows));
        texts.values.drain(..).for_each(|(row, _, place)| places[row] = Some(place));
        if texts.bytes.len() >= u32::MAX as usize {
            bail!(Limit, "a block of JSON has more than 4 GiB");
        }
        texts.bytes.shrink_to_fit();
        let block = all.append_block(texts.bytes.into());
        for (row, place) in places.into_iter().enumerate() {
            match place {
                Some(place) => all.try_append_view(block, place.start as u32, place.len() as u32)?,
                None => all.append_option(absent(row)),
            }
        }
        Ok(all.finish().to_string_view()?)
    }
}
