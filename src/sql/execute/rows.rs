//! Where the rows of an `INSERT` come from.

use std::io::Read;

use crate::error::{Result, error};
use crate::format::Format;
use crate::format::read::{InputFile, Structure, find_files};
use crate::schema::{Blocks, Column};
use crate::sql::execution::Execution;
use crate::sql::parse::Rows;

pub(super) fn structure(columns: &[&Column]) -> Structure {
    columns.iter().map(|column| (column.name.clone(), column.of())).collect()
}

impl Execution<'_> {
    /// `rows` as `columns`.
    pub(super) async fn blocks(
        &self,
        rows: Rows<'_>,
        columns: &[&Column],
        input: Option<Box<dyn Read + Send>>,
    ) -> Result<Blocks> {
        let reader = |format| self.reader(format, structure(columns));
        let read_files = |files: Vec<InputFile>, format: Option<Format>| -> Result<Blocks> {
            Ok(reader(format.map_or_else(|| Format::of_file(&files[0].name()), Ok)?).read_files(files))
        };
        Ok(match rows {
            // The file is read with the table's types, so that none has to be guessed.
            Rows::Select(query) if let Some((files, format)) = self.whole_file(&query).await? => {
                read_files(files, format)?
            }
            Rows::Select(query) => self.selected(self.plan(&query).await?, columns).await?,
            Rows::Files(pattern, format) => read_files(find_files(&pattern)?, format)?,
            Rows::Inline(format, text) => reader(format).read_inline(text),
            Rows::Input(format) => reader(format).read_stream(input.ok_or_else(|| {
                error!(
                    Invalid,
                    "the INSERT has no rows: put them after it, or send them to standard input with --query"
                )
            })?),
        })
    }
}
