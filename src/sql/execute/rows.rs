//! Where the rows of an `INSERT` come from.

use std::collections::BTreeMap;
use std::io::Read;

use futures::StreamExt;

use crate::error::{Result, error};
use crate::format::Format;
use crate::format::read::{InputFile, Structure};
use crate::schema::{Block, Blocks, Column};
use crate::sql::execution::Execution;
use crate::sql::parse::Rows;
use crate::types::Overflow;

impl Execution<'_> {
    /// Text is read in the session's time zone.
    pub(super) fn structure(&self, columns: &[&Column]) -> Structure {
        columns.iter().map(|column| (column.name.clone(), self.zoned(&column.of()))).collect()
    }

    /// `blocks`, which have [`Self::structure`], in the types of the `columns` themselves.
    pub(super) fn in_own_zones(&self, blocks: Blocks, columns: &[&Column]) -> Blocks {
        if self.session_zone().is_none() {
            return blocks;
        }
        let own = BTreeMap::from_iter(
            columns.iter().map(|column| (column.name.clone(), [self.zoned(&column.of()), column.of()])),
        );
        let change = move |block: Block| {
            let schema = block.rows.schema();
            let wanted = Structure::from_iter(
                schema.fields().iter().map(|field| (field.name().clone(), own[field.name()][1].clone())),
            );
            let given = wanted.iter().map(|column| (&own[&column.0][0], column));
            Ok(Block { rows: Block::converted(&block.rows, given, Overflow::Wrap)?.rows, ..block })
        };
        blocks.map(move |block| change(block?)).boxed()
    }

    /// `rows` as `columns`.
    pub(super) async fn blocks(
        &self,
        rows: Rows<'_>,
        columns: &[&Column],
        input: Option<Box<dyn Read + Send>>,
    ) -> Result<Blocks> {
        let reader = |format| self.reader(format, self.structure(columns));
        let read_files = |files: Vec<InputFile>, format: Option<Format>| -> Result<Blocks> {
            Ok(reader(format.map_or_else(|| Format::of_file(&files[0].name()), Ok)?).read_files(files))
        };
        let blocks = match rows {
            // The file is read with the table's types, so that none has to be guessed.
            Rows::Select(query) if let Some((files, format)) = self.whole_file(&query).await? => {
                read_files(files, format)?
            }
            Rows::Select(query) => {
                return self.selected(self.plan_for(&query, columns).await?, columns).await;
            }
            Rows::Files(pattern, format) => read_files(self.access.find_files(&pattern)?, format)?,
            Rows::Inline(format, text) => reader(format).read_inline(text),
            Rows::Input(format) => {
                let none = || {
                    error!(
                        Invalid,
                        "the INSERT has no rows: put them after it, or send them to standard input with --query"
                    )
                };
                reader(format).read_stream(input.ok_or_else(none)?, self.access.places.is_none())
            }
        };
        Ok(self.in_own_zones(blocks, columns))
    }
}
