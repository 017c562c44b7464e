//! Where statements end, and where their data begins.

use crate::format::Format;
use crate::syntax::{Lexeme, Scanner, without_secrets};

/// Splits a script at its semicolons, leaving out the statements that are only comments.
///
/// Each item is a slice of `script`. CSV or TSV after `INSERT ... FORMAT` runs to the next empty line, or to
/// a line that holds only a semicolon.
///
/// ```
/// let script = "SELECT ';'; -- two;\nSELECT 2";
/// assert!(datafusion_mergetree::statements(script).eq(["SELECT ';'", "SELECT 2"]));
/// ```
pub fn statements(script: &str) -> impl Iterator<Item = &str> {
    let mut rest = script.strip_prefix('\u{FEFF}').unwrap_or(script);
    std::iter::from_fn(move || {
        let mut scanner = Scanner::new(rest);
        while scanner.eat(b';') {}
        let text = Some(scanner.skip_blanks()).filter(|text| !text.is_empty())?;
        let end = match inline_data(text) {
            Some((format, start)) if format.ends_at_blank_line() => start + lines_length(&text[start..]),
            _ => Scanner::new(text)
                .find(|(lexeme, _)| *lexeme == Lexeme::Symbol(b';'))
                .map_or(text.len(), |(_, at)| at.start),
        };
        rest = &text[end..];
        Some(&text[..end])
    })
}

/// What is shown of a statement while it runs, and afterwards: no secrets, none of an insert's rows, and not too much.
pub(super) fn shown(sql: &str) -> String {
    const MAX_BYTES: usize = 10_000;
    let text = without_secrets(inline_data(sql).map_or(sql, |(_, start)| &sql[..start]).trim());
    text[..text.floor_char_boundary(MAX_BYTES)].into()
}

fn lines_length(data: &str) -> usize {
    let is_data = |line: &&str| !matches!(line.trim_end_matches(['\r', '\n']), "" | ";");
    data.split_inclusive('\n').take_while(is_data).map(str::len).sum()
}

/// For an `INSERT` that holds its own rows: their format, and where they start.
pub(super) fn inline_data(sql: &str) -> Option<(Format, usize)> {
    let (format, [end, start]) = rows_after(sql)?;
    let is_row = |next: &Lexeme| {
        format == Format::VALUES && start == end || *next != Lexeme::Symbol(b';') && !next.is("settings")
    };
    Scanner::new(&sql[end..]).peek().filter(is_row).map(|_| (format, start))
}

/// For an `INSERT` that names the format of its rows: that format, where the name ends, and where the rows would start.
pub(crate) fn rows_after(sql: &str) -> Option<(Format, [usize; 2])> {
    let (mut scanner, mut depth) = (Scanner::new(sql), 0);
    let (mut previous, _) = scanner.next().filter(|(first, _)| first.is("insert"))?;
    loop {
        let (lexeme, _) = scanner.next()?;
        let is_keyword =
            depth == 0 && !previous.is("into") && !previous.is("table") && previous != Lexeme::Symbol(b'.');
        depth += lexeme.nesting();
        previous = lexeme;
        match lexeme {
            Lexeme::Symbol(b';') => return None,
            _ if !is_keyword => {}
            _ if lexeme.is("select") || lexeme.is("with") || lexeme.is("from") => return None,
            _ if lexeme.is("values") => return Some((Format::VALUES, [scanner.position; 2])),
            _ if lexeme.is("format") => break,
            _ => {}
        }
    }
    let (Lexeme::Word(name), at) = scanner.next()? else { return None };

    let rest = sql[at.end..].trim_start_matches(' ');
    let data = rest.strip_prefix("\r\n").or(rest.strip_prefix('\n')).unwrap_or(rest);
    Some((name.parse().ok()?, [at.end, sql.len() - data.len()]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn inline_rows_may_hold_semicolons_and_lone_quotes() {
        let script = "INSERT INTO values FORMAT CSV\n1,it's;\n2,b\n\nINSERT INTO t FORMAT TSV; INSERT INTO t VALUES (';');;";
        let found: Vec<_> = statements(script).collect();
        assert_eq!(
            found,
            [
                "INSERT INTO values FORMAT CSV\n1,it's;\n2,b\n",
                "INSERT INTO t FORMAT TSV",
                "INSERT INTO t VALUES (';')"
            ]
        );
        let data = found.iter().map(|sql| inline_data(sql).map(|(_, start)| &sql[start..]));
        assert!(data.eq([Some("1,it's;\n2,b\n"), None, Some(" (';')")]));
    }
}
