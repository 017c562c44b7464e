//! What the lines that have been typed ask for.

use datafusion_mergetree::statements;

pub const HELP: &str = r"End a statement with ; or, to see each row as a list, with \G. Tab completes a name, and Ctrl-C cancels.
  \d          the tables
  \d TABLE    a table's columns
  \l          the databases
  \c NAME     use a database
  exit, \q    leave, as Ctrl-D does";

#[derive(Debug, PartialEq, Eq)]
pub enum Typed {
    Exit,
    Help,
    Script { sql: String, is_vertical: bool },
}

/// Whether something ends the last statement of `text`, which a semicolon inside quotes does not.
fn is_complete(text: &str) -> bool {
    statements(text).last().is_none_or(|last| {
        !std::ptr::eq(last.as_bytes().as_ptr_range().end, text.as_bytes().as_ptr_range().end)
    })
}

impl Typed {
    /// `None` until they are complete.
    pub fn new(text: &str) -> Option<Self> {
        let line = text.trim().trim_end_matches(';');
        let sql = match line.split_once(' ').unwrap_or((line, "")) {
            ("exit" | "quit" | r"\q", "") => return Some(Self::Exit),
            ("help" | r"\h" | r"\?", "") => return Some(Self::Help),
            (r"\l", "") => "SHOW DATABASES".into(),
            (r"\d", "") => "SHOW TABLES".into(),
            (r"\d", table) => format!("DESCRIBE {table}"),
            (r"\c", database) => format!("USE {database}"),
            _ if let Some(sql) = line.strip_suffix(r"\G").filter(|sql| is_complete(&format!("{sql};"))) => {
                return Some(Self::Script { sql: sql.into(), is_vertical: true });
            }
            _ => is_complete(text).then(|| text.into())?,
        };
        Some(Self::Script { sql, is_vertical: false })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ending_inside_quotes_ends_nothing() {
        assert_eq!([Typed::new("SELECT 'a;\n"), Typed::new("SELECT 'a\\G\n")], [None, None]);
        assert_eq!(
            Typed::new("SELECT\n'a'\\G\n"),
            Some(Typed::Script { sql: "SELECT\n'a'".into(), is_vertical: true })
        );
    }
}
