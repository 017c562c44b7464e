//! Strings. As in ClickHouse, positions and lengths count bytes unless a name says UTF8.

use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, UInt64Array};
use datafusion::logical_expr::{Expr, Like, Operator, binary_expr};
use memchr::memmem;

use super::Nature::Strict;
use super::bytes::as_bytes;
use super::regex::translate;
use super::rows::{Row, grown, shaped, text_like};
use super::{Call, Family, Kernel, Operand, apply};
use crate::error::Result;
use crate::types::{AnyInt, ColumnType, Kind};

pub(super) const FUNCTIONS: &[Family] = &[
    ("length(x): The bytes of a string, or the items of an array or a map.
         lengthUTF8 char_length=lengthUTF8(text): Its characters.", Strict, measure),
    ("empty notEmpty(x): Whether it has nothing, or something.", Strict, emptiness),
    (
        "lower lcase=lower upper ucase=upper(text): With its ASCII letters in that case.
         lowerUTF8 upperUTF8(text): With all its letters in that case.
         reverse reverseUTF8(x): Its bytes, characters or items from last to first.
         trimBoth trimLeft ltrim=trimLeft trimRight rtrim=trimRight(text[, characters]): Without spaces at those ends.
         replaceAll replace=replaceAll replaceOne(text, old, new): With each `old` replaced, or the first.
         concat(x, ...): The values as one string. Arrays give an array, and maps a map.
         substring substr=substring mid=substring substringUTF8(text, start[, length]): Some of its bytes or characters.
         left right(text, n): The `n` bytes at that end.
         repeat(text, n): `n` times the text.
         leftPad lpad=leftPad rightPad rpad=rightPad(text, length[, filler]): Filled or cut to so many bytes.",
        Strict,
        transform,
    ),

    ("like notLike ilike notILike(text, pattern): `LIKE`, and `ILIKE` for either case. Prunes by a prefix or an index.
         startsWith endsWith(text, end): Whether it has that end. Prunes by a prefix or an index.
         match(text, pattern): Whether a regular expression matches. Prunes by a prefix or an index.", Strict, pattern),
    ("splitByChar splitByString(separator, text[, most]): The pieces between the separators.", Strict, split),
];

fn measure(call: &Call) -> Result<Operand> {
    let [x] = call.args()?;
    match (call.name, &x.of.kind) {
        ("length", Kind::Array(_) | Kind::Map(_)) => super::composite::length(x),
        ("length", &Kind::FixedString(width)) => {
            Kernel::counting(call.name, Kind::UINT64, move |_| Ok(width.into())).call([x])
        }
        ("length", _) => {
            let kernel = Kernel::new(call.name, Kind::UINT64, |args| {
                let lengths = match args[0].as_string_view_opt() {
                    Some(text) => Vec::from_iter(text.lengths().map(u64::from)),
                    None => Vec::from_iter(args[0].as_binary_view().lengths().map(u64::from)),
                };
                Ok(Arc::new(UInt64Array::new(lengths.into(), args[0].nulls().cloned())))
            });
            kernel.call([&as_bytes(&shaped(call, "x")?[0])?])
        }
        _ => Kernel::counting(call.name, Kind::UINT64, |row| Ok(characters(row.bytes(0))))
            .call(&shaped(call, "x")?),
    }
}

/// How many begin among `bytes`.
pub(super) fn characters(bytes: &[u8]) -> AnyInt {
    bytes.iter().filter(|byte| **byte as i8 >= -0x40).count() as AnyInt
}

fn emptiness(call: &Call) -> Result<Operand> {
    let [x] = call.args()?;
    let test = if call.name == "empty" { "equals" } else { "notEquals" };
    match x.of.kind {
        Kind::String | Kind::Bytes | Kind::FixedString(_) => apply(test, [x, &Operand::string("")]),
        Kind::Json(_) => apply(call.name, [&apply("JSONAllPaths", [x])?]),
        Kind::Uuid | Kind::Ipv4 | Kind::Ipv6 => apply(
            test,
            [x, &Operand::constant(ColumnType::from(x.of.kind.clone()).default_value()?, x.of.kind.clone())],
        ),
        Kind::Array(_) | Kind::Map(_) => {
            apply(test, [&super::composite::length(x)?, &Operand::stored(0, Kind::UINT8)?])
        }
        _ => Err(call.misuse()),
    }
}

/// The items that `substring(_, offset, length)` takes out of `total`. Both count from the end if negative.
pub(super) fn span(total: usize, offset: AnyInt, length: Option<AnyInt>) -> std::ops::Range<usize> {
    let total = total as AnyInt;
    let start = match offset {
        0 => return 0..0,
        1.. => offset - 1,
        _ => total + offset,
    };
    let end = length.map_or(total, |length| if length < 0 { total + length } else { start + length });
    let start = start.clamp(0, total);
    start as usize..end.clamp(start, total) as usize
}

fn trimmed<'a>(name: &str, row: &Row<'a>) -> &'a [u8] {
    let (mut bytes, set) = (row.bytes(0), if row.len() > 1 { row.bytes(1) } else { b" " });
    // A character is cut whole, if both are text.
    let units: Vec<&[u8]> = match str::from_utf8(set) {
        Ok(set) => {
            set.char_indices().map(|(at, character)| &set.as_bytes()[at..at + character.len_utf8()]).collect()
        }
        Err(_) => set.chunks(1).collect(),
    };
    while name != "trimRight"
        && let Some(rest) = units.iter().find_map(|unit| bytes.strip_prefix(*unit))
    {
        bytes = rest;
    }
    while name != "trimLeft"
        && let Some(rest) = units.iter().find_map(|unit| bytes.strip_suffix(*unit))
    {
        bytes = rest;
    }
    bytes
}

