//! The stored forms of a part's entry in the log and of its `.meta` object. See [`stored_as`].

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parquet::schema::types::TypePtr;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::listed::{IndexFile, Part, PartData};
use super::mask::{Mask, Superseded, Touched};
use super::meta::{Chunk, Compressor, Page, PartColumn, Summary};
use super::variant::Shredding;
use super::{GroupShape, Layout, PartMeta, PartName, Partition, RowSet};
use crate::engine::merge_tree::prune::Index;
use crate::schema::{ColumnId, Expiry};
use crate::storage::envelope::{self, stored_as};
use crate::storage::{DiskName, Evictable, Millis, ObjectId};
use crate::syntax::Expression;

stored_as! {
    Part => StoredPart,
    PartData => StoredPartData,
    Mask => StoredMask,
    Superseded => StoredSuperseded,
    Touched => StoredTouched,
    Partition => StoredPartition,
    PartMeta => StoredPartMeta,
    PartColumn => StoredPartColumn,
    Chunk => StoredChunk,
    Summary => StoredSummary,
    Compressor => StoredCompressor,
    GroupShape => StoredGroupShape,
    IndexFile => StoredIndexFile,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Part")]
struct StoredPart {
    name: PartName,
    committed: Millis,
    data: Arc<PartData>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "PartData")]
struct StoredPartData {
    object: ObjectId,
    #[serde(default, skip_serializing_if = "DiskName::is_default")]
    disk: DiskName,
    partition: Partition,
    wide: Vec<ColumnId>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    shared: BTreeMap<ColumnId, ObjectId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    mask: Option<Mask>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    superseded: Option<Superseded>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    keys: Option<IndexFile>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    touched: Option<Touched>,

    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    indexes: BTreeMap<ColumnId, IndexFile>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    projections: BTreeMap<ColumnId, Arc<PartData>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    revised: Option<ObjectId>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    ttl: BTreeMap<u64, Expiry>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    ttl_applied: Option<Millis>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    codec: Vec<Expression>,
    #[serde(default)]
    is_folded: bool,
    rows: u64,
    granules: u64,
    bytes_on_disk: u64,
    compressed_bytes: u64,
    uncompressed_bytes: u64,
    uuid: Uuid,
    #[serde(skip)]
    meta: Evictable<PartMeta>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Mask")]
struct StoredMask {
    object: ObjectId,
    rows: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    since: Option<Millis>,
    #[serde(skip)]
    deleted: Evictable<RowSet>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Partition")]
struct StoredPartition {
    id: Arc<str>,
    bounds: Option<Arc<Index>>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "PartMeta")]
struct StoredPartMeta {
    #[serde(rename = "marks")]
    layout: Layout,
    index: Option<Index>,
    columns: Vec<PartColumn>,
    #[serde(with = "envelope::base64")]
    schema: Bytes,
    #[serde(skip)]
    fields: OnceLock<Vec<(TypePtr, Option<Shredding>)>>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "PartColumn")]
struct StoredPartColumn {
    id: ColumnId,
    uncompressed_bytes: u64,
    bounds: Option<[i128; 2]>,
    chunks: Vec<Vec<Chunk>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    footer: Option<(u64, Page)>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    outlines: BTreeMap<usize, Chunk>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Chunk")]
struct StoredChunk {
    offset: u64,
    compressor: Compressor,
    dictionary: Option<Page>,
    pages: Vec<Page>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    summary: Option<Summary>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Summary")]
struct StoredSummary {
    values: usize,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    bounds: Option<[i128; 2]>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Compressor")]
enum StoredCompressor {
    None,
    Lz4Raw,
    Zstd,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "GroupShape")]
struct StoredGroupShape {
    rows: usize,
    granule_rows: usize,
    block_rows: usize,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "IndexFile")]
struct StoredIndexFile {
    object: ObjectId,
    bytes: u64,
    directory: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Superseded")]
struct StoredSuperseded {
    rows: Arc<RowSet>,
    since: Millis,
    #[serde(skip)]
    with_mask: Evictable<RowSet>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Touched")]
struct StoredTouched {
    of: ObjectId,
    rows: Mask,
}
