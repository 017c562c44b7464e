//! `bloom_filter`, `tokenbf_v1`, `ngrambf_v1` and `sparse_grams`.
//!
//! A value's hash chooses one block of a segment, so a lookup reads only that. A block has an equal share of
//! the filter of each granule in turn.

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::logical_expr::Expr;
use xxhash_rust::xxh3::xxh3_64;

use super::demand::{Demand, Lookup};
use super::elements::{BLOCK_BYTES, Elements, flattened, hashes, scaled, text_at};
use crate::error::{Result, bail, error};
use crate::functions::Tokenizer;
use crate::skip_index::{Probe, Segment, SkipIndex};
use crate::types::Kind;

#[derive(Clone, Copy, Debug)]
enum Size {
    BitsPerValue(f64),
    Bytes(usize),
}

#[derive(Clone, Debug)]
pub(super) struct Bloom {
    elements: Elements,
    /// Without one it holds whole values.
    tokenizer: Option<Tokenizer>,
    size: Size,
    bits_set: usize,
    seed: u64,
}

#[derive(Debug)]
struct Hashes {
    wanted: Lookup<u64>,
    bits_set: usize,
}

/// The finaliser of SplitMix64.
fn mixed(mut hash: u64) -> u64 {
    hash = (hash ^ hash >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    hash = (hash ^ hash >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
    hash ^ hash >> 31
}

/// The bytes of a filter that a hash sets a bit in, with that bit.
fn bits(hash: u64, count: usize, bytes: usize) -> impl Iterator<Item = (usize, u8)> {
    (1..=count as u64)
        .map(move |step| {
            scaled(mixed(hash.wrapping_add(step.wrapping_mul(0x9E37_79B9_7F4A_7C15))), bytes * 8)
        })
        .map(|bit| (bit / 8, 1 << (bit % 8)))
}

impl Bloom {
    pub fn of_values(elements: Elements, arguments: &[String]) -> Result<Self> {
        elements.require("numbers, times, strings and arrays of them", |kind| {
            !kind.is_composite()
                && !kind.is_mixed()
                && !matches!(kind, Kind::State(_) | Kind::Arrow(_) | Kind::Json(_))
        })?;
        let rate = match arguments {
            [] => Some(0.025),
            [rate] => rate.parse::<f64>().ok().filter(|rate| *rate > 0.0 && *rate < 1.0),
            _ => None,
        };
        let bits = -rate
            .ok_or_else(|| {
                error!(Invalid, "write bloom_filter([false_positive_rate]), with a rate between 0 and 1")
            })?
            .max(1e-9)
            .log2();
        // A twentieth more makes up for blocks that get more than their share.
        Ok(Self {
            elements,
            tokenizer: None,
            size: Size::BitsPerValue(1.05 * bits.max(1.0) / std::f64::consts::LN_2),
            bits_set: bits.round().max(1.0) as usize,
            seed: 0,
        })
    }

    pub fn of_tokens(
        elements: Elements,
        tokenizer: Tokenizer,
        [bytes, bits_set, seed]: [usize; 3],
    ) -> Result<Self> {
        elements.require("strings and arrays of them", Kind::is_text)?;
        if !(1..=1 << 26).contains(&bytes) || !(1..=100).contains(&bits_set) {
            bail!(Invalid, "a filter has 1 byte to 64 MiB, and 1 to 100 hash functions");
        }
        Ok(Self {
            elements,
            tokenizer: Some(tokenizer),
            size: Size::Bytes(bytes),
            bits_set,
            seed: seed as u64,
        })
    }

    fn salted(&self, hash: u64, element: usize) -> u64 {
        mixed(hash ^ self.seed).wrapping_add(mixed(element as u64))
    }

    /// Those of some `items` of one element.
    fn hashes(&self, items: &ArrayRef, mut emit: impl FnMut(u64)) -> Result<()> {
        let Some(tokenizer) = &self.tokenizer else {
            hashes(items)?.into_iter().flatten().for_each(emit);
            return Ok(());
        };
        for text in (0..items.len()).filter_map(|at| text_at(items, at)).filter(|text| !text.is_empty()) {
            if matches!(tokenizer, Tokenizer::SparseGrams { .. }) {
                emit(xxh3_64(b""));
            }
            tokenizer.tokens(text, |token| emit(xxh3_64(token)));
        }
        Ok(())
    }
}

impl SkipIndex for Bloom {
    fn build(&self, values: &[ArrayRef], granule_rows: usize) -> Result<Vec<Vec<u8>>> {
        let (rows, mut granules) = (values[0].len(), vec![]);
        for start in (0..rows).step_by(granule_rows) {
            #[expect(clippy::disallowed_types, reason = "they set the same bits in any order")]
            let mut distinct = foldhash::HashSet::with_capacity_and_hasher(granule_rows, Default::default());
            for (element, values) in values.iter().enumerate() {
                self.hashes(&flattened(&values.slice(start, granule_rows.min(rows - start)))?.0, |hash| {
                    _ = distinct.insert(self.salted(hash, element))
                })?;
            }
            granules.push(Vec::from_iter(distinct));
        }
        let bytes = match self.size {
            Size::BitsPerValue(bits) => {
                (granules.iter().map(Vec::len).max().unwrap_or(0) as f64 * bits / 8.0) as usize + 8
            }
            Size::Bytes(bytes) => bytes,
        };
        let count = (bytes * granules.len() / BLOCK_BYTES).min(bytes / 512).max(1);
        let share = bytes.div_ceil(count);
        let mut blocks = vec![vec![0; share * granules.len()]; count];
        for (granule, hashes) in granules.iter().enumerate() {
            for &hash in hashes {
                let filter = &mut blocks[scaled(hash, count)][granule * share..][..share];
                bits(hash, self.bits_set, share).for_each(|(byte, bit)| filter[byte] |= bit);
            }
        }
        Ok(blocks)
    }

    fn probe(&self, conditions: &[Expr]) -> Option<Box<dyn Probe>> {
        let lookup = |(element, demand): (usize, Demand)| match &self.tokenizer {
            Some(tokenizer) => demand.tokens(tokenizer, &|token| self.salted(xxh3_64(token), element)),
            None => demand.lookup(&|demand| {
                let Demand::Values(values) = demand else { return None };
                Lookup::any(
                    hashes(values)
                        .ok()?
                        .into_iter()
                        .map(|hash| Some(Lookup::Has(self.salted(hash?, element)))),
                )
            }),
        };
        let demands = self.elements.subjects().enumerate().flat_map(|(element, subject)| {
            conditions.iter().filter_map(move |condition| Some((element, subject.demand(condition)?)))
        });
        Some(Box::new(Hashes { wanted: Lookup::all(demands.filter_map(lookup))?, bits_set: self.bits_set }))
    }
}

impl Hashes {
    fn holds(&self, wanted: &Lookup<u64>, segment: &Segment, granule: usize) -> bool {
        match wanted {
            Lookup::All(all) => all.iter().all(|wanted| self.holds(wanted, segment, granule)),
            Lookup::Any(any) => any.iter().any(|wanted| self.holds(wanted, segment, granule)),
            Lookup::Has(hash) => {
                segment.block(scaled(*hash, segment.block_count())).ok().is_none_or(|block| {
                    let share = block.len() / segment.granules();
                    bits(*hash, self.bits_set, share)
                        .all(|(byte, bit)| block[granule * share + byte] & bit != 0)
                })
            }
        }
    }
}

impl Probe for Hashes {
    fn blocks(&self, count: usize) -> Vec<usize> {
        self.wanted.leaves().into_iter().map(|hash| scaled(*hash, count)).collect()
    }

    fn search(&self, segment: &Segment) -> Result<BooleanBuffer> {
        Ok(segment.rows_where(|granule| self.holds(&self.wanted, segment, granule)))
    }
}
