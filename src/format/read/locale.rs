//! Finds the locale of each column: whether `1,234` has decimals, and whether `03/04/2025` is in March.
//!
//! A value that can be read in two ways follows those that can be read in only one. A locale is a position in
//! [`Readings`].

use std::borrow::Cow;

use super::reader::Reader;
use super::spelling::{Readings, Topic, loses_digits};
use crate::error::{Error, Result, error};
use crate::types::{ColumnType, Kind, Value};

struct Column {
    name: String,
    kind: Kind,
    topic: Option<Topic>,
    stated: Option<usize>,
    /// The locales that some value could only be read by.
    seen: [bool; 2],
    /// The locale that a value with two readings has been read by, and that value.
    assumed: Option<(usize, String)>,
    has_warned: bool,
}

pub(crate) struct LocaleDetector<'a> {
    reader: &'a Reader,
    columns: Vec<Column>,
    /// Spreadsheets save with semicolons where the comma is taken by decimals.
    has_semicolons: bool,
}

fn only(seen: [bool; 2]) -> Option<usize> {
    (seen[0] != seen[1]).then_some(usize::from(seen[1]))
}

/// Whether it is a number such as `-12.5`, which no locale reads in another way. Most are.
fn has_plain_point(text: &str) -> bool {
    let digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    text.strip_prefix('-')
        .unwrap_or(text)
        .split_once('.')
        .is_some_and(|(whole, fraction)| fraction.len() != 3 && digits(whole) && digits(fraction))
}

impl<'a> LocaleDetector<'a> {
    pub fn new(reader: &'a Reader, has_semicolons: bool) -> Self {
        let column = |(name, of): &(String, ColumnType)| {
            let topic = Topic::of(&of.kind);
            let stated = match topic {
                Some(Topic::Date) => reader.settings.input_format_date_order.0,
                _ => reader.settings.input_format_decimal_separator.0,
            };
            Column {
                name: name.clone(),
                kind: of.kind.clone(),
                topic,
                stated,
                seen: [false; 2],
                assumed: None,
                has_warned: false,
            }
        };
        Self { reader, columns: reader.structure.iter().map(column).collect(), has_semicolons }
    }

    /// Learns from a value of the column at `position`, and says whether that column has shown a locale.
    pub fn observe(&mut self, position: usize, text: &str) -> bool {
        let column = &mut self.columns[position];
        let readable = column.topic.map(|topic| topic.readings(text).map(|reading| reading.is_some()));
        only(readable.unwrap_or_default()).into_iter().for_each(|locale| column.seen[locale] = true);
        column.seen != [false; 2]
    }

    /// `text` in ClickHouse's spelling. If it needs to, it has `look_ahead` [observe](Self::observe) later
    /// rows.
    pub fn respelled<'t>(
        &mut self,
        position: usize,
        text: Cow<'t, str>,
        look_ahead: impl FnOnce(&mut Self),
    ) -> Result<Cow<'t, str>> {
        let column = &mut self.columns[position];
        let Some(topic) = column.topic else { return Ok(text) };
        let text = if topic == Topic::Number
            && column.seen == [true, false]
            && column.stated != Some(1)
            && has_plain_point(&text)
        {
            text
        } else {
            let chosen = self.choose(position, topic.readings(&text), &text, look_ahead);
            let name = &self.columns[position].name;
            chosen.map_err(|error| error.at(format_args!("column {name}")))?.map_or(text, Cow::Owned)
        };
        self.check_digits(position, &text);
        Ok(text)
    }

    pub fn check_digits(&mut self, position: usize, text: &str) {
        let column = &mut self.columns[position];
        if !column.has_warned && loses_digits(text, &column.kind) {
            column.has_warned = true;
            self.reader.warnings.add(format!(
                "column {} is a {}, so the end of values such as {} was dropped",
                column.name,
                column.kind,
                Value::Text(text.into())
            ));
        }
    }

    fn choose(
        &mut self,
        position: usize,
        mut readings: Readings,
        text: &str,
        look_ahead: impl FnOnce(&mut Self),
    ) -> Result<Option<String>> {
        let column = &mut self.columns[position];
        let locale = match (&readings, column.stated, &column.assumed) {
            ([a, b], ..) if a == b => 0,
            (_, Some(stated), _) if readings[stated].is_some() => stated,
            (_, Some(_), _) => {
                return Err(error!(
                    Invalid,
                    "{} goes against {}",
                    Value::Text(text.into()),
                    column.setting()
                ));
            }
            ([Some(_), Some(_)], _, Some((assumed, _))) => *assumed,
            ([Some(_), Some(_)], ..) => {
                let locale = self
                    .settle(position, text, look_ahead)
                    .ok_or_else(|| self.columns[position].ambiguous(text))?;
                self.columns[position].assumed = Some((locale, text.into()));
                locale
            }
            ([first, _], _, assumed) => {
                let locale = usize::from(first.is_none());
                if let Some((_, earlier)) = assumed.as_ref().filter(|(assumed, _)| *assumed != locale) {
                    return Err(column
                        .ambiguous(earlier)
                        .at(format_args!("{} is unlike the values before it", Value::Text(text.into()))));
                }
                column.seen[locale] = true;
                locale
            }
        };
        Ok(readings[locale].take())
    }

    /// By the column's own values, then by those of its like, and last by the file's delimiter.
    fn settle(&mut self, position: usize, text: &str, look_ahead: impl FnOnce(&mut Self)) -> Option<usize> {
        let Column { topic, seen, .. } = self.columns[position];
        let is_number = topic == Some(Topic::Number);
        let is_usual = is_number && text.contains('.') && !self.has_semicolons;
        if seen == [false; 2] && !is_usual {
            look_ahead(self);
        }
        let column = &self.columns[position];
        let alike =
            [0, 1].map(|locale| self.columns.iter().any(|other| other.topic == topic && other.seen[locale]));
        match (column.seen, alike) {
            ([false, false], [_, false]) if is_usual => Some(0),
            ([false, false], [false, false])
                if is_number && self.has_semicolons && !matches!(column.kind, Kind::Int(_)) =>
            {
                self.reader.warnings.add(format!(
                    "column {}: {} was read as having decimals: if it has thousands, set {}",
                    column.name,
                    Value::Text(text.into()),
                    column.setting()
                ));
                Some(usize::from(text.contains(',')))
            }
            ([false, false], _) => only(alike),
            (own, _) => only(own),
        }
    }
}

impl Column {
    fn setting(&self) -> &'static str {
        if self.topic == Some(Topic::Date) {
            "input_format_date_order"
        } else {
            "input_format_decimal_separator"
        }
    }

    fn ambiguous(&self, text: &str) -> Error {
        let [first, second] =
            self.topic.map(|topic| topic.readings(text)).unwrap_or_default().map(Option::unwrap_or_default);
        let [a, b] = if self.topic == Some(Topic::Date) { ["dmy", "mdy"] } else { [".", ","] };
        error!(
            Invalid,
            "{} is ambiguous: set {} to '{a}' for {first}, or to '{b}' for {second}",
            Value::Text(text.into()),
            self.setting()
        )
    }
}
