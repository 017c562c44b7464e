//! Takes what a statement writes to the client. Its writes block.
//!
//! A small answer is held until the statement ends, so that an error gets its status. After that only the end of the
//! connection can say that the answer is not whole, so the body then lacks its last chunk.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use futures::{StreamExt, stream};
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::reply::Reply;
use crate::error::{Error, Result};

const HELD_BYTES: usize = 1 << 20;
const CHUNK_BYTES: usize = 64 << 10;

enum State {
    Holding(oneshot::Sender<Response>),
    /// `None` says that the body is whole.
    Sending(mpsc::Sender<Option<Bytes>>),
    Ended,
}

pub(super) struct Sink<'a> {
    reply: &'a Reply,
    state: State,
    held: Vec<u8>,
    /// Whether all is held, and where that goes when it is too much for memory.
    waits: bool,
    spilled: Option<File>,
    timeout: Duration,
    /// It is cancelled when the client has gone.
    client: CancellationToken,
}

fn body(chunks: mpsc::Receiver<Option<Bytes>>, client: DropGuard) -> Body {
    let next = async |(mut chunks, client): (mpsc::Receiver<Option<Bytes>>, DropGuard)| {
        let Some(chunk) = chunks.recv().await else {
            // The connection drops what it has not sent when its body fails, and that has the cause.
            tokio::time::sleep(Duration::from_millis(100)).await;
            return Some((Err(io::Error::other("the statement has failed")), (chunks, client)));
        };
        chunk.map(|chunk| (Ok(chunk), (chunks, client)))
    };
    Body::from_stream(stream::unfold((chunks, client), next).boxed())
}

impl<'a> Sink<'a> {
    pub fn new(
        reply: &'a Reply,
        response: oneshot::Sender<Response>,
        waits: bool,
        timeout: Duration,
        client: CancellationToken,
    ) -> Self {
        Self { reply, state: State::Holding(response), held: vec![], waits, spilled: None, timeout, client }
    }

    fn send(&mut self, chunk: Option<Bytes>) -> io::Result<()> {
        let chunks = match std::mem::replace(&mut self.state, State::Ended) {
            State::Holding(response) => {
                let (sender, receiver) = mpsc::channel(2);
                _ = response.send(self.reply.success(body(receiver, self.client.clone().drop_guard())));
                sender
            }
            State::Sending(chunks) => chunks,
            State::Ended => return Err(io::ErrorKind::BrokenPipe.into()),
        };
        // This thread is already inside the runtime's `block_on`, which cannot nest.
        let sent =
            futures::executor::block_on(tokio::task::unconstrained(chunks.send_timeout(chunk, self.timeout)));
        sent.map_err(|_| {
            io::Error::new(io::ErrorKind::BrokenPipe, "the client has stopped reading the answer")
        })?;
        self.state = State::Sending(chunks);
        Ok(())
    }

    fn send_held(&mut self) -> io::Result<()> {
        let held = std::mem::take(&mut self.held);
        self.send(Some(held.into()))
    }

    fn send_spilled(&mut self, mut file: File) -> io::Result<()> {
        file.write_all(&std::mem::take(&mut self.held))?;
        file.rewind()?;
        self.waits = false;
        io::copy(&mut file, self).map(drop)
    }

    /// What it has been given must end with the text of any error. `lease` is let go before the client can see the end, and
    /// so send its next request.
    pub fn finish(mut self, mut outcome: Result<()>, lease: impl Sized) {
        if let Some(file) = self.spilled.take().filter(|_| outcome.is_ok()) {
            outcome = self.send_spilled(file).map_err(Error::from);
        }
        let is_sent = matches!(self.state, State::Sending(_)) && self.send_held().is_ok();
        drop(lease);
        if is_sent && outcome.is_ok() {
            _ = self.send(None);
        } else if let State::Holding(response) = self.state {
            _ =
                response.send(outcome.map_or_else(
                    |error| self.reply.failure(&error),
                    |()| self.reply.success(self.held.into()),
                ));
        }
    }
}

impl Write for Sink<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.held.extend(bytes);
        if self.held.len() >= if matches!(self.state, State::Holding(_)) { HELD_BYTES } else { CHUNK_BYTES } {
            if self.waits {
                let file = self.spilled.take().map_or_else(tempfile::tempfile, Ok)?;
                self.spilled.insert(file).write_all(&std::mem::take(&mut self.held))?;
            } else {
                self.send_held()?;
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
