//! Files that are compressed as a whole.

use std::io::{self, BufRead, BufReader, Cursor, Read, Write};
use std::path::Path;

use flate2::bufread::MultiGzDecoder;
use flate2::write::GzEncoder;

use crate::error::{Result, bail};

const BUFFER_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Debug)]
pub(super) enum Compression {
    Gzip,
    Zstd,
}

impl Compression {
    pub fn of_file(path: &Path) -> Option<Self> {
        match path.extension()?.to_ascii_lowercase().to_str()? {
            "gz" | "gzip" => Some(Self::Gzip),
            "zst" | "zstd" => Some(Self::Zstd),
            _ => None,
        }
    }
}

/// Goes by the first bytes, since a stream has no name and a name can mislead.
pub(super) fn decompressed(mut input: impl Read + Send + 'static) -> Result<Box<dyn BufRead + Send>> {
    let mut magic = vec![];
    input.by_ref().take(4).read_to_end(&mut magic)?;
    let whole = BufReader::with_capacity(BUFFER_BYTES, Cursor::new(magic.clone()).chain(input));
    Ok(match magic[..] {
        [0x1F, 0x8B, ..] => Box::new(BufReader::with_capacity(BUFFER_BYTES, MultiGzDecoder::new(whole))),
        [0x28, 0xB5, 0x2F, 0xFD] => {
            Box::new(BufReader::with_capacity(BUFFER_BYTES, zstd::Decoder::with_buffer(whole)?))
        }
        [b'P', b'K', 3, 4] => {
            bail!(Unsupported, "it is a zip archive or a spreadsheet: unpack it, or save it as CSV")
        }
        _ => Box::new(whole),
    })
}

/// A writer that must be [finished](Self::finish).
pub(super) enum Compressed<W: Write> {
    Plain(W),
    Gzip(GzEncoder<W>),
    Zstd(zstd::Encoder<'static, W>),
}

impl<W: Write + Send> Compressed<W> {
    pub fn new(output: W, compression: Option<Compression>) -> io::Result<Self> {
        Ok(match compression {
            None => Self::Plain(output),
            Some(Compression::Gzip) => Self::Gzip(GzEncoder::new(output, flate2::Compression::new(3))),
            Some(Compression::Zstd) => Self::Zstd(zstd::Encoder::new(output, 3)?),
        })
    }

    pub fn writer(&mut self) -> &mut (dyn Write + Send) {
        match self {
            Self::Plain(output) => output,
            Self::Gzip(encoder) => encoder,
            Self::Zstd(encoder) => encoder,
        }
    }

    pub fn finish(self) -> io::Result<W> {
        match self {
            Self::Plain(output) => Ok(output),
            Self::Gzip(encoder) => encoder.finish(),
            Self::Zstd(encoder) => encoder.finish(),
        }
    }
}
