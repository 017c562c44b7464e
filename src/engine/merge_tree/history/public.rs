//! The history of a public table type.

/// Gives the methods to a type whose `$parts` is its table of parts.
macro_rules! history_methods {
    ($table:ty, $($parts:ident).+) => {
        const _: () = {
            use std::ops::RangeBounds;
            use std::sync::Arc;
            use std::time::Duration;

            use datafusion::catalog::TableProvider;
            use futures::stream::BoxStream;
            use $crate::engine::merge_tree::history;
            use $crate::engine::provider::AsOf;
            use $crate::{Changes, Result};

            impl $table {
                /// The number of its latest commit, from any process.
                pub async fn version(&self) -> Result<u64> {
                    let log = &self.$($parts).+.log;
                    log.state_within(Duration::ZERO).await?.current_definition().map(|_| log.version())
                }

                /// A provider with a row for each version that can still be read: `version`, `time`, `operation`,
                /// `rows_added` and `rows_removed`. To read one, see [`ReadOptions::with_version`](crate::ReadOptions::with_version).
                pub fn history(&self) -> Result<Arc<dyn TableProvider>> {
                    history::history_table(&self.$($parts).+)
                }

                /// A provider of the rows that `versions` deleted and inserted. An update is both.
                ///
                /// It has the columns of the last of them, `_change_type` (`delete` or `insert`) and `_commit_version`.
                pub async fn changes(&self, versions: impl RangeBounds<u64>) -> Result<Arc<dyn TableProvider>> {
                    let versions = (versions.start_bound().cloned(), versions.end_bound().cloned());
                    history::changes_between(&self.$($parts).+, versions).await
                }

                /// The changes of each version from `first` on, as they are committed. It ends only with an error, such as
                /// when it has fallen behind by more than `history_retention`.
                pub fn follow_changes(&self, first: u64) -> BoxStream<'static, Result<Changes>> {
                    history::follow(&self.$($parts).+, first)
                }

                /// Gives the table the rows and columns that it had at `version`, in a new commit.
                pub async fn restore(&self, version: u64) -> Result<()> {
                    let accept = |_| Box::pin(std::future::ready(Ok(()))) as _;
                    history::restore(&self.$($parts).+, AsOf::Version(version), &accept).await
                }
            }
        };
    };
}
pub(crate) use history_methods;
