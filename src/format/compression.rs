//! Files that are compressed as a whole.

use std::io::{self, BufRead, BufReader, Cursor, Read, Write};
use std::path::Path;

use bzip2::bufread::MultiBzDecoder;
use bzip2::write::BzEncoder;
use flate2::bufread::{MultiGzDecoder, ZlibDecoder};
use flate2::write::{GzEncoder, ZlibEncoder};
use lz4_flex::frame::{FrameDecoder, FrameEncoder, FrameInfo};
use lzma_rust2::{LzmaReader, XzOptions, XzReader, XzWriter};

use crate::error::{Result, bail};

const BUFFER_BYTES: usize = 256 << 10;
/// ClickHouse's, whatever the method.
const LEVEL: u32 = 3;
/// Enough to tell bzip2 from text that starts with `BZh`.
const MAGIC_BYTES: u64 = 10;
const UNSUPPORTED_EXTENSIONS: [&str; 10] =
    ["7z", "lz", "lzo", "rar", "snappy", "sz", "tar", "tgz", "z", "zip"];

#[derive(Clone, Copy, Debug)]
pub(crate) enum Compression {
    Brotli,
    Bzip2,
    Gzip,
    Lz4,
    Xz,
    Zlib,
    Zstd,
}

fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase()
}

impl Compression {
    /// By the extensions that ClickHouse knows.
    pub fn of_file(path: &Path) -> Option<Self> {
        match extension(path).as_str() {
            "br" | "brotli" => Some(Self::Brotli),
            "bz2" => Some(Self::Bzip2),
            "gz" | "gzip" => Some(Self::Gzip),
            "lz4" => Some(Self::Lz4),
            "xz" | "lzma" => Some(Self::Xz),
            "deflate" => Some(Self::Zlib),
            "zst" | "zstd" => Some(Self::Zstd),
            _ => None,
        }
    }

    /// Refuses a name that would promise what the file is not.
    pub fn of_new_file(path: &Path) -> Result<Option<Self>> {
        let extension = extension(path);
        if UNSUPPORTED_EXTENSIONS.contains(&extension.as_str()) {
            bail!(
                Unsupported,
                "file {}: .{extension} files are not written: use .gz, .zst, .xz, .bz2, .lz4, .br or .deflate",
                path.display()
            );
        }
        Ok(Self::of_file(path))
    }
}

/// Goes by the first bytes, since a stream has no name and a name can mislead. Only Brotli, zlib and xz's forerunner, which
/// those do not tell, go by what the file is `named`.
pub(crate) fn decompressed(
    mut input: impl Read + Send + 'static,
    named: Option<Compression>,
) -> Result<Box<dyn BufRead + Send>> {
    let mut magic = vec![];
    input.by_ref().take(MAGIC_BYTES).read_to_end(&mut magic)?;
    let whole = BufReader::with_capacity(BUFFER_BYTES, Cursor::new(magic.clone()).chain(input));
    let decoder: Box<dyn Read + Send> = match (&magic[..], named) {
        ([0x1F, 0x8B, ..], _) => Box::new(MultiGzDecoder::new(whole)),
        ([0x28, 0xB5, 0x2F, 0xFD, ..], _) => Box::new(zstd::Decoder::with_buffer(whole)?),
        ([0xFD, b'7', b'z', b'X', b'Z', 0, ..], _) => Box::new(XzReader::new(whole, true)),
        ([0x04, 0x22, 0x4D, 0x18, ..], _) => {
            Box::new(Lz4Frames { decoder: FrameDecoder::new(Unended(whole)), is_in_frame: false })
        }
        // A block or the end follows the header.
        ([b'B', b'Z', b'h', _, 0x31, 0x41, 0x59, 0x26, 0x53, 0x59], _)
        | ([b'B', b'Z', b'h', _, 0x17, 0x72, 0x45, 0x38, 0x50, 0x90], _) => {
            Box::new(MultiBzDecoder::new(whole))
        }
        ([b'P', b'K', 3, 4, ..], _) => {
            bail!(Unsupported, "it is a zip archive or a spreadsheet: unpack it, or save it as CSV")
        }
        ([0x5D, 0, 0, ..], Some(Compression::Xz)) => {
            Box::new(LzmaReader::new_mem_limit(whole, u32::MAX, None)?)
        }
        (_, Some(Compression::Brotli)) => Box::new(brotli::Decompressor::new(whole, BUFFER_BYTES)),
        (_, Some(Compression::Zlib)) => Box::new(ZlibDecoder::new(whole)),
        _ => return Ok(Box::new(whole)),
    };
    Ok(Box::new(BufReader::with_capacity(BUFFER_BYTES, decoder)))
}

