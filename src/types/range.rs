//! The integers that a type is stored as.

use std::ops::RangeInclusive;

use super::column_type::Kind;
use super::integers::AnyInt;
use super::scalar::{Scalar, with_scalar};

impl Kind {
    /// The integers that it is stored as, if it is.
    pub fn range(&self) -> Option<RangeInclusive<AnyInt>> {
        with_scalar!(self, scalar => scalar.range(), None)
    }

    /// The decimal digits after the point in its stored integers.
    #[inline]
    pub fn scale(&self) -> u8 {
        with_scalar!(self, scalar => scalar.scale(), 0)
    }

    /// The stored integer that stands for 1.
    pub fn unit(&self) -> AnyInt {
        AnyInt::pow(10, self.scale().into())
    }

    /// Drops the digits that its Arrow form has and the type does not.
    #[inline]
    pub(super) fn round_down(&self, value: AnyInt) -> AnyInt {
        with_scalar!(self, scalar => scalar.round_down(value), value)
    }
}
