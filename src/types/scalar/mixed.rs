//! The names of Dynamic and Variant. [`mixed`](crate::types::mixed) has their values.

use datafusion::arrow::datatypes::DataType;

use super::buffers::{Buffers, Given};
use super::definition::Scalar;
use crate::error::{Result, bail};
use crate::syntax::{Cursor, Token};
use crate::types::column_type::{ColumnType, Kind};

/// A builder keeps their values by type, so it pushes none here.
macro_rules! without_buffers {
    () => {
        fn push_default(&self, _: &mut Buffers) {}

        fn push(&self, given: Given, _: &mut Buffers) -> Result<()> {
            Err(given.unreadable())
        }

        fn is_exported_as_text(&self) -> bool {
            true
        }
    };
}

pub(crate) struct Dynamic(pub Option<u8>);

impl Scalar for Dynamic {
    without_buffers!();

    fn parse(name: &str, cursor: &mut Cursor) -> Result<Option<Kind>> {
        if name != "Dynamic" {
            return Ok(None);
        }
        let limits = cursor.arguments(|cursor| {
            cursor.expect("max_types").and_then(|()| cursor.expect_token(Token::Eq))?;
            cursor.integer()
        })?;
        match limits[..] {
            [] | [32] => Ok(Some(Kind::Dynamic(None))),
            [limit @ 0..=254] => Ok(Some(Kind::Dynamic(Some(limit as u8)))),
            _ => bail!(Invalid, "write Dynamic(max_types = n), with n from 0 to 254"),
        }
    }

    fn name(&self) -> String {
        self.0.map_or_else(|| "Dynamic".into(), |limit| format!("Dynamic(max_types={limit})"))
    }

    fn data_type(&self) -> DataType {
        Kind::Dynamic(self.0).layout().data_type()
    }

    fn common(&self, _: &Kind) -> Option<Kind> {
        Some(Kind::Dynamic(self.0))
    }
}

impl Kind {
    pub fn variant(types: impl IntoIterator<Item = ColumnType>) -> Result<Self> {
        let mut types = Vec::from_iter(types.into_iter().filter(|of| of.kind != Self::Nothing));
        if let Some(of) = types.iter().find(|of| of.nullable) {
            bail!(Invalid, "{of} cannot be inside Variant");
        }
        types.sort_by_cached_key(ColumnType::to_string);
        types.dedup_by(|a, b| a.kind == b.kind);
        if types.is_empty() {
            bail!(Invalid, "a Variant needs at least one type");
        }
        Ok(Self::Variant(types.into()))
    }
}

pub(crate) struct Variant<'a>(pub &'a [ColumnType]);

impl Scalar for Variant<'_> {
    without_buffers!();

    fn name(&self) -> String {
        format!("Variant({})", Vec::from_iter(self.0.iter().map(ColumnType::to_string)).join(", "))
    }

    fn data_type(&self) -> DataType {
        Kind::Variant(self.0.into()).layout().data_type()
    }

    fn common(&self, other: &Kind) -> Option<Kind> {
        let more = if let Kind::Variant(types) = other { types.to_vec() } else { vec![other.clone().into()] };
        Kind::variant([self.0, &more].concat()).ok()
    }
}
