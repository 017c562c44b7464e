//! Tells the user what a statement is waiting for.

use std::fmt::Display;
use std::time::Duration;

use tokio::time::Instant;

use super::shared::Table;

pub(crate) struct Wait<'a> {
    table: &'a Table,
    next_note: Instant,
}

impl<'a> Wait<'a> {
    pub fn new(table: &'a Table) -> Self {
        Self { table, next_note: Instant::now() + Duration::from_secs(2) }
    }

    /// A short wait goes unremarked, and a long one is remarked on once a minute.
    pub fn note(&mut self, cause: impl Display) {
        if Instant::now() >= self.next_note {
            self.next_note = Instant::now() + Duration::from_secs(60);
            tracing::warn!(table = %self.table.location, "the statement is waiting: {cause}");
        }
    }
}
