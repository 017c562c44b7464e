//! What to read from an input, and how.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::{Result, bail};
use crate::format::name::Format;
use crate::format::settings::FormatSettings;
use crate::storage::Millis;
use crate::syntax::Cursor;
use crate::syntax::Placeholders;
use crate::types::{ColumnType, Kind};

/// The names and types of the columns to read.
pub(crate) type Structure = Vec<(String, ColumnType)>;

/// From text such as `id UInt32, name String`.
pub(crate) fn parse_structure(text: &str) -> Result<Structure> {
    Cursor::parse(text, |cursor| {
        cursor.list(|cursor| Ok((cursor.dotted_name()?, ColumnType::parse(cursor)?)))
    })
}

/// What a statement did that its user may not expect.
#[derive(Clone, Debug, Default)]
pub(crate) struct Warnings(Arc<Mutex<Vec<String>>>);

impl Warnings {
    pub fn add(&self, warning: String) {
        const MAX_WARNINGS: usize = 20;
        let mut warnings = self.0.lock();
        if warnings.len() < MAX_WARNINGS && !warnings.contains(&warning) {
            warnings.push(warning);
        }
    }

    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock())
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Reader {
    pub format: Format,
    pub structure: Structure,
    /// Whether the structure names only the columns that a query uses, so that others are no surprise.
    pub is_projection: bool,
    pub settings: FormatSettings,
    pub block_rows: usize,
    pub threads: usize,
    pub now: Millis,
    /// For the expressions in `VALUES`.
    pub placeholders: Placeholders,
    /// Those expressions do not follow it.
    pub has_session_zone: bool,
    pub warnings: Warnings,
}

impl Reader {
    /// For a format whose rows are each one text.
    pub(in crate::format) fn check_takes_one_text(&self) -> Result<()> {
        if !matches!(&self.structure[..], [(_, of)] if of.kind.is_text() || matches!(of.kind, Kind::Json(_)))
        {
            bail!(Invalid, "the format {} fills one String or JSON column: name only that", self.format.name);
        }
        Ok(())
    }

    /// Whether its text is taken as it is, and not in some encoding.
    pub(super) fn keeps_bytes(&self) -> bool {
        self.settings.input_format_encoding.0.is_none()
            && self.structure.iter().any(|(_, of)| of.contains(&|of| of.kind == Kind::Bytes))
    }
}
