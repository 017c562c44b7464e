//! `SYSTEM REPAIR TABLE`: first the log, and then the parts that it lists. Nothing is deleted.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, try_join_all};

use super::manifest::{Change, Manifest, TableLog};
use super::part::{Part, PartData};
use super::scan::OpenPart;
use super::table::Table;
use super::write::Write;
use crate::environment::Environment;
use crate::error::{Error, ErrorKind, Result};
use crate::repair::Finding;
use crate::schema::{ColumnId, Definition, TableSettings};
use crate::storage::{Durability, Location, Millis, ObjectId};
use crate::tasks::Workers;

/// Where a repair copies what it cannot use. No collection looks there.
fn aside(table: &Location) -> Location {
    table.folder("aside")
}

/// `log` is that of the table at `location`.
pub(crate) fn repair_log<'a>(
    location: &'a Location,
    log: &'a TableLog,
) -> BoxFuture<'a, Result<Vec<Finding>>> {
    Box::pin(async move {
        let advice = |error: Error| match error.kind() {
            ErrorKind::Corrupt => error.advising(format_args!(
                "its rows are in the Parquet files of {}",
                location.folder("data").address()
            )),
            _ => error,
        };
        log.repair(&aside(location), Manifest::salvaged).await.map_err(advice)
    })
}

/// Detaches the parts that cannot be read. If the log `has_lost` edits, it also saves the files that those may have listed.
pub(crate) fn repair_parts(table: &Arc<Table>, has_lost: bool) -> BoxFuture<'_, Result<Vec<Finding>>> {
    Box::pin(async move {
        let table = &table.latest().await?;
        let (state, mut findings) = (table.snapshot_within(Duration::ZERO).await?, vec![]);
        for part in &state.parts {
            findings.extend(repair_part(table, part).await?);
        }
        if table.unique_key.is_some() {
            let write = Write::synced(table);
            let rows = write.mask_repeated_keys().await?;
            findings.extend((rows > 0).then(|| {
                Finding::mended(format!("{rows} rows are masked, since later ones have their unique keys"))
            }));
        }
        if has_lost {
            retire_column_ids(table).await?;
            findings.extend(save_unlisted_files(table).await?);
        }
        Ok(findings)
    })
}

/// What is wrong with `part` for good. A store that fails says nothing of that.
async fn fault_in(table: &Table, part: &Part) -> Result<Option<Error>> {
    let read = async {
        part.check(table.folder_of(part)?).await?;
        // A lost ALTER can leave it with other types than the table's.
        let columns = table.schema.columns().stored();
        let names: Vec<_> = columns.iter().map(|column| column.name.as_str()).collect();
        OpenPart::all(table, vec![part.clone()])
            .await?
            .remove(0)
            .read(&table.schema, &names, 0, &Workers::new(1))
            .await
    };
    match read.await {
        Err(error) if matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::Invalid) => Ok(Some(error)),
        outcome => outcome.map(|_| None),
    }
}

async fn repair_part(table: &Table, part: &Part) -> Result<Option<Finding>> {
    let Some(fault) = fault_in(table, part).await? else { return Ok(None) };
    let mut bare = PartData::clone(&part.data);
    (bare.indexes, bare.projections) = (BTreeMap::new(), BTreeMap::new());
    bare.revised = Some(ObjectId { write: table.log.unique_id(Millis::default()), number: 0 });
    let bare = Part { data: Arc::new(bare), ..part.clone() };
    let (change, finding) = if fault_in(table, &bare).await?.is_none() {
        let changed = vec![(bare.name, Some(bare.data))];
        (
            Change::Mutate { commands: vec!["REPAIR".into()], changed, untouched: vec![] },
            Finding::mended(format!(
                "{fault}; the part keeps its rows, and lacks its indexes and projections until they are materialized"
            )),
        )
    } else {
        (
            Change::Save { name: None, parts: vec![part.name.clone()] },
            Finding::lost(format!("{fault}; the part is detached, with its {} rows", part.data.live_rows())),
        )
    };
    let is_done = table
        .commit(Durability::Synced, |state| {
            Ok(state
                .parts
                .get(&part.name)
                .filter(|now| state.holds(part) && now.data.masked_rows() == part.data.masked_rows())
                .map(|_| vec![change.clone()]))
        })
        .await?;
    Ok(is_done.then_some(finding))
}