/// The pieces between the first `most` matches of `separator`, which is not empty.
pub(super) fn pieces<'a>(
    bytes: &'a [u8],
    separator: &'a [u8],
    most: usize,
) -> impl Iterator<Item = &'a [u8]> {
    let mut start = 0;
    memmem::find_iter(bytes, separator)
        .take(most)
        .chain([bytes.len()])
        .map(move |end| &bytes[std::mem::replace(&mut start, end + separator.len())..end])
}

fn transform_row(name: &str, row: &Row, out: &mut Vec<u8>) -> Result<()> {
    let (text, bytes, count) = (row.text(0), row.bytes(0), || row.integer(1));
    match name {
        "concat" => (0..row.len()).for_each(|arg| out.extend(row.bytes(arg))),
        "lower" => out.extend(bytes.iter().map(u8::to_ascii_lowercase)),
        "upper" => out.extend(bytes.iter().map(u8::to_ascii_uppercase)),
        "substring" => out.extend(&bytes[span(bytes.len(), count(), row.optional(2))]),
        "left" => out.extend(&bytes[span(bytes.len(), 1, Some(count()))]),
        "right" => {
            out.extend(&bytes[span(bytes.len(), if count() < 0 { 1 - count() } else { -count() }, None)])
        }
        "substringUTF8" => {
            let wanted = span(text.chars().count(), count(), row.optional(2));
            out.extend(text.chars().take(wanted.end).skip(wanted.start).collect::<String>().bytes());
        }
        "lowerUTF8" => out.extend(text.to_lowercase().bytes()),
        "upperUTF8" => out.extend(text.to_uppercase().bytes()),
        "reverse" => out.extend(bytes.iter().rev()),
        "reverseUTF8" => out.extend(text.chars().rev().collect::<String>().bytes()),
        "trimBoth" | "trimLeft" | "trimRight" => out.extend(trimmed(name, row)),
        "replaceAll" | "replaceOne" if row.bytes(1).is_empty() => out.extend(bytes),
        "replaceAll" | "replaceOne" => {
            for (at, piece) in
                pieces(bytes, row.bytes(1), if name == "replaceOne" { 1 } else { usize::MAX }).enumerate()
            {
                out.extend(if at > 0 { row.bytes(2) } else { &[] });
                out.extend(piece);
            }
        }
        "repeat" => out.extend(bytes.iter().cycle().take(grown(count() * bytes.len() as AnyInt)?)),
        _ => {
            let length = grown(count())?;
            let filler = Some(row.bytes(2)).filter(|filler| !filler.is_empty()).unwrap_or(b" ");
            out.extend(&bytes[..length.min(bytes.len())]);
            out.extend(filler.iter().cycle().take(length - out.len()));
            if name == "leftPad" {
                out.rotate_left(length.min(bytes.len()));
            }
        }
    }
    Ok(())
}

