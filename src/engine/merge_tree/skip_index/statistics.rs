//! Column statistics: one block for each row group, which is an encoded list of its sketches.

use std::collections::BTreeMap;

use datafusion::arrow::array::ArrayRef;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use futures::future::try_join_all;

use super::elements::{hashes, scaled};
use super::table_index::{Role, TableIndex};
use crate::engine::merge_tree::part::PartReader;
use crate::error::{Result, error};
use crate::schema::Statistic;
use crate::skip_index::{Probe, Segment, SkipIndex};
use crate::storage::BlockCache;
use crate::types::{AnyInt, Datum, Digest, DistinctSample, cast, plain_type};

type Uniq = DistinctSample<512>;
type Quantiles = Digest<512>;

const COUNT_ROWS: usize = 4;
const COUNT_CELLS: usize = 512;

/// More row groups than this are sampled.
const MAX_SEGMENTS: usize = 32;

#[derive(Debug)]
pub(super) struct Sketches(pub Vec<Statistic>);

fn cells(hash: u64) -> impl Iterator<Item = usize> {
    (0..COUNT_ROWS).map(move |row| row * COUNT_CELLS + scaled(hash << (16 * row), COUNT_CELLS))
}

fn numbers(values: &ArrayRef) -> Result<Vec<f64>> {
    Ok(Datum::read(values)?.iter().filter_map(Datum::as_float).filter(|number| !number.is_nan()).collect())
}

impl SkipIndex for Sketches {
    fn build(&self, values: &[ArrayRef], _: usize) -> Result<Vec<Vec<u8>>> {
        let (values, hashes) = (&values[0], || hashes(&values[0]).map(|all| all.into_iter().flatten()));
        let sketch = |kind: Statistic| match kind {
            _ if !self.0.contains(&kind) => Ok(Datum::Null),
            Statistic::MinMax => {
                let numbers = numbers(values)?;
                Ok(Datum::List(
                    [f64::min, f64::max]
                        .into_iter()
                        .filter_map(|pick| numbers.iter().copied().reduce(pick))
                        .map(Datum::float)
                        .collect(),
                ))
            }
            Statistic::TDigest => {
                let mut digest = Quantiles::default();
                numbers(values)?.into_iter().for_each(|number| digest.add(number, 1.0));
                Ok(digest.to_datum())
            }
            Statistic::Uniq => {
                let mut sample = Uniq::default();
                hashes()?.for_each(|hash| sample.add(hash));
                Ok(sample.to_datum())
            }
            Statistic::CountMin => {
                let mut counts = vec![0_u32; COUNT_ROWS * COUNT_CELLS];
                hashes()?.flat_map(cells).for_each(|cell| counts[cell] += 1);
                Ok(Datum::Bytes(counts.into_iter().flat_map(u32::to_le_bytes).collect()))
            }
        };
        let sketches = [Statistic::MinMax, Statistic::TDigest, Statistic::Uniq, Statistic::CountMin]
            .into_iter()
            .map(sketch);
        Ok(vec![
            Datum::List(
                [Ok(Datum::Integer(values.null_count() as AnyInt))]
                    .into_iter()
                    .chain(sketches)
                    .collect::<Result<_>>()?,
            )
            .encoded(),
        ])
    }

    fn probe(&self, _: &[Expr]) -> Option<Box<dyn Probe>> {
        None
    }
}

/// What some row groups say of a column.
#[derive(Debug, Default)]
pub(crate) struct ColumnEstimate {
    rows: f64,
    nulls: f64,
    bounds: Option<[f64; 2]>,
    digest: Quantiles,
    uniq: Uniq,
    counts: Vec<f64>,
}

impl ColumnEstimate {
    fn add(&mut self, segment: &Segment) -> Option<()> {
        let sketches = Datum::decode(segment.block(0).ok()?)?;
        let [nulls, bounds, digest, uniq, counts] = sketches.items() else { return None };
        (self.rows, self.nulls) = (self.rows + segment.rows() as f64, self.nulls + nulls.as_float()?);
        if let [least, greatest] = bounds.items() {
            let own = [least.as_float()?, greatest.as_float()?];
            self.bounds = Some(self.bounds.map_or(own, |[low, high]| [low.min(own[0]), high.max(own[1])]));
        }
        _ = (self.digest.merge(digest), self.uniq.merge(uniq));
        if let Datum::Bytes(bytes) = counts {
            self.counts.resize(COUNT_ROWS * COUNT_CELLS, 0.0);
            self.counts
                .iter_mut()
                .zip(bytes.as_chunks().0)
                .for_each(|(total, count)| *total += f64::from(u32::from_le_bytes(*count)));
        }
        Some(())
    }

