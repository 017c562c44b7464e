//! Opens a table's log, or creates it.

use std::sync::Arc;

use super::manifest::{Change, Manifest, TableLog};
use super::repair::torn_log;
use super::skip_index::check_types;
use super::table::check_policy;
use crate::environment::Environment;
use crate::error::{ErrorKind, Result};
use crate::schema::Definition;
use crate::storage::{Durability, Location};

/// The log of the table at `location`, which is created as `new` unless it exists.
pub(crate) async fn open_log(
    location: &Location,
    environment: &Environment,
    new: Option<&Definition>,
) -> Result<Arc<TableLog>> {
    let log = match TableLog::open(location.folder("log"), environment.machine.clone()).await {
        Err(error) if error.kind() == ErrorKind::Corrupt => {
            Box::pin(torn_log(location, environment)).await.ok_or(error)?
        }
        log => log?,
    };
    if let (Some(new), None) = (new, &log.state().definition) {
        // A definition that cannot be opened must not be stored.
        new.check()?;
        check_types(new, None, environment)?;
        check_policy(new, None, environment)?;
        let create = |state: &Manifest| {
            Ok(state.definition.is_none().then(|| vec![Change::Create(Arc::new(new.clone()))]))
        };
        log.commit(Durability::Synced, create).await?;
    }
    Ok(Arc::new(log))
}

/// What a builder asks for.
pub(crate) struct Wanted {
    pub definition: Definition,
    /// Whether a stored table is to be given the columns and types that it lacks.
    pub evolves: bool,
}
