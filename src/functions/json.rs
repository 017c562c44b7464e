//! Values inside JSON text. What is missing, or is not JSON, reads as a default.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, Float64Array, StringViewArray};
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::Nature::Strict;
use super::{Call, Family, Kernel, Operand};
use crate::error::Result;
use crate::types::{AnyInt, Kind, integers};

pub(super) const FUNCTIONS: &[Family] = &[(
    "JSONHas JSONLength JSONExtractString JSONExtractRaw JSONExtractInt JSONExtractUInt JSONExtractFloat JSONExtractBool",
    Strict,
    extract,
)];

enum Step {
    Key(String),
    /// From 1, or from the end if negative.
    Position(i64),
}

/// In order, and with any key that repeats.
struct Members;

impl<'a> Visitor<'a> for Members {
    type Value = Vec<(String, &'a RawValue)>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut object: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| object.next_entry().transpose()).collect()
    }
}

/// The members of an object, or the items of an array without keys.
fn children(json: &str) -> Vec<(Option<String>, &str)> {
    match serde_json::Deserializer::from_str(json).deserialize_map(Members) {
        Ok(members) => members.into_iter().map(|(key, value)| (Some(key), value.get())).collect(),
        _ => serde_json::from_str::<Vec<&RawValue>>(json)
            .into_iter()
            .flatten()
            .map(|item| (None, item.get()))
            .collect(),
    }
}

fn find<'a>(json: &'a str, path: &[Step]) -> Option<&'a str> {
    path.iter().try_fold(serde_json::from_str::<&RawValue>(json).ok()?.get(), |json, step| {
        let children = children(json);
        let at = match step {
            Step::Key(key) => children.iter().position(|(own, _)| own.as_ref() == Some(key))?,
            Step::Position(position @ ..0) => children.len().checked_sub(position.unsigned_abs() as usize)?,
            Step::Position(position) => (*position as usize).checked_sub(1)?,
        };
        Some(children.get(at)?.1)
    })
}

/// Without spaces, and with each number in its shortest form.
fn raw(json: &str, depth: usize) -> String {
    const MAX_DEPTH: usize = 100;
    let spell = |(key, value): (Option<String>, &str)| {
        key.map(|key| format!("{}:", serde_json::Value::from(key))).unwrap_or_default()
            + &raw(value, depth + 1)
    };
    let inside = || children(json).into_iter().map(spell).collect::<Vec<_>>().join(",");
    match json.as_bytes().first() {
        Some(b'{') if depth < MAX_DEPTH => format!("{{{}}}", inside()),
        Some(b'[') if depth < MAX_DEPTH => format!("[{}]", inside()),
        Some(b'"') if let Ok(text) = serde_json::from_str::<serde_json::Value>(json) => text.to_string(),
        _ if let (Err(_), Ok(float)) = (json.parse::<i128>(), json.parse::<f64>()) => float.to_string(),
        _ => json.into(),
    }
}

fn whole(json: &str) -> Option<AnyInt> {
    let digits = json.trim_matches('"');
    digits.parse().ok().or_else(|| Some(digits.parse::<f64>().ok()? as AnyInt))
}

fn extract(call: &Call) -> Result<Operand> {
    let (json, path) = call
        .args
        .split_first()
        .filter(|(json, _)| json.of.kind == Kind::String)
        .ok_or_else(|| call.misuse())?;
    let step = |step: &Operand| {
        step.text()
            .map_or_else(|| call.constant_integer(step).map(Step::Position), |key| Ok(Step::Key(key.into())))
    };
    let (name, steps) = (call.name, path.iter().map(step).collect::<Result<Vec<_>>>()?);
    let result = match name {
        "JSONExtractString" | "JSONExtractRaw" => Kind::String,
        "JSONExtractFloat" => Kind::Float64,
        "JSONExtractInt" => Kind::INT64,
        "JSONExtractUInt" | "JSONLength" => Kind::UINT64,
        _ => Kind::UINT8,
    };
    let kernel = Kernel::new(name, result.clone(), move |args| {
        let (nulls, found) =
            (args[0].nulls().cloned(), args[0].as_string_view().iter().map(|json| find(json?, &steps)));
        let text = |json: &str| match serde_json::from_str::<Option<String>>(json) {
            Ok(text) if name == "JSONExtractString" => text.unwrap_or_default(),
            _ => raw(json, 0),
        };
        let integer = |json: &str| match name {
            "JSONHas" => Some(1),
            "JSONLength" => Some(children(json).len() as AnyInt),
            "JSONExtractBool" => {
                Some((json == "true" || json.parse::<i128>().is_ok_and(|number| number != 0)).into())
            }
            _ => whole(json).filter(|number| result.range().is_some_and(|range| range.contains(number))),
        };
        match result {
            Kind::String => {
                let texts = found
                    .enumerate()
                    .map(|(row, json)| args[0].is_valid(row).then(|| json.map(text).unwrap_or_default()));
                Ok(Arc::new(texts.collect::<StringViewArray>()))
            }
            Kind::Float64 => {
                let floats = found
                    .map(|json| json.and_then(|json| json.trim_matches('"').parse().ok()).unwrap_or(0.0));
                Ok(Arc::new(Float64Array::new(floats.collect(), nulls)))
            }
            _ => integers::make(
                &result.data_type(),
                &Vec::from_iter(found.map(|json| json.and_then(integer).unwrap_or(0))),
                nulls,
            ),
        }
    });
    kernel.call([json].into_iter().chain(path))
}
