//! Whether a write waits for the disk.

use object_store::Extensions;

/// It reaches [`LocalStore`](super::LocalStore) as a request
/// extension, which other stores ignore.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Durability {
    Synced,
    Unsynced,
}

impl Durability {
    pub(super) fn extensions(self) -> Extensions {
        let mut extensions = Extensions::new();
        extensions.insert(self);
        extensions
    }
}
