//! ClickHouse's own compressed stream, which `compress=1` and `decompress=1` ask for.
//!
//! Each block has a CityHash128 of the rest, a byte for its method, its size without that hash, the size of its data, and
//! the data compressed.

use std::io::{self, Cursor, Read, Write};

use ch_cityhash102::cityhash128;

const CHECKSUM_BYTES: usize = 16;
const HEADER_BYTES: usize = 9;
const BLOCK_BYTES: usize = 1 << 20;
const MAX_BLOCK_BYTES: usize = 64 << 20;
const NONE: u8 = 0x02;
const LZ4: u8 = 0x82;
const ZSTD: u8 = 0x90;

fn checksum(block: &[u8]) -> Vec<u8> {
    let hash = cityhash128(block);
    [hash.first.to_le_bytes(), hash.second.to_le_bytes()].concat()
}

fn invalid(why: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("a compressed block of the body {why}"))
}

pub(super) struct Unframed<R> {
    input: R,
    block: Cursor<Vec<u8>>,
}

impl<R: Read> Unframed<R> {
    pub fn new(input: R) -> Self {
        Self { input, block: Cursor::default() }
    }

    fn next_block(&mut self) -> io::Result<Option<Vec<u8>>> {
        let mut bytes = vec![];
        if self.input.by_ref().take((CHECKSUM_BYTES + HEADER_BYTES) as u64).read_to_end(&mut bytes)? == 0 {
            return Ok(None);
        }
        let size_at =
            |at| Some(u32::from_le_bytes(*bytes.get(CHECKSUM_BYTES + at..)?.first_chunk()?) as usize);
        let (size, plain_size) = size_at(1).zip(size_at(5)).ok_or_else(|| invalid("is cut short"))?;
        if size < HEADER_BYTES || size.max(plain_size) > MAX_BLOCK_BYTES {
            return Err(invalid("has no header, or more than 64 MiB"));
        }
        self.input.by_ref().take((size - HEADER_BYTES) as u64).read_to_end(&mut bytes)?;
        let (given, block) = bytes.split_at(CHECKSUM_BYTES);
        if block.len() != size || checksum(block) != given {
            return Err(invalid("is cut short, or does not match its checksum"));
        }
        let plain = match (block[0], &block[HEADER_BYTES..]) {
            (NONE, data) => data.to_vec(),
            (LZ4, data) => lz4_flex::block::decompress(data, plain_size)
                .map_err(|cause| invalid(format_args!("is damaged: {cause}")))?,
            (ZSTD, data) => zstd::bulk::decompress(data, plain_size)?,
            (method, _) => return Err(invalid(format_args!("has the unknown method {method:#x}"))),
        };
        if plain.len() == plain_size {
            Ok(Some(plain))
        } else {
            Err(invalid("has another size than it says"))
        }
    }
}

impl<R: Read> Read for Unframed<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while self.block.position() == self.block.get_ref().len() as u64 {
            let Some(block) = self.next_block()? else { break };
            self.block = Cursor::new(block);
        }
        self.block.read(into)
    }
}

/// Each write is a block, so it wants a buffer in front of it.
pub(super) struct Framed<W>(pub W);

impl<W: Write> Write for Framed<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let plain = &bytes[..bytes.len().min(BLOCK_BYTES)];
        let data = lz4_flex::block::compress(plain);
        let [size, plain_size] =
            [HEADER_BYTES + data.len(), plain.len()].map(|size| (size as u32).to_le_bytes());
        let block = [&[LZ4][..], &size, &plain_size, &data].concat();
        self.0.write_all(&checksum(&block)).and_then(|()| self.0.write_all(&block)).map(|()| plain.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
