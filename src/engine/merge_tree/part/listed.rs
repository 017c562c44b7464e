//! A part as the manifest lists it, and the names of its files.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use uuid::Uuid;

use super::mask::{Mask, Superseded, Touched};
use super::meta::PartMeta;
use super::name::PartName;
use super::partition::Partition;
use super::row_set::RowSet;
use crate::error::{Error, ErrorKind, Result, error};
use crate::schema::{ColumnId, Expiry};
use crate::storage::{DiskName, Evictable, Location, MetadataCache, Millis, ObjectId, envelope};
use crate::syntax::Expression;

/// A part as the manifest lists it. Parts are equal, and ordered, by name.
#[derive(Clone, Debug)]
pub(crate) struct Part {
    pub name: PartName,
    pub committed: Millis,
    pub data: Arc<PartData>,
}

/// What writing a part gives, before a commit names it.
#[derive(Clone, Debug)]
pub(crate) struct PartData {
    pub object: ObjectId,
    pub disk: DiskName,
    pub partition: Partition,
    /// The columns that have a file each. Empty for a Compact part.
    pub wide: Vec<ColumnId>,
    /// Those among them whose files an earlier part wrote.
    pub shared: BTreeMap<ColumnId, ObjectId>,
    pub mask: Option<Mask>,
    /// Masked too, and not in `mask`.
    pub superseded: Option<Superseded>,
    /// Under a unique key, its key index.
    pub keys: Option<IndexFile>,
    pub touched: Option<Touched>,
    /// Of indexes and of columns' statistics, by id. A part may lack any, as it may any projection.
    pub indexes: BTreeMap<ColumnId, IndexFile>,
    pub projections: BTreeMap<ColumnId, Arc<PartData>>,
    /// Names a change that wrote no new columns or mask.
    pub revised: Option<ObjectId>,
    /// By the [id](crate::schema::Ttl::id) of each TTL that it was written under.
    pub ttl: BTreeMap<u64, Expiry>,
    /// When its expired rows and values were last removed.
    pub ttl_applied: Option<Millis>,
    /// What `RECOMPRESS` has given the columns that have no compression of their own.
    pub codec: Vec<Expression>,
    /// Whether the engine's rule has been applied to its rows.
    pub is_folded: bool,
    /// With the masked ones.
    pub rows: u64,
    pub granules: u64,
    pub bytes_on_disk: u64,
    /// Of its pages alone.
    pub compressed_bytes: u64,
    pub uncompressed_bytes: u64,
    pub uuid: Uuid,
    pub meta: Evictable<PartMeta>,
}

impl PartData {
    /// What tells it from every part that it shares files with. A mask is written anew with its part.
    pub fn revision(&self) -> ObjectId {
        self.revised.or(self.mask.as_ref().map(|mask| mask.object)).unwrap_or(self.object)
    }

    /// With its indexes and projections.
    pub fn total_bytes(&self) -> u64 {
        self.bytes_on_disk
            + self.indexes.values().chain(&self.keys).map(|index| index.bytes).sum::<u64>()
            + self.projections.values().map(|part| part.bytes_on_disk).sum::<u64>()
    }

    pub fn masked_rows(&self) -> u64 {
        self.mask.as_ref().map_or(0, |mask| mask.rows)
            + self.superseded.as_ref().map_or(0, |more| more.rows.len())
    }

    pub fn live_rows(&self) -> u64 {
        self.rows - self.masked_rows()
    }

    /// When the first of its masked rows were masked.
    pub fn masked_since(&self) -> Option<Millis> {
        self.mask.as_ref().map(Mask::since).or(self.superseded.as_ref().map(|more| more.since))
    }

    /// With `rows`, which are live, masked at `now`. It stays the same revision, and loses its projections.
    pub fn superseding(&self, rows: &RowSet, now: Millis) -> Arc<Self> {
        let (mut all, mut since) = (rows.clone(), now);
        if let Some(earlier) = &self.superseded {
            all.add_all(&earlier.rows);
            since = earlier.since;
        }
        let superseded = Superseded { rows: Arc::new(all), since, with_mask: Evictable::default() };
        Arc::new(Self { superseded: Some(superseded), projections: BTreeMap::new(), ..self.clone() })
    }

