//! Reads the paths of stored documents.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, StringViewArray};

use super::builder::ColumnBuilder;
use super::column_type::{ColumnType, Kind};
use super::json_parse::{member, parse};
use super::json_type::JsonType;
use super::value::Value;
use crate::error::Result;

fn at<'a>(document: &'a str, path: &str) -> Option<&'a str> {
    path.split('.').try_fold(document, member)
}

/// Gives a Dynamic the value of a path. An object is no value: its members are.
pub(crate) fn dynamic(builder: &mut ColumnBuilder, value: &Value) -> Result<()> {
    match value {
        Value::Map(_) => builder.push(&Value::Null),
        _ => builder.push_as(value, &value.inferred(true)),
    }
}

/// The values of a path, in its declared type or as a Dynamic.
pub(crate) fn path(documents: &StringViewArray, path: &str, of: &ColumnType) -> Result<ArrayRef> {
    values(documents.iter().map(|document| at(document?, path)), of)
}

/// As [`path`], from the text of each row's value.
pub(crate) fn values<'a>(texts: impl Iterator<Item = Option<&'a str>>, of: &ColumnType) -> Result<ArrayRef> {
    let mut builder = ColumnBuilder::new(of);
    for text in texts {
        let value = text.filter(|text| !text.starts_with('{')).map_or(Ok(Value::Null), parse)?;
        if let Kind::Dynamic(_) = of.kind { dynamic(&mut builder, &value)? } else { builder.push(&value)? }
    }
    builder.finish()
}

/// The object at a path, which is empty where there is none.
pub(crate) fn subobject(documents: &StringViewArray, path: &str) -> ArrayRef {
    Arc::new(documents.iter().map(|document| Some(object(at(document?, path)))).collect::<StringViewArray>())
}

/// As [`subobject`], from the text of each row's value.
pub(crate) fn objects(texts: &StringViewArray) -> ArrayRef {
    Arc::new(texts.iter().map(|text| Some(object(Some(text?)))).collect::<StringViewArray>())
}

fn object(text: Option<&str>) -> &str {
    text.filter(|text| text.starts_with('{')).unwrap_or("{}")
}

impl JsonType {
    /// The paths that `document` has a value for, and those that are declared, each with its type.
    pub fn paths(&self, document: &str) -> Result<BTreeMap<String, ColumnType>> {
        fn collect(path: String, value: &Value, found: &mut BTreeMap<String, ColumnType>) {
            match value {
                Value::Map(members) => members
                    .iter()
                    .for_each(|(key, value)| collect(format!("{path}.{}", key.as_str()), value, found)),
                _ => _ = found.insert(path.get(1..).unwrap_or_default().into(), value.inferred(true)),
            }
        }
        let mut found = BTreeMap::new();
        collect(String::new(), &parse(document)?, &mut found);
        found.extend(self.typed.iter().cloned());
        Ok(found)
    }
}
