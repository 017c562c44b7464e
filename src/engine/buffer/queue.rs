//! The rows that a Buffer holds, and their way in.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::TableProvider;
use futures::future::BoxFuture;
use futures::{Stream, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::{Notify, OnceCell, RwLock, oneshot};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::destination::{Destination, Lookup, Terms};
use super::layer::{Entry, Layer};
use super::rejected::Rejected;
use super::retries::{key_of, with_key};
use super::wal::Wal;
use crate::engine::insert::{Feeders, Receipt, RetryKey};
use crate::engine::provider::{Health, LastFailure, Pins};
use crate::environment::Environment;
use crate::error::{Error, ErrorKind, Result, bail, error};
use crate::schema::{BufferLimits, Extent};
use crate::storage::{Owner, UniqueId};
use crate::tasks::compute;
use crate::types::rows_size;

const TICK: Duration = Duration::from_millis(250);
/// How long an insert waits between tries at flushing a full layer, before it gives up.
const RETRY_MILLIS: [u64; 4] = [10, 50, 200, 800];

#[derive(Debug)]
pub(super) struct State {
    /// Those that take inserts, and then those that were found in the write-ahead log.
    pub layers: Vec<Layer>,
    pub last_sequence: u64,
    pub is_closed: bool,
}

#[derive(Debug)]
pub(super) struct Queue {
    pub limits: BufferLimits,
    pub destination: Option<Lookup>,
    pub environment: Environment,
    /// Each flush shares it, so that whoever has it alone knows that none is running.
    pub flushes: RwLock<()>,
    pub feeders: Feeders,
    pub pins: Pins<Rows>,
    pub rejected: Rejected,
    pub last_failure: LastFailure,
    /// Whether the destination was too slow to find at an insert, and has not been found since.
    is_out_of_reach: AtomicBool,
    /// Whether inserts must reach the destination in their order, since it has a unique key.
    pub keeps_order: AtomicBool,
    own: Weak<Self>,
    id: UniqueId,
    pub state: Mutex<State>,
    /// One flush at a time for each layer. The recovered ones share the last.
    pub turns: Vec<tokio::sync::Mutex<()>>,
    log_folder: Option<PathBuf>,
    pub log: OnceCell<Arc<Wal>>,
    is_due: Notify,
}

/// A layer's writer, and its rows with their sequence numbers and keys.
type Contents = (Arc<str>, Vec<(u64, Option<RetryKey>, RecordBatch)>);

fn writer(owner: UniqueId, layer: u32) -> String {
    format!("buffer-{owner}-{layer}")
}

impl Queue {
    /// It flushes in the background until the guard is dropped.
    pub fn start(
        limits: BufferLimits,
        destination: Option<Lookup>,
        rejected: Rejected,
        log_folder: Option<PathBuf>,
        environment: Environment,
    ) -> Result<(Arc<Self>, DropGuard)> {
        limits.check()?;
        let id = environment.machine.unique_id();
        let layers = (0..limits.layers as u32)
            .map(|layer| Layer::new(writer(id, layer), &environment.budget))
            .collect();
        let queue = Arc::new_cyclic(|own| Self {
            own: own.clone(),
            rejected,
            last_failure: LastFailure::default(),
            is_out_of_reach: AtomicBool::new(false),
            keeps_order: AtomicBool::new(false),
            feeders: Feeders::default(),
            pins: Pins::default(),
            state: Mutex::new(State { layers, last_sequence: 0, is_closed: false }),
            turns: (0..=limits.layers).map(|_| Default::default()).collect(),
            flushes: RwLock::default(),
            log: OnceCell::new(),
            is_due: Notify::new(),
            limits,
            destination,
            environment,
            id,
            log_folder,
        });
        let stop = CancellationToken::new();
        tokio::spawn(Arc::clone(&queue).run(stop.clone()));
        Ok((queue, stop.drop_guard()))
    }

    async fn run(self: Arc<Self>, stop: CancellationToken) {
        while stop.run_until_cancelled(tokio::time::timeout(TICK, self.is_due.notified())).await.is_some() {
            if let Err(error) = self.flush_due().await {
                tracing::warn!(%error, "a Buffer keeps its rows after a failed flush");
                self.last_failure.set(&error, &self.environment);
                stop.run_until_cancelled(tokio::time::sleep(TICK * 4)).await;
            }
        }
        match self.log.get() {
            Some(log) => log.release(),
            None if self.size().0 > 0 => {
                tracing::error!(rows = self.size().0, "a Buffer was dropped without close")
            }
            None => {}
        }
    }

    /// Opened at first use, so that merely listing a table does not claim its log.
    pub fn log(&self) -> BoxFuture<'_, Result<Option<&Arc<Wal>>>> {
        Box::pin(async move {
            let Some(folder) = &self.log_folder else { return Ok(None) };
            let open = || async {
                let (folder, id) = (folder.clone(), self.id);
                let (log, records) = compute(move || Wal::open(&folder, id)).await?;
                let layers = &mut self.state.lock().layers;
                for record in records {
                    let writer = writer(record.owner, record.layer);
                    let position =
                        layers.iter().position(|layer| *layer.writer == writer).unwrap_or_else(|| {
                            layers.push(Layer::new(writer, &self.environment.budget));
                            layers.len() - 1
                        });
                    let (added, bytes) = (self.environment.now(), rows_size(&record.rows) as u64);
                    layers[position].push(Entry {
                        sequence: record.sequence,
                        first_sequence: record.sequence,
                        added,
                        bytes,
                        key: key_of(&record.rows),
                        rows: record.rows,
                        waiter: None,
                    });
                }
                Ok(Arc::new(log))
            };
            self.log.get_or_try_init(open).await.map(Some)
        })
    }

    pub fn find_destination(&self) -> BoxFuture<'_, Result<Option<Destination>>> {
        Box::pin(async move {
            let Some(lookup) = &self.destination else { return Ok(None) };
            let destination = lookup.find().await.map_err(|error| error.at("the Buffer's destination"))?;
            destination.feeders().into_iter().for_each(|feeders| feeders.add(self.own.clone()));
            self.is_out_of_reach.store(false, Ordering::Relaxed);
            self.keeps_order.store(destination.has_unique_key, Ordering::Relaxed);
            Ok(Some(destination))
        })
    }

    /// For an insert, which goes on while the destination is missing or its store is down.
    pub async fn known_destination(&self) -> Option<Destination> {
        if self.is_out_of_reach.load(Ordering::Relaxed) {
            return None;
        }
        let found = tokio::time::timeout(Duration::from_secs(2), self.find_destination()).await;
        found.inspect_err(|_| self.is_out_of_reach.store(true, Ordering::Relaxed)).ok()?.ok()?
    }

    /// Its rows and bytes.
    pub fn size(&self) -> (u64, u64) {
        let extents: Vec<_> =
            self.state.lock().layers.iter().map(|layer| layer.extent(self.id.created)).collect();
        (extents.iter().map(|extent| extent.rows).sum(), extents.iter().map(|extent| extent.bytes).sum())
    }

    pub fn health(&self) -> Health {
        let oldest =
            self.state.lock().layers.iter().filter_map(|layer| Some(layer.entries.front()?.added)).min();
        Health {
            buffered_rows: self.size().0,
            buffered_age: oldest.map(|added| self.environment.now().since(added)),
            last_failure: self.last_failure.get(),
            ..Health::new(&self.environment)
        }
    }

    /// The highest sequence number of `writer` among its rows.
    pub async fn last_held(&self, writer: &str) -> Result<Option<u64>> {
        self.log().await?;
        Ok(self
            .state
            .lock()
            .layers
            .iter()
            .filter_map(|layer| Some(*layer.keys.marks.get(writer)?.end()))
            .max())
    }

    /// Flushes the inserts of `writer` that are in the layers from `first` on. A later one must not overtake them.
    async fn flush_marks(&self, writer: &str, first: usize) -> Result<()> {
        self.log().await?;
        let end = |(position, layer): (usize, &Layer)| {
            layer.keys.marks.get(writer).and(layer.entries.back()).map(|last| (position, last.sequence))
        };
        let layers: Vec<_> =
            self.state.lock().layers.iter().enumerate().skip(first).filter_map(end).collect();
        for (position, through) in layers {
            self.flush(position, through).await?;
        }
        Ok(())
    }

    pub async fn contents(&self) -> Result<Vec<Contents>> {
        self.log().await?;
        let entries = |layer: &Layer| {
            layer
                .entries
                .iter()
                .map(|entry| (entry.sequence, entry.key.clone(), entry.rows.clone()))
                .collect()
        };
        Ok(self.state.lock().layers.iter().map(|layer| (Arc::clone(&layer.writer), entries(layer))).collect())
    }

    /// For an insert that no layer can take.
    pub async fn pass_through(
        &self,
        batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
        terms: Terms,
    ) -> Result<Receipt> {
        match &terms.mark {
            Some(mark) => self.flush_marks(&mark.writer, 0).await?,
            // The first try may be among the rows that it holds.
            None if !terms.token.is_empty()
                && self.state.lock().layers.iter().any(|layer| !layer.keys.is_empty()) =>
            {
                self.flush_all().await?
            }
            None => {}
        }
        match self.find_destination().await? {
            Some(destination) => {
                if destination.has_unique_key {
                    self.flush_all().await?;
                }
                destination.write(batches, Terms { is_synced: self.log_folder.is_some(), ..terms }).await
            }
            None => batches
                .try_fold(0, async |rows, batch| Ok(rows + batch.num_rows() as u64))
                .await
                .map(Receipt::of_rows),
        }
    }

    /// Flushes, unless that would free too little for the part that it makes, and waits if `bytes` still do not fit.
    async fn make_room(&self, bytes: u64) -> Result<()> {
        const MIN_FLUSH_BYTES: u64 = 1 << 20;
        let budget = &self.environment.budget;
        let flushed = if self.size().1 >= MIN_FLUSH_BYTES { self.flush_all().await } else { Ok(()) };
        // Rows that cannot leave must not take the memory that their flush will need.
        if let Err(cause) = flushed {
            bail!(
                Limit,
                "memory is short under max_server_memory_usage, and the Buffer cannot flush: {cause}"
            );
        }
        if budget.reservation(Owner::Buffers).try_grow(bytes as usize).is_err() {
            budget.wait_for(Owner::Buffers, bytes as usize).await?;
        }
        Ok(())
    }

    /// Says whether it took `rows`, which fit an empty layer, or had them by their `key` already.
    ///
    /// With `patience`, it waits that long for company and then for the flush.
    pub async fn add(
        &self,
        rows: RecordBatch,
        bytes: u64,
        patience: Option<Duration>,
        key: Option<RetryKey>,
        destination: Option<&Destination>,
    ) -> Result<bool> {
        debug_assert!(rows.num_rows() > 0, "a layer without rows counts as empty");
        let log = self.log().await?;
        if self.environment.budget.wants_flush() {
            Box::pin(self.make_room(bytes)).await?;
        }
        let keeps_order = self.keeps_order.load(Ordering::Relaxed);
        if keeps_order && self.state.lock().layers[1..].iter().any(|layer| !layer.entries.is_empty()) {
            self.flush_all().await?;
        }
        // A writer keeps to one layer, so that its inserts reach the destination in order.
        let own_layer = match &key {
            _ if keeps_order => Some(0),
            Some(RetryKey::Mark { writer, .. }) => {
                self.flush_marks(writer, self.limits.layers as usize).await?;
                Some(u64::from(crc32fast::hash(writer.as_bytes())))
            }
            _ => None,
        };
        let encoded = log.map(|_| Wal::encode(&with_key(&rows, key.as_ref())?)).transpose()?;
        let (waiter, outcome) = patience.map(|_| oneshot::channel()).unzip();
        let mut entry =
            Entry { sequence: 0, first_sequence: 0, added: self.environment.now(), rows, bytes, key, waiter };
        let (mut retries, mut has_failed) = (RETRY_MILLIS.into_iter(), false);
        let (position, sequence) = loop {
            let (position, newest) = {
                let mut state = self.state.lock();
                if state.is_closed {
                    bail!(Aborted, "the Buffer is closed");
                }
                // An insert leaves its layer only once the destination has it.
                if let Some(key) = &entry.key
                    && (state.layers.iter().any(|layer| layer.keys.covers(key))
                        || destination.is_some_and(|destination| destination.has_key(key)))
                {
                    break (None, state.last_sequence);
                }
                let position = (own_layer.unwrap_or(state.last_sequence) % self.limits.layers) as usize;
                let sequence = state.last_sequence + 1;
                let layer = &mut state.layers[position];
                let Extent { millis, rows, bytes } = layer.extent(entry.added);
                let after =
                    Extent { millis, rows: rows + entry.rows.num_rows() as u64, bytes: bytes + entry.bytes };
                // While there is room, a flush that is running or failing holds nobody up.
                let is_busy = has_failed || layer.flushing.is_some();
                if rows == 0 || !(self.limits.is_full(after) || (self.limits.must_flush(after) && !is_busy)) {
                    layer.push(Entry { sequence, first_sequence: sequence, ..entry });
                    layer.join_small_inserts();
                    log.zip(encoded.as_ref())
                        .into_iter()
                        .for_each(|(log, encoded)| log.append(position as u32, sequence, encoded));
                    state.last_sequence = sequence;
                    if self.limits.may_flush(after) {
                        self.is_due.notify_one();
                    }
                    break (Some(position), sequence);
                }
                (position, layer.entries.back().map_or(0, |last| last.sequence))
            };
            match (self.flush(position, newest).await, std::mem::replace(&mut has_failed, true)) {
                (Ok(()), _) => has_failed = false,
                (Err(_), false) => {}
                (Err(cause), true) => {
                    let full = || {
                        Error::new(ErrorKind::Limit, format!("the Buffer is full and cannot flush: {cause}"))
                    };
                    tokio::time::sleep(Duration::from_millis(retries.next().ok_or_else(full)?)).await;
                }
            }
            entry.added = self.environment.now();
        };
        if let Some(log) = log.cloned() {
            compute(move || log.sync(sequence)).await?;
        }
        match (position, patience.zip(outcome)) {
            (Some(position), Some((patience, outcome))) => {
                self.wait(position, sequence, patience, outcome).await.map(|()| true)
            }
            _ => Ok(position.is_some()),
        }
    }

    /// For the `outcome` of the flush of the insert `sequence`, which it starts itself after `patience`.
    async fn wait(
        &self,
        position: usize,
        sequence: u64,
        patience: Duration,
        mut outcome: oneshot::Receiver<Result<()>>,
    ) -> Result<()> {
        let discarded = |_| error!(Aborted, "the rows were discarded before they were flushed");
        if let Ok(outcome) = tokio::time::timeout(patience, &mut outcome).await {
            return outcome.map_err(discarded)?;
        }
        match (self.flush(position, sequence).await, outcome.try_recv()) {
            (_, Ok(outcome)) => outcome,
            // It failed on earlier rows, and never came to these.
            (failure, _) => {
                self.state.lock().layers[position].remove(sequence, |entry| entry.sequence == sequence);
                failure
            }
        }
    }
}

/// What one query sees of a Buffer and its destination.
#[derive(Debug)]
pub(super) struct Rows {
    pub held: Vec<RecordBatch>,
    /// With the provider of its rows.
    pub destination: Option<(Destination, Arc<dyn TableProvider>)>,
}
