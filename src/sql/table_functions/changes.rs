//! The table function `table_changes(table, first[, last])`.

use std::ops::Bound;
use std::sync::Arc;

use datafusion::catalog::TableProvider;

use crate::catalog::TableName;
use crate::engine::merge_tree::history::changes_between;
use crate::error::{Result, error};
use crate::functions::Operand;
use crate::sql::execution::Execution;
use crate::syntax::Name;

impl Execution<'_> {
    pub(super) async fn table_changes(&self, args: &[Operand]) -> Result<Arc<dyn TableProvider>> {
        let misuse =
            || error!(Invalid, "write table_changes('table', first[, last]), with the numbers of versions");
        let version = |arg: &Operand| {
            let number = arg.integer().filter(|_| arg.of.kind.as_int().is_some());
            number.and_then(|number| u64::try_from(number).ok()).map(Bound::Included).ok_or_else(misuse)
        };
        let (table, versions) = match args {
            [table, first] => (table, (version(first)?, Bound::Unbounded)),
            [table, first, last] => (table, (version(first)?, version(last)?)),
            _ => return Err(misuse()),
        };
        let name = match TableName::parse(table.text().ok_or_else(misuse)?, "")? {
            name if name.is_temporary() => self.table_name(&[Name::bare(&name.table)])?,
            name => name,
        };
        let changes = async { changes_between(&self.with_history(&name).await?.table, versions).await };
        changes.await.map_err(|error| error.at(format_args!("table {name}")))
    }
}