    pub fn null_share(&self) -> f64 {
        self.nulls / self.rows
    }

    /// Among `rows` rows. A column that hardly repeats is taken to go on so.
    pub fn distinct(&self, rows: usize) -> Option<usize> {
        let seen = Some(self.uniq.count() as f64).filter(|seen| *seen > 0.0)?;
        Some(if seen > self.rows / 2.0 { seen * rows as f64 / self.rows } else { seen }.min(rows as f64)
            as usize)
    }

    fn equal(&self, constant: &Expr) -> Option<f64> {
        let value = constant.as_literal()?.to_array().ok()?;
        let hash = hashes(&cast(&value, &plain_type(value.data_type())).ok()?).ok()?.pop()??;
        let counted = cells(hash).filter_map(|cell| self.counts.get(cell).copied()).reduce(f64::min);
        counted
            .map(|count| count / self.rows)
            .or_else(|| Some((1.0 - self.null_share()) / self.distinct(self.rows as usize)? as f64))
    }

    fn below(&self, constant: &Expr, or_equal: bool) -> Option<f64> {
        let limit = numbers(&constant.as_literal()?.to_array().ok()?).ok()?.pop()?;
        let (all, is_below) =
            (self.digest.weight_where(|_| true), |number| number < limit || (or_equal && number == limit));
        if all > 0.0 {
            return Some(self.digest.weight_where(is_below) / all);
        }
        self.bounds
            .map(|[least, greatest]| {
                if is_below(greatest) { 1.0 } else { ((limit - least) / (greatest - least)).clamp(0.0, 1.0) }
            })
            .filter(|share| !share.is_nan())
    }

    /// The share of rows that pass `filter`, which is over this column alone.
    pub fn share(&self, filter: &Expr) -> Option<f64> {
        let present = 1.0 - self.null_share();
        let share = match filter {
            Expr::IsNull(x) if x.try_as_col().is_some() => self.null_share(),
            Expr::IsNotNull(x) if x.try_as_col().is_some() => present,
            Expr::InList(list) if list.expr.try_as_col().is_some() => {
                let listed = list.list.iter().map(|constant| self.equal(constant)).sum::<Option<f64>>()?;
                if list.negated { present - listed } else { listed }
            }
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
                self.share(left)? + self.share(right)?
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if left.try_as_col().is_some() => match op {
                Operator::Eq => self.equal(right)?,
                Operator::NotEq => present - self.equal(right)?,
                Operator::Lt | Operator::LtEq => present * self.below(right, *op == Operator::LtEq)?,
                Operator::Gt | Operator::GtEq => present * (1.0 - self.below(right, *op == Operator::Gt)?),
                _ => return None,
            },
            _ => return None,
        };
        Some(share.clamp(0.0, 1.0))
    }
}

/// For those of `columns` that have statistics, from row groups that are spread over `groups`.
pub(crate) async fn estimates(
    indexes: &[TableIndex],
    cache: &BlockCache,
    columns: &[&str],
    groups: &[(&PartReader, usize)],
) -> Result<BTreeMap<String, ColumnEstimate>> {
    let mut estimates = BTreeMap::<String, ColumnEstimate>::new();
    for index in indexes {
        if !matches!(index.role, Role::Statistics) || !columns.contains(&index.name.as_str()) {
            continue;
        }
        let read =
            async |(reader, group): &(&PartReader, usize)| match reader.part.data.indexes.get(&index.id) {
                Some(file) => file.read(index, reader, cache, &[*group], &|_| vec![0]).await,
                None => Ok(vec![]),
            };
        let reads: Vec<_> =
            groups.iter().step_by(groups.len().div_ceil(MAX_SEGMENTS).max(1)).map(&read).collect();
        for segment in try_join_all(reads).await?.concat() {
            estimates
                .entry(index.name.clone())
                .or_default()
                .add(&segment)
                .ok_or_else(|| error!(Corrupt, "the statistics of column {} are damaged", index.name))?;
        }
    }
    Ok(estimates)
}
