//! Reads the body of a request: the rest of its statement, and then the rows of an insert. All of it blocks.

use std::io::{self, BufRead, Cursor, Read};
use std::time::Duration;

use axum::body::{Body, BodyDataStream};
use bytes::Bytes;
use futures::StreamExt;
use tokio::runtime::Handle;

use super::config::Config;
use super::framing::Unframed;
use super::request::Request;
use crate::error::{Error, Result, bail, error};
use crate::format::compression::decompressed;
use crate::sql::rows_after;

pub(super) type Rows = Box<dyn Read + Send>;

struct Received {
    chunks: BodyDataStream,
    chunk: Bytes,
    runtime: Handle,
    timeout: Duration,
}

impl Read for Received {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            let next =
                self.runtime.block_on(async { tokio::time::timeout(self.timeout, self.chunks.next()).await });
            let next = next.map_err(|_| {
                io::Error::new(io::ErrorKind::TimedOut, "the client has stopped sending the body")
            })?;
            let Some(chunk) = next else { break };
            self.chunk = chunk.map_err(io::Error::other)?;
        }
        let taken = self.chunk.split_to(into.len().min(self.chunk.len()));
        into[..taken.len()].copy_from_slice(&taken);
        Ok(taken.len())
    }
}

/// Fails past a size, where `Take` would end as if that were all.
struct Limited<R> {
    input: R,
    read: u64,
    most: u64,
}

pub(super) fn too_large(most: u64) -> Error {
    error!(Invalid, "the body has more than the {most} bytes of the server's <http_max_body_size>")
}

impl<R: Read> Read for Limited<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        // Whatever goes wrong here is the request's fault.
        let blame = |cause| io::Error::other(error!(Invalid, "{cause}"));
        let length = self.input.read(into).map_err(blame)?;
        self.read += length as u64;
        if self.read > self.most { Err(io::Error::other(too_large(self.most))) } else { Ok(length) }
    }
}

fn decoded(body: Body, request: &Request, config: &Config) -> Result<Rows> {
    let limited = |input: Rows| Box::new(Limited { input, read: 0, most: config.max_body_size }) as Rows;
    let received = Received {
        chunks: body.into_data_stream(),
        chunk: Bytes::new(),
        runtime: Handle::current(),
        timeout: config.timeout,
    };
    let mut body = io::BufReader::new(limited(Box::new(received)));
    let mut body: Rows = match request.body_encoding {
        Some(method) if !body.fill_buf()?.is_empty() => limited(Box::new(decompressed(body, Some(method))?)),
        _ => Box::new(body),
    };
    if request.is_body_framed {
        body = limited(Box::new(Unframed::new(body)));
    }
    Ok(body)
}

/// The statement is the `query` of the URL and then the body, up to where the rows of an insert begin.
pub(super) fn statement(body: Body, request: &Request, config: &Config) -> Result<(String, Option<Rows>)> {
    let (mut rest, mut text) = (decoded(body, request, config)?, request.query.clone().into_bytes());
    if let Some((_, [end, _])) = rows_after(&request.query) {
        let after = request.query[end..].trim_start();
        let after = if after.trim_end() == ";" { "" } else { after };
        if after.is_empty() || after.get(..9).is_some_and(|word| word.eq_ignore_ascii_case("settings ")) {
            return Ok((request.query.clone(), Some(rest)));
        }
    }
    let own = text.len();
    text.extend((own > 0).then_some(b'\n'));
    if rest.by_ref().take(config.max_query_size + 1).read_to_end(&mut text)? == 0 {
        text.truncate(own);
    }
    let readable = text.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    if let Some((_, [end, start])) = rows_after(readable) {
        let sql = readable[..end].to_owned();
        let mut first = Cursor::new(text);
        first.set_position(start as u64);
        return Ok((sql, Some(Box::new(first.chain(rest)))));
    }
    if text.len() as u64 > config.max_query_size {
        bail!(
            Invalid,
            "the statement has more than the {} bytes of the server's <max_query_size>",
            config.max_query_size
        );
    }
    Ok((String::from_utf8(text).map_err(|_| error!(Invalid, "the statement is not UTF-8"))?, None))
}
