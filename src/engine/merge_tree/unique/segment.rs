//! A segment of a key index: a hash table of some of a part's rows.
//!
//! Its first block is a bloom filter of 64-bit words. Each other block is a bucket, with the entries of one range of hashes
//! in their order. An entry is the hash, the row group, the position in that, and perhaps the version. All are big-endian.

use super::entry::Entry;

/// A bucket is what the search for one key reads.
const BUCKET_ENTRIES: usize = 256;
/// With five bits for each key, one absent key in 200 passes the filter.
const WORD_ENTRIES: usize = 4;

/// What the entries of a table hold.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Form {
    /// Whether the low half of each hash is zero, and left out.
    pub is_short: bool,
    pub has_version: bool,
}

/// Which of `count` equal ranges of hashes has `hash`.
pub(crate) fn slot(hash: u128, count: usize) -> usize {
    (((hash >> 64) * count as u128) >> 64) as usize
}

fn bits(hash: u128) -> u64 {
    (0..5).fold(0, |bits, at| bits | 1 << ((hash >> 64) as u64 >> (6 * at) & 63))
}

/// The positions of those of `hashes` that the segment with this `filter` may have.
pub(crate) fn passing(filter: &[u8], hashes: &[u128]) -> Vec<usize> {
    let (words, _) = filter.as_chunks::<8>();
    // Each word is a miss of the processor's cache. A loop that only loads them has many under way at once.
    let found: Vec<_> =
        hashes.iter().map(|hash| *words.get(slot(*hash, words.len())).unwrap_or(&[!0; 8])).collect();
    (0..hashes.len()).filter(|at| !u64::from_be_bytes(found[*at]) & bits(hashes[*at]) == 0).collect()
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

impl Form {
    fn hash_bytes(self) -> usize {
        if self.is_short { 8 } else { 16 }
    }

    fn entry_bytes(self) -> usize {
        self.hash_bytes() + 6 + if self.has_version { 8 } else { 0 }
    }

    /// The blocks of a segment.
    pub fn encode(self, mut entries: Vec<Entry>) -> Vec<Vec<u8>> {
        entries.sort_unstable_by_key(|entry| entry.hash);
        let mut words = vec![0_u64; entries.len().div_ceil(WORD_ENTRIES)];
        let mut buckets = vec![vec![]; entries.len().div_ceil(BUCKET_ENTRIES)];
        let (word_count, bucket_count) = (words.len(), buckets.len());
        for run in entries.chunk_by(|a, b| slot(a.hash, bucket_count) == slot(b.hash, bucket_count)) {
            let bucket = &mut buckets[slot(run[0].hash, bucket_count)];
            bucket.reserve_exact(run.len() * self.entry_bytes());
            for entry in run {
                words[slot(entry.hash, word_count)] |= bits(entry.hash);
                bucket.extend_from_slice(&entry.hash.to_be_bytes()[..self.hash_bytes()]);
                // Parquet numbers row groups with 15 bits.
                bucket.extend_from_slice(&(entry.group as u16).to_be_bytes());
                bucket.extend_from_slice(&entry.position.to_be_bytes());
                if self.has_version {
                    bucket.extend_from_slice(&entry.version.to_be_bytes());
                }
            }
        }
        [words.into_iter().flat_map(u64::to_be_bytes).collect()].into_iter().chain(buckets).collect()
    }

    fn hash_in(self, bytes: &[u8]) -> u128 {
        u128::from(number(&bytes[..8])) << 64 | u128::from(number(&bytes[8..self.hash_bytes()]))
    }

    fn entry_in(self, bytes: &[u8]) -> Entry {
        let rest = &bytes[self.hash_bytes()..];
        let (group, position) = (number(&rest[..2]) as u32, number(&rest[2..6]) as u32);
        Entry { hash: self.hash_in(bytes), version: number(&rest[6..]), group, position }
    }

    pub fn decode(self, bucket: &[u8]) -> impl Iterator<Item = Entry> {
        bucket.chunks_exact(self.entry_bytes()).map(move |bytes| self.entry_in(bytes))
    }

    pub fn find(self, bucket: &[u8], hash: u128) -> Option<Entry> {
        let size = self.entry_bytes();
        let (mut low, mut high) = (0, bucket.len() / size);
        while low < high {
            let middle = low.midpoint(high);
            let bytes = &bucket[middle * size..][..size];
            match self.hash_in(bytes) {
                found if found == hash => return Some(self.entry_in(bytes)),
                found if found < hash => low = middle + 1,
                _ => high = middle,
            }
        }
        None
    }
}
