//! `KILL QUERY`.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch};

use crate::catalog::system::listing;
use crate::error::Result;
use crate::process::Process;
use crate::sql::execution::Execution;
use crate::sql::parse::KillMode;
use crate::syntax::tree::Query;

impl Execution<'_> {
    /// `chosen` gives rows of `system.processes`.
    pub(super) async fn kill(&self, chosen: &Query, mode: KillMode) -> Result<RecordBatch> {
        let mut ids = BTreeSet::new();
        for rows in self.frame(self.plan(chosen).await?).collect().await? {
            let column = rows.column_by_name("query_id").and_then(|column| column.as_string_view_opt());
            ids.extend(column.into_iter().flatten().flatten().map(String::from));
        }
        // A condition on the text of a statement often matches itself.
        let is_own = |other: &Arc<Process>| self.process.as_ref().is_some_and(|own| own.id == other.id);
        let mut processes = self.database.0.processes.running();
        processes.retain(|process| ids.contains(&process.id) && !is_own(process));
        if mode != KillMode::Test {
            processes.iter().for_each(|process| process.kill());
        }
        let status = match mode {
            KillMode::Test => "unknown_status",
            KillMode::Async => "waiting",
            KillMode::Sync => {
                for process in &processes {
                    process.ended().await;
                }
                "finished"
            }
        };
        listing!(for process in processes;
            "kill_status" "String" status,
            "query_id" "String" process.id.clone(),
            "user" "String" process.request.user(),
            "query" "String" &process.request.text,
        )
    }
}
