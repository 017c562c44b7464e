//! Decides which ranges of a remote object to get in one request.

use std::ops::Range;

/// A gap this small takes less time than a request's headers and turn.
const FREE_GAP_BYTES: u64 = 16 << 10;
/// More requests than this for one read would wait for each other.
const MAX_REQUESTS: usize = 32;

/// `ranges` in order, joined across their smallest gaps, and never across one of more than `max_gap`.
///
/// A gap is read if it is tiny, if there would be too many requests, or while all such add less than a quarter to the bytes.
pub(super) fn coalesced(ranges: &[Range<u64>], max_gap: u64) -> Vec<Range<u64>> {
    let apart = joined(ranges.to_vec(), FREE_GAP_BYTES.min(max_gap));
    let mut gaps = Vec::from_iter(apart.windows(2).map(|pair| pair[1].start - pair[0].end));
    gaps.sort_unstable();
    let (mut spare, mut widest) = (apart.iter().map(|range| range.end - range.start).sum::<u64>() / 4, 0);
    let mut requests = apart.len();
    for equal in gaps.chunk_by(|a, b| a == b) {
        let bytes = equal[0] * equal.len() as u64;
        if equal[0] > max_gap || (requests <= MAX_REQUESTS && bytes > spare) {
            break;
        }
        (widest, spare, requests) = (equal[0], spare.saturating_sub(bytes), requests - equal.len());
    }
    joined(apart, widest)
}

fn joined(mut ranges: Vec<Range<u64>>, gap: u64) -> Vec<Range<u64>> {
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|range, run| {
        let is_near = range.start <= run.end.saturating_add(gap);
        if is_near {
            run.end = run.end.max(range.end);
        }
        is_near
    });
    ranges
}

#[cfg(test)]
mod tests {
    use super::*;

    const KB: u64 = 1 << 10;

    fn pages(count: u64, bytes: u64, gap: u64) -> Vec<Range<u64>> {
        (0..count).map(|at| at * (bytes + gap)..at * (bytes + gap) + bytes).collect()
    }

    #[test]
    fn gaps_are_read_only_where_that_pays() {
        let requests = |ranges: Vec<Range<u64>>| coalesced(&ranges, 1024 * KB).len();
        assert_eq!(requests(pages(20, 20 * KB, 300 * KB)), 20, "one page of each column");
        assert_eq!(requests(pages(20, 20 * KB, 10 * KB)), 1, "tiny gaps");
        assert_eq!(requests(pages(5, 4000 * KB, 300 * KB)), 1, "gaps that add little");
        assert_eq!(requests(pages(100, 20 * KB, 300 * KB)), 1, "too many requests");
        assert_eq!(requests(pages(100, 20 * KB, 2000 * KB)), 100, "the disk's limit");
    }

    #[test]
    fn ranges_may_overlap_and_come_in_any_order() {
        assert_eq!(coalesced(&[50..60, 0..30, 10..20, 30..35], 0), [0..35, 50..60]);
    }
}
