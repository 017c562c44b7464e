//! The rows that an insert takes out of its table, in the same commit.

use std::any::Any;
use std::sync::Arc;

use datafusion::logical_expr::Expr;

use crate::error::Result;

/// Which rows an `overwrite` replaces.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[allow(clippy::large_enum_variant, reason = "callers would have to box their condition")]
pub enum Overwrite {
    /// Every row.
    All,
    /// Those of each partition that gets a new row.
    Partitions,
    /// Those that meet the condition. The new rows must meet it too, so that repeating the call changes nothing.
    Where(Expr),
}

pub(crate) enum Replace {
    All,
    Partitions,
    Rows(Removal),
}

/// What keeps other statements from changing some rows. Only the engine that gave it knows its type.
pub(crate) type Hold = Arc<dyn Any + Send + Sync>;

pub(crate) struct Removal {
    /// It can be asked for once the insert's rows have ended.
    pub condition: Arc<dyn Fn() -> Result<Expr> + Send + Sync>,
    /// Whether it is a condition on what `FINAL` shows, and takes whole keys.
    pub is_final: bool,
    /// For `system.mutations`.
    pub text: String,
    /// The rows that the condition is about. Without it, they are those that the table has at the commit.
    pub hold: Option<Hold>,
}

impl Replace {
    /// Whether it has yet to wait for the rows that Buffers hold for the table. A hold has done so.
    pub fn needs_drain(&self) -> bool {
        !matches!(self, Self::Rows(Removal { hold: Some(_), .. }))
    }
}
