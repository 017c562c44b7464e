//! The kinds of a column's `STATISTICS`.

use std::fmt;
use std::fmt::Display;

use crate::error::{Result, bail, error};
use crate::syntax::Cursor;
use crate::types::Kind;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Statistic {
    MinMax,
    TDigest,
    Uniq,
    CountMin,
}

impl Statistic {
    pub fn parse(cursor: &mut Cursor) -> Result<Self> {
        let name = cursor.name()?;
        let found = [Self::MinMax, Self::TDigest, Self::Uniq, Self::CountMin]
            .into_iter()
            .find(|kind| kind.to_string().eq_ignore_ascii_case(&name));
        found.ok_or_else(|| {
            error!(Invalid, "there are no statistics called {name}: use MinMax, TDigest, Uniq or CountMin")
        })
    }

    pub(super) fn check(self, kind: &Kind) -> Result<()> {
        let is_number = kind.range().is_some() || kind.is_number();
        if !(is_number || (kind.is_text() && matches!(self, Self::Uniq | Self::CountMin))) {
            bail!(Invalid, "a {kind} has no {self} statistics");
        }
        Ok(())
    }
}

impl Display for Statistic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}
