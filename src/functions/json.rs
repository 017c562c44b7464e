//! Values inside JSON text. What is missing, or is not JSON, reads as a default.

use std::borrow::Cow;
use std::sync::Arc;

use datafusion::arrow::array::StringViewArray;

use super::Nature::{Strict, TakesNulls};
use super::rows::{Row, shaped};
use super::{Call, Family, Kernel, Operand};
use crate::error::Result;
use crate::types::json::{self, children};
use crate::types::{AnyInt, ColumnBuilder, ColumnType, Datum, Kind, Speller, Style, Value};

pub(super) const FUNCTIONS: &[Family] = &[
    ("JSONHas(json, key or position, ...): Whether there is a value at that path.
      JSONLength(json, ...): How many members or items it has.
      JSONType(json, ...): The name of its kind, such as `Array`.
      JSONExtractString JSONExtractInt JSONExtractUInt JSONExtractFloat JSONExtractBool(json, ...): It in that type.
      JSONExtractRaw(json, ...): Its JSON text.
      JSONExtractKeys(json, ...): The keys of an object.
      JSONExtractArrayRaw(json, ...): The JSON text of each item of an array.
      JSONExtractKeysAndValuesRaw(json, ...): Each key of an object, with the JSON text of its value.
      isValidJSON(text): Whether it is JSON.", Strict, extract),
    ("JSONExtract(json, ..., 'type'): The value at a path, in any type.
      JSONExtractKeysAndValues(json, ..., 'type'): Each key of an object whose value has that type, with it.", Strict, typed),
    ("toJSONString(x): Any value as JSON text.", TakesNulls, to_text),
];

const KINDS: &str = "Enum8('Null' = 0, 'String' = 34, 'Array' = 91, 'Bool' = 98, 'Double' = 100, 'Int64' = 105, 'UInt64' = 117, 'Object' = 123)";

/// The text at the path that the arguments after the first give. A position counts from 1, or from the end if negative.
fn find<'a>(row: &Row<'a>) -> Option<&'a str> {
    (1..row.len()).try_fold(json::whole(row.text(0))?, |text, arg| {
        let Some(position) = row.optional(arg) else { return json::member(text, row.text(arg)) };
        let children = children(text);
        let at = if position < 0 { children.len() as AnyInt + position } else { position - 1 };
        Some(children.get(usize::try_from(at).ok()?)?.1)
    })
}

/// Without spaces, and with each number in its shortest form.
pub(super) fn raw(text: &str) -> String {
    let spell = |(key, value): (Option<Cow<str>>, &str)| {
        key.map(|key| format!("{}:", serde_json::Value::from(key))).unwrap_or_default() + &raw(value)
    };
    let inside = || children(text).into_iter().map(spell).collect::<Vec<_>>().join(",");
    match text.as_bytes().first() {
        Some(b'{') => format!("{{{}}}", inside()),
        Some(b'[') => format!("[{}]", inside()),
        Some(b'"') if let Ok(text) = serde_json::from_str::<serde_json::Value>(text) => text.to_string(),
        _ if let (Err(_), Ok(float)) = (text.parse::<i128>(), text.parse::<f64>()) => float.to_string(),
        _ => text.into(),
    }
}

/// A string without its quotes, and anything else as [`raw`].
pub(super) fn unquoted(text: &str) -> Cow<'_, str> {
    match text.starts_with('"').then(|| json::parse(text)) {
        Some(Ok(Value::Text(text))) => text,
        _ => raw(text).into(),
    }
}

fn whole(text: &str) -> Option<AnyInt> {
    let digits = text.trim_matches('"');
    digits.parse().ok().or_else(|| Some(digits.parse::<f64>().ok()? as AnyInt))
}

fn kind_number(text: &str) -> u8 {
    match (text.as_bytes()[0], Kind::of_bare(text)) {
        (first @ (b'"' | b'[' | b'{'), _) => first,
        (b'n', _) => 0,
        (_, Kind::Bool) => b'b',
        (_, Kind::Int(int)) => {
            if int.signed {
                b'i'
            } else {
                b'u'
            }
        }
        _ => b'd',
    }
}

/// The text and the steps of its path.
fn text_and_path(call: &Call, args: &[Operand]) -> Result<Vec<Operand>> {
    let (text, path) = args
        .split_first()
        .filter(|(text, _)| text.of.kind.is_text() || matches!(text.of.kind, Kind::Json(_)))
        .ok_or_else(|| call.misuse())?;
    call.require(path.iter().all(|step| matches!(step.of.kind, Kind::String | Kind::Int(_))))?;
    Ok([&[text.to(&Kind::String)?], path].concat())
}

fn members(text: Option<&str>, member: impl Fn(Option<Cow<str>>, &str) -> Option<Datum>) -> Datum {
    Datum::List(
        children(text.unwrap_or_default())
            .into_iter()
            .filter_map(|(key, value)| member(key, value))
            .collect(),
    )
}

