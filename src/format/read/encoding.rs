//! Lines of any encoding as UTF-8.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::reader::Warnings;
use crate::error::{Error, Result, bail};
use crate::format::settings::StatedEncoding;

/// What the lines so far have shown.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Found {
    /// Nothing: the text is not in any encoding.
    Bytes,
    Ascii,
    Utf8,
    /// From this line on.
    Windows1252(usize),
}

pub(super) struct Decoder {
    input: Box<dyn BufRead + Send>,
    /// Excel for the Mac ends lines with a carriage return alone.
    ending: u8,
    bytes: Vec<u8>,
    found: Found,
    lines: usize,
    failure: Option<Error>,
    warnings: Warnings,
}

impl Decoder {
    pub fn new(
        mut input: Box<dyn BufRead + Send>,
        stated: StatedEncoding,
        keeps_bytes: bool,
        warnings: Warnings,
    ) -> Result<Self> {
        let mut start = vec![];
        input
            .by_ref()
            .take(64 << 10)
            .read_to_end(&mut start)
            .map_err(|cause| Error::from(cause).at("line 1"))?;
        let ending = if start.contains(&b'\r') && !start.contains(&b'\n') { b'\r' } else { b'\n' };
        let (encoding, mark) = match (Encoding::for_bom(&start), &start[..]) {
            _ if keeps_bytes => (None, 0),
            (_, [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..]) => {
                bail!(Unsupported, "it is UTF-32: save it as UTF-8")
            }
            (Some((encoding, mark)), _) => (Some(encoding), mark),
            (None, _) if stated.0.is_some() => (stated.0, 0),
            (None, [1..=255, 0, 1..=255, 0, ..]) => (Some(UTF_16LE), 0),
            (None, [0, 1..=255, 0, 1..=255, ..]) => (Some(UTF_16BE), 0),
            (None, _) => (None, 0),
        };
        let mut input: Box<dyn BufRead + Send> = Box::new(Cursor::new(start.split_off(mark)).chain(input));
        if let Some(other) = encoding.filter(|encoding| *encoding != UTF_8) {
            let transcoder =
                Transcoder { input, decoder: other.new_decoder_without_bom_handling(), ended: None };
            input = Box::new(BufReader::with_capacity(64 << 10, transcoder));
        }
        let found = if keeps_bytes {
            Found::Bytes
        } else if encoding.is_some() {
            Found::Utf8
        } else {
            Found::Ascii
        };
        Ok(Self { input, ending, bytes: vec![], found, lines: 0, failure: None, warnings })
    }

    /// Appends the next line, with its ending, and says whether there was one. A failure is final.
    pub fn append_to(&mut self, text: &mut String) -> Result<bool> {
        if self.failure.is_none() {
            self.lines += 1;
            self.failure = self.read(text).err().map(|error| error.at(format_args!("line {}", self.lines)));
        }
        self.failure.clone().map_or(Ok(!self.bytes.is_empty()), Err)
    }

    fn read(&mut self, text: &mut String) -> Result<()> {
        const ADVICE: &str = "save it in one encoding, or name that in input_format_encoding";
        self.bytes.clear();
        self.input.read_until(self.ending, &mut self.bytes)?;
        let has_utf8 = || self.bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
        match (str::from_utf8(&self.bytes), self.found) {
            (Ok(line), found) if found == Found::Utf8 || line.is_ascii() => text.push_str(line),
            (_, Found::Bytes) => super::bytes::disguise(&self.bytes, text),
            (Ok(line), Found::Ascii) => {
                self.found = Found::Utf8;
                text.push_str(line);
            }
            (Ok(_), Found::Windows1252(first)) => {
                bail!(Invalid, "it is UTF-8, and line {first} is not: {ADVICE}")
            }
            (_, Found::Utf8) => bail!(Invalid, "it is not valid UTF-8, unlike what is before it: {ADVICE}"),
            _ if has_utf8() => bail!(Invalid, "only some of it is valid UTF-8: {ADVICE}"),
            // Windows-1252 has no character for these.
            _ if self.bytes.iter().any(|byte| matches!(byte, 0 | 0x81 | 0x8D | 0x8F | 0x90 | 0x9D)) => {
                bail!(
                    Invalid,
                    "it is neither UTF-8 nor Windows-1252: {ADVICE}, or read it into a VARBINARY column"
                )
            }
            (_, found) => {
                if found == Found::Ascii {
                    self.found = Found::Windows1252(self.lines);
                    self.warnings.add(format!("line {} is not UTF-8, so the input was read as Windows-1252: if it is not, set input_format_encoding", self.lines));
                }
                text.push_str(&WINDOWS_1252.decode_without_bom_handling(&self.bytes).0);
            }
        }
        Ok(())
    }
}

/// It fails on a malformed sequence, and never puts a replacement character.
struct Transcoder {
    input: Box<dyn BufRead + Send>,
    decoder: encoding_rs::Decoder,
    /// And whether the input was whole.
    ended: Option<bool>,
}

impl Read for Transcoder {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while self.ended.is_none() {
            let bytes = self.input.fill_buf()?;
            let is_last = bytes.is_empty();
            let (result, read, written) =
                self.decoder.decode_to_utf8_without_replacement(bytes, into, is_last);
            self.input.consume(read);
            self.ended = match result {
                DecoderResult::Malformed(..) => Some(false),
                _ => is_last.then_some(true),
            };
            if written > 0 {
                return Ok(written);
            }
        }
        match self.ended {
            Some(false) => {
                Err(io::Error::other(format!("it is not valid {}", self.decoder.encoding().name())))
            }
            _ => Ok(0),
        }
    }
}
