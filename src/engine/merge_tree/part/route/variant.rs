//! Reads documents, or one of their paths, from no more leaves than have it.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, new_null_array};
use datafusion::arrow::datatypes::{DataType, Field};
use parquet::schema::types::TypePtr;

use crate::engine::merge_tree::part::decode::{Blocks, Inner, Leaf};
use crate::engine::merge_tree::part::meta::{Chunk, Summary};
use crate::engine::merge_tree::part::variant::{Assembler, METADATA, Primitive, Shredding, Typed};
use crate::error::{Result, bail, error};
use crate::exec::Encoded;
use crate::types::mixed::{self, Branch};
use crate::types::{Accessor, ColumnBuilder, ColumnType, Kind, Overflow, Subcolumn, Value, convert, json};

/// What is made of the leaves.
enum Goal {
    /// The text of the objects at the path.
    Objects,
    /// Only which documents are NULL.
    Nulls,
    /// The values at the path, in this type, by way of their text.
    Values(ColumnType),
    /// The same, where all that count are in the typed leaf.
    Typed(Primitive, ColumnType),
}

/// Of one row group.
pub(super) struct VariantRead<'a> {
    parquet: &'a TypePtr,
    document: &'a Shredding,
    /// The deepest shredded path that the wanted one begins with, and its other keys.
    path: &'a Shredding,
    keys: Vec<&'a str>,
    goal: Goal,
    leaves: Vec<usize>,
    taken: usize,
    chunks: &'a [Chunk],
    /// Whether the path has a declared type.
    is_declared: bool,
}

/// Whether the values of a typed leaf become the same in the type `of` as their text does.
fn converts(primitive: Primitive, of: &ColumnType) -> bool {
    matches!((primitive, &of.kind), (_, Kind::Dynamic(_)) | (Primitive::Integer, Kind::Int(_)))
        || primitive.kind() == of.kind
}

impl<'a> VariantRead<'a> {
    pub fn new(
        parquet: &'a TypePtr,
        document: &'a Shredding,
        subcolumn: &'a Subcolumn,
        chunks: &'a [Chunk],
    ) -> Result<Self> {
        if chunks.len() != document.leaves.end {
            bail!(Corrupt, "it lacks pages of column {}", parquet.name());
        }
        let has_values = |leaf: &usize| chunks[*leaf].summary.is_none_or(|summary| summary.values > 0);
        let accessors = subcolumn.accessors();
        let keys = match accessors.first() {
            Some(Accessor::Path(path) | Accessor::Object(path)) => path.split('.').collect(),
            _ => vec![],
        };
        let (path, keys) = document.deepest(&keys);
        let (value, of) = (path.leaves.start, |count| ColumnType::of(subcolumn.field_after(count)));
        let primitive =
            if let (Typed::Primitive(primitive), []) = (&path.typed, keys) { Some(*primitive) } else { None };
        let (goal, leaves, taken) = match (accessors, primitive) {
            ([Accessor::Null, ..], _) => (Goal::Nulls, 0..0, 1),
            ([Accessor::Path(_), Accessor::Type(only), ..], Some(primitive))
                if only.kind == primitive.kind() =>
            {
                (Goal::Typed(primitive, of(2)), value + 1..value + 2, 2)
            }
            ([Accessor::Path(_), ..], Some(primitive))
                if !has_values(&value) && converts(primitive, &of(1)) =>
            {
                (Goal::Typed(primitive, of(1)), value + 1..value + 2, 1)
            }
            ([Accessor::Path(_), ..], Some(_)) => (Goal::Values(of(1)), path.leaves.clone(), 1),
            ([Accessor::Path(_), ..], None) => (Goal::Values(of(1)), value..value + 1, 1),
            ([Accessor::Object(_), ..], _) if primitive.is_some() || !keys.is_empty() => {
                (Goal::Objects, value..value + 1, 1)
            }
            _ => (
                Goal::Objects,
                path.leaves.clone(),
                usize::from(matches!(accessors, [Accessor::Object(_), ..])),
            ),
        };
        let mut leaves = Vec::from_iter(leaves.filter(has_values));
        let has_binary = leaves.iter().any(|leaf| document.locate(*leaf).1.is_none());
        let shows_nulls = parquet.is_optional() && matches!(goal, Goal::Objects | Goal::Nulls);
        leaves.extend((has_binary || shows_nulls).then_some(METADATA));
        let is_declared = taken > 0 && !of(1).kind.is_mixed();
        Ok(Self { parquet, document, path, keys: keys.to_vec(), goal, leaves, taken, chunks, is_declared })
    }

    pub fn leaves(&self) -> impl Iterator<Item = usize> {
        self.leaves.iter().copied()
    }

    /// How many of the subcolumn's accessors it applies.
    pub fn taken(&self) -> usize {
        self.taken
    }

