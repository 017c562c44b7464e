//! The way of a Buffer's rows to its destination.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use futures::future::{BoxFuture, join_all};
use futures::{StreamExt, stream};

use super::destination::{Destination, Terms};
use super::layer::Layer;
use super::queue::Queue;
use super::rejected::{described, refused};
use crate::engine::insert::{Feeder, Feeders, Mark};
use crate::error::{Error, ErrorKind, Result};
use crate::schema::Extent;
use crate::tasks::compute;
use crate::telemetry::Work;

/// How long a mark is kept for a flush to be repeated, where no write-ahead log needs it.
const MARK_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);
/// Each writes parts and deletes them again.
const MAX_REHEARSALS: usize = 1000;

impl Queue {
    /// Flushes a layer until the insert `through` has left it.
    pub async fn flush(&self, position: usize, through: u64) -> Result<()> {
        let _turn = self.turns[position.min(self.turns.len() - 1)].lock().await;
        while self.state.lock().layers[position]
            .entries
            .front()
            .is_some_and(|first| first.sequence <= through)
        {
            let destination = self.find_destination().await?;
            let _flushing = self.flushes.read().await;
            let writer = Arc::clone(&self.state.lock().layers[position].writer);
            // An earlier owner may have flushed these rows, and died before it trimmed its log.
            if let Some(destination) =
                destination.as_ref().filter(|_| position >= self.limits.layers as usize)
                && let Some(mark) = destination.latest_mark(&writer).await?
            {
                self.state.lock().layers[position].remove(mark, |_| true);
            }
            if let Some(destination) = &destination {
                self.drop_repeats(position, destination);
            }
            let Some((end, batches)) = self.state.lock().layers[position].begin_flush() else { break };
            let outcome = match &destination {
                Some(destination) => {
                    // The write-ahead log is trimmed next, and until then it can be replayed at any time.
                    let is_durable = self.log.initialized();
                    let mark = Mark {
                        writer: writer.to_string(),
                        sequence: end,
                        lifetime: (!is_durable).then_some(MARK_LIFETIME),
                    };
                    let keyed = self.state.lock().layers[position].keyed(end);
                    let joined = destination.joined(keyed).await?;
                    let mark = Some(mark).filter(|_| destination.keeps_marks());
                    let terms = Terms { mark, joined, is_synced: is_durable, ..Terms::default() };
                    let write = destination.write(stream::iter(batches).map(Ok), terms);
                    Work::Flush.observe(&writer, write).await.map(drop)
                }
                None => Ok(()),
            };
            let done = self.state.lock().layers[position]
                .remove(end, |entry| outcome.is_ok() || entry.waiter.is_some());
            done.into_iter()
                .filter_map(|entry| entry.waiter)
                .for_each(|waiter| _ = waiter.send(outcome.clone()));
            match (outcome, destination) {
                (Err(cause), Some(destination)) if cause.kind() == ErrorKind::Invalid => {
                    self.set_aside(position, &destination, cause).await?
                }
                (Err(cause), Some(destination))
                    if cause.kind() == ErrorKind::Aborted && self.drop_repeats(position, &destination) => {}
                (outcome, _) => outcome?,
            }
        }
        self.trim_log().await
    }

    /// Lets go of the inserts that have reached `destination` by another way, and says whether there were any.
    fn drop_repeats(&self, position: usize, destination: &Destination) -> bool {
        let layer = &mut self.state.lock().layers[position];
        let has_repeats = layer.keys.earliest().any(|key| destination.has_key(&key));
        if has_repeats {
            layer.remove(u64::MAX, |entry| entry.key.as_ref().is_some_and(|key| destination.has_key(key)));
        }
        has_repeats
    }

    /// Takes the rows that `destination` refuses out of a flush that has failed. Fails with `cause` if no row is to blame.
    async fn set_aside(&self, position: usize, destination: &Destination, cause: Error) -> Result<()> {
        let writer = Arc::clone(&self.state.lock().layers[position].writer);
        let flush = self.state.lock().layers[position].repeat_flush();
        let Some((end, batches)) = flush else { return Err(cause) };
        // An earlier try may have landed after all.
        if destination.latest_mark(&writer).await? >= Some(end) {
            self.state.lock().layers[position].remove(end, |_| true);
            return Ok(());
        }
        let check =
            async |batches: Vec<RecordBatch>| batches.iter().try_for_each(|rows| destination.check(rows));
        let none: Vec<_> = batches.iter().map(|rows| rows.slice(0, 0)).collect();
        if check(none.clone()).await.and(destination.rehearse(none).await).is_err() {
            return Err(cause);
        }
        let mut found = refused(&batches, usize::MAX, check).await?;
        if found.is_empty() {
            found = refused(&batches, MAX_REHEARSALS, |batches| destination.rehearse(batches)).await?;
        }
        let Some((_, first)) = found.first() else { return Err(cause) };
        let now = self.environment.now();
        let rows = found
            .iter()
            .map(|((at, rows), cause)| described(&batches[*at].slice(rows.start, rows.len()), cause, now));
        let rows = stream::iter(rows.collect::<Vec<_>>());
        let terms = Terms { is_synced: true, ..Terms::default() };
        let set_aside =
            async { Ok::<_, Error>(self.rejected.table.find().await?.write(rows, terms).await?.rows) };
        let count = set_aside
            .await
            .map_err(|error| error.at(format_args!("cannot set aside the rows that fail with '{first}'")))?;
        self.rejected.rows.fetch_add(count, Ordering::Relaxed);
        self.last_failure.set(
            &first.clone().at(format_args!("{count} rows are in {}", self.rejected.place)),
            &self.environment,
        );
        tracing::error!(
            "a Buffer's destination refused {count} rows, which are now in {}: {first}",
            self.rejected.place
        );
        self.state.lock().layers[position].remove_rows(found.iter().map(|(piece, _)| piece))
    }