fn transform(call: &Call) -> Result<Operand> {
    let name = call.name;
    if let ("reverse", [tuple]) = (name, &call.args[..])
        && matches!(tuple.of.kind, Kind::Tuple(_))
    {
        return super::call(
            "tuple",
            super::composite::elements(tuple)?.into_iter().rev().collect(),
            call.now,
        );
    }
    if let ("reverse", [array @ Operand { of: ColumnType { kind: Kind::Array(_), .. }, .. }]) =
        (name, &call.args[..])
    {
        return apply("arrayReverse", [array]);
    }
    let args = match name {
        "concat" if call.args.is_empty() => return Ok(Operand::string("")),
        "concat" if call.args.iter().all(|arg| matches!(arg.of.kind, Kind::Map(_))) => {
            return super::call("mapConcat", call.args.clone(), call.now);
        }
        "concat" if call.args.iter().all(|arg| matches!(arg.of.kind, Kind::Array(_))) => {
            return super::call("arrayConcat", call.args.clone(), call.now);
        }
        "concat" => shaped(&spelled(call)?, "x*"),
        "trimBoth" | "trimLeft" | "trimRight" => shaped(call, "x xx"),
        "replaceAll" | "replaceOne" => shaped(call, "xxx"),
        "substring" => shaped(call, "xi xii"),
        "substringUTF8" => shaped(call, "si sii"),
        "left" | "right" | "repeat" => shaped(call, "xi"),
        "leftPad" | "rightPad" => shaped(call, "xi xix"),
        _ => shaped(call, if name.ends_with("UTF8") { "s" } else { "x" }),
    }?;
    let bind = |result| {
        Kernel::writing(name, result, move |row, out| transform_row(name, row, out))
            .injective_if(matches!(name, "reverse" | "reverseUTF8"))
            .call(&args)
    };
    // A constant that has lost half of a character is still of use as bytes.
    bind(text_like(&args)).or_else(|_| bind(Kind::Bytes))
}

/// The call with each argument that is not text as a String.
pub(super) fn spelled(call: &Call) -> Result<Call> {
    let text = |arg: &Operand| if arg.of.kind.is_text() { Ok(arg.clone()) } else { arg.to(&Kind::String) };
    Ok(call.with(call.args.iter().map(text).collect::<Result<_>>()?))
}

/// In ClickHouse a backslash before an ordinary character is itself. DataFusion would drop it.
pub(super) fn explicit_backslashes(pattern: &str) -> String {
    let (mut characters, mut explicit) = (pattern.chars().peekable(), String::new());
    while let Some(character) = characters.next() {
        explicit.push(character);
        if character == '\\' {
            explicit.push(characters.next_if(|next| matches!(next, '%' | '_' | '\\')).unwrap_or('\\'));
        }
    }
    explicit
}

fn pattern(call: &Call) -> Result<Operand> {
    let mut args = shaped(call, "xx")?;
    if text_like(&args) == Kind::Bytes {
        if matches!(call.name, "startsWith" | "endsWith") {
            return super::bytes::has_end(call.name, &args[0], &args[1]);
        }
        args = vec![apply("toValidUTF8", [&args[0]])?, args[1].to(&Kind::String)?];
    }
    let (x, given, text) = (args[0].expr.clone(), &args[1], Operand::string);
    let escaped = || {
        ["\\", "%", "_"].into_iter().try_fold(given.clone(), |pattern, special| {
            apply("replaceAll", [&pattern, &text(special.into()), &text(format!("\\{special}"))])
        })
    };
    let pattern = match call.name {
        "match" => apply("concat", [&text("(?s)".into()), &translate(given)?])?,
        "startsWith" => apply("concat", [&escaped()?, &text("%".into())])?,
        "endsWith" => apply("concat", [&text("%".into()), &escaped()?])?,
        _ => given.text().map_or_else(|| given.clone(), |pattern| text(explicit_backslashes(pattern))),
    };
    let (negated, any_case) = (call.name.starts_with("not"), matches!(call.name, "ilike" | "notILike"));
    let condition = match call.name {
        "match" => binary_expr(x, Operator::RegexMatch, pattern.expr),
        _ => Expr::Like(Like::new(negated, Box::new(x), Box::new(pattern.expr), None, any_case)),
    };
    Ok(Operand::from_condition(condition, args.iter().any(|arg| arg.of.nullable)))
}

fn split(call: &Call) -> Result<Operand> {
    let args = shaped(call, "xx xxi")?;
    call.require(args[0].value().is_some() && (call.name == "splitByString" || args[0].text() != Some("")))?;
    let kernel = Kernel::splitting(call.name, text_like(&args), |row, emit| {
        let most = row
            .optional(2)
            .and_then(|most| most.try_into().ok())
            .filter(|most| *most > 0)
            .unwrap_or(usize::MAX);
        match row.bytes(0) {
            [] => row.bytes(1).chunks(1).take(most).for_each(emit),
            separator => pieces(row.bytes(1), separator, usize::MAX).take(most).for_each(emit),
        }
    });
    kernel.call(&args)
}
