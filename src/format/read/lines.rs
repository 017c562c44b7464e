//! Numbered lines of text, which a reader can look ahead in.

use std::collections::VecDeque;

use super::blocks::{Emit, in_background};
use super::encoding::Decoder;
use super::input::Input;
use super::reader::Reader;
use crate::error::Result;
use crate::schema::Blocks;

pub(crate) struct Lines {
    decoder: Decoder,
    /// Those that have been looked at, and not yet read.
    ahead: VecDeque<String>,
    /// While looking ahead: how many of them it has passed, and how many more bytes it may.
    looking: Option<(usize, usize)>,
    /// Of the last line that was read.
    pub number: usize,
}

impl Lines {
    pub fn open(input: Input, reader: &Reader) -> Result<Self> {
        let decoder = Decoder::new(
            input.open()?,
            reader.settings.input_format_encoding,
            reader.keeps_bytes(),
            reader.warnings.clone(),
        )?;
        Ok(Self { decoder, ahead: VecDeque::new(), looking: None, number: 0 })
    }

    /// Appends the next line, with its ending, and says whether there was one.
    pub fn append_to(&mut self, text: &mut String) -> Result<bool> {
        self.number += 1;
        let Some((passed, bytes)) = &mut self.looking else {
            return match self.ahead.pop_front() {
                Some(line) => {
                    text.push_str(&line);
                    Ok(true)
                }
                None => self.decoder.append_to(text),
            };
        };
        let mut line = String::new();
        if *passed == self.ahead.len() && *bytes > 0 && self.decoder.append_to(&mut line)? {
            self.ahead.push_back(line);
        }
        let Some(line) = self.ahead.get(*passed).filter(|_| *bytes > 0) else { return Ok(false) };
        text.push_str(line);
        (*passed, *bytes) = (*passed + 1, bytes.saturating_sub(line.len() + size_of::<String>()));
        Ok(true)
    }

    /// Lets `look` read about `max_bytes`, and then goes back. An error that it meets will come again.
    pub fn look_ahead<T>(&mut self, max_bytes: usize, look: impl FnOnce(&mut Self) -> T) -> T {
        let number = self.number;
        self.looking = Some((0, max_bytes));
        let found = look(self);
        (self.looking, self.number) = (None, number);
        found
    }
}

/// The blocks that `read` makes of a text, on a thread of its own.
pub(crate) fn read_lines(
    reader: Reader,
    input: Input,
    read: fn(&Reader, Lines, Emit) -> Result<()>,
) -> Blocks {
    in_background(move |emit| read(&reader, Lines::open(input, &reader)?, emit))
}
