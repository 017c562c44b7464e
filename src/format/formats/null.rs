//! Null: runs a query to its end, and writes nothing.

use futures::{FutureExt, TryStreamExt};

use super::descriptor::Descriptor;
use crate::error::Result;
use crate::format::write::Answer;

pub(super) const FORMAT: Descriptor =
    Descriptor { write: Some(|answer, _, _, _| drain(answer).boxed()), ..Descriptor::named(&["Null"]) };

async fn drain(mut answer: Answer) -> Result<()> {
    while answer.batches.try_next().await?.is_some() {}
    Ok(())
}
