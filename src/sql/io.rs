//! A statement's standard input and output.

use std::fmt::{self, Debug};
use std::io::{Read, Write};
use std::sync::{Arc, OnceLock};

use datafusion::common::ScalarValue;

use super::access::Access;
use super::parameters::Parameters;
use crate::error::Result;
use crate::format::Format;
use crate::process::Process;
use crate::syntax::Literal;

/// Where [`Session::run`](super::Session::run) writes a statement's rows, and reads those of an insert.
pub struct Io<'a> {
    pub(super) output: &'a mut (dyn Write + Send),
    pub(super) format: Format,
    pub(super) input: Option<Box<dyn Read + Send>>,
    pub(crate) options: Options,
}

/// What holds for one statement alone.
#[derive(Default)]
pub(crate) struct Options {
    pub(super) parameters: Parameters,
    pub(super) settings: Vec<(String, Literal)>,
    /// In place of the session's current one.
    pub database: Option<String>,
    pub query_id: Option<String>,
    pub user: Option<String>,
    pub access: Access,
    /// Is set once the statement has been read.
    pub begun: Arc<OnceLock<Begun>>,
}

#[cfg_attr(not(feature = "server"), expect(dead_code))]
pub(crate) struct Begun {
    pub process: Arc<Process>,
    /// `None` if it writes no rows.
    pub format: Option<Format>,
    pub time_zone: String,
}

impl<'a> Io<'a> {
    /// Writes TSV to `output`, and has no input.
    pub fn new(output: &'a mut (dyn Write + Send)) -> Self {
        Self { output, format: Format::TSV, input: None, options: Options::default() }
    }

    /// The format, by ClickHouse's name for it, of a statement that has no `FORMAT` clause.
    pub fn with_format(self, name: &str) -> Result<Self> {
        Ok(Self { format: name.parse()?, ..self })
    }

    /// The value of the query parameter `{name:Type}`. It is converted to that type, and never read as SQL.
    #[must_use]
    pub fn with_parameter(mut self, name: &str, value: impl Into<ScalarValue>) -> Self {
        self.options.parameters.set(name, value.into().into());
        self
    }

    /// A setting for this one statement, whose own `SETTINGS` clause comes after it. With a name such as `param_id`, it is
    /// the value of a query parameter, as TSV spells that.
    #[must_use]
    pub fn with_setting(mut self, name: &str, value: &str) -> Self {
        let value = Literal::String(value.into());
        match name.strip_prefix("param_") {
            Some(parameter) => self.options.parameters.set(parameter, (&value).into()),
            None => self.options.settings.push((name.into(), value)),
        }
        self
    }

    /// The rows of an `INSERT ... FORMAT` that has none of its own.
    #[must_use]
    pub fn with_input(self, input: impl Read + Send + 'static) -> Self {
        Self { input: Some(Box::new(input)), ..self }
    }
}

impl Debug for Io<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Io").field("format", &self.format).finish_non_exhaustive()
    }
}
