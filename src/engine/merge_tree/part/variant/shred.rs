//! Divides documents among the leaves of a Variant.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, BinaryViewArray, BinaryViewBuilder, BooleanArray, Float64Array, Int64Array,
    StringViewArray, StringViewBuilder, UInt32Array,
};
use datafusion::arrow::compute::take;
use parquet_variant::{ReadOnlyMetadataBuilder, VariantMetadata};

use super::binary::{Keys, encode};
use super::shredding::{Primitive, Shredding, Typed};
use crate::error::{Error, Result, error};
use crate::types::json;

/// With more keys than this outside the shredded paths, each row lists its own.
const MAX_SHARED_KEYS: usize = 1024;

/// The values of a leaf.
pub(crate) struct Sparse {
    /// The definition level of each row, unless it has a value.
    pub levels: Arc<[i16]>,
    /// Those that have one, in order.
    pub rows: Vec<u32>,
    pub values: ArrayRef,
}

/// What has been found at one path.
#[derive(Default)]
struct Found {
    /// The rows in which it has its shredded type.
    rows: Vec<u32>,
    integers: Vec<i64>,
    floats: Vec<f64>,
    strings: StringViewBuilder,
    flags: Vec<bool>,
    members: Vec<Self>,
    /// The rows that have something for its `value` leaf, and the JSON text of that.
    others: Vec<(u32, String)>,
}

fn malformed(text: &str) -> Error {
    error!(Invalid, "a JSON column cannot hold {text:.60}")
}

impl Found {
    fn new(shredding: &Shredding) -> Self {
        Self {
            members: shredding.members().iter().map(|(_, member)| Self::new(member)).collect(),
            ..Self::default()
        }
    }

    fn add(&mut self, shredding: &Shredding, row: u32, text: &str) -> Result<()> {
        if self.rows.last() == Some(&row) || self.others.last().is_some_and(|(last, _)| *last == row) {
            return Err(error!(Invalid, "a JSON object has two values for one key"));
        }
        match &shredding.typed {
            Typed::Object(shredded) if text.starts_with('{') => self.add_members(shredded, row, text)?,
            Typed::Primitive(primitive) if Primitive::of(text) == Some(*primitive) => {
                self.add_primitive(*primitive, text).ok_or_else(|| malformed(text))?
            }
            _ => {
                self.others.push((row, text.into()));
                return Ok(());
            }
        }
        self.rows.push(row);
        Ok(())
    }

    fn add_primitive(&mut self, primitive: Primitive, text: &str) -> Option<()> {
        match primitive {
            Primitive::Integer => self.integers.push(text.parse().ok()?),
            Primitive::Float => self.floats.push(text.parse().ok()?),
            Primitive::String => self.strings.try_append_value(json::parse(text).ok()?.as_str()).ok()?,
            Primitive::Bool => self.flags.push(text.parse().ok()?),
        }
        Some(())
    }

    fn add_members(&mut self, shredded: &[(String, Shredding)], row: u32, text: &str) -> Result<()> {
        let (mut others, mut next) = (vec![], 0);
        for (key, value) in json::members(text).ok_or_else(|| malformed(text))? {
            // Stored keys are in order, so most often it is the one after the last.
            let guess = shredded.get(next).filter(|(own, _)| *own == key).map(|_| next);
            if let Some(at) =
                guess.or_else(|| shredded.binary_search_by(|(own, _)| own.as_str().cmp(&key)).ok())
            {
                self.members[at].add(&shredded[at].1, row, value)?;
                next = at + 1;
            } else {
                others.push(if others.is_empty() { b'{' } else { b',' });
                json::string(&key, &mut others);
                others.push(b':');
                others.extend(value.as_bytes());
            }
        }
        if !others.is_empty() {
            others.push(b'}');
            self.others.push((row, String::from_utf8(others).map_err(|_| malformed(text))?));
        }
        Ok(())
    }

    /// Adds the keys of its binary values, unless they turn out to be too many.
    fn add_keys(&self, keys: &mut Keys) -> Result<()> {
        for (_, text) in self.others.iter().filter(|(_, text)| text.contains('{')) {
            if keys.0.len() > MAX_SHARED_KEYS {
                break;
            }
            keys.add_all(&json::parse(text)?);
        }
        self.members.iter().try_for_each(|member| member.add_keys(keys))
    }

