//! Chooses what to merge in the background.

use std::ops::Range;
use std::time::Duration;

/// What a part costs besides its bytes, which makes tiny parts count as equals.
const PART_OVERHEAD_BYTES: f64 = (1 << 20) as f64;
/// A merge must grow its largest input this many times, which bounds how often a row is rewritten.
const GROWTH: f64 = 5.0;
/// What is enough among parts that are old, or very many.
const PATIENT_GROWTH: f64 = 1.5;

#[derive(Clone, Copy, Debug)]
pub(super) struct Candidate {
    pub bytes: u64,
    pub age: Duration,
    /// Another merge has it.
    pub is_busy: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Limits {
    pub bytes: u64,
    pub parts: usize,
}

fn needed_growth(youngest: Duration, parts_in_partition: usize) -> f64 {
    // From nothing at a minute to all at a day, and from nothing at 30 parts to all at 130.
    let by_age = (youngest.as_secs_f64() / 60.0).max(1.0).ln() / 1440_f64.ln();
    let by_count = (parts_in_partition as f64 - 30.0) / 100.0;
    GROWTH - (GROWTH - PATIENT_GROWTH) * by_age.max(by_count).min(1.0)
}

/// The run of neighbours that writes the fewest bytes for each part that it removes, and that cost.
/// Skipping a part would reorder rows with equal keys.
pub(super) fn select(partition: &[Candidate], limits: Limits) -> Option<(Range<usize>, f64)> {
    let mut best: Option<(Range<usize>, f64)> = None;
    for start in 0..partition.len() {
        let (mut bytes, mut largest, mut youngest) = (0, 0, Duration::MAX);
        for (part, count) in partition[start..].iter().take_while(|part| !part.is_busy).zip(1..=limits.parts)
        {
            (bytes, largest, youngest) =
                (bytes + part.bytes, largest.max(part.bytes), youngest.min(part.age));
            if bytes > limits.bytes {
                break;
            }
            let growth =
                (bytes as f64 + count as f64 * PART_OVERHEAD_BYTES) / (largest as f64 + PART_OVERHEAD_BYTES);
            let cost = (bytes as f64 + PART_OVERHEAD_BYTES) / (count - 1) as f64;
            // Parts are never quite equal, and a narrow limit must leave some merge possible.
            let needed = needed_growth(youngest, partition.len()).min(limits.parts as f64) - 0.1;
            if count > 1 && growth >= needed && best.as_ref().is_none_or(|(_, least)| cost < *least) {
                best = Some((start..start + count, cost));
            }
        }
    }
    best
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMITS: Limits = Limits { bytes: u64::MAX, parts: 100 };

    fn parts(megabytes: &[u64], hours: u64) -> Vec<Candidate> {
        let age = Duration::from_secs(hours * 3600);
        megabytes.iter().map(|size| Candidate { bytes: size << 20, age, is_busy: false }).collect()
    }

    fn chosen(parts: &[Candidate], limits: Limits) -> Option<Range<usize>> {
        select(parts, limits).map(|(range, _)| range)
    }

    #[test]
    fn small_parts_do_not_rewrite_a_large_one() {
        assert_eq!(chosen(&parts(&[900, 1, 1, 1, 1], 0), LIMITS), None);
        assert_eq!(chosen(&parts(&[900, 1, 1, 1, 1, 1], 0), LIMITS), Some(1..6));
        assert_eq!(chosen(&parts(&[900, 1], 999), LIMITS), None);
    }

    #[test]
    fn old_parts_merge_in_pairs() {
        assert_eq!(chosen(&parts(&[100, 90], 0), LIMITS), None);
        assert_eq!(chosen(&parts(&[100, 90], 24), LIMITS), Some(0..2));
    }

    #[test]
    fn limits_and_busy_parts_are_respected() {
        let mut parts = parts(&[1; 11], 0);
        assert_eq!(chosen(&parts, Limits { bytes: 4 << 20, ..LIMITS }), None);
        assert_eq!(chosen(&parts, Limits { parts: 2, ..LIMITS }), Some(0..2));
        parts[4].is_busy = true;
        assert_eq!(chosen(&parts, LIMITS), Some(5..11));
    }

    #[test]
    fn steady_inserts_keep_few_parts_and_few_rewrites() {
        let (mut partition, mut written, mut most) = (vec![], 0, 0);
        for _ in 0..5000 {
            partition.extend(parts(&[10], 0));
            while let Some(run) = chosen(&partition, LIMITS) {
                let bytes = partition[run.clone()].iter().map(|part| part.bytes).sum();
                written += bytes;
                partition.splice(run, [Candidate { bytes, ..parts(&[0], 0)[0] }]);
            }
            most = most.max(partition.len());
        }
        assert!(most <= 30, "{most} parts");
        assert!(written / (50_000 << 20) <= 6, "{written} bytes");
    }
}
