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
mod outline;
mod partition;
mod reader;
mod route;
mod row_set;
mod sparse;
mod stored;
mod variant;
mod virtual_columns;

pub(crate) use encode::{Encoder, Pages, parquet_schema};
pub(crate) use index_file::{BlockPlace, Directory, INDEX_KIND};
pub(crate) use layout::{GroupLimit, GroupShape, Layout, Piece};
pub(crate) use listed::{IndexFile, Part, PartData, meta_file, parquet_file, part_type};
pub(crate) use mask::{Mask, Touched};
pub(crate) use meta::{Chunk, Compressor, PartColumn, PartMeta};
pub(crate) use name::PartName;
pub(crate) use partition::{Partition, extremes, partition_id};
pub(crate) use reader::{PartReader, ReadMetrics};
pub(crate) use route::ReadColumn;
pub(crate) use row_set::RowSet;
pub(crate) use variant::Census;
pub(crate) use virtual_columns::{POSITION, Place, Virtual, block_columns, filter_schema, virtual_fields};
