//! Values: the rows after `VALUES`. Literals are read directly, and only other expressions are evaluated.

use futures::{StreamExt, stream};

use super::descriptor::Descriptor;
use crate::error::{Result, error};
use crate::format::read::Reader;
use crate::format::read::blocks::Emit;
use crate::format::read::input::Input;
use crate::format::read::lines::read_lines;
use crate::format::read::rows::Rows;
use crate::format::write::rows::{RowWriter, separated, write_rows};
use crate::schema::{Blocks, Columns};
use crate::syntax::{Cursor, Expression, Lexeme, Scanner, syntax_error};
use crate::types::{Overflow, Speller, Style, Value};

pub(super) const FORMAT: Descriptor = Descriptor {
    read: Some(read),
    write: Some(|answer, _, _, output| write_rows(Writer, answer, output)),
    ..Descriptor::named(&["Values"])
};

/// So little text is read sooner than a thread is woken for it.
const SHORT_BYTES: usize = 64 << 10;

fn read(reader: Reader, input: Input) -> Blocks {
    if let Input::Inline(text) = &input
        && text.len() <= SHORT_BYTES
    {
        let mut blocks = vec![];
        let outcome = read_text(&reader, text, &mut |block| {
            blocks.push(Ok(block));
            Ok(())
        });
        return stream::iter(blocks.into_iter().chain(outcome.err().map(Err))).boxed();
    }
    read_lines(reader, input, |reader, mut lines, emit| {
        let mut text = String::new();
        while lines.append_to(&mut text)? {}
        read_text(reader, &text, emit)
    })
}

fn read_text(reader: &Reader, text: &str, emit: Emit) -> Result<()> {
    let (mut scanner, mut rows) = (Scanner::new(text), Rows::new(reader.structure.iter(), reader, emit));
    for number in 1.. {
        scanner.eat(b';');
        if scanner.peek().is_none() {
            break;
        }
        let start = scanner.position;
        row(reader, text, &mut scanner, &mut rows).map_err(|error| error.at(format_args!("row {number}")))?;
        rows.end_row(scanner.position - start)?;
        scanner.eat(b',');
    }
    rows.flush()
}

fn ends_value(scanner: &Scanner) -> bool {
    matches!(scanner.peek(), Some(Lexeme::Symbol(b',' | b')')) | None)
}

fn row<'a>(reader: &Reader, text: &'a str, scanner: &mut Scanner<'a>, rows: &mut Rows) -> Result<()> {
    let width = reader.structure.len();
    let expected = |what, scanner: &mut Scanner| match scanner.skip_blanks() {
        "" => syntax_error(format_args!("expected {what}, found the end of the statement")),
        rest => {
            syntax_error(format_args!("expected {what}, found {:.30}", rest.lines().next().unwrap_or(rest)))
        }
    };
    if !scanner.eat(b'(') {
        return Err(expected("a row in brackets".into(), scanner));
    }
    for (position, (name, of)) in reader.structure.iter().enumerate() {
        if (position > 0 && !scanner.eat(b',')) || ends_value(scanner) {
            return Err(expected(format!("{width} values, with one for {name}"), scanner));
        }
        let mut ahead = scanner.clone();
        if let Some(literal) = Value::scan(&mut ahead).filter(|_| ends_value(&ahead)) {
            *scanner = ahead;
            rows.push(position, Some(&literal))?;
            continue;
        }
        let (start, mut depth) = (scanner.position, 0);
        while (depth > 0 || !ends_value(scanner))
            && let Some((lexeme, _)) = scanner.next()
        {
            depth += lexeme.nesting();
        }
        let parse = |cursor: &mut Cursor| {
            cursor.placeholders = reader.placeholders.clone();
            cursor.expression()
        };
        let evaluate = || match Cursor::parse(&text[start..scanner.position], parse)? {
            Expression::Column(word) if word.eq_ignore_ascii_case("default") => Ok(None),
            Expression::Column(word) => {
                Err(error!(Invalid, "{word} is not a value: strings take single quotes"))
            }
            expression
                if reader.has_session_zone
                    && expression.nodes().into_iter().any(|call| depends_on_zone(call, reader)) =>
            {
                Err(error!(
                    Unsupported,
                    "an expression in VALUES does not follow session_timezone: write the time as a string, or use INSERT ... SELECT"
                ))
            }
            expression => {
                let value = Columns::default().bind(&expression, reader.now)?.evaluated()?;
                let is_default = !of.nullable && value.value().is_some_and(|value| value.is_null());
                let value = value.converted(of, Overflow::Refuse)?;
                Ok(value.value().filter(|_| !is_default).map(|value| value.to_array()).transpose()?)
            }
        };
        match evaluate().map_err(|error| error.at(format_args!("column {name}")))? {
            Some(value) => rows.push_computed(position, value),
            None => rows.push(position, None)?,
        }
    }
    scanner.eat(b',');
    if scanner.eat(b')') {
        Ok(())
    } else {
        Err(expected(format!("the row to end after {width} values"), scanner))
    }
}

struct Writer;

impl RowWriter for Writer {
    fn row(&mut self, columns: &[Speller], row: usize, number: usize, out: &mut Vec<u8>) {
        out.extend((number > 1).then_some(b','));
        out.push(b'(');
        separated(columns, b',', out, |column, out| column.spell(row, Style::Literal, out));
        out.push(b')');
    }

    fn end(&mut self, rows: usize, out: &mut Vec<u8>) {
        out.extend((rows > 0).then_some(b'\n'));
    }
}

/// Whether it is a call that makes a date or a time, or takes one apart. `now` is an instant.
fn depends_on_zone(call: &Expression, reader: &Reader) -> bool {
    let is_time = |part: &Expression| {
        Columns::default()
            .bind(part, reader.now)
            .is_ok_and(|value| value.of.contains(&|of| of.kind.is_time()))
    };
    matches!(call, Expression::Call(name, args) if !name.to_ascii_lowercase().starts_with("now") && (is_time(call) || args.iter().any(is_time) || name.to_ascii_lowercase().contains("unix")))
}
