//! Pieces of strings, by a regular expression.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayBuilder, AsArray, StringViewBuilder};
use datafusion::arrow::buffer::OffsetBuffer;
use regex::RegexSetBuilder;

use super::Nature::Strict;
use super::backtrack::Groups;
use super::pattern::Pattern;
use super::regex::translated;
use super::rows::{Row, shaped};
use super::{Call, Family, Kernel, Operand};
use crate::error::{Result, bail, error};
use crate::types::{AnyInt, ColumnType, Datum, Kind};

pub(super) const FUNCTIONS: &[Family] = &[
    ("extract extractAll(text, pattern): The first match or all, or their first group if there is one.", Strict, extract),
    ("replaceRegexpAll regexp_replace=replaceRegexpAll replaceRegexpOne(text, pattern, new): With matches replaced.", Strict, replace),
    ("extractGroups(text, pattern): The groups of the first match.
      extractAllGroupsVertical extractAllGroups=extractAllGroupsVertical(text, pattern): The groups of each match.
      extractAllGroupsHorizontal(text, pattern): The matches of each group.", Strict, groups),
("splitByRegexp(pattern, text): The pieces between the matches.", Strict, split),
("countMatches(text, pattern): The number of matches.", Strict, count),
("multiMatchAny(text, [pattern, ...]): Whether any of them matches.", Strict, any_pattern),
];

/// The pattern, and the call with that pattern as it runs, so that calls which mean the same are equal.
fn pattern(call: &Call) -> Result<(Pattern, Call)> {
    let given = call.args.get(1).ok_or_else(|| call.misuse())?;
    let text = translated(call.constant_text(given)?);
    let regex = Pattern::new(&text).map_err(|cause| error!(Invalid, "{}: {cause}", call.name))?;
    let mut args = call.args.clone();
    args[1].expr = Operand::string(text).expr;
    Ok((regex, call.with(args)))
}

/// `write` appends each result to an empty string.
fn on_matches(
    call: &Call,
    shape: &str,
    write: impl Fn(&str, &mut Groups, &mut String) + Send + Sync + 'static,
) -> Result<Operand> {
    let kernel = Kernel::new(call.name, Kind::String, move |args| {
        let (mut results, mut groups, mut result) =
            (StringViewBuilder::with_capacity(args[0].len()), Groups::default(), String::new());
        for text in args[0].as_string_view() {
            result.clear();
            results.append_option(text.map(|text| write(text, &mut groups, &mut result)).map(|()| &result));
        }
        Ok(Arc::new(results.finish()))
    });
    kernel.call(&shaped(call, shape)?)
}

fn group<'a>(text: &'a str, groups: &Groups, number: usize) -> &'a str {
    groups.get(number).map_or("", |range| &text[range])
}

fn extract(call: &Call) -> Result<Operand> {
    let (pattern, ref call) = pattern(call)?;
    // The first group, if the pattern has any.
    let wanted = usize::from(pattern.regex.captures_len() > 1);
    if call.name == "extract" {
        return on_matches(call, "ss", move |text, groups, result| {
            pattern.for_matches(text, groups, |groups| {
                *result += group(text, groups, wanted);
                false
            })
        });
    }
    let result = Kind::array(Kind::String.into());
    let kernel = Kernel::new(call.name, result.clone(), move |args| {
        let (mut pieces, mut groups) = (StringViewBuilder::new(), Groups::default());
        let count = |text: Option<&str>| {
            let (text, before) = (text.unwrap_or_default(), pieces.len());
            pattern.for_matches(text, &mut groups, |groups| {
                let goes_on = !group(text, groups, 0).is_empty();
                goes_on.then(|| pieces.append_value(group(text, groups, wanted))).is_some()
            });
            pieces.len() - before
        };
        let offsets = OffsetBuffer::from_lengths(args[0].as_string_view().iter().map(count));
        result.assemble(vec![Arc::new(pieces.finish())], offsets, args[0].len(), args[0].nulls().cloned())
    });
    kernel.call(&shaped(call, "ss")?)
}

/// What takes the place of a match.
struct Replacement {
    /// Each text, with the group that follows it.
    pieces: Vec<(String, usize)>,
    last: String,
}

impl Replacement {
    fn parse(name: &str, text: &str, pattern: &Pattern) -> Result<Self> {
        let (mut characters, mut pieces, mut last) = (text.chars().peekable(), vec![], String::new());
        while let Some(character) = characters.next() {
            let escaped =
                characters.next_if(|next| character == '\\' && (next.is_ascii_digit() || *next == '\\'));
            match escaped.and_then(|next| next.to_digit(10)) {
                Some(group) if group as usize >= pattern.regex.captures_len() => {
                    bail!(Invalid, "{name}: the pattern has no group {group}")
                }
                Some(group) => pieces.push((std::mem::take(&mut last), group as usize)),
                None => last.push(character),
            }
        }
        Ok(Self { pieces, last })
    }
}

