//! Reads the JSON formats.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use indexmap::IndexMap;
use serde_json::value::RawValue;

use super::input::{Input, Layout};
use super::value::{Row, Text, value};
use crate::error::{Result, bail};
use crate::format::name::Header;
use crate::format::read::blocks::Emit;
use crate::format::read::infer::Guess;
use crate::format::read::lines::Lines;
use crate::format::read::locale::LocaleDetector;
use crate::format::read::rows::Rows;
use crate::format::read::{Reader, Structure};
use crate::types::Value;

/// For the members of objects, their positions in the structure. Rows mostly have the members of the row before.
struct Members<'a> {
    reader: &'a Reader,
    exact: BTreeMap<&'a str, usize>,
    names: Vec<String>,
    positions: Vec<Option<usize>>,
    is_first: bool,
}

impl<'a> Members<'a> {
    fn new(reader: &'a Reader) -> Self {
        let exact = reader.structure.iter().map(|(name, _)| name.as_str()).zip(0..).collect();
        Self { reader, exact, names: vec![], positions: vec![], is_first: true }
    }

    fn positions(&mut self, members: &[(Text, &RawValue)]) -> Result<&[Option<usize>]> {
        let given = || members.iter().map(|(name, _)| name.0.as_ref());
        if !given().eq(self.names.iter().map(String::as_str)) {
            self.names = given().map(String::from).collect();
            self.positions = given().map(|name| self.exact.get(name).copied()).collect();
            if std::mem::take(&mut self.is_first) {
                self.positions = self.reader.match_names(&Vec::from_iter(given()))?;
            } else if self.positions.contains(&None) {
                self.positions = self.reader.positions(&Vec::from_iter(given()));
                given()
                    .zip(&self.positions)
                    .filter(|(_, at)| at.is_none())
                    .try_for_each(|(name, _)| self.reader.skip(name))?;
            }
        }
        Ok(&self.positions)
    }
}

fn check_width(items: &[&RawValue], columns: usize) -> Result<()> {
    if items.len() != columns {
        bail!(Invalid, "a row has {} values, and there are {columns} columns", items.len());
    }
    Ok(())
}

pub(super) fn read(layout: Layout, reader: &Reader, lines: Lines, emit: Emit) -> Result<()> {
    let input = Input::open(layout, reader.format.header, lines)?;
    let in_order = match &input.names {
        Some(names) if reader.settings.input_format_with_names_use_header => {
            reader.match_names(&Vec::from_iter(names.iter().map(String::as_str)))?
        }
        _ => (0..reader.structure.len()).map(Some).collect(),
    };
    let (mut rows, mut locales, mut by_name) = (
        Rows::new(reader.structure.iter(), reader, emit),
        LocaleDetector::new(reader, false),
        Members::new(reader),
    );
    input.for_rows(|row, text| {
        let mut push = |json: &RawValue, position: &Option<usize>| {
            let Some(at) = *position else { return Ok(()) };
            let (name, of) = &reader.structure[at];
            if rows.has(at) {
                bail!(Invalid, "a row has {name} twice");
            }
            let value = match value(json, Some(of), reader, 0)
                .map_err(|error| error.at(format_args!("column {name}")))?
            {
                Value::Text(text) => Value::Text(locales.respelled(at, text, |_| {})?),
                Value::Bare(text) => {
                    locales.check_digits(at, text);
                    Value::Bare(text)
                }
                other => other,
            };
            rows.push(at, Some(&value))
        };
        match row {
            Row::Object(members) => members
                .iter()
                .zip(by_name.positions(&members)?)
                .try_for_each(|((_, json), at)| push(json, at))?,
            Row::Array(items) => {
                check_width(&items, in_order.len())?;
                items.iter().zip(&in_order).try_for_each(|(json, at)| push(json, at))?
            }
        }
        rows.end_row(text.len()).map(ControlFlow::Continue)
    })?;
    rows.flush()
}

pub(super) fn read_as_strings(reader: &Reader, lines: Lines, emit: Emit) -> Result<()> {
    reader.check_takes_one_text()?;
    let mut rows = Rows::new(reader.structure.iter(), reader, emit);
    Input::open(Layout::Objects, Header::None, lines)?.for_rows(|_, text| {
        rows.push(0, Some(&Value::Text(text.into())))?;
        rows.end_row(text.len()).map(ControlFlow::Continue)
    })?;
    rows.flush()
}

pub(super) fn structure(layout: Layout, reader: &Reader, lines: Lines) -> Result<Structure> {
    let mut input = Input::open(layout, reader.format.header, lines)?;
    let (mut names, settings) = (input.names.take(), &reader.settings);
    if let (Some(names), Some(types)) = (&names, &input.types) {
        if names.len() != types.len() {
            bail!(Invalid, "its header has {} names and {} types", names.len(), types.len());
        }
        return names.iter().zip(types).map(|(name, of)| Ok((name.clone(), of.parse()?))).collect();
    }
    let unknown = names.iter().flatten().map(|name| (name.clone(), Guess::Unknown));
    let (mut guesses, mut rows) = (IndexMap::<String, Guess>::from_iter(unknown), 0);
    input.for_rows(|row, _| {
        let mut note = |name: &str, json: &RawValue| -> Result<()> {
            guesses.entry(name.into()).or_default().include(Guess::of(&value(json, None, reader, 0)?));
            Ok(())
        };
        match row {
            Row::Object(members) => members.iter().try_for_each(|(Text(name), json)| note(name, json))?,
            Row::Array(items) => {
                let names =
                    names.get_or_insert_with(|| (1..=items.len()).map(|at| format!("c{at}")).collect());
                check_width(&items, names.len())?;
                names.iter().zip(items).try_for_each(|(name, json)| note(name, json))?
            }
        }
        rows += 1;
        let is_enough = rows >= settings.input_format_max_rows_to_read_for_schema_inference;
        Ok(if is_enough { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    })?;
    let of = |guess: &Guess| match settings.input_format_json_try_infer_named_tuples_from_objects {
        true => guess.type_with_tuples(),
        false => guess.column_type(),
    };
    Ok(guesses.into_iter().map(|(name, guess)| (name, of(&guess))).collect())
}
