//! Turns a reader that blocks into a stream of blocks.

use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc;

use crate::error::{Result, error};
use crate::schema::{Block, Blocks};
use crate::tasks::compute;

/// Takes each block, and fails once nobody wants more.
pub(crate) type Emit<'a> = &'a mut dyn FnMut(Block) -> Result<()>;

/// Starts `produce` at once on a thread of its own, a few blocks ahead of its reader.
pub(crate) fn in_background(produce: impl FnOnce(Emit) -> Result<()> + Send + 'static) -> Blocks {
    let (sender, mut receiver) = mpsc::channel(2);
    let done = compute(move || {
        produce(&mut |block| sender.blocking_send(block).map_err(|_| error!(Aborted, "the reader has gone")))
    });
    // The blocks end when the producer does, so only its result tells a whole input from a broken one.
    let failure = stream::once(done).try_filter_map(|()| async { Ok(None) });
    stream::poll_fn(move |context| receiver.poll_recv(context)).map(Ok).chain(failure).boxed()
}
