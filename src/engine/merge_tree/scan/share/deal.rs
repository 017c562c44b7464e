//! Gives each piece of work to a worker.

use std::cmp::Reverse;

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The worker of each piece, which is a name and a size.
///
/// Each piece ranks the workers by a hash, and goes to the first that has room. So most stay with one worker
/// and its cache, whatever else is read and whichever other worker leaves.
pub(super) fn deal(pieces: &[(String, usize)], workers: &[u64]) -> Vec<usize> {
    let fair = pieces.iter().map(|(_, size)| size).sum::<usize>().div_ceil(workers.len());
    let mut loads = vec![0; workers.len()];
    let choose = |(name, size): &(String, usize)| {
        let rank = |worker: &usize| match loads[*worker] + size / 2 < fair {
            true => (true, Reverse(0), xxh3_64_with_seed(name.as_bytes(), workers[*worker])),
            false => (false, Reverse(loads[*worker]), 0),
        };
        let worker = (0..workers.len()).max_by_key(rank).unwrap_or(0);
        loads[worker] += size;
        worker
    };
    pieces.iter().map(choose).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loads_are_even_and_pieces_mostly_stay() {
        let pieces: Vec<_> = (0..1000).map(|number| (format!("piece {number}"), 50 + number % 51)).collect();
        let all = deal(&pieces, &[11, 12, 13, 14]);
        let total: usize = pieces.iter().map(|(_, size)| size).sum();
        for worker in 0..4 {
            let load: usize =
                pieces.iter().zip(&all).filter(|(_, to)| **to == worker).map(|((_, size), _)| size).sum();
            assert!(load.abs_diff(total / 4) <= 200, "{load} of {total}");
        }
        let same = |other: &[usize]| other.iter().zip(&all).filter(|(a, b)| a == b).count();
        assert!(same(&deal(&pieces[..500], &[11, 12, 13, 14])) > 450);
        assert!(same(&deal(&pieces, &[11, 12, 13])) > 700);
    }
}
