//! Parts: immutable, sorted rows of one partition, stored as Parquet.

mod decode;
mod encode;
mod marks;
mod meta;
mod name;
mod partition;
mod reader;
mod writer;

use std::cmp::Ordering;
use std::sync::Arc;

pub(crate) use marks::{Marks, Piece};
pub(crate) use meta::{PartColumn, PartMeta};
pub(crate) use name::PartName;
pub(crate) use partition::{Partition, partition_id};
pub(crate) use reader::{PartReader, ReadColumn, ReadMetrics};
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;
use uuid::Uuid;
pub(crate) use writer::PartWriter;

use crate::error::{Error, Result, error};
use crate::schema::ColumnId;
use crate::storage::{Location, Millis, ObjectId, envelope};

/// A part as the manifest lists it. Parts are equal, and ordered, by name.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Part {
    pub name: PartName,
    pub committed: Millis,
    pub data: Arc<PartData>,
}

/// What writing a part gives, before a commit names it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct PartData {
    pub object: ObjectId,
    pub partition: Partition,
    /// The columns that have a file each. Empty for a Compact part.
    pub wide: Vec<ColumnId>,
    pub rows: u64,
    pub granules: u64,
    pub bytes_on_disk: u64,
    /// Of its pages alone.
    pub compressed_bytes: u64,
    pub uncompressed_bytes: u64,
    pub uuid: Uuid,
    #[serde(skip)]
    meta: OnceCell<Arc<PartMeta>>,
}

impl PartData {
    pub fn is_wide(&self) -> bool {
        !self.wide.is_empty()
    }

    /// The Parquet file that holds `column`.
    pub fn file_of(&self, column: ColumnId) -> String {
        parquet_file(self.object, self.is_wide().then_some(column))
    }

    /// A glob for its Parquet files. For a Compact part that is the name of the one.
    pub fn parquet_files(&self) -> String {
        if self.wide.is_empty() {
            parquet_file(self.object, None)
        } else {
            format!("{}.c*.parquet", self.object)
        }
    }

    pub fn files(&self) -> Vec<String> {
        let columns = if self.wide.is_empty() { &[0][..] } else { &self.wide };
        columns.iter().map(|column| self.file_of(*column)).chain([meta_file(self.object)]).collect()
    }
}

pub(crate) fn part_type(is_wide: bool) -> &'static str {
    if is_wide { "Wide" } else { "Compact" }
}

fn parquet_file(object: ObjectId, wide_column: Option<ColumnId>) -> String {
    wide_column.map_or_else(|| format!("{object}.parquet"), |column| format!("{object}.c{column}.parquet"))
}

fn meta_file(object: ObjectId) -> String {
    format!("{object}.meta")
}

impl Part {
    /// Read once, and then kept with the part.
    pub async fn meta(&self, data: &Location) -> Result<Arc<PartMeta>> {
        let read = || async {
            let file = meta_file(self.data.object);
            let bytes = data.get(&file).await?.ok_or_else(|| self.missing(data, &file))?;
            envelope::open(PartMeta::KIND, &bytes).map_err(|error| self.failed(data, &file, error))
        };
        self.data.meta.get_or_try_init(read).await.cloned()
    }

    fn failed(&self, data: &Location, file: &str, cause: Error) -> Error {
        cause.at(format_args!("part {}, file {}", self.name, data.path(file)))
    }

    fn missing(&self, data: &Location, file: &str) -> Error {
        let hint = "if another process replaced the part while this one read it, raise old_parts_lifetime";
        self.failed(data, file, error!(Corrupt, "it is missing; {hint}"))
    }
}

impl PartialEq for Part {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Part {}

impl PartialOrd for Part {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Part {
    fn cmp(&self, other: &Self) -> Ordering {
        self.name.cmp(&other.name)
    }
}

impl std::borrow::Borrow<PartName> for Part {
    fn borrow(&self) -> &PartName {
        &self.name
    }
}
