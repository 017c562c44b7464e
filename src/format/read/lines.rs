//! Numbered lines of UTF-8.

use std::io::BufRead;

use crate::error::{Error, Result, bail, error};

pub(super) struct Lines {
    input: Box<dyn BufRead + Send>,
    bytes: Vec<u8>,
    /// Of the last line that was read.
    pub number: usize,
}

impl Lines {
    pub fn new(input: Box<dyn BufRead + Send>) -> Self {
        Self { input, bytes: vec![], number: 0 }
    }

    /// Appends the next line, with its ending, and says whether there was one.
    pub fn append_to(&mut self, text: &mut String) -> Result<bool> {
        self.bytes.clear();
        self.number += 1;
        let unreadable = |cause| Error::from(cause).at(format_args!("line {}", self.number));
        self.input.read_until(b'\n', &mut self.bytes).map_err(unreadable)?;
        let line = match (self.number, &self.bytes[..]) {
            (1, [0xEF, 0xBB, 0xBF, rest @ ..]) => rest,
            (
                1,
                [0xFF, 0xFE, ..]
                | [0xFE, 0xFF, ..]
                | [1..=255, 0, 1..=255, 0, ..]
                | [0, 1..=255, 0, 1..=255, ..],
            ) => {
                bail!(Invalid, "it is UTF-16: save it as UTF-8")
            }
            (_, line) => line,
        };
        let not_text = |_| {
            error!(Invalid, "line {}: it is not valid UTF-8: save the text in that encoding", self.number)
        };
        text.push_str(str::from_utf8(line).map_err(not_text)?);
        Ok(!line.is_empty())
    }
}
