//! The simulation's second table, `events`. Rows reach it with tokens, with marks and through durable Buffers, and go on
//! through a chain of materialized views.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use datafusion_mergetree::{Buffer, Database, Environment, ErrorKind, Insert, Result};
use tempfile::TempDir;

use crate::support::{pairs, run, try_run};

pub const CREATE: &str = "CREATE TABLE events (k Int64, v Int64) ORDER BY k SETTINGS non_replicated_deduplication_window = 99;
    CREATE TABLE copies (k Int64) PARTITION BY k % 2 ORDER BY k;
    CREATE MATERIALIZED VIEW copy TO copies AS SELECT k FROM events WHERE k % 3 != 0;
    CREATE MATERIALIZED VIEW totals ENGINE = SummingMergeTree ORDER BY g AS SELECT k % 4 AS g, count() AS n FROM copies GROUP BY g";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Token,
    Mark,
    Buffer,
}

/// Whether each key that has been sent was acknowledged.
#[derive(Default)]
pub struct Sent(RefCell<BTreeMap<i64, bool>>);

/// What one writer keeps from one of its processes to the next.
#[derive(Default)]
pub struct Feed {
    log: Option<TempDir>,
    buffer: Option<Arc<Buffer>>,
    /// An insert that is safe to repeat, and has not been acknowledged.
    unsettled: Option<(Way, i64)>,
}

impl Feed {
    /// The next process finds the write-ahead log as it is now.
    pub fn crash(&mut self) {
        let (Some(old), Some(_)) = (&self.log, self.buffer.take()) else { return };
        let new = tempfile::tempdir().unwrap();
        for file in old.path().read_dir().unwrap().map(std::io::Result::unwrap) {
            _ = std::fs::copy(file.path(), new.path().join(file.file_name()));
        }
        self.log = Some(new);
    }

    async fn buffer(&mut self, database: &Database, environment: Environment) -> Result<Arc<Buffer>> {
        if self.buffer.is_none() {
            let table = database.merge_tree("events").await?;
            let folder = self.log.get_or_insert_with(|| tempfile::tempdir().unwrap()).path();
            let builder = Buffer::builder(pairs([], 0).schema())
                .layers(2)
                .time(Duration::ZERO..=Duration::from_secs(2));
            self.buffer = Some(
                builder.environment(environment).destination(table).write_ahead_log(folder).build().await?,
            );
        }
        Ok(self.buffer.clone().unwrap())
    }

    /// Sends `key`, unless an earlier one is yet to be sent again.
    pub async fn send(
        &mut self,
        database: &Database,
        environment: Environment,
        sent: &Sent,
        (way, key): (Way, i64),
        writer: u64,
    ) -> Result<()> {
        let (way, key) = self.unsettled.unwrap_or((way, key));
        self.unsettled = (way != Way::Buffer).then_some((way, key));
        sent.0.borrow_mut().entry(key).or_default();
        let outcome = match way {
            Way::Token => {
                let sql = format!(
                    "INSERT INTO events SETTINGS insert_deduplication_token = '{key}' VALUES ({key}, 0)"
                );
                try_run(&database.session(), &sql).await.map(drop)
            }
            Way::Mark => database
                .insert("events", Insert::from(pairs([key], 0)).with_mark(writer.to_string(), key as u64))
                .await
                .map(drop),
            Way::Buffer => self.buffer(database, environment).await?.insert(pairs([key], 0)).await.map(drop),
        };
        if outcome.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::ViewFailed) {
            sent.0.borrow_mut().insert(key, true);
            self.unsettled = None;
        }
        outcome
    }

    pub async fn drain(&mut self, database: &Database, environment: Environment) {
        if self.log.is_some() {
            self.buffer(database, environment).await.unwrap().close().await.unwrap();
        }
    }
}

impl Sent {
    /// The last target is read first, since it must not need the others to be.
    pub async fn check(&self, database: &Database) -> Result<(), String> {
        let session = database.session();
        for (target, query) in [
            (
                "SELECT g, sum(n) FROM totals GROUP BY g ORDER BY g",
                "SELECT k % 4 AS g, count() FROM events WHERE k % 3 != 0 GROUP BY g ORDER BY g",
            ),
            ("SELECT k FROM copies ORDER BY k", "SELECT k FROM events WHERE k % 3 != 0 ORDER BY k"),
        ] {
            let (found, expected) = (run(&session, target).await, run(&session, query).await);
            if found != expected {
                return Err(format!("{target} gives {found:?}, and not {expected:?}"));
            }
        }
        let found: Vec<i64> = run(&session, "SELECT k FROM events ORDER BY k")
            .await
            .lines()
            .map(|key| key.parse().unwrap())
            .collect();
        let sent = self.0.borrow();
        let expected = sent
            .iter()
            .filter(|(key, is_acknowledged)| **is_acknowledged || found.contains(key))
            .map(|(key, _)| key);
        if expected.eq(&found) { Ok(()) } else { Err(format!("events has {found:?} of {sent:?}")) }
    }
}
