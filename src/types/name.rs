//! Prints a type's name.

use std::fmt::{self, Display};

use super::column_type::{ColumnType, Element, Kind};
use super::scalar::{Scalar, with_scalar};
use crate::syntax::quote;

impl Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Array(element) => write!(f, "Array({element})"),
            Self::Tuple(elements) => {
                let element = |Element { name, of }: &Element| match name {
                    Some(name) => format!("{} {of}", quote::identifier(name)),
                    None => of.to_string(),
                };
                write!(f, "Tuple({})", Vec::from_iter(elements.iter().map(element)).join(", "))
            }
            Self::Map(entry) => write!(f, "Map({}, {})", entry[0], entry[1]),
            _ => with_scalar!(self, scalar => f.write_str(&scalar.name()), unreachable!("matched above")),
        }
    }
}

impl Display for ColumnType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.low_cardinality, self.nullable && !self.kind.is_mixed()) {
            (false, false) => self.kind.fmt(f),
            (false, true) => write!(f, "Nullable({})", self.kind),
            (true, false) => write!(f, "LowCardinality({})", self.kind),
            (true, true) => write!(f, "LowCardinality(Nullable({}))", self.kind),
        }
    }
}
