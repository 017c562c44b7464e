//! Room that is kept on a local disk, since even the statement that frees a full one must write an edit.

use std::sync::Arc;

use object_store::PutMode;

use super::Location;
use super::durability::Durability;
use crate::error::Result;

const NAME: &str = "reserve";
const BYTES: usize = 256 << 10;

fn root(location: &Location) -> Location {
    Location::root(Arc::clone(&location.disk))
}

/// Takes the room, if it is there to take.
pub(super) async fn keep(location: &Location) {
    let root = root(location);
    if root.disk.store.to_string().starts_with("Local") && matches!(root.size(NAME).await, Ok(None)) {
        _ = root.put(NAME, vec![0; BYTES].into(), PutMode::Create, Durability::Synced).await;
    }
}

/// Runs `remove`, which commits the removal of rows, and again in the reserved room if the disk is full.
///
/// Says whether the disk is so short of room that their objects should be deleted at once.
pub(crate) async fn freeing<F: Future<Output = Result<()>>>(
    location: &Location,
    remove: impl Fn() -> F,
) -> Result<bool> {
    match remove().await {
        Err(error) if error.is_out_of_space() => {
            root(location).delete(vec![NAME.into()]).await?;
            remove().await.map(|()| true)
        }
        outcome => outcome.map(|()| location.disk.space().free < 4 * BYTES as u64),
    }
}
