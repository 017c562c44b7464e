//! The Buffers of this process that hold rows for a table.

use std::fmt::Debug;
use std::sync::{Arc, Weak};

use futures::future::BoxFuture;
use parking_lot::Mutex;

use crate::error::Result;

pub(crate) trait Feeder: Debug + Send + Sync {
    /// Sends on its rows, and first those of the Buffers that feed it, if it is still one `of` these.
    fn drain<'a>(&'a self, of: &'a Feeders) -> BoxFuture<'a, Result<()>>;
}

#[derive(Clone, Debug)]
pub(crate) struct Feeders {
    /// Tells their table from any other, of any process.
    pub id: u64,
    all: Arc<Mutex<Vec<Weak<dyn Feeder>>>>,
}

impl Default for Feeders {
    fn default() -> Self {
        Self { id: rand::random(), all: Arc::default() }
    }
}

impl Feeders {
    pub fn add(&self, feeder: Weak<dyn Feeder>) {
        let mut all = self.all.lock();
        if !all.iter().any(|known| known.ptr_eq(&feeder)) {
            all.retain(|known| known.strong_count() > 0);
            all.push(feeder);
        }
    }

    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.all, &other.all)
    }

    /// Their rows have been acknowledged, so an `UPDATE` or a `DELETE` must not miss them.
    pub async fn drain(&self) -> Result<()> {
        let all: Vec<_> = self.all.lock().iter().filter_map(Weak::upgrade).collect();
        for feeder in all {
            feeder.drain(self).await.map_err(|error| error.at("a Buffer holds rows for the table"))?;
        }
        Ok(())
    }
}
