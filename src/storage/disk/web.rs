//! What a web host means by 403.
//!
//! S3 answers so for a missing object unless the reader may list the bucket, and the end of a log is found by asking for an
//! edit that is missing. But a reader that has lost its permission must not take that for a log in which nothing happens.
//! So 403 means "missing" only while the host still gives what it has given before.

use object_store::path::Path;
use object_store::{Error, ObjectStore, ObjectStoreExt, Result};
use parking_lot::Mutex;

/// The object that a log has once some of it has been deleted.
const LOG_START: &str = "start";

#[derive(Clone, Debug, Default)]
enum Seen {
    #[default]
    Nothing,
    OnlyRefusals,
    /// The latest that was read.
    Object(Path),
}

/// What a host has answered for one folder.
#[derive(Debug, Default)]
pub(in crate::storage) struct Access(Mutex<Seen>);

impl Access {
    pub fn is_all_refused(&self) -> bool {
        matches!(*self.0.lock(), Seen::OnlyRefusals)
    }

    /// `read` of `path`, with `NotFound` in place of a refusal that means it.
    pub async fn interpret<T>(&self, store: &dyn ObjectStore, path: &Path, read: Result<T>) -> Result<T> {
        match read {
            Ok(_) => {
                *self.0.lock() = Seen::Object(path.clone());
                read
            }
            Err(Error::PermissionDenied { path, source }) => {
                self.check_admitted(store).await.and(Err(Error::NotFound { path, source }))
            }
            failed => failed,
        }
    }

    async fn check_admitted(&self, store: &dyn ObjectStore) -> Result<()> {
        let known = match &mut *self.0.lock() {
            Seen::Object(path) => path.clone(),
            seen => {
                *seen = Seen::OnlyRefusals;
                return Ok(());
            }
        };
        match store.head(&known).await {
            Err(refusal @ Error::PermissionDenied { .. }) => {
                let start = known.parent().unwrap_or_default().join(LOG_START);
                store.head(&start).await.map(drop).map_err(|_| refusal)
            }
            answer => answer.map(drop),
        }
    }
}
