//! Where the bytes of a format come from.

use std::io::{BufRead, BufReader, Cursor, Read};

use super::files::InputFile;
use crate::error::Result;
use crate::format::compression::{Compression, decompressed};

pub(crate) enum Input {
    File(InputFile),
    Stream(Box<dyn Read + Send>),
    /// A stream that is never taken to be compressed, since its size has a limit.
    Plain(Box<dyn Read + Send>),
    /// Rows that are part of a statement.
    Inline(String),
}

impl Input {
    /// Its bytes, decompressed. It blocks, as reading them does.
    pub fn open(self) -> Result<Box<dyn BufRead + Send>> {
        if let Self::Plain(_) = self {
            return self.open_by_name();
        }
        let named = self.named_compression();
        decompressed(self.bytes()?, named)
    }

    /// For a format that can start with any bytes, so that only a file's name can say that it is compressed.
    pub fn open_by_name(self) -> Result<Box<dyn BufRead + Send>> {
        if self.named_compression().is_some() {
            self.open()
        } else {
            Ok(Box::new(BufReader::with_capacity(64 << 10, self.bytes()?)))
        }
    }

    fn named_compression(&self) -> Option<Compression> {
        if let Self::File(file) = self { Compression::of_file(&file.name()) } else { None }
    }

    fn bytes(self) -> Result<Box<dyn Read + Send>> {
        match self {
            Self::File(file) => file.open(),
            Self::Stream(stream) | Self::Plain(stream) => Ok(stream),
            Self::Inline(text) => Ok(Box::new(Cursor::new(text))),
        }
    }
}
