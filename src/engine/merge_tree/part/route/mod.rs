//! Which pages of a row group give a column or a subcolumn, and how.

mod variant;

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, Field};
use xxhash_rust::xxh3::xxh3_64;

use super::decode::{Inner, Leaf, leaf_count};
use super::encode::parquet_type;
use super::meta::{Chunk, PartMeta, Summary};
use super::outline::outline_of;
use crate::error::{Result, bail, error};
use crate::exec::Encoded;
use crate::schema::{Column, ColumnId};
use crate::types::{Accessor, ColumnType, Subcolumn, cast, stored_field};
use variant::VariantRead;

#[derive(Clone, Debug)]
pub(crate) struct ReadColumn {
    pub id: ColumnId,
    /// Its last field is what it is read as. Every cached read of it must use the same.
    pub subcolumn: Arc<Subcolumn>,
    /// Tells its cached blocks from those of the column's other subcolumns. It is 0 for the whole.
    pub hash: u64,
    pub(super) stored: Arc<Field>,
}

impl ReadColumn {
    pub fn new(column: &Column, data_type: DataType) -> Self {
        let stored = Arc::new(stored_field(&column.field(), &column.of()));
        Self {
            id: column.id,
            subcolumn: Arc::new(Subcolumn::whole(column.field().with_data_type(data_type))),
            hash: 0,
            stored,
        }
    }

    pub fn of_subcolumn(column: &Column, subcolumn: Subcolumn) -> Self {
        let hash =
            xxh3_64(format!("{:?} {}", subcolumn.accessors(), subcolumn.field().data_type()).as_bytes());
        Self { subcolumn: Arc::new(subcolumn), hash, ..Self::new(column, DataType::Null) }
    }

    /// The id of the column, if all of it is read.
    pub fn whole(&self) -> Option<ColumnId> {
        self.subcolumn.accessors().is_empty().then_some(self.id)
    }
}

enum Way<'a> {
    /// A field that is stored as `stored`.
    Field {
        inner: Inner,
        stored: Field,
    },
    /// The sizes of a column, of which only the NULLs are wanted.
    NullsOfSizes {
        inner: Inner,
        stored: Field,
    },
    Variant(VariantRead<'a>),
}

pub(super) struct Route<'a> {
    pub chunks: Vec<&'a Chunk>,
    way: Way<'a>,
    subcolumn: &'a Arc<Subcolumn>,
    /// How many of its accessors need not be applied to what is decoded.
    taken: usize,
}

impl<'a> Route<'a> {
    pub fn new(column: &'a ReadColumn, meta: &'a PartMeta, group: usize) -> Result<Self> {
        let ((parquet, shredding), subcolumn) = (meta.field(column.id)?, &column.subcolumn);
        let lacks = || error!(Corrupt, "it lacks pages of column {}", column.stored.name());
        let stored = meta.column(column.id).ok_or_else(lacks)?;
        let (all, accessors) = (stored.chunks.get(group).ok_or_else(lacks)?, subcolumn.accessors());
        if let Some(shredding) = shredding {
            let read = VariantRead::new(parquet, shredding, subcolumn, all)?;
            let chunks = read.leaves().map(|leaf| &all[leaf]).collect();
            return Ok(Self { chunks, taken: read.taken(), way: Way::Variant(read), subcolumn });
        }
        if let ([first @ (Accessor::Size | Accessor::Null), ..], Some(chunk)) =
            (accessors, stored.outlines.get(&group))
            // The column may have become nullable since.
&& let Some(outline) = outline_of(&subcolumn.field_after(0).clone().with_nullable(parquet.is_optional()))
        {
            let stored = outline.field().clone();
            let inner = Inner::whole(parquet_type(&stored)?);
            let way = if outline.accessors()[0] == *first {
                Way::Field { inner, stored }
            } else {
                Way::NullsOfSizes { inner, stored }
            };
            return Ok(Self { chunks: vec![chunk], way, subcolumn, taken: 1 });
        }
        let (mut inner, mut stored, mut taken) =
            (Inner::whole(Arc::clone(parquet)), Field::clone(&column.stored), 0);
        while let Some(deeper) =
            accessors.get(taken).and_then(|next| deeper(&inner, &stored, next, subcolumn.field_after(taken)))
        {
            ((inner, stored), taken) = (deeper, taken + 1);
        }
        let chunks =
            all.get(inner.first_leaf..inner.first_leaf + leaf_count(&inner.parquet)).ok_or_else(lacks)?;
        Ok(Self { chunks: chunks.iter().collect(), way: Way::Field { inner, stored }, subcolumn, taken })
    }

    /// Of the values that it gives, if they are those of a leaf that has one.
    pub fn summary(&self) -> Option<Summary> {
        let Way::Variant(read) = &self.way else { return None };
        read.summary().filter(|_| self.taken == self.subcolumn.accessors().len())
    }

    /// Whether what it gives can point into the pages of a chunk that is not compressed.
    pub fn may_borrow(&self) -> bool {
        !self.subcolumn.field().data_type().is_primitive()
    }

    /// `leaves` has the pages of each of its chunks, for blocks of these `sizes`.
    pub fn decode(&self, leaves: Vec<Leaf>, sizes: &[usize], block_rows: usize) -> Result<Vec<Encoded>> {
        let rows = sizes.iter().sum();
        let blocks: Vec<Encoded> = match &self.way {
            Way::Field { inner, stored } => {
                inner.decode(stored, leaves, rows, block_rows)?.collect::<Result<_>>()?
            }
            Way::NullsOfSizes { inner, stored } => {
                let nulls = |sizes: ArrayRef| {
                    Accessor::Null.apply(&sizes, &ColumnType::of(stored)).map(Encoded::Plain)
                };
                let sizes = inner.decode(stored, leaves, rows, block_rows)?;
                sizes.map(|sizes| nulls(sizes?.plain()?)).collect::<Result<_>>()?
            }
            Way::Variant(read) => read.decode(leaves, sizes, block_rows)?,
        };
        if !blocks.iter().map(|block| block.rows().len()).eq(sizes.iter().copied()) {
            bail!(Corrupt, "its pages do not hold the rows that its layout says");
        }
        let (data_type, is_taken) =
            (self.subcolumn.field().data_type(), self.taken == self.subcolumn.accessors().len());
        let finish = |block: Encoded| match is_taken {
            true if block.data_type() == data_type => Ok(block),
            true => cast(&block.plain()?, data_type).map(Encoded::Plain),
            false => self.subcolumn.finish(self.taken, &block.plain()?).map(Encoded::Plain),
        };
        blocks.into_iter().map(finish).collect()
    }
}

/// The field inside `inner` that has all that `accessor` gives of `whole`, and its stored form.
fn deeper(inner: &Inner, stored: &Field, accessor: &Accessor, whole: &Field) -> Option<(Inner, Field)> {
    match (stored.data_type(), accessor) {
        (DataType::Map(entries, _), Accessor::Keys) if let DataType::Struct(sides) = entries.data_type() => {
            Some((inner.keys()?, Field::new_list(stored.name(), Arc::clone(sides.first()?), true)))
        }
        (DataType::Struct(fields), _)
            if inner.parquet.is_group() && inner.parquet.get_fields().len() == fields.len() =>
        {
            let position = accessor.position(&ColumnType::of(whole))?;
            Some((inner.child(position)?, Field::clone(fields.get(position)?)))
        }
        _ => None,
    }
}