    /// Of the values that it gives, if they are integers.
    pub fn summary(&self) -> Option<Summary> {
        let Goal::Typed(Primitive::Integer, ColumnType { kind: Kind::Int(_), nullable, .. }) = self.goal
        else {
            return None;
        };
        // A declared type without NULL gives a row that lacks the path its default.
        let [documents, typed] = [METADATA, self.path.leaves.start + 1].map(|leaf| self.chunks[leaf].summary);
        typed.filter(|typed| nullable || documents.is_some_and(|documents| documents.values == typed.values))
    }

    pub fn decode(&self, pages: Vec<Leaf>, sizes: &[usize], block_rows: usize) -> Result<Vec<Encoded>> {
        let open = |(leaf, pages): (usize, Leaf)| {
            let (path, primitive) = self.document.locate(leaf);
            let stored = Field::new(
                "",
                primitive.map_or(DataType::BinaryView, |primitive| primitive.kind().data_type()),
                true,
            );
            Ok((
                leaf,
                Inner::along(self.parquet, &path, leaf).decode(
                    &stored,
                    vec![pages],
                    sizes.iter().sum(),
                    block_rows,
                )?,
            ))
        };
        let mut leaves: BTreeMap<usize, Blocks> =
            self.leaves().zip(pages).map(open).collect::<Result<_>>()?;
        let block = |rows: &usize| {
            self.block(*rows, &mut |leaf| {
                let Some(blocks) = leaves.get_mut(&leaf) else { return Ok(None) };
                let block = blocks.next().transpose()?.filter(|block| block.rows().len() == *rows);
                block
                    .map(Some)
                    .ok_or_else(|| error!(Corrupt, "its pages do not hold the rows that its layout says"))
            })
        };
        sizes.iter().map(block).collect()
    }

    fn block(&self, rows: usize, leaf: &mut dyn FnMut(usize) -> Result<Option<Encoded>>) -> Result<Encoded> {
        if let Goal::Typed(primitive, of) = &self.goal {
            let values = leaf(self.path.leaves.start + 1)?;
            return self.typed(
                values.unwrap_or_else(|| Encoded::Plain(new_null_array(&primitive.kind().data_type(), rows))),
                *primitive,
                of,
            );
        }
        let mut plain = |at| leaf(at)?.map(|block| block.plain()).transpose();
        let metadata = plain(METADATA)?;
        let is_present = |row| metadata.as_ref().is_none_or(|metadata| metadata.is_valid(row));
        let assembler =
            Assembler { metadata: metadata.as_ref().map(|all| all.as_binary_view()), leaf: &mut plain, rows };
        Ok(Encoded::Plain(match &self.goal {
            Goal::Values(of) => json::values(assembler.texts(self.path, &self.keys, |_| None)?.iter(), of)?,
            Goal::Nulls => Arc::new(BooleanArray::from_iter((0..rows).map(|row| Some(!is_present(row))))),
            _ => {
                let texts = assembler.texts(self.path, &self.keys, |row| is_present(row).then_some("{}"))?;
                if self.taken == 0 { Arc::new(texts) } else { json::objects(&texts) }
            }
        }))
    }

    fn typed(&self, values: Encoded, primitive: Primitive, of: &ColumnType) -> Result<Encoded> {
        let (own, rows) = (primitive.kind().nullable_if(true), values.rows().len());
        if !self.is_declared && has_times(&values) {
            let (plain, mut builder) = (values.plain()?, ColumnBuilder::new(&Kind::Dynamic(None).into()));
            for text in plain.as_string_view() {
                json::dynamic(&mut builder, &text.map_or(Value::Null, |text| Value::Text(text.into())))?;
            }
            let all = builder.finish()?;
            return Ok(Encoded::Plain(if of.kind.is_mixed() {
                all
            } else {
                mixed::element(&all, &Kind::Dynamic(None), of)?
            }));
        }
        Ok(match &of.kind {
            Kind::Dynamic(_) => {
                Encoded::Plain(mixed::join(vec![Branch::of_column(&values.plain()?, &own)?], &of.kind, rows)?)
            }
            kind if *kind == own.kind && (of.nullable || values.rows().null_count() == 0) => values,
            _ => Encoded::Plain(convert(&values.plain()?, &own, of, Overflow::Refuse)?),
        })
    }
}

/// Whether some are strings that a Dynamic takes for dates or times.
fn has_times(values: &Encoded) -> bool {
    let distinct: &ArrayRef =
        if let Encoded::Dictionary { entries, .. } = values { entries } else { values.rows() };
    distinct
        .as_string_view_opt()
        .is_some_and(|texts| texts.iter().flatten().any(|text| Kind::of_text(text) != Kind::String))
}
