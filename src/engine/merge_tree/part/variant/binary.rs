//! JSON values in Variant's binary encoding, and back as the same text.

use std::collections::BTreeSet;
use std::io::Write;

use parquet_variant::{
    BuilderSpecificState, ListBuilder, MetadataBuilder, ObjectBuilder, ParentState, ValueBuilder, Variant,
    VariantDecimal16, WritableMetadataBuilder,
};

use crate::error::{Result, bail, error};
use crate::types::{Value, json};

/// The keys that values can refer to.
#[derive(Clone, Default)]
pub(super) struct Keys(pub BTreeSet<String>);

impl Keys {
    pub fn add(&mut self, key: &str) {
        if !self.0.contains(key) {
            self.0.insert(key.into());
        }
    }

    pub fn add_all(&mut self, value: &Value) {
        match value {
            Value::Map(members) => members.iter().for_each(|(key, value)| {
                self.add(key.as_str());
                self.add_all(value);
            }),
            Value::Array(items) => items.iter().for_each(|item| self.add_all(item)),
            _ => {}
        }
    }

    pub fn metadata(&self) -> Vec<u8> {
        let mut metadata = WritableMetadataBuilder::from_iter(&self.0);
        metadata.finish();
        metadata.into_inner()
    }
}

fn primitive<'a>(value: &'a Value) -> Result<Variant<'a, 'a>> {
    Ok(match value {
        Value::Text(text) => text.as_ref().into(),
        Value::Bare(word) if let Ok(flag) = word.parse::<bool>() => flag.into(),
        Value::Bare(digits) if let Ok(number) = digits.parse::<i64>() => (i8::try_from(number)
            .map(Variant::from))
        .or(i16::try_from(number).map(Variant::from))
        .or(i32::try_from(number).map(Variant::from))
        .unwrap_or(number.into()),
        Value::Bare(digits) if let Ok(number) = digits.parse::<u64>() => {
            VariantDecimal16::try_new(number.into(), 0)?.into()
        }
        Value::Bare(digits) => {
            digits.parse::<f64>().map_err(|_| error!(Invalid, "{digits} is not a number"))?.into()
        }
        _ => Variant::Null,
    })
}

fn object<S: BuilderSpecificState>(mut object: ObjectBuilder<S>, members: &[(Value, Value)]) -> Result<()> {
    for (key, value) in members {
        match value {
            Value::Map(members) => self::object(object.try_new_object(key.as_str())?, members)?,
            Value::Array(items) => list(object.try_new_list(key.as_str())?, items)?,
            _ => object.try_insert(key.as_str(), primitive(value)?)?,
        }
    }
    object.finish();
    Ok(())
}

fn list<S: BuilderSpecificState>(mut list: ListBuilder<S>, items: &[Value]) -> Result<()> {
    for item in items {
        match item {
            Value::Map(members) => object(list.new_object(), members)?,
            Value::Array(items) => self::list(list.new_list(), items)?,
            _ => list.try_append_value(primitive(item)?)?,
        }
    }
    list.finish();
    Ok(())
}

pub(super) fn encode(value: &Value, keys: &mut dyn MetadataBuilder) -> Result<Vec<u8>> {
    let mut encoded = ValueBuilder::new();
    let state = ParentState::variant(&mut encoded, keys);
    match value {
        Value::Map(members) => object(ObjectBuilder::new(state, true), members)?,
        Value::Array(items) => list(ListBuilder::new(state, true), items)?,
        _ => ValueBuilder::try_append_variant(state, primitive(value)?)?,
    }
    Ok(encoded.into_inner())
}

pub(super) fn print(value: &Variant, out: &mut Vec<u8>) -> Result<()> {
    match value {
        Variant::Null => out.extend(b"null"),
        Variant::BooleanTrue => out.extend(b"true"),
        Variant::BooleanFalse => out.extend(b"false"),
        Variant::Int8(number) => json::integer(*number, out),
        Variant::Int16(number) => json::integer(*number, out),
        Variant::Int32(number) => json::integer(*number, out),
        Variant::Int64(number) => json::integer(*number, out),
        Variant::Decimal16(number) if number.scale() == 0 => json::integer(number.integer(), out),
        Variant::Double(number) => write!(out, "{number:?}")?,
        Variant::String(text) => json::string(text, out),
        Variant::ShortString(text) => json::string(text.as_str(), out),
        Variant::List(items) => {
            out.push(b'[');
            for (at, item) in items.iter_try().enumerate() {
                out.extend((at > 0).then_some(b','));
                print(&item?, out)?;
            }
            out.push(b']');
        }
        Variant::Object(members) => {
            out.push(b'{');
            for (at, member) in members.iter_try().enumerate() {
                let (key, value) = member?;
                out.extend((at > 0).then_some(b','));
                json::string(key, out);
                out.push(b':');
                print(&value, out)?;
            }
            out.push(b'}');
        }
        other => bail!(Corrupt, "a JSON cannot hold {other:?}"),
    }
    Ok(())
}
