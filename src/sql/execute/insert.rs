//! `INSERT`.

use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::logical_expr::LogicalPlan;
use futures::{StreamExt, TryStreamExt};

use crate::catalog::TableName;
use crate::engine::Insert;
use crate::error::{Result, bail};
use crate::schema::{Block, Blocks, Column, DefaultKind};
use crate::sql::execution::Execution;
use crate::sql::parse::Rows;
use crate::sql::session::Activity;
use crate::types::{Overflow, is_convertible};

impl Execution<'_> {
    pub(super) async fn insert(
        &self,
        name: &TableName,
        columns: Option<Vec<String>>,
        rows: Rows<'_>,
        input: Option<Box<dyn Read + Send>>,
    ) -> Result<()> {
        let table = self.rows_of(name).await?;
        // What a table computes from an EPHEMERAL column could not be computed again after gathering.
        let is_gathered = self.settings.sql.async_insert
            && table.parts().is_some()
            && !name.is_temporary()
            && !table.view().storage.deduplicates()
            && self.table(name).await?.definition().view.is_none()
            && matches!(rows, Rows::Inline(..) | Rows::Input(_))
            && table
                .definition()
                .columns
                .iter()
                .all(|column| column.default_kind != Some(DefaultKind::Ephemeral));
        let columns = table.definition().columns.to_insert(columns.as_ref())?;
        // A query's rows can come in any order, and two runs of it can be alike by chance.
        let is_repeatable = match &rows {
            Rows::Select(query) => query
                .as_select()
                .is_some_and(|select| matches!(&select.order_by[..], [only] if only.key.is_all())),
            _ => true,
        };
        let blocks = self.blocks(rows, &columns, input).await?;
        let (mut insert, patience) =
            (self.counted(blocks), Duration::from_millis(self.settings.sql.async_insert_busy_timeout_ms));
        insert.settings.insert_deduplicate &=
            is_repeatable || !insert.settings.insert_deduplication_token.is_empty();
        match (is_gathered, self.settings.sql.wait_for_async_insert) {
            (false, _) => table.insert(insert).await,
            (true, true) => self.database.gatherer(name).await?.insert_and_wait(insert, patience).await,
            (true, false) => self.database.gatherer(name).await?.insert(insert).await,
        }
        .map(drop)
    }

    /// The rows of `plan` as `columns`, matched by position.
    pub(super) async fn selected(&self, plan: LogicalPlan, columns: &[&Column]) -> Result<Blocks> {
        let (answer, wanted) = (Self::answer(self.frame(plan)).await?, self.structure(columns));
        if answer.structure.len() != wanted.len() {
            bail!(
                Invalid,
                "the insert takes {} columns, and its query gives {}",
                wanted.len(),
                answer.structure.len()
            );
        }
        let given: Vec<_> = answer.structure.into_iter().map(|(_, of)| of).collect();
        if let Some((from, (name, to))) =
            given.iter().zip(&wanted).find(|(from, (_, to))| !is_convertible(from, to))
        {
            bail!(Invalid, "column {name}: cannot convert {from} to {to}");
        }
        let convert =
            move |batch: RecordBatch| Block::converted(&batch, given.iter().zip(&wanted), Overflow::Wrap);
        Ok(self.in_own_zones(answer.batches.map(move |batch| convert(batch?)).boxed(), columns))
    }

    /// An insert that shows in the session's progress.
    pub(super) fn counted(&self, blocks: Blocks) -> Insert {
        let rows = Arc::new(AtomicU64::new(0));
        *self.session.activity.lock() = Activity::Insert(Arc::clone(&rows));
        let blocks = match &self.process {
            Some(process) => process.inserting(blocks, |block| block.rows.num_rows()),
            None => blocks,
        };
        let counted = blocks
            .inspect_ok(move |block| _ = rows.fetch_add(block.rows.num_rows() as u64, Ordering::Relaxed));
        let insert = Insert::from_blocks(counted.boxed()).with_settings(self.settings.engine.clone());
        Insert { pool: Some(Arc::clone(&self.runtime.memory_pool)), ..insert }
    }
}