/// The decoder reports the end after each frame, and a file can have several.
struct Lz4Frames<R: BufRead> {
    decoder: FrameDecoder<Unended<R>>,
    is_in_frame: bool,
}

impl<R: BufRead> Read for Lz4Frames<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while !into.is_empty() && (self.is_in_frame || !self.decoder.get_mut().0.fill_buf()?.is_empty()) {
            let length = self.decoder.read(into)?;
            self.is_in_frame = length > 0;
            if self.is_in_frame {
                return Ok(length);
            }
        }
        Ok(0)
    }
}

/// An input that must not end while it is read. LZ4's decoder takes an end between two blocks for that of the frame.
struct Unended<R>(R);

impl<R: Read> Read for Unended<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        match self.0.read(into)? {
            0 if !into.is_empty() => Err(io::Error::new(io::ErrorKind::InvalidData, "it is cut short")),
            length => Ok(length),
        }
    }
}

/// A writer that must be [finished](Self::finish).
pub(crate) enum Compressed<W: Write> {
    Plain(W),
    Brotli(Box<Brotli<W>>),
    Bzip2(BzEncoder<W>),
    Gzip(GzEncoder<W>),
    Lz4(Box<FrameEncoder<W>>),
    Xz(Box<XzWriter<W>>),
    Zlib(ZlibEncoder<W>),
    Zstd(zstd::Encoder<'static, W>),
}

impl<W: Write + Send> Compressed<W> {
    pub fn new(output: W, compression: Option<Compression>) -> io::Result<Self> {
        let Some(compression) = compression else { return Ok(Self::Plain(output)) };
        Ok(match compression {
            Compression::Brotli => Self::Brotli(Box::new(Brotli::new(output))),
            Compression::Bzip2 => Self::Bzip2(BzEncoder::new(output, bzip2::Compression::new(LEVEL))),
            Compression::Gzip => Self::Gzip(GzEncoder::new(output, flate2::Compression::new(LEVEL))),
            Compression::Lz4 => Self::Lz4(Box::new(FrameEncoder::with_frame_info(
                FrameInfo::new().content_checksum(true),
                output,
            ))),
            Compression::Xz => Self::Xz(Box::new(XzWriter::new(output, XzOptions::with_preset(LEVEL))?)),
            Compression::Zlib => Self::Zlib(ZlibEncoder::new(output, flate2::Compression::new(LEVEL))),
            Compression::Zstd => Self::Zstd(zstd::Encoder::new(output, LEVEL as i32)?),
        })
    }

    pub fn writer(&mut self) -> &mut (dyn Write + Send) {
        match self {
            Self::Plain(output) => output,
            Self::Brotli(encoder) => encoder,
            Self::Bzip2(encoder) => encoder,
            Self::Gzip(encoder) => encoder,
            Self::Lz4(encoder) => encoder,
            Self::Xz(encoder) => encoder,
            Self::Zlib(encoder) => encoder,
            Self::Zstd(encoder) => encoder,
        }
    }

    pub fn finish(self) -> io::Result<W> {
        match self {
            Self::Plain(output) => Ok(output),
            Self::Brotli(encoder) => encoder.finish(),
            Self::Bzip2(encoder) => encoder.finish(),
            Self::Gzip(encoder) => encoder.finish(),
            Self::Lz4(encoder) => Ok(encoder.finish()?),
            Self::Xz(encoder) => encoder.finish(),
            Self::Zlib(encoder) => encoder.finish(),
            Self::Zstd(encoder) => encoder.finish(),
        }
    }
}

/// The library hides a failure to write the end of the stream, so it is given memory to write to.
pub(crate) struct Brotli<W> {
    encoder: brotli::CompressorWriter<Vec<u8>>,
    output: W,
}

impl<W: Write> Brotli<W> {
    fn new(output: W) -> Self {
        const WINDOW_BITS: u32 = 22;
        Self { encoder: brotli::CompressorWriter::new(vec![], BUFFER_BYTES, LEVEL, WINDOW_BITS), output }
    }

    fn finish(mut self) -> io::Result<W> {
        self.output.write_all(&self.encoder.into_inner()).map(|()| self.output)
    }
}

impl<W: Write> Write for Brotli<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.encoder.write_all(bytes)?;
        self.output.write_all(&std::mem::take(self.encoder.get_mut())).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}
