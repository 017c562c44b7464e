//! The sessions that requests name with `session_id`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::request::SessionRequest;
use crate::catalog::Database;
use crate::error::{Result, error};
use crate::sql::Session;

/// The user, and the id.
type Key = (String, String);

struct Entry {
    session: Arc<Session>,
    /// `None` while a request has it.
    expiry: Option<Instant>,
}

#[derive(Clone, Default)]
pub(super) struct Sessions(Arc<Mutex<BTreeMap<Key, Entry>>>);

/// A session for as long as one request runs.
pub(super) struct Lease {
    pub session: Arc<Session>,
    /// With how long it then lasts.
    kept: Option<(Sessions, Key, Duration)>,
}

impl Sessions {
    /// Frees the temporary tables of those that have expired.
    fn expire(&self) {
        let now = Instant::now();
        self.0.lock().retain(|_, entry| entry.expiry.is_none_or(|expiry| expiry > now));
    }

    pub fn lease(
        &self,
        database: &Database,
        user: &str,
        wanted: Option<&SessionRequest>,
        most: u32,
    ) -> Result<Lease> {
        self.expire();
        let Some(wanted) = wanted else {
            return Ok(Lease { session: database.session().into(), kept: None });
        };
        let (key, mut all) = ((user.to_owned(), wanted.id.clone()), self.0.lock());
        let session = match all.get(&key) {
            Some(Entry { expiry: None, .. }) => {
                return Err(
                    error!(Aborted, "another request is using the session").named("SESSION_IS_LOCKED")
                );
            }
            Some(idle) => Arc::clone(&idle.session),
            None if wanted.must_exist => {
                return Err(error!(NotFound, "there is no such session").named("SESSION_NOT_FOUND"));
            }
            None if all.len() >= most as usize => {
                return Err(error!(Limit, "the server has its <max_sessions> of {most}")
                    .named("TOO_MANY_SIMULTANEOUS_QUERIES"));
            }
            None => database.session().into(),
        };
        all.insert(key.clone(), Entry { session: Arc::clone(&session), expiry: None });
        Ok(Lease {
            session,
            kept: Some((self.clone(), key, if wanted.closes { Duration::ZERO } else { wanted.timeout })),
        })
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some((sessions, key, timeout)) = self.kept.take() {
            sessions.0.lock().entry(key).and_modify(|entry| entry.expiry = Some(Instant::now() + timeout));
        }
    }
}
