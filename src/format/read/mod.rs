//! Reads rows of given types, or finds out what types a file holds.

mod customs;
mod delimited;
mod encoding;
mod infer;
mod input;
mod int96;
mod json;
mod layout;
mod lines;
mod names;
mod parquet;
mod records;
mod rows;
mod spelling;
mod values;

use std::io::{BufRead, Read};
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::compression::decompressed;
use super::{Format, FormatSettings};
use crate::error::{Error, Result, bail, error};
use crate::schema::{Block, Blocks};
use crate::storage::Millis;
use crate::syntax::Cursor;
use crate::tasks::compute;
use crate::types::ColumnType;
use lines::Lines;

pub(crate) use customs::StatedCustom;
pub(crate) use encoding::StatedEncoding;
pub(crate) use input::{InputFile, find_files};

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
    pub warnings: Warnings,
}

/// Takes each block, and fails once nobody wants more.
type Emit<'a> = &'a mut dyn FnMut(Block) -> Result<()>;

/// Starts `produce` at once on a thread of its own, a few blocks ahead of its reader.
fn in_background(produce: impl FnOnce(Emit) -> Result<()> + Send + 'static) -> Blocks {
    let (sender, mut receiver) = mpsc::channel(2);
    let done = compute(move || {
        produce(&mut |block| sender.blocking_send(block).map_err(|_| error!(Aborted, "the reader has gone")))
    });
    // The blocks end when the producer does, so only its result tells a whole input from a broken one.
    let failure = stream::once(done).try_filter_map(|()| async { Ok(None) });
    stream::poll_fn(move |context| receiver.poll_recv(context)).map(Ok).chain(failure).boxed()
}

fn in_file(file: &InputFile) -> impl Fn(Error) -> Error + use<> {
    let place = format!("file {}", file.name().display());
    move |error| error.at(&place)
}

impl Reader {
    /// A block has only those columns of the structure that its input has.
    pub fn read_files(self, files: Vec<InputFile>) -> Blocks {
        let read = move |path: InputFile| {
            let (reader, in_file) = (self.clone(), in_file(&path));
            let blocks = match reader.format {
                Format::Parquet => parquet::read(reader, move || parquet::Source::of_file(&path)),
                _ => in_background(move |emit| reader.read_text(path.open()?, emit)),
            };
            blocks.map_err(in_file)
        };
        stream::iter(files).flat_map(read).boxed()
    }

    pub fn read_stream(self, input: impl Read + Send + 'static) -> Blocks {
        match self.format {
            Format::Parquet => {
                parquet::read(self, move || parquet::Source::of_stream(decompressed(input, None)?))
            }
            _ => in_background(move |emit| self.read_text(decompressed(input, None)?, emit)),
        }
    }

    /// Rows that are part of a statement.
    pub fn read_inline(self, text: &str) -> Blocks {
        const SHORT_BYTES: usize = 64 << 10;
        if self.format != Format::Values || text.len() > SHORT_BYTES {
            return self.read_stream(std::io::Cursor::new(text.to_owned()));
        }
        let mut blocks = vec![];
        let outcome = values::read(&self, text, &mut |block| {
            blocks.push(Ok(block));
            Ok(())
        });
        stream::iter(blocks.into_iter().chain(outcome.err().map(Err))).boxed()
    }

    fn read_text(&self, input: Box<dyn BufRead + Send>, emit: Emit) -> Result<()> {
        let mut lines = Lines::new(input, self)?;
        match self.format {
            Format::Csv(_) | Format::Tsv(_) => delimited::read(self, lines, emit),
            Format::JsonEachRow => json::read(self, lines, emit),
            Format::Values => {
                let mut text = String::new();
                while lines.append_to(&mut text)? {}
                values::read(self, &text, emit)
            }
            other => bail!(Unsupported, "the format {other:?} cannot be read"),
        }
    }

    /// The structure that the first rows of `path` suggest.
    pub async fn infer(&self, path: &InputFile) -> Result<Structure> {
        let (reader, path, in_file) = (self.clone(), path.to_owned(), in_file(path));
        let infer = move || {
            let lines = |path: &InputFile| Lines::new(path.open()?, &reader);
            let structure = match reader.format {
                Format::Parquet => parquet::structure(&parquet::Source::of_file(&path)?)?,
                Format::Csv(_) | Format::Tsv(_) => delimited::structure(&reader, lines(&path)?)?,
                Format::JsonEachRow => json::structure(&reader, lines(&path)?)?,
                other => bail!(
                    Unsupported,
                    "the columns of the format {other:?} cannot be inferred: give a structure"
                ),
            };
            if structure.is_empty() {
                bail!(Invalid, "it has no rows to infer its columns from: give a structure");
            }
            Ok(structure)
        };
        compute(infer).await.map_err(in_file)
    }
}
