//! The statements of a database's sessions: those that are running, how they are stopped, and what became of them.

mod codes;
mod list;
mod stop;

pub(crate) use codes::{code_of, name_of};
pub(crate) use list::{Ended, Processes, Running};
pub(crate) use stop::{Process, Request};
