//! The functions that stand for a table after `FROM`.

mod changes;
mod file;
mod numbers;
mod random;
mod values;

use std::sync::Arc;

use datafusion::catalog::TableProvider;

use super::execution::Execution;
use crate::error::{Result, bail};
use crate::functions::Operand;

pub(super) use random::generate_random;

pub(super) const NAMES: [&str; 6] = ["numbers", "numbers_mt", "values", "file", "s3", "table_changes"];

impl Execution<'_> {
    /// `args` are constants.
    pub(super) async fn table_function(
        &self,
        name: &str,
        args: &[Operand],
    ) -> Result<Arc<dyn TableProvider>> {
        match name.to_ascii_lowercase().as_str() {
            "numbers" | "numbers_mt" => numbers::table(args),
            "values" => values::table(args),
            "table_changes" => Box::pin(self.table_changes(args)).await,
            name @ ("file" | "s3") => self.file(args, name == "s3").await,
            _ => bail!(
                Unsupported,
                "the table function {name} is not supported: use numbers, values, file, s3, merge, generateRandom or table_changes"
            ),
        }
    }
}
