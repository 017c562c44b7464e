//! ClickHouse's statements: `parse` gives a typed one and `execute` runs it. For a query, `analyze` resolves the names and
//! `plan` builds DataFusion's plan.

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

pub use io::Io;
pub use script::statements;
pub use session::{Progress, Session};