fn extract(call: &Call) -> Result<Operand> {
    let name = call.name;
    let counting = |result: Kind, count: fn(&str) -> Option<AnyInt>| {
        let all = result.range().unwrap_or(0..=0);
        Kernel::counting(name, result, move |row| {
            Ok(find(row).and_then(count).filter(|number| all.contains(number)).unwrap_or(0))
        })
    };
    let listing = |of: &str, member: fn(Option<Cow<str>>, &str) -> Option<Datum>| {
        of.parse().map(|of| Kernel::making(name, of, move |row| Ok(members(find(row), member))))
    };
    let kernel = match name {
        "JSONHas" | "isValidJSON" => counting(Kind::UINT8, |_| Some(1)),
        "JSONLength" => counting(Kind::UINT64, |text| Some(children(text).len() as AnyInt)),
        "JSONType" => counting(KINDS.parse::<ColumnType>()?.kind, |text| Some(kind_number(text).into())),
        "JSONExtractBool" => counting(Kind::UINT8, |text| {
            Some((text == "true" || text.parse::<i128>().is_ok_and(|number| number != 0)).into())
        }),
        "JSONExtractInt" => counting(Kind::INT64, whole),
        "JSONExtractUInt" => counting(Kind::UINT64, whole),
        "JSONExtractFloat" => Kernel::measuring(name, |row| {
            Ok(find(row).and_then(|text| text.trim_matches('"').parse().ok()).unwrap_or(0.0))
        }),
        "JSONExtractKeys" => listing("Array(String)", |key, _| Some(Datum::bytes(&*key?)))?,
        "JSONExtractArrayRaw" => {
            listing("Array(String)", |key, value| key.is_none().then(|| Datum::bytes(raw(value))))?
        }
        "JSONExtractKeysAndValuesRaw" => listing("Array(Tuple(String, String))", |key, value| {
            Some(Datum::List(vec![Datum::bytes(&*key?), Datum::bytes(raw(value))]))
        })?,
        _ => Kernel::writing(name, Kind::String, move |row, out| {
            match find(row) {
                Some(text) if name == "JSONExtractRaw" => out.extend(raw(text).bytes()),
                Some(text) if text != "null" => out.extend(unquoted(text).bytes()),
                _ => {}
            }
            Ok(())
        }),
    };
    kernel.call(&text_and_path(call, &call.args)?)
}

/// `None` if `text` is no value of `of`. Inside a composite, that gives a default.
fn read(text: &str, of: &ColumnType) -> Option<Datum> {
    let or_default = |text: Option<&str>, of| text.and_then(|text| read(text, of)).unwrap_or_default();
    Some(match (&of.kind, text.as_bytes().first()?) {
        (_, b'n') => return None,
        (Kind::Array(item), b'[') => members(Some(text), |_, value| Some(or_default(Some(value), item))),
        (Kind::Map(entry), b'{') if entry[0].kind.is_text() => members(Some(text), |key, value| {
            Some(Datum::List(vec![Datum::bytes(&*key?), or_default(Some(value), &entry[1])]))
        }),
        (Kind::Tuple(elements), b'[' | b'{') => {
            let children = children(text);
            let source = |at: usize| match elements[at].name.as_ref().filter(|_| text.starts_with('{')) {
                Some(name) => json::member(text, name),
                None => children.get(at).map(|(_, value)| *value),
            };
            Datum::List((0..elements.len()).map(|at| or_default(source(at), &elements[at].of)).collect())
        }
        (kind, _) if kind.is_composite() => return None,
        (Kind::String | Kind::Bytes, _) => Datum::bytes(&*unquoted(text)),
        (Kind::Int(int), first) => Datum::Integer(
            whole(text)
                .or((*first == b't').then_some(1))
                .or((*first == b'f').then_some(0))
                .filter(|number| int.range().contains(number))?,
        ),
        (Kind::Float64, _) => Datum::float(text.trim_matches('"').parse().ok()?),
        _ => {
            let (mut builder, value) = (ColumnBuilder::new(of), json::parse(text).ok()?);
            if let Kind::Dynamic(_) = of.kind {
                builder.push_as(&value, &value.inferred(true))
            } else {
                builder.push(&value)
            }
            .ok()?;
            Datum::read(&builder.finish().ok()?).ok()?.pop()?
        }
    })
}

fn typed(call: &Call) -> Result<Operand> {
    let (of, args) = call.args.split_last().ok_or_else(|| call.misuse())?;
    let (of, args): (ColumnType, _) = (call.constant_text(of)?.parse()?, text_and_path(call, args)?);
    let kernel = match call.name {
        "JSONExtract" => Kernel::making(call.name, of.clone(), move |row| {
            Ok(find(row).and_then(|text| read(text, &of)).unwrap_or_default())
        }),
        _ => Kernel::making(
            call.name,
            Kind::array(Kind::tuple([Kind::String.into(), of.clone()]).into()).into(),
            move |row| {
                Ok(members(find(row), |key, value| {
                    Some(Datum::List(vec![Datum::bytes(&*key?), read(value, &of)?]))
                }))
            },
        ),
    };
    kernel.call(&args)
}

fn to_text(call: &Call) -> Result<Operand> {
    let of = shaped(call, "_")?.remove(0).of;
    let kernel = Kernel::new(call.name, Kind::String, move |args| {
        let values = Speller::new(&args[0], &of)?;
        let texts =
            (0..args[0].len()).map(|row| (!values.is_null(row)).then(|| values.to_string(row, Style::Json)));
        Ok(Arc::new(texts.collect::<StringViewArray>()))
    });
    kernel.call(&call.args)
}
