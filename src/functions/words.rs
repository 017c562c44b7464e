//! Strings made of pieces of others.

use super::Nature::Strict;
use super::rows::shaped;
use super::{Call, Family, Kernel, Operand};
use crate::error::Result;

use super::rows::{Row, text_like};
use super::text::{pieces, spelled};
use crate::error::{bail, error};
use crate::types::Kind;

pub(super) const FUNCTIONS: &[Family] = &[
    (
        "concatWithSeparator concat_ws=concatWithSeparator(separator, x, ...): The values, with `separator` between.",
        Strict,
        |call| {
            let args = shaped(&spelled(call)?, "x*")?;
            Kernel::writing(call.name, text_like(&args), joined).call(&args)
        },
    ),
    (
        "format(pattern, x, ...): The pattern with a value for each `{}`, or `{0}` by position.",
        Strict,
        format,
    ),
    (
        "substringIndex substring_index=substringIndex(text, mark, n): What is before the `n`th mark, or after it if `n` is negative.",
        Strict,
        |call| {
            let args = shaped(call, "xxi")?;
            Kernel::writing(call.name, text_like(&args), up_to_mark).call(&args)
        },
    ),
    (
        "translate(text, from, to): Each ASCII character of `from` becomes that of `to`, or goes if it has none.",
        Strict,
        translate,
    ),
    ("initcap(text): Each word with a capital first, and its other ASCII letters small.", Strict, |call| {
        let args = shaped(call, "x")?;
        Kernel::writing(call.name, text_like(&args), capitalised).call(&args)
    }),
    (
        "splitByWhitespace(text): The pieces between ASCII spaces.
      alphaTokens splitByAlpha=alphaTokens(text): The runs of ASCII letters.",
        Strict,
        |call| {
            let is_between = if call.name == "alphaTokens" {
                |byte: &u8| !byte.is_ascii_alphabetic()
            } else {
                |byte: &u8| matches!(byte, b' ' | 9..=13)
            };
            let (args, split) = (shaped(call, "x")?, move |row: &Row, emit: &mut dyn FnMut(&[u8])| {
                row.bytes(0).split(is_between).filter(|piece| !piece.is_empty()).for_each(emit)
            });
            Kernel::splitting(call.name, text_like(&args), split).call(&args)
        },
    ),
];

fn joined(row: &Row, out: &mut Vec<u8>) -> Result<()> {
    (1..row.len()).for_each(|arg| {
        out.extend([if arg > 1 { row.bytes(0) } else { &[] }, row.bytes(arg)].into_iter().flatten())
    });
    Ok(())
}

fn format(call: &Call) -> Result<Operand> {
    let (args, mut pieces) = (spelled(call)?.args, vec![]);
    let (mut rest, mut next) = (call.constant_text(args.first().ok_or_else(|| call.misuse())?)?, 0..);
    while let Some(at) = rest.find(['{', '}']) {
        let (before, from) = rest.split_at(at);
        pieces.push(Operand::string(before));
        if from.starts_with("{{") || from.starts_with("}}") {
            pieces.push(Operand::string(&from[..1]));
            rest = &from[2..];
            continue;
        }
        let found =
            from.strip_prefix('{').and_then(|from| from.split_once('}')).and_then(|(number, after)| {
                Some((
                    args[1..].get::<usize>(if number.is_empty() {
                        next.next()?
                    } else {
                        number.parse().ok()?
                    })?,
                    after,
                ))
            });
        let (arg, after) =
            found.ok_or_else(|| error!(Invalid, "format has no argument for the brace at '{from}'"))?;
        pieces.push(arg.clone());
        rest = after;
    }
    pieces.push(Operand::string(rest));
    // A NULL makes the result one, even if the pattern has no place for it.
    for arg in args.iter().filter(|arg| arg.of.nullable) {
        pieces.push(super::apply("left", [arg, &Operand::stored(0, Kind::UINT8)?])?);
    }
    super::call("concat", pieces, call.now)
}

fn up_to_mark(row: &Row, out: &mut Vec<u8>) -> Result<()> {
    let (mark, count) = (row.bytes(1), row.integer(2));
    if mark.is_empty() {
        bail!(Invalid, "substringIndex needs a mark that is not empty");
    }
    let all = Vec::from_iter(pieces(row.bytes(0), mark, usize::MAX));
    let kept = (count.unsigned_abs() as usize).min(all.len());
    out.extend(if count < 0 { &all[all.len() - kept..] } else { &all[..kept] }.join(mark));
    Ok(())
}

fn translate(call: &Call) -> Result<Operand> {
    let args = shaped(call, "xss")?;
    let (from, to) = (call.constant_text(&args[1])?, call.constant_text(&args[2])?);
    if !from.is_ascii() || !to.is_ascii() || to.len() > from.len() {
        bail!(Invalid, "translate takes ASCII characters, and no more in `to` than in `from`");
    }
    let table: [Option<u8>; 256] = std::array::from_fn(|byte| {
        from.bytes()
            .position(|own| usize::from(own) == byte)
            .map_or(Some(byte as u8), |at| to.as_bytes().get(at).copied())
    });
    let write = move |row: &Row, out: &mut Vec<u8>| {
        out.extend(row.bytes(0).iter().filter_map(|byte| table[usize::from(*byte)]));
        Ok(())
    };
    Kernel::writing(call.name, text_like(&args), write).call(&args)
}

fn capitalised(row: &Row, out: &mut Vec<u8>) -> Result<()> {
    for byte in row.bytes(0) {
        out.push(if out.last().is_some_and(u8::is_ascii_alphanumeric) {
            byte.to_ascii_lowercase()
        } else {
            byte.to_ascii_uppercase()
        });
    }
    Ok(())
}