/// A column that a lost edit added is still in parts, and a new one must not get its id.
async fn retire_column_ids(table: &Table) -> Result<()> {
    let mut last = 0;
    for part in OpenPart::all(table, table.snapshot().await?.parts.iter().cloned().collect()).await? {
        let ids = part.reader().meta.columns.iter().map(|column| column.id);
        // The block number and offset have ids from the far end.
        last = ids.filter(|id| *id < ColumnId::MAX / 4).fold(last, Ord::max);
    }
    let retire = |state: &Manifest| {
        let old = state.current_definition()?;
        let is_known = last <= old.last_column_id || old.columns.iter().any(|column| column.id >= last);
        Ok((!is_known).then(|| {
            vec![Change::Alter(Arc::new(Definition { last_column_id: last, ..Definition::clone(&old) }))]
        }))
    };
    table.log.commit(Durability::Synced, retire).await.map(drop)
}

async fn save_unlisted_files(table: &Table) -> Result<Vec<Finding>> {
    let (state, aside, mut findings) = (table.log.state(), aside(&table.location), vec![]);
    let outdated = state.outdated.values().map(|outdated| &outdated.part);
    let listed: BTreeSet<_> = state.kept_parts().chain(outdated).flat_map(|part| part.data.files()).collect();
    for folder in table.data.all() {
        for file in
            folder.list().await?.0.into_iter().filter(|file| !listed.contains(file) && !file.ends_with("tmp"))
        {
            if folder.copy(&file, aside.upload(&file, Durability::Synced)).await?
                && file.ends_with(".parquet")
            {
                findings.push(Finding::lost(format!(
                    "no edit that is left lists the rows of {}/{file}",
                    aside.address()
                )));
            }
        }
    }
    Ok(findings)
}

fn is_unsynced(definition: &Definition, location: &Location) -> bool {
    !location.disk.is_remote
        && TableSettings::new(&definition.settings).is_ok_and(|settings| !settings.fsync_after_insert)
}

fn report(location: &Location, findings: &[Finding]) {
    for finding in findings {
        tracing::warn!(table = %location, "after a power cut with fsync_after_insert = 0: {}", finding.message);
    }
}

/// The damaged log at `location`, repaired, if its table does not sync its inserts. A power cut can tear their edits.
pub(super) async fn torn_log(location: &Location, environment: &Environment) -> Option<TableLog> {
    let log = TableLog::unread(location.folder("log"), environment.machine.clone());
    let is_excused = |state: &Manifest| {
        state.definition.as_ref().is_some_and(|definition| is_unsynced(definition, location))
    };
    if !log.salvaged(Manifest::salvaged).await.is_ok_and(|state| is_excused(&state)) {
        return None;
    }
    report(location, &repair_log(location, &log).await.ok()?);
    Some(log)
}

/// The sizes of some files on the table's own disk. For many `parts`, one listing is quicker than asking for each of theirs.
async fn listed_sizes(table: &Table, parts: &[&Part]) -> BTreeMap<String, u64> {
    const MANY: usize = 64;
    match parts.iter().map(|part| part.data.object).min().filter(|_| parts.len() >= MANY) {
        Some(first) => table.data.own.list_after(&first.write.to_string()).await.unwrap_or_default(),
        None => BTreeMap::new(),
    }
}

/// Detaches the parts whose edits reached the disk before a power cut, and whose files did not.
pub(crate) fn torn_parts(table: &Table) -> BoxFuture<'_, Result<()>> {
    Box::pin(async move {
        // Far longer than a system keeps writes in memory.
        const WINDOW: Duration = Duration::from_secs(600);
        if !is_unsynced(&table.schema.definition, &table.location) || table.is_read_only() {
            return Ok(());
        }
        let state = table.snapshot().await?;
        let newest = state.parts.iter().map(|part| part.committed).max().unwrap_or_default();
        let is_suspect = |part: &&Part| part.name.level == 0 && newest.since(part.committed) < WINDOW;
        let suspects = Vec::from_iter(state.parts.iter().filter(is_suspect));
        let listed = listed_sizes(table, &suspects).await;
        for part in suspects {
            let files = part.data.files();
            if files.iter().map(|file| listed.get(file)).sum::<Option<u64>>() >= Some(part.data.total_bytes())
            {
                continue;
            }
            let folder = table.folder_of(part)?;
            let sizes = try_join_all(files.iter().map(|file| folder.size(file))).await?;
            if sizes.into_iter().sum::<Option<u64>>().is_none_or(|bytes| bytes < part.data.total_bytes()) {
                report(&table.location, repair_part(table, part).await?.as_slice());
            }
        }
        Ok(())
    })
}