    /// `levels` are those of the object that it is in, which has the level `depth` where it is present.
    fn finish(
        mut self,
        shredding: &Shredding,
        levels: &Arc<[i16]>,
        depth: i16,
        metadata: &Metadata,
        leaves: &mut Vec<Sparse>,
    ) -> Result<()> {
        let mut leaf = |rows, values| leaves.push(Sparse { levels: Arc::clone(levels), rows, values });
        leaf(self.others.iter().map(|(row, _)| *row).collect(), metadata.encode(&self.others)?);
        match &shredding.typed {
            Typed::None => {}
            Typed::Primitive(Primitive::Integer) => {
                leaf(self.rows, Arc::new(Int64Array::from(self.integers)))
            }
            Typed::Primitive(Primitive::Float) => leaf(self.rows, Arc::new(Float64Array::from(self.floats))),
            Typed::Primitive(Primitive::String) => leaf(self.rows, Arc::new(self.strings.finish())),
            Typed::Primitive(Primitive::Bool) => leaf(self.rows, Arc::new(BooleanArray::from(self.flags))),
            Typed::Object(shredded) => {
                let mut inner = levels.to_vec();
                self.rows.iter().for_each(|row| inner[*row as usize] = depth + 1);
                let inner = inner.into();
                for (found, (_, member)) in self.members.into_iter().zip(shredded) {
                    found.finish(member, &inner, depth + 1, metadata, leaves)?;
                }
            }
        }
        Ok(())
    }
}

/// The keys of documents, as Variant lists them. The format asks for the shredded ones too.
enum Metadata {
    Shared(Vec<u8>),
    ByRow(BinaryViewArray),
}

impl Metadata {
    fn new(documents: &StringViewArray, found: &Found, shredding: &Shredding) -> Result<Self> {
        fn add_shredded(shredding: &Shredding, keys: &mut Keys) {
            for (key, member) in shredding.members() {
                keys.add(key);
                add_shredded(member, keys);
            }
        }
        let mut keys = Keys::default();
        found.add_keys(&mut keys)?;
        if keys.0.len() <= MAX_SHARED_KEYS {
            add_shredded(shredding, &mut keys);
            return Ok(Self::Shared(keys.metadata()));
        }
        let own = |document: Option<&str>| {
            let mut keys = Keys::default();
            keys.add_all(&json::parse(text_of(document.unwrap_or_default()))?);
            Ok(Some(keys.metadata()))
        };
        documents.iter().map(own).collect::<Result<_>>().map(Self::ByRow)
    }

    fn of_rows(&self, rows: &[u32]) -> Result<ArrayRef> {
        Ok(match self {
            Self::Shared(all) => take(
                &BinaryViewArray::from_iter_values([all]),
                &UInt32Array::from_value(0, rows.len()),
                None,
            )?,
            Self::ByRow(each) => take(each, &UInt32Array::from(rows.to_vec()), None)?,
        })
    }

    fn encode(&self, values: &[(u32, String)]) -> Result<ArrayRef> {
        let mut encoded = BinaryViewBuilder::with_capacity(values.len());
        for run in values.chunk_by(|_, _| matches!(self, Self::Shared(_))) {
            let metadata = VariantMetadata::try_new(match self {
                Self::Shared(all) => all,
                Self::ByRow(each) => each.value(run[0].0 as usize),
            })?;
            let mut keys = ReadOnlyMetadataBuilder::new(&metadata);
            for (_, text) in run {
                encoded.try_append_value(encode(&json::parse(text)?, &mut keys)?)?;
            }
        }
        Ok(Arc::new(encoded.finish()))
    }
}

/// Arrow's default string stands for an empty object.
fn text_of(document: &str) -> &str {
    if document.is_empty() { "{}" } else { document }
}

/// Each leaf in turn.
pub(crate) fn shred(
    documents: &StringViewArray,
    shredding: &Shredding,
    is_nullable: bool,
) -> Result<Vec<Sparse>> {
    let (mut found, mut rows) = (Found::new(shredding), Vec::with_capacity(documents.len()));
    for (document, row) in documents.iter().zip(0..) {
        if let Some(text) = document.or((!is_nullable).then_some("")).map(text_of) {
            found.add(shredding, row, text)?;
            rows.push(row);
        }
    }
    let metadata = Metadata::new(documents, &found, shredding)?;
    let levels: Arc<[i16]> =
        (0..documents.len()).map(|row| i16::from(is_nullable && documents.is_valid(row))).collect();
    let mut leaves = vec![Sparse { levels: Arc::clone(&levels), values: metadata.of_rows(&rows)?, rows }];
    found.finish(shredding, &levels, is_nullable.into(), &metadata, &mut leaves)?;
    Ok(leaves)
}
