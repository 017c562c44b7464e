//! The table engines. They know nothing of SQL statements.

mod accelerate;
mod any;
mod batches;
pub(crate) mod buffer;
mod comparison;
pub(crate) mod conform;
mod dml;
mod draft;
mod feeders;
mod filter;
mod followers;
mod group;
mod identity;
mod in_session;
mod insert;
mod log;
pub(crate) mod memory;
pub(crate) mod merge_tree;
mod mutation;
mod null;
mod pins;
mod provider;
mod sample;
pub(crate) mod simplify;
mod sink;
mod substring;
mod view;

use std::fmt::Debug;
use std::sync::Arc;

pub(crate) use accelerate::Accelerate;
pub(crate) use any::AnyTable;
#[cfg(feature = "distributed")]
pub(crate) use batches::MemoryScanExec;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Field;
use datafusion::catalog::Session;
use datafusion::logical_expr::Expr;
use datafusion::optimizer::{AnalyzerRule, OptimizerRule};
use datafusion::physical_plan::ExecutionPlan;
pub(crate) use followers::{Follower, Followers, Transformation};
use futures::future::BoxFuture;
pub use insert::Insert;
pub use log::{Log, LogBuilder};
pub(crate) use mutation::Mutation;
pub use null::Null;
use pins::QueryId;
pub(crate) use sample::Sample;
pub(crate) use view::View;

use crate::environment::Environment;
use crate::error::{Result, bail};
use crate::schema::{Definition, Merging};

/// For what a `TableProvider` cannot see of a query.
pub(crate) fn rules() -> Vec<Arc<dyn AnalyzerRule + Send + Sync>> {
    vec![Arc::new(dml::CaptureDml), Arc::new(merge_tree::projection::RollUp)]
}

pub(crate) fn optimizer_rules() -> Vec<Arc<dyn OptimizerRule + Send + Sync>> {
    vec![
        #[cfg(feature = "vector")]
        Arc::new(merge_tree::scan::FindNearest),
    ]
}

/// What an engine does. A [`View`] makes a `TableProvider` of it.
pub(crate) trait Storage: Debug + Send + Sync + 'static {
    fn definition(&self) -> &Definition;

    fn environment(&self) -> &Environment;

    fn virtual_fields(&self) -> Vec<Field> {
        vec![]
    }

    /// Its rows now, or as `query` has seen them before.
    fn read(self: Arc<Self>, query: Option<QueryId>) -> BoxFuture<'static, Result<Arc<dyn Snapshot>>>;

    /// Adds all of the rows or none, and gives their number.
    fn write(self: Arc<Self>, insert: Insert) -> BoxFuture<'static, Result<u64>>;

    fn check(&self, modifiers: &Modifiers) -> Result<()> {
        if modifiers.sample.is_some() && self.definition().sample_by.is_none() {
            bail!(Invalid, "SAMPLE needs a table with SAMPLE BY");
        }
        if modifiers.is_final && self.definition().merging == Merging::Ordinary {
            bail!(
                Invalid,
                "a {} table keeps every row, so it takes no FINAL",
                self.definition().engine_name()
            );
        }
        Ok(())
    }

    fn parts(self: Arc<Self>) -> Option<Arc<merge_tree::Table>> {
        None
    }

    /// Whether the engine takes `rows`, which have all the stored columns.
    fn check_rows(&self, _rows: &RecordBatch) -> Result<()> {
        Ok(())
    }

    fn feeders(&self) -> Option<&feeders::Feeders> {
        None
    }

    /// Whether it drops an insert that it has seen before.
    fn deduplicates(&self) -> bool {
        false
    }

    /// Whether it honours [`Insert::with_mark`].
    fn keeps_marks(&self) -> bool {
        false
    }
}

/// What a scan is asked for. Its columns and filters name stored and virtual columns.
#[derive(Clone, Debug, Default)]
pub(crate) struct Request<'a> {
    pub columns: &'a [&'a str],
    /// All must hold.
    pub filters: Vec<Expr>,
    pub limit: Option<usize>,
    pub modifiers: Modifiers,
    /// Rows that a Buffer has yet to insert, for the modifiers to cover. They are the newest.
    pub pending: Vec<RecordBatch>,
}

/// What a query says after a table's name.
#[derive(Clone, Debug, Default)]
pub(crate) struct Modifiers {
    pub is_final: bool,
    pub sample: Option<Sample>,
    #[cfg(feature = "vector")]
    pub nearest: Option<merge_tree::scan::Nearest>,
    /// Whether the use of an aggregate projection has been weighed.
    pub is_settled: bool,
}

impl Modifiers {
    pub fn is_empty(&self) -> bool {
        #[cfg(feature = "vector")]
        if self.nearest.is_some() {
            return false;
        }
        !self.is_final && self.sample.is_none() && !self.is_settled
    }
}

pub(crate) trait Snapshot: Debug + Send + Sync {
    fn scan<'a>(
        &'a self,
        state: &'a dyn Session,
        request: Request<'a>,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>>;

    fn parts(&self) -> Option<&merge_tree::scan::PartsSnapshot> {
        None
    }

    /// The highest sequence number of `writer` that it holds.
    fn mark(&self, _writer: &str) -> Option<u64> {
        None
    }
}
