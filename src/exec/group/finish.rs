//! Turns what has been gathered for one partition into its groups, a bucket at a time.

use datafusion::arrow::array::ArrayRef;
use datafusion::execution::memory_pool::MemoryReservation;
use futures::TryStreamExt;

use super::chunk::{Chunk, Split};
use super::gather::{Gatherer, Setting, Share, Source};
use super::merge::merged;
use crate::error::Result;

/// A larger bucket is split again.
const MAX_MERGED_ROWS: usize = 256 << 10;

/// All the states of some keys.
struct Bucket {
    sources: Vec<Source>,
    /// How to split it, unless that would not help.
    split: Option<Split>,
}

pub(super) struct Finisher {
    setting: Setting,
    /// The next is last.
    buckets: Vec<Bucket>,
    /// For the chunks of those.
    held: Vec<MemoryReservation>,
    /// For the groups that were given out last.
    working: MemoryReservation,
}

fn chunks_of(sources: &[Source]) -> impl Iterator<Item = &Chunk> {
    sources.iter().flat_map(|source| if let Source::Memory(chunks) = source { &chunks[..] } else { &[] })
}

impl Finisher {
    /// `shares` are in the order of their threads, and were gathered by `split`.
    pub fn new(setting: Setting, shares: Vec<Share>, split: Split) -> Result<Self> {
        let mut finisher =
            Self { working: setting.reservation(false), setting, buckets: vec![], held: vec![] };
        finisher.push(shares, split).map(|()| finisher)
    }

    fn push(&mut self, shares: Vec<Share>, split: Split) -> Result<()> {
        let count = shares.iter().map(|share| share.buckets.len()).max().unwrap_or(0);
        let mut all = Vec::from_iter((0..count).map(|_| vec![]));
        for Share { buckets, memory } in shares {
            self.held.extend(Some(memory).filter(|memory| memory.size() > 0));
            if buckets.len() == count {
                all.iter_mut().zip(buckets).for_each(|(all, sources)| all.extend(sources));
                continue;
            }
            for chunk in buckets.iter().flat_map(|sources| chunks_of(sources)) {
                for (at, piece) in chunk.clone().split(Split { partitions: 1, ..split })? {
                    all[at].push(Source::Memory(vec![piece]));
                }
            }
        }
        // If a bucket was gathered again and is still one, it is small now.
        let is_final = count == 1 && split.used_bits > 0;
        let split = Some(split.further()).filter(|further| further.bits > 0 && !is_final);
        let filled = all.into_iter().rev().filter(|sources| !sources.is_empty());
        self.buckets.extend(filled.map(|sources| Bucket { sources, split }));
        Ok(())
    }

    fn release(&mut self, mut bytes: usize) {
        while let Some(last) = self.held.last() {
            if last.size() > bytes && !self.buckets.is_empty() {
                return last.shrink(bytes);
            }
            bytes = bytes.saturating_sub(last.size());
            self.held.pop();
        }
    }

    /// The keys and results of some groups, until there are no more.
    pub async fn next(&mut self) -> Result<Option<Vec<ArrayRef>>> {
        let elapsed = self.setting.elapsed.clone();
        let _timer = elapsed.timer();
        self.working.free();
        while let Some(Bucket { sources, split }) = self.buckets.pop() {
            tokio::task::consume_budget().await;
            let (rows, bytes) = chunks_of(&sources)
                .fold((0, 0), |(rows, bytes), chunk| (rows + chunk.rows(), bytes + chunk.bytes));
            self.release(bytes);
            let on_disk: usize = sources
                .iter()
                .map(|source| if let Source::File(file) = source { file.bytes() } else { 0 })
                .sum();
            let is_large = rows > MAX_MERGED_ROWS
                || bytes + on_disk > self.setting.slack_bytes().clamp(1 << 20, 32 << 20);
            let mut gatherer =
                split.filter(|_| is_large).map(|split| (Gatherer::new(&self.setting, split), split));
            let mut chunks = vec![];
            for source in sources {
                let mut stream = source.read()?;
                while let Some(chunk) = stream.try_next().await? {
                    match &mut gatherer {
                        Some((gatherer, _)) => gatherer.add(chunk).await?,
                        None => chunks.push(self.working.try_grow(chunk.bytes).map(|()| chunk)?),
                    }
                }
            }
            match gatherer {
                Some((gatherer, split)) => self.push(gatherer.finish().await?, split)?,
                None => {
                    return merged(
                        &self.setting.plan,
                        &Chunk::joined(chunks)?,
                        self.setting.plan.mode().output_mode(),
                    )
                    .map(Some);
                }
            }
        }
        Ok(None)
    }
}
