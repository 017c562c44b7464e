//! Hands reading and writing to the format that a statement names.

use std::io::Read;
use std::path::Path;

use futures::{StreamExt, TryStreamExt, stream};

use super::compression::{Compressed, Compression};
use super::name::{Format, Header};
use super::read::input::Input;
use super::read::{InputFile, Reader, Structure};
use super::settings::FormatSettings;
use super::write::answer::{Answer, Output};
use crate::error::{Error, Result, bail, error};
use crate::schema::Blocks;
use crate::tasks::compute;

fn in_file(file: &InputFile) -> impl Fn(Error) -> Error + use<> {
    let place = format!("file {}", file.name().display());
    move |error| error.at(&place)
}

impl Reader {
    /// A block has only those columns of the structure that its input has.
    pub fn read_files(self, files: Vec<InputFile>) -> Blocks {
        let read = move |file: InputFile| {
            let in_file = in_file(&file);
            self.clone().read(Input::File(file)).map_err(in_file)
        };
        stream::iter(files).flat_map(read).boxed()
    }

    pub fn read_stream(self, input: Box<dyn Read + Send>, may_be_compressed: bool) -> Blocks {
        self.read(if may_be_compressed { Input::Stream(input) } else { Input::Plain(input) })
    }

    /// Rows that are part of a statement.
    pub fn read_inline(self, text: &str) -> Blocks {
        self.read(Input::Inline(text.into()))
    }

    fn read(self, input: Input) -> Blocks {
        match self.format.descriptor().read {
            Some(read) => read(self, input),
            None => {
                stream::iter([Err(error!(Unsupported, "the format {} cannot be read", self.format.name))])
                    .boxed()
            }
        }
    }

    /// The structure that the first rows of `file` suggest.
    pub async fn infer(&self, file: &InputFile) -> Result<Structure> {
        let (reader, input) = (self.clone(), Input::File(file.clone()));
        let infer = move || {
            let Some(infer) = reader.format.descriptor().infer else {
                bail!(
                    Unsupported,
                    "the columns of the format {} cannot be inferred: give a structure",
                    reader.format.name
                );
            };
            let structure = infer(&reader, input)?;
            if structure.is_empty() {
                bail!(Invalid, "it has no rows to infer its columns from: give a structure");
            }
            Ok(structure)
        };
        compute(infer).await.map_err(in_file(file))
    }
}

impl Answer {
    pub async fn write(self, format: Format, settings: &FormatSettings, output: Output<'_>) -> Result<()> {
        let Some(write) = format.descriptor().write else {
            bail!(Unsupported, "the format {} cannot be written", format.name);
        };
        write(self, format.header, settings, &mut *output).await?;
        Ok(output.flush()?)
    }

    /// For a format that [encloses](Format::encloses_totals) the row of `WITH TOTALS`.
    pub async fn write_with_totals(self, totals: Self, format: Format, output: Output<'_>) -> Result<()> {
        let Some(write) = format.descriptor().write_with_totals else {
            bail!(Unsupported, "the format {} has no place for totals", format.name);
        };
        write(self, totals, &mut *output).await?;
        Ok(output.flush()?)
    }

    /// After the rows that it is the totals of.
    pub async fn write_as_totals(
        self,
        format: Format,
        settings: &FormatSettings,
        output: Output<'_>,
    ) -> Result<()> {
        output.write_all(format.descriptor().before_totals.unwrap_or_default().as_bytes())?;
        self.write(Format { header: Header::None, ..format }, settings, output).await
    }

    /// The file appears whole or not at all.
    pub async fn save(
        self,
        path: &Path,
        overwrites: bool,
        format: Format,
        settings: &FormatSettings,
    ) -> Result<()> {
        if !overwrites && path.exists() {
            bail!(AlreadyExists, "file {} exists: add TRUNCATE after its name to replace it", path.display());
        }
        let in_file = |cause: std::io::Error| Error::from(cause).at(format_args!("file {}", path.display()));
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let staged = tempfile::Builder::new()
            .make_in(folder, |path| std::fs::File::create_new(path))
            .map_err(in_file)?;
        let mut output = Compressed::new(staged, Compression::of_new_file(path)?)?;
        self.write(format, settings, output.writer()).await?;
        let staged = output.finish().map_err(in_file)?;
        staged.as_file().sync_all().map_err(in_file)?;
        let persisted = if overwrites { staged.persist(path) } else { staged.persist_noclobber(path) };
        persisted.map(drop).map_err(|failure| in_file(failure.error))
    }
}