    /// Lets go of the marks that no replay can need any more: those of earlier owners, and after a close its own.
    async fn retire_marks(&self) -> Result<()> {
        let Some(log) = self.log.get().cloned() else { return Ok(()) };
        let writers: Vec<_> = {
            let state = self.state.lock();
            let ended = &state.layers[if state.is_closed { 0 } else { self.limits.layers as usize }..];
            if ended.iter().any(|layer| !layer.entries.is_empty()) {
                return Ok(());
            }
            ended.iter().filter(|layer| layer.has_mark).map(|layer| Arc::clone(&layer.writer)).collect()
        };
        if writers.is_empty() {
            return Ok(());
        }
        let Some(destination) = self.find_destination().await? else { return Ok(()) };
        self.trim_log().await?;
        compute(move || log.sync_trim()).await?;
        for writer in writers {
            destination.retire(&writer, MARK_LIFETIME).await?;
            self.state
                .lock()
                .layers
                .iter_mut()
                .filter(|layer| layer.writer == writer)
                .for_each(|layer| layer.has_mark = false);
        }
        Ok(())
    }

    async fn trim_log(&self) -> Result<()> {
        let Some(log) = self.log.get().cloned() else { return Ok(()) };
        let (needed, holds_recovered) = {
            let state = self.state.lock();
            let (own, recovered) = state.layers.split_at(self.limits.layers as usize);
            let first = own.iter().filter_map(|layer| Some(layer.entries.front()?.first_sequence)).min();
            (
                first.unwrap_or(state.last_sequence + 1),
                recovered.iter().any(|layer| !layer.entries.is_empty()),
            )
        };
        compute(move || log.trim(needed, holds_recovered)).await
    }

    /// Each layer is tried, even if another fails.
    async fn flush_where(&self, is_wanted: impl Fn(Extent) -> bool) -> Result<()> {
        let now = self.environment.now();
        let wanted = |(position, layer): (usize, &Layer)| {
            let is_overdue = position >= self.limits.layers as usize || layer.flushing.is_some();
            Some((
                position,
                layer.entries.back().filter(|_| is_overdue || is_wanted(layer.extent(now)))?.sequence,
            ))
        };
        let layers: Vec<_> = self.state.lock().layers.iter().enumerate().filter_map(wanted).collect();
        let outcomes =
            join_all(layers.into_iter().map(|(position, through)| self.flush(position, through))).await;
        outcomes.into_iter().collect::<Result<()>>()?;
        // A mark that stays costs only its few bytes.
        self.retire_marks().await.unwrap_or_else(|error| tracing::debug!(%error, "a Buffer's marks stay"));
        Ok(())
    }

    pub fn flush_due(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            self.flush_where(|extent| self.limits.must_flush(extent) || self.limits.may_flush(extent)).await
        })
    }

    pub fn flush_all(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            self.log().await?;
            self.flush_where(|_| true).await.and(self.trim_log().await)
        })
    }

    /// Gives the number of rows that it held.
    pub async fn discard(&self) -> Result<u64> {
        self.log().await?;
        let no_flush = self.flushes.write().await;
        let entries: Vec<_> =
            self.state.lock().layers.iter_mut().flat_map(|layer| layer.remove(u64::MAX, |_| true)).collect();
        let rows = entries.into_iter().map(|entry| entry.rows.num_rows() as u64).sum();
        drop(no_flush);
        self.trim_log().await.map(|()| rows)
    }

    pub fn close(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            self.state.lock().is_closed = true;
            let outcome = self.flush_where(|_| true).await.and(self.trim_log().await);
            match (&outcome, self.log.get()) {
                (Err(_), _) => self.state.lock().is_closed = false,
                (Ok(()), log) => log.into_iter().for_each(|log| log.release()),
            }
            outcome
        })
    }
}

impl Feeder for Queue {
    fn drain<'a>(&'a self, of: &'a Feeders) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            // This refuses a circle of Buffers, round which a drain would go for ever.
            match self.find_destination().await {
                Ok(Some(destination)) if destination.feeders().is_some_and(|now| now.is(of)) => {}
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => return Ok(()),
            }
            self.feeders.drain().await?;
            self.flush_where(|_| true).await
        })
    }
}
