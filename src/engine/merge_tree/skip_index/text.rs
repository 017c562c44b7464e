//! `text`: an inverted index, with the rows of each token.
//!
//! A token's XXH3-64 chooses one block of a segment. A block is entries of a token and its postings, each after
//! its length as a varint. Postings are a bit for each row if they are that long, and otherwise varint gaps.

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::logical_expr::Expr;
use xxhash_rust::xxh3::xxh3_64;

use super::demand::{Demand, Lookup};
use super::elements::{BLOCK_BYTES, Elements, flattened, scaled, text_at};
use crate::error::{Result, bail, error};
use crate::functions::Tokenizer;
use crate::skip_index::{Probe, Segment, SkipIndex};
use crate::syntax::Expression;
use crate::types::{Kind, put_varint, take_varint};

#[derive(Clone, Debug)]
pub(crate) struct Text {
    elements: Elements,
    pub tokenizer: Tokenizer,
}

#[derive(Debug)]
struct Tokens {
    wanted: Lookup<Vec<u8>>,
    settled: Vec<usize>,
}

impl Text {
    pub fn new(elements: Elements, arguments: &[Expression]) -> Result<Self> {
        elements.require("strings and arrays of them", Kind::is_text)?;
        match (arguments, elements.exprs.len()) {
            ([Expression::Call(equals, sides)], 1)
                if equals == "equals"
                    && let [Expression::Column(name), tokenizer] = &sides[..]
                    && name == "tokenizer" =>
            {
                Ok(Self { elements, tokenizer: Tokenizer::new(tokenizer)? })
            }
            _ => bail!(Invalid, "write text(tokenizer = ...) on one expression, with no other argument"),
        }
    }

    /// Whether just the rows that have its tokens meet the demand.
    fn is_exact(&self, demand: &Demand) -> bool {
        match demand {
            Demand::All(inner) => !inner.is_empty() && inner.iter().all(|demand| self.is_exact(demand)),
            Demand::Any(inner) => inner.iter().all(|demand| self.is_exact(demand)),
            Demand::Word(word) => {
                self.tokenizer == Tokenizer::NonAlpha
                    && !word.is_empty()
                    && !matches!(self.elements.types[0].kind, Kind::Array(_))
            }
            Demand::Token(_, tokenizer) => *tokenizer == self.tokenizer,
            _ => false,
        }
    }
}

fn put(bytes: &[u8], out: &mut Vec<u8>) {
    put_varint(bytes.len() as u128, out);
    out.extend(bytes);
}

fn take<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = take_varint(bytes)? as usize;
    bytes.split_off(..length)
}

fn encode(rows: &[u32], total: usize, out: &mut Vec<u8>) {
    let mut last = 0;
    out.clear();
    rows.iter().for_each(|row| put_varint((row - std::mem::replace(&mut last, *row)).into(), out));
    if out.len() >= total.div_ceil(8) {
        *out = vec![0; total.div_ceil(8)];
        rows.iter().for_each(|row| out[*row as usize / 8] |= 1 << (row % 8));
    }
}

fn decode(mut postings: &[u8], total: usize) -> Option<BooleanBuffer> {
    if postings.len() == total.div_ceil(8) {
        return Some(BooleanBuffer::new(postings.into(), 0, total));
    }
    let (mut bits, mut row) = (vec![0_u8; total.div_ceil(8)], 0);
    while !postings.is_empty() {
        row += take_varint(&mut postings)? as usize;
        *bits.get_mut(row / 8)? |= 1 << (row % 8);
    }
    Some(BooleanBuffer::new(bits.into(), 0, total))
}

