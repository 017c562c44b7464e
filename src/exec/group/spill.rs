//! Groups that do not fit in memory, in a temporary file.
//!
//! The buckets share one file, since one for each on every thread would pass the limit on open files. It is a
//! series of Arrow streams of one batch each.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::{DiskManager, SpillFile, SpillWriter};
use datafusion::physical_plan::metrics::SpillMetrics;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::chunk::Chunk;
use crate::error::{Error, Result, error};

pub(super) struct Spill {
    file: Arc<dyn SpillFile>,
    writer: Box<dyn SpillWriter>,
    bytes: u64,
    /// For each bucket, where its batches lie.
    batches: Vec<Vec<Range<u64>>>,
    metrics: SpillMetrics,
}

/// One bucket of a finished [`Spill`].
pub(super) struct SpilledBucket {
    file: Arc<dyn SpillFile>,
    batches: Vec<Range<u64>>,
}

impl Spill {
    pub fn new(disk: &Arc<DiskManager>, buckets: usize, metrics: &SpillMetrics) -> Result<Self> {
        let file = disk.create_tmp_file("GROUP BY")?;
        metrics.spill_file_count.add(1);
        let batches = vec![vec![]; buckets];
        Ok(Self { writer: file.open_writer()?, file, bytes: 0, batches, metrics: metrics.clone() })
    }

    pub fn write(&mut self, bucket: usize, chunk: &Chunk) -> Result<()> {
        let rows =
            RecordBatch::try_from_iter(chunk.compacted()?.columns.into_iter().map(|column| ("", column)))?;
        let mut encoder = StreamWriter::try_new(vec![], rows.schema_ref())?;
        encoder.write(&rows)?;
        let encoded = encoder.into_inner()?;
        self.writer
            .write_all(&encoded)
            .map_err(|cause| Error::from(cause).at("the temporary file of a GROUP BY"))?;
        self.batches[bucket].push(self.bytes..self.bytes + encoded.len() as u64);
        self.bytes += encoded.len() as u64;
        self.metrics.spilled_bytes.add(encoded.len());
        self.metrics.spilled_rows.add(rows.num_rows());
        Ok(())
    }

    /// Each bucket in turn. `None` for one that is empty.
    pub fn finish(mut self) -> Result<impl Iterator<Item = Option<SpilledBucket>>> {
        self.writer.flush()?;
        self.writer.finish()?;
        let file = self.file;
        let bucket = move |batches: Vec<_>| {
            (!batches.is_empty()).then(|| SpilledBucket { file: Arc::clone(&file), batches })
        };
        Ok(self.batches.into_iter().map(bucket))
    }
}

enum Source {
    Local(File),
    /// A session's own kind of temporary file may only be readable from its start.
    Stream {
        rest: BoxStream<'static, DataFusionResult<Bytes>>,
        chunk: Bytes,
        position: u64,
    },
}

impl Source {
    /// `range` comes after all that was read before.
    async fn read(&mut self, range: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        match self {
            Self::Local(file) => {
                file.seek(SeekFrom::Start(range.start))?;
                file.take(range.end - range.start).read_to_end(&mut bytes)?;
            }
            Self::Stream { rest, chunk, position } => {
                while *position < range.end {
                    if chunk.is_empty() {
                        *chunk = rest.try_next().await?.ok_or_else(cut_short)?;
                    }
                    let end = chunk.len().min((range.end - *position) as usize);
                    bytes.extend(&chunk[end.min(range.start.saturating_sub(*position) as usize)..end]);
                    chunk.advance(end);
                    *position += end as u64;
                }
            }
        }
        Ok(bytes)
    }
}

fn cut_short() -> Error {
    error!(Storage, "the temporary file of a GROUP BY has lost its end")
}

impl SpilledBucket {
    pub fn bytes(&self) -> usize {
        self.batches.iter().map(|range| (range.end - range.start) as usize).sum()
    }

    /// Its chunks, in the order in which they were written.
    pub fn read(self) -> Result<BoxStream<'static, Result<Chunk>>> {
        let source = match self.file.path() {
            Some(path) => Source::Local(File::open(path)?),
            None => Source::Stream { rest: self.file.read_stream()?, chunk: Bytes::new(), position: 0 },
        };
        let start = (source, self.batches.into_iter(), self.file);
        let batches = stream::try_unfold(start, |(mut source, mut ranges, file)| async move {
            let Some(range) = ranges.next() else { return Ok(None) };
            tokio::task::yield_now().await;
            let bytes = source.read(range).await?;
            let rows = StreamReader::try_new(&bytes[..], None)?.next().ok_or_else(cut_short)??;
            Ok(Some((Chunk::of(rows.columns().to_vec()), (source, ranges, file))))
        });
        Ok(batches.boxed())
    }
}