    pub fn folded(&self, is_folded: bool) -> Arc<Self> {
        Arc::new(Self { is_folded, ..self.clone() })
    }

    /// With `ttl` in place of its expiries. `revision` tells it from the part that it shares its files with.
    pub fn measured(&self, ttl: BTreeMap<u64, Expiry>, revision: ObjectId) -> Arc<Self> {
        Arc::new(Self { ttl, revised: Some(revision), ..self.clone() })
    }

    /// `mask` has all its masked rows.
    pub fn masked(&self, mask: Mask) -> Arc<Self> {
        Arc::new(Self { mask: Some(mask), superseded: None, revised: None, ..self.clone() })
    }

    pub fn is_wide(&self) -> bool {
        !self.wide.is_empty()
    }

    /// The Parquet file that holds `column`.
    pub fn file_of(&self, column: ColumnId) -> String {
        parquet_file(*self.shared.get(&column).unwrap_or(&self.object), self.is_wide().then_some(column))
    }

    /// A glob for its Parquet files. For a Compact part that is the name of the one.
    pub fn parquet_files(&self) -> String {
        match (self.is_wide(), self.shared.is_empty()) {
            (false, _) => parquet_file(self.object, None),
            (true, true) => format!("{}.c*.parquet", self.object),
            (true, false) => format!(
                "{{{}}}",
                self.wide.iter().map(|column| self.file_of(*column)).collect::<Vec<_>>().join(",")
            ),
        }
    }

    pub fn column_files(&self) -> Vec<String> {
        let columns = if self.wide.is_empty() { &[0][..] } else { &self.wide };
        columns.iter().map(|column| self.file_of(*column)).collect()
    }

    /// The same on `disk`, in objects of other names. Its [files](Self::files) come in the same order, but
    /// for the last of one that has [touched](Touched) rows.
    pub fn renamed(&self, disk: &DiskName, new_object: &impl Fn() -> ObjectId) -> Self {
        let mut new = Self {
            disk: disk.clone(),
            object: new_object(),
            shared: BTreeMap::new(),
            revised: None,
            touched: None,
            ..self.clone()
        };
        new.mask.iter_mut().for_each(|mask| (mask.since, mask.object) = (Some(mask.since()), new_object()));
        new.indexes.values_mut().chain(&mut new.keys).for_each(|index| index.object = new_object());
        new.projections.values_mut().for_each(|part| *part = Arc::new(part.renamed(disk, new_object)));
        new
    }

    /// The same on `disk`, with what `map` gives for each of its objects. Its files come as those of [`Self::renamed`] do.
    pub fn mapped(&self, disk: &DiskName, map: &impl Fn(ObjectId) -> ObjectId) -> Self {
        let mut new = Self { disk: disk.clone(), object: map(self.object), touched: None, ..self.clone() };
        new.shared.values_mut().for_each(|object| *object = map(*object));
        new.mask
            .iter_mut()
            .for_each(|mask| (mask.since, mask.object) = (Some(mask.since()), map(mask.object)));
        new.indexes.values_mut().chain(&mut new.keys).for_each(|index| index.object = map(index.object));
        new.projections.values_mut().for_each(|part| *part = Arc::new(part.mapped(disk, map)));
        new
    }

    /// Each of its files, with the disk.
    pub fn objects(&self) -> impl Iterator<Item = (DiskName, String)> {
        self.files().into_iter().map(|file| (self.disk.clone(), file))
    }

    pub fn files(&self) -> Vec<String> {
        self.column_files()
            .into_iter()
            .chain([meta_file(self.object)])
            .chain(self.mask.iter().map(Mask::file))
            .chain(self.indexes.values().chain(&self.keys).map(IndexFile::name))
            .chain(self.projections.values().flat_map(|part| part.files()))
            .chain(self.touched.iter().map(|touched| touched.rows.file()))
            .collect()
    }
}