fn replace(call: &Call) -> Result<Operand> {
    let (pattern, ref call) = pattern(call)?;
    let ([_, _, new], name) = (call.args()?, call.name);
    let replaces_all = !name.ends_with("One");
    let write =
        move |pattern: &Pattern, new: &Replacement, text: &str, groups: &mut Groups, result: &mut String| {
            let mut done = 0;
            if !pattern.regex.as_str().is_empty() {
                pattern.for_matches(text, groups, |groups| {
                    let whole = groups.get(0).unwrap_or(done..done);
                    *result += &text[std::mem::replace(&mut done, whole.end)..whole.start];
                    new.pieces.iter().for_each(|(before, number)| {
                        result.extend([before.as_str(), group(text, groups, *number)])
                    });
                    *result += &new.last;
                    replaces_all
                });
            }
            *result += &text[done..];
        };
    if let Some(new) = new.text() {
        let new = Replacement::parse(name, new, &pattern)?;
        return on_matches(call, "sss", move |text, groups, result| {
            write(&pattern, &new, text, groups, result)
        });
    }
    let kernel = Kernel::writing(name, Kind::String, move |row, out| {
        let (new, mut result) = (Replacement::parse(name, row.text(2), &pattern)?, String::new());
        write(&pattern, &new, row.text(0), &mut Groups::default(), &mut result);
        out.extend(result.as_bytes());
        Ok(())
    });
    kernel.call(&shaped(call, "sss")?)
}

fn split(call: &Call) -> Result<Operand> {
    let mut args = shaped(call, "ss")?;
    args.swap(0, 1);
    let (pattern, call) = pattern(&call.with(args))?;
    let kernel = Kernel::splitting(call.name, Kind::String, move |row, emit| {
        let (text, mut start) = (row.text(0), 0);
        if pattern.regex.as_str().is_empty() {
            return text.as_bytes().chunks(1).for_each(emit);
        }
        for found in pattern.regex.find_iter(text).take_while(|found| !found.is_empty()) {
            emit(&text.as_bytes()[std::mem::replace(&mut start, found.end())..found.start()]);
        }
        emit(&text.as_bytes()[start..]);
    });
    kernel.call(&call.args)
}

fn groups(call: &Call) -> Result<Operand> {
    let ((pattern, call), name) = (pattern(call)?, call.name);
    let count = pattern.regex.captures_len();
    if count == 1 {
        bail!(Invalid, "{name} needs a pattern with a group");
    }
    let strings = ColumnType::from(Kind::array(Kind::String.into()));
    let make = move |row: &Row| {
        let (text, mut all) = (row.text(0), vec![]);
        pattern.for_matches(text, &mut Groups::default(), |groups| {
            all.push(Datum::List(
                (1..count).map(|number| Datum::bytes(group(text, groups, number))).collect(),
            ));
            name != "extractGroups"
        });
        Ok(match name {
            "extractGroups" => all.pop().unwrap_or_default(),
            "extractAllGroupsVertical" => Datum::List(all),
            _ => Datum::List(
                (0..count - 1)
                    .map(|at| Datum::List(all.iter().map(|found| found.items()[at].clone()).collect()))
                    .collect(),
            ),
        })
    };
    Kernel::making(name, if name == "extractGroups" { strings } else { Kind::array(strings).into() }, make)
        .call(&shaped(&call, "ss")?)
}

fn count(call: &Call) -> Result<Operand> {
    let (pattern, call) = pattern(call)?;
    let count = move |row: &Row| {
        Ok(pattern.regex.find_iter(row.text(0)).filter(|found| !found.is_empty()).count() as AnyInt)
    };
    Kernel::counting(call.name, Kind::UINT64, count).call(&shaped(&call, "ss")?)
}

fn any_pattern(call: &Call) -> Result<Operand> {
    let args = shaped(call, "sa")?;
    let patterns = super::strings(&args[1].expr).ok_or_else(|| call.misuse())?;
    let set = RegexSetBuilder::new(patterns.iter().map(|pattern| translated(pattern)))
        .dot_matches_new_line(true)
        .build();
    let set = set.map_err(|cause| error!(Invalid, "{}: {cause}", call.name))?;
    Kernel::counting(&format!("{}<{patterns:?}>", call.name), Kind::UINT8, move |row| {
        Ok(set.is_match(row.text(0)).into())
    })
    .call([&args[0]])
}
