//! Values of JSON text that are found by a quick search for a key, or by a JSONPath.

use super::Nature::Strict;
use super::rows::shaped;
use super::{Call, Family, Kernel, Operand};
use crate::error::Result;

use super::json::{raw, unquoted};
use super::rows::Row;
use crate::error::error;
use crate::types::json::{self, children};
use crate::types::{AnyInt, Kind};

pub(super) const FUNCTIONS: &[Family] = &[
    (
        "simpleJSONHas visitParamHas=simpleJSONHas(json, 'key'): Whether `\"key\":` is anywhere in the text.
      simpleJSONExtractString simpleJSONExtractUInt simpleJSONExtractInt simpleJSONExtractFloat
      simpleJSONExtractBool simpleJSONExtractRaw visitParamExtractString=simpleJSONExtractString
      visitParamExtractUInt=simpleJSONExtractUInt visitParamExtractInt=simpleJSONExtractInt
      visitParamExtractFloat=simpleJSONExtractFloat visitParamExtractBool=simpleJSONExtractBool
      visitParamExtractRaw=simpleJSONExtractRaw(json, 'key'): The value that first follows it.",
        Strict,
        simple,
    ),
    (
        "JSON_EXISTS(json, '$.path'): Whether the path finds a value.
      JSON_VALUE(json, '$.path'): The first string, number or Bool that it finds.
      JSON_QUERY(json, '$.path'): A JSON array of all that it finds.",
        Strict,
        by_path,
    ),
];

/// The longest start of `text` that is a number.
fn leading<T: std::str::FromStr>(text: &str) -> Option<T> {
    let text = text.strip_prefix('"').unwrap_or(text);
    let length =
        text.bytes().take(64).take_while(|byte| byte.is_ascii_digit() || b"+-.eE".contains(byte)).count();
    (1..=length).rev().find_map(|end| text[..end].parse().ok())
}

fn simple(call: &Call) -> Result<Operand> {
    let (name, args) = (call.name, shaped(call, "ss")?);
    let key = format!("\"{}\":", call.constant_text(&args[1])?);
    fn bound(
        name: &'static str,
        after: impl for<'a> Fn(&'a str) -> Option<&'a str> + Send + Sync + 'static,
    ) -> Kernel {
        let (kind, count): (_, fn(&str) -> Option<AnyInt>) = match &name["simpleJSON".len()..] {
            "Has" => (Kind::UINT8, |_| Some(1)),
            "ExtractBool" => (Kind::UINT8, |rest| Some(rest.starts_with("true").into())),
            "ExtractUInt" => {
                (Kind::UINT64, |rest| leading::<AnyInt>(rest).filter(|number| u64::try_from(*number).is_ok()))
            }
            "ExtractInt" => {
                (Kind::INT64, |rest| leading::<AnyInt>(rest).filter(|number| i64::try_from(*number).is_ok()))
            }
            "ExtractFloat" => {
                return Kernel::measuring(name, move |row| {
                    Ok(after(row.text(0)).and_then(leading).unwrap_or(0.0))
                });
            }
            part => {
                return Kernel::writing(name, Kind::String, move |row, out| {
                    match after(row.text(0)).and_then(|rest| Some((rest, json::first(rest)?))) {
                        Some((rest, value)) if part == "ExtractRaw" => {
                            out.extend(rest[..rest.len() - rest.trim_start().len() + value.len()].bytes())
                        }
                        Some((rest, value)) if rest.starts_with('"') => out.extend(unquoted(value).bytes()),
                        _ => {}
                    }
                    Ok(())
                });
            }
        };
        Kernel::counting(name, kind, move |row| Ok(after(row.text(0)).and_then(count).unwrap_or(0)))
    }
    bound(name, move |text| text.split_once(&key).map(|(_, rest)| rest)).call(&args)
}

enum Step {
    Key(String),
    Position(usize),
    Every,
}

fn steps(path: &str) -> Option<Vec<Step>> {
    let (mut rest, mut steps) = (path.strip_prefix('$')?, vec![]);
    while !rest.is_empty() {
        let (name, after) = match (rest.strip_prefix('['), rest.strip_prefix(".\"")) {
            (Some(inside), _) => inside.split_once(']')?,
            (_, Some(quoted)) => quoted.split_once('"')?,
            _ => rest
                .strip_prefix('.')
                .map(|rest| rest.split_at(rest.find(['.', '[']).unwrap_or(rest.len())))?,
        };
        steps.push(match name {
            "" => return None,
            "*" => Step::Every,
            _ if rest.starts_with('[') && !name.starts_with(['"', '\'']) => {
                Step::Position(name.parse().ok()?)
            }
            _ => Step::Key(name.trim_matches(['"', '\'']).into()),
        });
        rest = after;
    }
    Some(steps)
}

fn found<'a>(text: &'a str, steps: &[Step]) -> Vec<&'a str> {
    steps.iter().fold(Vec::from_iter(json::whole(text)), |values, step| {
        let next = |value: &'a str| match (step, value.starts_with('[')) {
            (Step::Key(wanted), _) => Vec::from_iter(json::member(value, wanted)),
            (Step::Position(at), true) => Vec::from_iter(children(value).get(*at).map(|(_, item)| *item)),
            (Step::Position(_), false) => vec![],
            (Step::Every, true) => children(value).into_iter().map(|(_, item)| item).collect(),
            // As in the SQL standard's lax mode, any other value stands for an array of itself.
            (Step::Every, false) => vec![value],
        };
        values.into_iter().flat_map(next).collect()
    })
}

fn by_path(call: &Call) -> Result<Operand> {
    let (name, args) = (call.name, shaped(call, "ss")?);
    let path = call.constant_text(&args[1])?;
    let steps = steps(path).ok_or_else(|| {
        error!(Invalid, "'{path}' is not a path of keys, positions and [*], such as $.a[0]")
    })?;
    if name == "JSON_EXISTS" {
        return Kernel::counting(name, Kind::UINT8, move |row| {
            Ok((!found(row.text(0), &steps).is_empty()).into())
        })
        .call(&args);
    }
    let write = move |row: &Row, out: &mut Vec<u8>| {
        match found(row.text(0), &steps) {
            all if name == "JSON_VALUE" => all
                .into_iter()
                .find(|value| !value.starts_with(['[', '{']))
                .into_iter()
                .for_each(|value| out.extend(unquoted(value).bytes())),
            all if !all.is_empty() => {
                out.extend(format!("[{}]", Vec::from_iter(all.into_iter().map(raw)).join(", ")).bytes())
            }
            _ => {}
        }
        Ok(())
    };
    Kernel::writing(name, Kind::String, write).call(&args)
}
