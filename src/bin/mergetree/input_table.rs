//! Standard input, or `--file`, as the table `table`.

use std::io;

use clap::Args;
use datafusion_mergetree::Error;
use tempfile::NamedTempFile;

use crate::external::quoted;

#[derive(Debug, Args)]
#[command(next_help_heading = "Standard input as a table")]
pub struct InputTable {
    /// The name by which statements read it.
    #[arg(short = 'N', long, value_name = "NAME", default_value = "table")]
    table: String,
    /// Its columns, such as 'id UInt8, name String'. Without it, they are inferred.
    #[arg(short = 'S', long, value_name = "COLUMNS")]
    structure: Option<String>,
    /// Its format. Without it, what the file's name tells, or else --format, or else TSV.
    #[arg(long, value_name = "NAME")]
    input_format: Option<String>,
    /// A file to read in place of standard input.
    #[arg(short = 'F', long, value_name = "FILE")]
    file: Option<String>,
}

impl InputTable {
    pub fn or_in_format(self, format: Option<&str>) -> Self {
        let usual = if self.file.is_some() { "auto" } else { format.unwrap_or("TSV") };
        Self { input_format: Some(self.input_format.unwrap_or(usual.into())), ..self }
    }

    pub fn is_missed_by(&self, error: &Error, has_input: bool) -> bool {
        let message = error.to_string().replace('`', "");
        let is_named = [' ', ';', ':'].iter().any(|end| message.contains(&format!(".{}{end}", self.table)));
        (has_input || self.file.is_some()) && error.clickhouse_name() == Some("UNKNOWN_TABLE") && is_named
    }

    /// The statement that makes it, and the copy of standard input that this reads twice. It blocks.
    pub fn prepared(self) -> io::Result<(String, NamedTempFile)> {
        let mut copy = NamedTempFile::new()?;
        let path = match self.file {
            Some(file) => file,
            None => io::copy(&mut io::stdin(), &mut copy).map(|_| copy.path().display().to_string())?,
        };
        let args = [Some(path), self.input_format, self.structure]
            .map(|arg| quoted(arg.as_deref().unwrap_or("auto"), '\''));
        Ok((
            format!(
                "CREATE TEMPORARY TABLE {} AS SELECT * FROM file({})",
                quoted(&self.table, '`'),
                args.join(", ")
            ),
            copy,
        ))
    }
}
