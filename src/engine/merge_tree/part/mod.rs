//! Parts: immutable, sorted rows of one partition, stored as Parquet.

mod check;
mod decode;
mod encode;
mod index_file;
mod layout;
mod listed;
mod mask;
mod meta;
mod name;
mod partition;
mod reader;
mod row_set;
mod stored;
mod virtual_columns;

pub(crate) use encode::{Encoder, parquet_schema};
pub(crate) use index_file::{BlockPlace, Directory, INDEX_KIND};
pub(crate) use layout::{GroupLimit, GroupShape, Layout, Piece};
pub(crate) use listed::{IndexFile, Part, PartData, meta_file, parquet_file, part_type};
pub(crate) use mask::{Mask, Touched};
pub(crate) use meta::{Chunk, Compressor, PartColumn, PartMeta};
pub(crate) use name::PartName;
pub(crate) use partition::{Partition, extremes, partition_id};
pub(crate) use reader::{PartReader, ReadColumn, ReadMetrics};
pub(crate) use row_set::RowSet;
pub(crate) use virtual_columns::{POSITION, Place, Virtual, block_columns, filter_schema, virtual_fields};
