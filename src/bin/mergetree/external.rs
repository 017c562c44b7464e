//! `--external`: a file, or standard input, as a temporary table.

use std::ffi::OsString;

use crate::Failure;

/// What follows one `--external`. These flags mean something else before it, so they are cut out first.
#[derive(Debug, Default)]
pub struct External {
    file: Option<String>,
    name: Option<String>,
    format: Option<String>,
    structure: Option<String>,
}

/// The other arguments, and the tables.
pub fn split(args: impl Iterator<Item = OsString>) -> (Vec<OsString>, Vec<External>) {
    let (mut args, mut others, mut tables) = (args.peekable(), vec![], vec![]);
    while let Some(arg) = args.next() {
        if arg != "--external" {
            others.push(arg);
            continue;
        }
        let mut table = External::default();
        while let Some(arg) = args.peek().and_then(|arg| arg.to_str()).map(String::from) {
            let (flag, value) = arg
                .split_once('=')
                .map_or((arg.as_str(), None), |(flag, value)| (flag, Some(value.to_owned())));
            let slot = match flag {
                "--file" => &mut table.file,
                "--name" => &mut table.name,
                "--format" => &mut table.format,
                "--structure" => &mut table.structure,
                _ => break,
            };
            args.next();
            *slot = value.or_else(|| args.next()?.into_string().ok());
        }
        tables.push(table);
    }
    (others, tables)
}

pub fn quoted(text: &str, quote: char) -> String {
    format!("{quote}{}{quote}", text.replace('\\', "\\\\").replace(quote, &format!("\\{quote}")))
}

impl External {
    /// The statements that make the table.
    pub fn script(&self) -> Result<String, Failure> {
        let (Some(file), Some(structure)) = (&self.file, &self.structure) else {
            return Err("--external needs --file and --structure after it".into());
        };
        let (name, format) =
            (quoted(self.name.as_deref().unwrap_or("_data"), '`'), self.format.as_deref().unwrap_or("TSV"));
        let source = if file == "-" { String::new() } else { format!("FROM INFILE {}", quoted(file, '\'')) };
        Ok(format!(
            "CREATE TEMPORARY TABLE {name} ({structure}); INSERT INTO {name} {source} FORMAT {format}"
        ))
    }
}
