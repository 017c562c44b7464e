//! Where one string is in another, and how far apart two are.

use memchr::memmem;

use super::Nature::Strict;
use super::rows::shaped;
use super::{Call, Family, Kernel, Operand};
use crate::error::Result;

use super::apply;
use super::rows::Row;
use super::text::characters;
use crate::types::{AnyInt, Kind};

pub(super) const FUNCTIONS: &[Family] = &[
    ("position positionCaseInsensitive(text, wanted[, start]): The byte at which `wanted` first is, from 1, or 0.
      positionUTF8 positionCaseInsensitiveUTF8(text, wanted[, start]): Its first position, in characters from 1, or 0.", Strict, position),
    ("locate(wanted, text[, start]): `position`, with MySQL's order of arguments.", Strict, |call| {
        let mut args = shaped(call, "xx xxi")?;
        args.swap(0, 1);
        position(&Call { name: "position", ..call.with(args) })
    }),
    ("countSubstrings countSubstringsCaseInsensitive(text, wanted[, start]): How often `wanted` is there.", Strict, count),
    ("multiSearchFirstIndex(text, [wanted, ...]): Which of them is the first that `text` has, from 1, or 0.", Strict, first_index),
    ("multiSearchAnyCaseInsensitive(text, [wanted, ...]): Whether `text` has any of them, in either case.", Strict, |call| {
        apply("greater", [&first_index(call)?, &Operand::stored(0, Kind::UINT8)?])
    }),
    ("editDistance levenshteinDistance=editDistance(a, b): How many bytes must change to make one the other.", Strict, |call| {
        let distance = |row: &Row| Ok(strsim::generic_levenshtein(&row.bytes(0).to_vec(), &row.bytes(1).to_vec()) as AnyInt);
        Kernel::counting(call.name, Kind::UINT64, distance).call(&shaped(call, "bb")?)
    }),
];

/// The text, what is wanted and the start, in lower case if the name says so.
fn searched(call: &Call) -> Result<Vec<Operand>> {
    let mut args = shaped(call, "xx xxi")?;
    for arg in args.iter_mut().take(2).filter(|_| call.name.contains("CaseInsensitive")) {
        *arg = apply(if call.name.ends_with("UTF8") { "lowerUTF8" } else { "lower" }, [arg])?;
    }
    Ok(args)
}

fn start(row: &Row) -> usize {
    (row.optional(2).unwrap_or(1).max(1) - 1) as usize
}

fn position(call: &Call) -> Result<Operand> {
    let in_characters = call.name.ends_with("UTF8");
    let find = move |row: &Row| {
        let text = row.bytes(0);
        let begins = (0..=text.len()).filter(|at| text.get(*at).is_none_or(|byte| *byte as i8 >= -0x40));
        let from = if in_characters { begins.clone().nth(start(row))? } else { start(row) };
        let at = from + memmem::find(text.get(from..)?, row.bytes(1))?;
        Some(1 + if in_characters { characters(&text[..at]) } else { at as AnyInt })
    };
    Kernel::counting(if in_characters { "positionUTF8" } else { "position" }, Kind::UINT64, move |row| {
        Ok(find(row).unwrap_or(0))
    })
    .call(&searched(call)?)
}

fn count(call: &Call) -> Result<Operand> {
    let count = |row: &Row| match (row.bytes(0).get(start(row)..), row.bytes(1)) {
        (Some(text), wanted @ [_, ..]) => Ok(memmem::find_iter(text, wanted).count() as AnyInt),
        _ => Ok(0),
    };
    Kernel::counting("countSubstrings", Kind::UINT64, count).call(&searched(call)?)
}

fn first_index(call: &Call) -> Result<Operand> {
    let (args, any_case) = (shaped(call, "xa")?, call.name.ends_with("CaseInsensitive"));
    let wanted = super::strings(&args[1].expr).ok_or_else(|| call.misuse())?;
    let finders = Vec::from_iter(wanted.iter().map(|text| {
        memmem::Finder::new(&if any_case { text.to_ascii_lowercase() } else { text.clone() }).into_owned()
    }));
    let name = format!("{}<{wanted:?}>", call.name);
    let first = move |row: &Row| {
        Ok(finders
            .iter()
            .position(|finder| finder.find(row.bytes(0)).is_some())
            .map_or(0, |at| at as AnyInt + 1))
    };
    Kernel::counting(&name, Kind::UINT64, first).call([&if any_case {
        apply("lower", [&args[0]])?
    } else {
        args[0].clone()
    }])
}
