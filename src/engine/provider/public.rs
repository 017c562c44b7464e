//! What the public table types share.

/// Makes a public table of a type with a `live`.
macro_rules! public_table {
    ($table:ty) => {
        const _: () = {
            use std::sync::Arc;

            use datafusion::catalog::{Session, TableProvider};
            use datafusion::logical_expr::Expr;
            use $crate::engine::provider::{Planned, Statement};
            use $crate::{Health, Insert, Overwrite, ReadOptions, Receipt, Result};

            impl $table {
                /// Adds a batch, several, or a stream of them, and gives the number of rows added.
                ///
                /// Columns are matched by name and converted to the table's types. One that is left out
                /// takes its default, or NULL. After an error nothing has been added, unless its kind is
                /// [`CommitUnknown`](crate::ErrorKind::CommitUnknown) or
                /// [`ViewFailed`](crate::ErrorKind::ViewFailed).
                pub async fn insert(&self, rows: impl Into<Insert>) -> Result<u64> {
                    Ok(self.live.latest.insert(rows.into()).await?.rows)
                }

                /// As [`Self::insert`], and says what it has done.
                pub async fn insert_with_receipt(&self, rows: impl Into<Insert>) -> Result<Receipt> {
                    self.live.latest.insert(rows.into()).await
                }

                /// Adds `rows` in place of others. A query sees either the old rows or the new.
                pub async fn overwrite(&self, rows: impl Into<Insert>, which: Overwrite) -> Result<Receipt> {
                    self.live.latest.overwrite(rows.into(), which, None).await
                }

                /// Removes the rows that meet `condition`, which has DataFusion's meaning, and gives their number.
                pub async fn delete(&self, condition: Expr) -> Result<u64> {
                    self.live.change(Statement { table: None, condition, assignments: None }).await
                }

                /// Gives columns new values in the rows that meet `condition`, and gives the number of those rows.
                pub async fn update_rows(
                    &self,
                    assignments: impl IntoIterator<Item = (impl Into<String>, Expr)>,
                    condition: Expr,
                ) -> Result<u64> {
                    let assignments =
                        assignments.into_iter().map(|(name, value)| (name.into(), value)).collect();
                    self.live
                        .change(Statement { table: None, condition, assignments: Some(assignments) })
                        .await
                }

                /// A provider that reads the table in another way. Like the table itself, it follows every commit.
                pub fn read(&self, options: ReadOptions) -> Result<Arc<dyn TableProvider>> {
                    Ok(self.live.read(options)?)
                }

                /// A provider of the rows and columns of now, or of the version in `options`. It never changes.
                ///
                /// Another process does not know of it, and may delete its files `old_parts_lifetime` after a merge.
                pub async fn snapshot(&self, options: ReadOptions) -> Result<Arc<dyn TableProvider>> {
                    self.live.snapshot(options).await
                }

                /// The table with its MATERIALIZED, ALIAS and virtual columns after the others.
                pub fn with_hidden_columns(&self) -> Arc<dyn TableProvider> {
                    self.live.with_hidden_columns()
                }

                /// How its background work is keeping up.
                pub fn health(&self) -> Health {
                    self.live.latest.view().storage.health()
                }
            }

            impl TableProvider for $table {
                $crate::engine::provider::live_methods!(live);
            }
        };
    };
}

pub(crate) use public_table;
