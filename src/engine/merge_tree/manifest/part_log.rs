//! The latest things that happened to a table's parts.

use crate::engine::merge_tree::part::{Part, PartName};
use crate::storage::{DiskName, Millis};

pub(super) const KEPT_EVENTS: usize = 1000;

#[derive(Clone, Copy, Debug)]
pub(crate) enum EventType {
    NewPart,
    MergeParts,
    RemovePart,
    MutatePart,
    MovePart,
}

#[derive(Clone, Debug)]
pub(crate) struct PartEvent {
    pub event_type: EventType,
    pub time: Millis,
    pub duration_ms: u64,
    pub part: PartName,
    pub is_wide: bool,
    pub disk: DiskName,
    pub rows: u64,
    pub bytes_on_disk: u64,
    pub merged_from: Vec<PartName>,
}

impl PartEvent {
    pub(super) fn added(part: &Part, event_type: EventType, sources: &[PartName]) -> Self {
        Self {
            event_type,
            time: part.committed,
            duration_ms: part.committed.since(part.data.revision().write.created).as_millis() as u64,
            part: part.name.clone(),
            is_wide: part.data.is_wide(),
            rows: part.data.rows,
            disk: part.data.disk.clone(),
            bytes_on_disk: part.data.bytes_on_disk,
            merged_from: sources.to_vec(),
        }
    }

    pub(super) fn removed(part: &Part, time: Millis) -> Self {
        Self { time, duration_ms: 0, ..Self::added(part, EventType::RemovePart, &[]) }
    }
}
