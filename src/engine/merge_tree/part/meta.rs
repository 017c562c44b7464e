//! A part's `.meta` object: all that a scan needs besides pages, so that no Parquet footer is read.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::OnceLock;

use bytes::Bytes;
use parquet::basic::Compression;
use parquet::file::metadata::ParquetMetaDataReader;
use parquet::schema::types::TypePtr;

use super::Layout;
use super::variant::Shredding;
use crate::engine::merge_tree::prune::Index;
use crate::error::{Result, bail, error};
use crate::schema::ColumnId;
use crate::types::{AnyInt, byte_size};

#[derive(Debug)]
pub(crate) struct PartMeta {
    pub layout: Layout,
    /// The primary key of each granule's first row, and then of the part's last. `None` without a key.
    pub index: Option<Index>,
    pub columns: Vec<PartColumn>,
    /// A Parquet file without rows, whose fields are the columns.
    pub schema: Bytes,
    /// Those fields, each with its shredding if it is a Variant.
    pub fields: OnceLock<Vec<(TypePtr, Option<Shredding>)>>,
}

#[derive(Clone, Debug)]
pub(crate) struct PartColumn {
    pub id: ColumnId,
    pub uncompressed_bytes: u64,
    /// Its least and greatest stored integer, if it has any.
    pub bounds: Option<[AnyInt; 2]>,
    /// For each row group, a chunk for each of the column's leaves.
    pub chunks: Vec<Vec<Chunk>>,
    /// Where the pages of its file end, and the size and CRC-32 of the rest.
    pub footer: Option<(u64, Page)>,
    /// For some row groups, its [outline](super::outline), whose pages are in the same file.
    pub outlines: BTreeMap<usize, Chunk>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Compressor {
    None,
    Lz4Raw,
    Zstd,
}

/// The size of a page, with its header, and its CRC-32.
pub(super) type Page = (u32, u32);

#[derive(Clone, Debug)]
pub(crate) struct Chunk {
    pub offset: u64,
    pub compressor: Compressor,
    pub dictionary: Option<Page>,
    /// One for each block, straight after the dictionary and each other.
    pub pages: Vec<Page>,
    /// Each leaf of a Variant has one.
    pub summary: Option<Summary>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Summary {
    /// How many rows have a value.
    pub values: usize,
    /// The least and the greatest, if they are integers.
    pub bounds: Option<[AnyInt; 2]>,
}

impl PartMeta {
    pub const KIND: &str = "part";

    /// Whether it can be of a part of this size. Readers index by it without looking.
    pub fn fits(&self, rows: u64, granules: u64) -> bool {
        let has_pages =
            |column: &PartColumn| {
                let fits = |(group, outline): (&usize, &Chunk)| {
                    self.layout
                        .groups
                        .get(*group)
                        .is_some_and(|group| outline.pages.len() == group.shape.blocks())
                };
                column.chunks.len() == self.layout.groups.len()
                    && column.outlines.iter().all(fits)
                    && column.chunks.iter().zip(&self.layout.groups).all(|(leaves, group)| {
                        leaves.iter().all(|leaf| leaf.pages.len() == group.shape.blocks())
                    })
            };
        self.layout.granules as u64 == granules
            && self.layout.rows(&(0..self.layout.granules)).end as u64 == rows
            && self
                .index
                .iter()
                .flat_map(|index| index.columns())
                .all(|keys| keys.len() == self.layout.granules + 1)
            && self.columns.iter().all(has_pages)
    }

    /// Roughly what it takes in memory, with the fields and the index's values that are made on first use.
    pub fn bytes(&self) -> usize {
        const FIELD_BYTES: usize = 256;
        const VALUE_BYTES: usize = 48;
        let of_chunk = |chunk: &Chunk| size_of::<(Chunk, Vec<Chunk>)>() + size_of_val(&chunk.pages[..]);
        let chunks: usize = self.columns.iter().flat_map(PartColumn::all_chunks).map(of_chunk).sum();
        let keys = self.index.iter().flat_map(|index| index.columns());
        let index: usize = keys.map(|keys| 2 * byte_size(keys) + keys.len() * VALUE_BYTES).sum();
        let columns = self.columns.len() * (size_of::<PartColumn>() + FIELD_BYTES) + 8 * self.schema.len();
        size_of::<Self>() + size_of_val(&self.layout.groups[..]) + columns + chunks + index
    }

    pub fn column(&self, id: ColumnId) -> Option<&PartColumn> {
        self.columns.iter().find(|column| column.id == id)
    }

    pub fn field(&self, id: ColumnId) -> Result<&(TypePtr, Option<Shredding>)> {
        if self.fields.get().is_none() {
            let footer = ParquetMetaDataReader::new().parse_and_finish(&self.schema)?;
            let fields = footer.file_metadata().schema().get_fields().iter();
            let fields = fields
                .map(|field| Ok((field.clone(), Shredding::of_parquet(field)?)))
                .collect::<Result<_>>()?;
            self.fields.get_or_init(|| fields);
        }
        let position = self.columns.iter().position(|column| column.id == id);
        let field = position.and_then(|position| self.fields.get()?.get(position));
        field.ok_or_else(|| error!(Corrupt, "it has no column with the id {id}"))
    }
}

impl PartColumn {
    pub fn locate_footer(&self) -> Option<(Range<u64>, u32)> {
        self.footer.map(|(start, (bytes, checksum))| (start..start + u64::from(bytes), checksum))
    }

    fn all_chunks(&self) -> impl Iterator<Item = &Chunk> {
        self.chunks.iter().flatten().chain(self.outlines.values())
    }

    pub fn bytes_on_disk(&self) -> u64 {
        let pages = self.all_chunks().flat_map(|chunk| chunk.dictionary.iter().chain(&chunk.pages));
        pages.map(|(bytes, _)| u64::from(*bytes)).sum()
    }
}

impl Chunk {
    /// The pages to decode `blocks`, which are in order: where each lies, and its checksum.
    pub fn locate(&self, blocks: &[usize]) -> Vec<(Range<u64>, u32)> {
        let is_wanted = self
            .dictionary
            .iter()
            .map(|_| true)
            .chain((0..).map(|block| blocks.binary_search(&block).is_ok()));
        let mut end = self.offset;
        let located = self.dictionary.iter().chain(&self.pages).map(|(bytes, checksum)| {
            end += u64::from(*bytes);
            (end - u64::from(*bytes)..end, *checksum)
        });
        located.zip(is_wanted).filter_map(|(page, is_wanted)| is_wanted.then_some(page)).collect()
    }
}

impl Compressor {
    pub fn of(compression: Compression) -> Result<Self> {
        Ok(match compression {
            Compression::UNCOMPRESSED => Self::None,
            Compression::LZ4_RAW => Self::Lz4Raw,
            Compression::ZSTD(_) => Self::Zstd,
            other => bail!(Unsupported, "parts are not compressed with {other}"),
        })
    }

    pub fn compression(self) -> Compression {
        match self {
            Self::None => Compression::UNCOMPRESSED,
            Self::Lz4Raw => Compression::LZ4_RAW,
            Self::Zstd => Compression::ZSTD(Default::default()),
        }
    }
}
