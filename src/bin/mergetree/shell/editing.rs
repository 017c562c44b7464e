//! Completes and colours the line that is being typed.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};

use datafusion_mergetree::{Io, Session};
use regex::{Captures, Regex};
use rustyline::completion::Completer;
use rustyline::highlight::{CmdKind, Highlighter};
use rustyline::hint::Hinter;
use rustyline::validate::Validator;
use rustyline::{Context, Helper};
use tokio::runtime::Handle;

const KEYWORDS: &str = "ALL ALTER AND ANY ARRAY AS ASC ASOF ATTACH BACKUP BETWEEN BY CASE CHECK COLUMN CREATE CROSS DATABASE DATABASES \
    DEFAULT DELETE DESC DESCRIBE DETACH DISTINCT DROP ELSE END ENGINE EXCEPT EXISTS EXPLAIN FINAL FORMAT FROM FULL GROUP HAVING IF ILIKE \
    IN INDEX INFILE INNER INSERT INTERSECT INTERVAL INTO IS JOIN KEY LEFT LIKE LIMIT MATERIALIZED MODIFY NOT NULL OFFSET ON OPTIMIZE OR \
    ORDER OUTFILE OVER PARTITION PREWHERE PRIMARY PROJECTION QUALIFY RENAME RESTORE RIGHT SAMPLE SELECT SET SETTINGS SHOW SYSTEM TABLE \
    TABLES TEMPORARY THEN TO TRUNCATE TTL UNION UPDATE USE USING VALUES VIEW WHEN WHERE WITH";
const NAMES: &str = "SELECT name FROM system.databases UNION ALL SELECT name FROM system.functions
    UNION ALL SELECT name FROM system.tables WHERE database = currentDatabase()
    UNION ALL SELECT name FROM system.columns WHERE database = currentDatabase()";

pub struct Editing {
    session: Arc<Session>,
    runtime: Handle,
}

impl Editing {
    pub fn new(session: Arc<Session>) -> Self {
        Self { session, runtime: Handle::current() }
    }
}

/// Keywords follow the case of what has been typed, and names keep their own.
fn completions(start: &str, names: &str) -> Vec<String> {
    let begins = |word: &&str| word.get(..start.len()).is_some_and(|own| own.eq_ignore_ascii_case(start));
    let is_lower = start.chars().any(char::is_lowercase);
    let keywords = KEYWORDS
        .split_whitespace()
        .filter(begins)
        .map(|word| if is_lower { word.to_lowercase() } else { word.into() });
    let names = names.lines().filter(|name| name.starts_with(start)).map(String::from);
    keywords.chain(names).collect::<BTreeSet<_>>().into_iter().collect()
}

impl Completer for Editing {
    type Candidate = String;

    fn complete(&self, line: &str, end: usize, _: &Context<'_>) -> rustyline::Result<(usize, Vec<String>)> {
        let start =
            line[..end].trim_end_matches(|letter: char| letter.is_alphanumeric() || letter == '_').len();
        if start == end {
            return Ok((end, vec![]));
        }
        let (session, unlogged) = (
            Arc::clone(&self.session),
            [("log_queries", "0"), ("limit", "0"), ("offset", "0"), ("max_execution_time", "2")],
        );
        let names = self.runtime.spawn(async move {
            let mut names = vec![];
            let io = unlogged
                .into_iter()
                .fold(Io::new(&mut names), |io, (name, value)| io.with_setting(name, value));
            // Keywords are of use even if the names cannot be had.
            _ = session.run(NAMES, io).await;
            names
        });
        let names = self.runtime.block_on(names).unwrap_or_default();
        Ok((start, completions(&line[start..end], &String::from_utf8_lossy(&names))))
    }
}

fn coloured(line: &str) -> Cow<'_, str> {
    static PIECES: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r#"--.*|'(?:\\.|[^'\\])*'?|`[^`]*`?|"[^"]*"?|[0-9][\w.]*|\w+"#)
            .expect("it is a valid pattern")
    });
    PIECES.replace_all(line, |found: &Captures| {
        let piece = &found[0];
        let style = match piece.as_bytes()[0] {
            b'-' => "2",
            b'\'' => "32",
            b'0'..=b'9' => "36",
            _ if KEYWORDS.split_whitespace().any(|word| word.eq_ignore_ascii_case(piece)) => "1",
            _ => return piece.to_owned(),
        };
        format!("\x1b[{style}m{piece}\x1b[0m")
    })
}

impl Highlighter for Editing {
    fn highlight<'l>(&self, line: &'l str, _: usize) -> Cow<'l, str> {
        coloured(line)
    }

    fn highlight_char(&self, _: &str, _: usize, kind: CmdKind) -> bool {
        kind != CmdKind::MoveCursor
    }
}

impl Hinter for Editing {
    type Hint = String;
}

impl Validator for Editing {}

impl Helper for Editing {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keywords_follow_the_case_that_is_typed() {
        assert_eq!(completions("se", "Sea\nseen\nx"), ["seen", "select", "set", "settings"]);
        assert_eq!(completions("SEL", ""), ["SELECT"]);
    }

    #[test]
    fn a_keyword_in_quotes_is_not_bold() {
        assert_eq!(coloured("from `from` 'a from"), "\x1b[1mfrom\x1b[0m `from` \x1b[32m'a from\x1b[0m");
    }
}