impl SkipIndex for Text {
    fn build(&self, values: &[ArrayRef], _: usize) -> Result<Vec<Vec<u8>>> {
        let ((items, offsets), total) = (flattened(&values[0])?, values[0].len());
        // Each token with the number of its rows and the last of them, and then each occurrence.
        #[expect(clippy::disallowed_types, reason = "it is only looked into")]
        let (mut numbers, mut tokens, mut found) =
            (foldhash::HashMap::<&[u8], u32>::default(), Vec::<(&[u8], u32, u32)>::new(), vec![]);
        for (bounds, row) in offsets.windows(2).zip(0..).filter(|(_, row)| values[0].is_valid(*row as usize))
        {
            let mut add = |token| {
                let number = *numbers.entry(token).or_insert_with(|| {
                    tokens.push((token, 0, u32::MAX));
                    tokens.len() as u32 - 1
                });
                let (_, count, last) = &mut tokens[number as usize];
                if std::mem::replace(last, row) != row {
                    *count += 1;
                    found.push((number, row));
                }
            };
            for text in (bounds[0]..bounds[1])
                .filter_map(|at| text_at(&items, at as usize))
                .filter(|text| !text.is_empty())
            {
                if matches!(self.tokenizer, Tokenizer::SparseGrams { .. }) {
                    add(b"");
                }
                self.tokenizer.tokens(text, &mut add);
            }
        }
        let (mut ends, mut rows, mut bytes, mut end) = (vec![], vec![0; found.len()], 0, 0);
        for (token, count, _) in &tokens {
            ends.push(end);
            end += *count as usize;
            bytes += token.len() + 2 + (2 * *count as usize).min(total / 8);
        }
        for (number, row) in found {
            rows[ends[number as usize]] = row;
            ends[number as usize] += 1;
        }
        let (mut blocks, mut postings) = (vec![vec![]; bytes / BLOCK_BYTES + 1], vec![]);
        for ((token, count, _), end) in tokens.into_iter().zip(ends) {
            let block = scaled(xxh3_64(token), blocks.len());
            encode(&rows[end - count as usize..end], total, &mut postings);
            put(token, &mut blocks[block]);
            put(&postings, &mut blocks[block]);
        }
        Ok(blocks)
    }

    fn probe(&self, conditions: &[Expr]) -> Option<Box<dyn Probe>> {
        let (subject, mut settled) = (self.elements.subjects().next()?, vec![]);
        let lookup = |(position, condition)| {
            let demand = subject.demand(condition)?;
            let lookup = demand.tokens(&self.tokenizer, &<[u8]>::to_vec)?;
            settled.extend(self.is_exact(&demand).then_some(position));
            Some(lookup)
        };
        let wanted = Lookup::all(conditions.iter().enumerate().filter_map(lookup))?;
        Some(Box::new(Tokens { wanted, settled }))
    }
}

fn rows_of(wanted: &Lookup<Vec<u8>>, segment: &Segment) -> Result<BooleanBuffer> {
    let damaged = || error!(Corrupt, "a block of a text index is damaged");
    match wanted {
        Lookup::All(all) => all.iter().try_fold(BooleanBuffer::new_set(segment.rows()), |rows, wanted| {
            Ok(&rows & &rows_of(wanted, segment)?)
        }),
        Lookup::Any(any) => any.iter().try_fold(BooleanBuffer::new_unset(segment.rows()), |rows, wanted| {
            Ok(&rows | &rows_of(wanted, segment)?)
        }),
        Lookup::Has(wanted) => {
            let mut block = segment.block(scaled(xxh3_64(wanted), segment.block_count()))?;
            while !block.is_empty() {
                let (token, postings) = take(&mut block).zip(take(&mut block)).ok_or_else(damaged)?;
                if token == wanted {
                    return decode(postings, segment.rows()).ok_or_else(damaged);
                }
            }
            Ok(BooleanBuffer::new_unset(segment.rows()))
        }
    }
}

impl Probe for Tokens {
    fn blocks(&self, count: usize) -> Vec<usize> {
        self.wanted.leaves().into_iter().map(|token| scaled(xxh3_64(token), count)).collect()
    }

    fn search(&self, segment: &Segment) -> Result<BooleanBuffer> {
        rows_of(&self.wanted, segment)
    }

    fn settled(&self) -> &[usize] {
        &self.settled
    }
}
