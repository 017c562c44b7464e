//! Copies parts under new names, but for the objects that the destination has already.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};

use crate::engine::merge_tree::part::{Mask, Part, PartData, RowSet};
use crate::engine::merge_tree::table::Table;
use crate::engine::merge_tree::write::Write;
use crate::error::Result;
use crate::storage::{DiskName, ObjectId};

const FILES_AT_ONCE: usize = 4;

pub(super) struct Copier<'a> {
    write: &'a Write,
    /// For objects of the source, their copies.
    pub copies: BTreeMap<ObjectId, ObjectId>,
    /// The files of the destination that a copy may share.
    present: BTreeSet<(DiskName, String)>,
    pub files: u64,
    pub bytes: u64,
}

impl<'a> Copier<'a> {
    pub fn new<'p>(
        write: &'a Write,
        copies: BTreeMap<ObjectId, ObjectId>,
        present: impl Iterator<Item = &'p Part>,
    ) -> Self {
        Self {
            write,
            copies,
            present: present.flat_map(|part| part.data.objects()).collect(),
            files: 0,
            bytes: 0,
        }
    }

    /// Any other file of the destination has been lost, and is copied again.
    pub fn keep_only(&mut self, files: &BTreeSet<String>) {
        self.present.retain(|(_, file)| files.contains(file));
    }

    /// `part` of `source` on `disk`. What it writes is read back, and compared with its checksums.
    pub async fn copy(&mut self, source: &Table, part: &Part, disk: &DiskName) -> Result<Arc<PartData>> {
        let known = |object| *self.copies.get(&object).unwrap_or(&object);
        let files = |data: &PartData| Vec::from_iter(part.data.files().into_iter().zip(data.files()));
        let lacking = files(&part.data.mapped(disk, &known))
            .into_iter()
            .filter(|(_, copy)| !self.present.contains(&(disk.clone(), copy.clone())));
        let lacking: BTreeSet<_> = lacking.filter_map(|(own, _)| ObjectId::of_file(&own)).collect();
        self.copies.extend(lacking.iter().map(|object| (*object, self.write.new_object())));
        let data = part.data.mapped(disk, &|object| *self.copies.get(&object).unwrap_or(&object));
        // The parts that it shares files with may be on their way out.
        let data = Arc::new(PartData { revised: Some(self.write.new_object()), ..data });

        let (from, write) = (&source.folder_of(part)?, &self.write.on(disk)?);
        let (mut wanted, to) = (files(&data), &write.table.data.folder(disk)?.uncached());
        wanted.retain(|(own, _)| ObjectId::of_file(own).is_some_and(|object| lacking.contains(&object)));
        let copy = |(own, copy): (String, String)| async move {
            match from.copy(&own, write.upload(copy.clone())).await? {
                true => Ok(to.size(&copy).await?.unwrap_or(0)),
                false => Err(part.missing(from, &own)),
            }
        };
        let sizes: Vec<u64> =
            stream::iter(wanted).map(copy).buffer_unordered(FILES_AT_ONCE).try_collect().await?;
        (self.files, self.bytes) = (self.files + sizes.len() as u64, self.bytes + sizes.iter().sum::<u64>());

        let copied = Part { data: Arc::clone(&data), ..part.clone() };
        let checked = match part.data.mask.as_ref().zip(data.mask.as_ref()) {
            _ if lacking.is_empty() => Ok(()),
            Some((own, copy)) if lacking.iter().eq([&own.object]) => {
                copied.open::<RowSet>(to, copy.file(), Mask::KIND).await.map(drop)
            }
            _ => copied.check(to.clone()).await,
        };
        checked.map_err(|error| error.at(format_args!("the copy of what is in '{}'", from.address())))?;
        self.present.extend(data.objects());
        Ok(data)
    }
}
