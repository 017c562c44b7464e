//! `SAMPLE`: a share of the range of the sampling key, in exact arithmetic so that neighbouring samples meet.

use datafusion::logical_expr::{Expr, lit};

use crate::error::{Error, Result, error};
use crate::functions::Operand;
use crate::types::AnyInt;

#[derive(Clone, Copy, Debug)]
struct Ratio {
    above: u128,
    below: u128,
}

impl Ratio {
    /// Both its numbers are less than 2^62.
    fn new(text: &str) -> Option<Self> {
        let decimal = |text: &str| {
            let (digits, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
            let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
            let (above, power) = (
                format!("{whole}{fraction}").parse::<u128>().ok()?,
                i64::from(exponent.parse::<i8>().ok()?) - fraction.len() as i64,
            );
            let scale = 10_u128.checked_pow(power.unsigned_abs().try_into().ok()?)?;
            Some(if power < 0 { (above, scale) } else { (above.checked_mul(scale)?, 1) })
        };
        let (above, below) = text.split_once('/').unwrap_or((text, "1"));
        let ((a, b), (c, d)) = (decimal(above)?, decimal(below)?);
        Some(Self { above: a.checked_mul(d)?, below: b.checked_mul(c)? })
            .filter(|ratio| ratio.below > 0 && (ratio.above | ratio.below) >> 62 == 0)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Sample {
    /// Above 1 it is a number of rows.
    size: Ratio,
    offset: Ratio,
}

impl Sample {
    pub fn new(size: &str, offset: &str) -> Result<Self> {
        let sample = Ratio::new(size).zip(Ratio::new(offset)).map(|(size, offset)| Self { size, offset });
        let fits = |Self { size, offset }: &Self| {
            offset.above == 0 || (offset.above <= offset.below && size.above > 0 && size.above != size.below)
        };
        sample.filter(fits).ok_or_else(|| {
            error!(
                Invalid,
                "SAMPLE takes a share or a number of rows, and OFFSET a share to go with part of the table"
            )
        })
    }

    pub fn is_in_rows(&self) -> bool {
        self.size.above > self.size.below
    }

    /// The filters that take it from `rows` rows by `key`, and how many rows each one stands for.
    pub fn filters(&self, key: &Operand, rows: usize) -> Result<(Vec<Expr>, f64)> {
        let size = if self.is_in_rows() {
            Ratio { above: self.size.above / self.size.below, below: rows as u128 }
        } else {
            self.size
        };
        if size.above == 0 || size.above >= size.below {
            return Ok((vec![], 1.0));
        }
        let all = key.of.kind.range().map_or(0, |range| *range.end() as u128 + 1);
        let [(start, a), (length, b)] = [self.offset, size]
            .map(|ratio| (all * ratio.above / ratio.below, all * ratio.above % ratio.below));
        let end = start
            + length
            + u128::from(a * size.below + b * self.offset.below >= size.below * self.offset.below);
        let bound = |value: u128| Ok::<_, Error>(Operand::stored(value as AnyInt, key.of.kind.clone())?.expr);
        let mut filters = vec![if start < all { key.expr.clone().gt_eq(bound(start)?) } else { lit(false) }];
        filters.extend((end < all).then(|| bound(end)).transpose()?.map(|end| key.expr.clone().lt(end)));
        Ok((filters, size.below as f64 / size.above as f64))
    }
}
