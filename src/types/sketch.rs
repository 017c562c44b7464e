//! Summaries of many values in bounded memory. Each is exact until it is full.

use super::datum::Datum;

/// Counts distinct values by keeping the hashes that end in `zeros` zero bits.
#[derive(Clone, Debug, Default)]
pub(crate) struct DistinctSample<const CAPACITY: usize> {
    zeros: u32,
    #[expect(clippy::disallowed_types, reason = "they are sorted before they are stored")]
    hashes: foldhash::HashSet<u64>,
}

impl<const CAPACITY: usize> DistinctSample<CAPACITY> {
    pub fn add(&mut self, hash: u64) {
        if hash.trailing_zeros() >= self.zeros && self.hashes.insert(hash) && self.hashes.len() > CAPACITY {
            self.thin(self.zeros + 1);
        }
    }

    fn thin(&mut self, zeros: u32) {
        self.zeros = zeros;
        self.hashes.retain(|hash| hash.trailing_zeros() >= zeros);
    }

    pub fn count(&self) -> u128 {
        (self.hashes.len() as u128) << self.zeros
    }

    /// The table has a byte of its own for each hash, and keeps an eighth of its slots free.
    pub fn heap_bytes(&self) -> usize {
        self.hashes.capacity() * 11 + 16
    }

    pub fn to_datum(&self) -> Datum {
        let mut hashes: Vec<_> = self.hashes.iter().copied().collect();
        hashes.sort_unstable();
        Datum::List(vec![
            Datum::Integer(self.zeros.into()),
            Datum::Bytes(hashes.into_iter().flat_map(u64::to_le_bytes).collect()),
        ])
    }

    /// `None` if `other` is not from [`Self::to_datum`].
    pub fn merge(&mut self, other: &Datum) -> Option<()> {
        let [Datum::Integer(zeros @ 0..64), Datum::Bytes(hashes)] = other.items() else { return None };
        if *zeros as u32 > self.zeros {
            self.thin(*zeros as u32);
        }
        hashes.as_chunks().0.iter().for_each(|hash| self.add(u64::from_le_bytes(*hash)));
        Some(())
    }
}

/// A t-digest: means with their weights, which are small near the ends.
#[derive(Clone, Debug, Default)]
pub(crate) struct Digest<const CAPACITY: usize> {
    centroids: Vec<(f64, f64)>,
}

impl<const CAPACITY: usize> Digest<CAPACITY> {
    pub fn add(&mut self, value: f64, weight: f64) {
        if !value.is_nan() {
            self.centroids.push((value, weight));
        }
        if self.centroids.len() > CAPACITY {
            self.compress();
        }
    }

    pub fn heap_bytes(&self) -> usize {
        self.centroids.capacity() * size_of::<(f64, f64)>()
    }

    fn total(&self) -> f64 {
        self.centroids.iter().map(|(_, weight)| weight).sum()
    }

    fn sorted(&self) -> Vec<(f64, f64)> {
        let mut centroids = self.centroids.clone();
        centroids.sort_by(|a, b| a.0.total_cmp(&b.0));
        centroids
    }

    /// Leaves at most half of its capacity: two neighbours together span more than one step of the scale.
    fn compress(&mut self) {
        let (total, mut before) = (self.total(), 0.0);
        let scale = |rank: f64| {
            (2.0 * rank / total - 1.0).clamp(-1.0, 1.0).asin() / std::f64::consts::PI * (CAPACITY / 4) as f64
        };
        self.centroids = self.sorted();
        self.centroids.dedup_by(|(mean, weight), kept| {
            let fits = *mean == kept.0
                || ((*mean - kept.0).is_finite() && scale(before + kept.1 + *weight) - scale(before) <= 1.0);
            if !fits {
                before += kept.1;
                return false;
            }
            kept.1 += *weight;
            if *mean != kept.0 {
                kept.0 += (*mean - kept.0) * *weight / kept.1;
            }
            true
        });
    }

    /// The weight of the values that `holds` accepts.
    pub fn weight_where(&self, holds: impl Fn(f64) -> bool) -> f64 {
        self.centroids.iter().filter(|(mean, _)| holds(*mean)).map(|(_, weight)| weight).sum()
    }

    /// Interpolates between the two values around the rank. `None` if it is empty.
    pub fn quantile(&self, level: f64) -> Option<f64> {
        let (centroids, rank) = (self.sorted(), level * (self.total() - 1.0));
        let at = |rank: f64| {
            let mut end = 0.0;
            let holds = |(_, weight): &&(f64, f64)| {
                end += weight;
                end > rank
            };
            centroids.iter().find(holds).or(centroids.last()).map(|(mean, _)| *mean)
        };
        let (below, above) = (at(rank.floor())?, at(rank.ceil())?);
        Some(if below == above {
            below
        } else {
            below * (rank.ceil() - rank) + above * (rank - rank.floor())
        })
    }

    pub fn to_datum(&self) -> Datum {
        Datum::List(
            self.sorted()
                .into_iter()
                .flat_map(|(mean, weight)| [Datum::float(mean), Datum::Integer(weight as i128)])
                .collect(),
        )
    }

    /// `None` if `other` is not from [`Self::to_datum`].
    pub fn merge(&mut self, other: &Datum) -> Option<()> {
        let Datum::List(numbers) = other else { return None };
        for pair in numbers.chunks(2) {
            let [Datum::Float(mean), Datum::Integer(weight @ 1..)] = pair else { return None };
            self.add(mean.0, *weight as f64);
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use xxhash_rust::xxh3::xxh3_64;

    use super::*;

    #[test]
    fn full_sketches_stay_close_after_a_merge() {
        let mut halves: [(DistinctSample<4096>, Digest<8192>); 2] = Default::default();
        for number in 0..200_000_u64 {
            let (sample, digest) = &mut halves[number as usize % 2];
            sample.add(xxh3_64(&(number / 4).to_le_bytes()));
            digest.add((number * 7919 % 200_000) as f64, 1.0);
        }
        let [(mut sample, mut digest), other] = halves;
        sample.merge(&other.0.to_datum()).and(digest.merge(&other.1.to_datum())).expect("both are sketches");
        assert!(sample.count().abs_diff(50_000) < 2500, "{}", sample.count());
        for level in [0.001, 0.5, 0.99] {
            assert!(digest.quantile(level).is_some_and(|found| (found - level * 200_000.0).abs() < 200.0));
        }
    }
}