pub(crate) fn part_type(is_wide: bool) -> &'static str {
    if is_wide { "Wide" } else { "Compact" }
}

pub(crate) fn parquet_file(object: ObjectId, wide_column: Option<ColumnId>) -> String {
    wide_column.map_or_else(|| format!("{object}.parquet"), |column| format!("{object}.c{column}.parquet"))
}

pub(crate) fn meta_file(object: ObjectId) -> String {
    format!("{object}.meta")
}

impl Part {
    /// Kept with the part once it is read, for as long as `cache` has room.
    pub async fn meta(&self, data: &Location, cache: &Arc<MetadataCache>) -> Result<Arc<PartMeta>> {
        let read =
            async { Box::pin(self.read_meta(data)).await.map(|meta| (Arc::clone(&meta), meta.bytes())) };
        self.data.meta.get_or_read(cache, read).await
    }

    pub(super) async fn read_meta(&self, data: &Location) -> Result<Arc<PartMeta>> {
        let meta: PartMeta = self.open(data, meta_file(self.data.object), PartMeta::KIND).await?;
        if !meta.fits(self.data.rows, self.data.granules) {
            return Err(self.failed(
                data,
                &meta_file(self.data.object),
                error!(Corrupt, "it does not describe this part"),
            ));
        }
        Ok(Arc::new(meta))
    }

    /// All its masked rows.
    pub async fn deleted(&self, data: &Location, cache: &Arc<MetadataCache>) -> Result<Option<Arc<RowSet>>> {
        Ok(Some(match (&self.data.mask, &self.data.superseded) {
            (None, None) => return Ok(None),
            (None, Some(more)) => Arc::clone(&more.rows),
            (Some(mask), None) => self.rows_of(mask, data, cache).await?,
            (Some(mask), Some(more)) => {
                let join = async {
                    let mut all = RowSet::clone(&*self.rows_of(mask, data, cache).await?);
                    all.add_all(&more.rows);
                    let bytes = all.bytes();
                    Ok((Arc::new(all), bytes))
                };
                more.with_mask.get_or_read(cache, join).await?
            }
        }))
    }

    pub async fn rows_of(
        &self,
        mask: &Mask,
        data: &Location,
        cache: &Arc<MetadataCache>,
    ) -> Result<Arc<RowSet>> {
        let read = async {
            let rows: Arc<RowSet> = Box::pin(self.open(data, mask.file(), Mask::KIND)).await?;
            Ok((Arc::clone(&rows), rows.bytes()))
        };
        mask.deleted.get_or_read(cache, read).await
    }

    pub async fn open<T: DeserializeOwned>(&self, data: &Location, file: String, kind: &str) -> Result<T> {
        let bytes = data
            .get(&file)
            .await
            .map_err(|error| self.failed(data, &file, error))?
            .ok_or_else(|| self.missing(data, &file))?;
        envelope::open(kind, &bytes).map_err(|error| self.failed(data, &file, error))
    }

    pub fn failed(&self, data: &Location, file: &str, cause: Error) -> Error {
        // The store's copy may be whole, or be put right.
        if cause.kind() == ErrorKind::Corrupt {
            data.uncache([file]);
        }
        let disk = if self.data.disk.is_default() {
            String::new()
        } else {
            format!(" on disk '{}'", self.data.disk)
        };
        cause.at(format_args!("part {}{disk}, file {}", self.name, data.path(file)))
    }

    pub fn missing(&self, data: &Location, file: &str) -> Error {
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

#[derive(Clone, Debug)]
pub(crate) struct IndexFile {
    pub object: ObjectId,
    pub bytes: u64,
    /// Where the directory starts.
    pub directory: u64,
}

impl IndexFile {
    pub fn name(&self) -> String {
        format!("{}.index", self.object)
    }
}
