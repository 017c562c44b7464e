//! ClickHouse's statements: `parse` gives a typed one, `execute` runs it, and `query` plans a `SELECT`.

mod execute;
mod io;
mod parse;
mod query;
mod script;
mod session;
mod settings;

pub use io::Io;
pub use script::statements;
pub use session::{Progress, Session};
