//! ClickHouse's statements: `parse` gives a typed one and `execute` runs it. For a query, `analyze` resolves the names and
//! `plan` builds DataFusion's plan.

pub(crate) mod access;
mod analyze;
mod execute;
mod execution;
mod io;
mod parameters;
mod parse;
mod plan;
mod registered;
mod run;
mod script;
mod session;
mod settings;
mod table_functions;
mod watched;

#[cfg(feature = "server")]
pub(crate) use io::Begun;
pub use io::Io;
#[cfg(feature = "server")]
pub(crate) use script::rows_after;
pub use script::statements;
pub use session::{Progress, QueryProgress, Session};
