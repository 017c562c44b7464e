//! A statement's standard input and output.

use std::fmt::{self, Debug};
use std::io::{Read, Write};

use datafusion::common::ScalarValue;

use super::parameters::Parameters;
use crate::error::Result;
use crate::format::Format;

/// Where [`Session::run`](super::Session::run) writes a statement's rows, and reads those of an insert.
pub struct Io<'a> {
    pub(super) output: &'a mut (dyn Write + Send),
    pub(super) format: Format,
    pub(super) input: Option<Box<dyn Read + Send>>,
    pub(super) parameters: Parameters,
}

impl<'a> Io<'a> {
    /// Writes TSV to `output`, and has no input.
    pub fn new(output: &'a mut (dyn Write + Send)) -> Self {
        Self { output, format: Format::TSV, input: None, parameters: Parameters::default() }
    }

    /// The format, by ClickHouse's name for it, of a statement that has no `FORMAT` clause.
    pub fn with_format(self, name: &str) -> Result<Self> {
        Ok(Self { format: name.parse()?, ..self })
    }

    /// The value of the query parameter `{name:Type}`. It is converted to that type, and never read as SQL.
    #[must_use]
    pub fn with_parameter(mut self, name: &str, value: impl Into<ScalarValue>) -> Self {
        self.parameters.set(name, value.into().into());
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
