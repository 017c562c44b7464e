//! Where the bytes of a format come from.

use std::io::{BufRead, Cursor, Read};

use super::files::InputFile;
use crate::error::Result;
use crate::format::compression::decompressed;

pub(crate) enum Input {
    File(InputFile),
    Stream(Box<dyn Read + Send>),
    /// Rows that are part of a statement.
    Inline(String),
}

impl Input {
    /// Its bytes, decompressed. It blocks, as reading them does.
    pub fn open(self) -> Result<Box<dyn BufRead + Send>> {
        match self {
            Self::File(file) => file.open(),
            Self::Stream(stream) => decompressed(stream, None),
            Self::Inline(text) => decompressed(Cursor::new(text), None),
        }
    }
}
