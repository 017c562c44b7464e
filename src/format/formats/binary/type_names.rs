//! ClickHouse's names for types: as text, and in the binary form that comes before each value of a Dynamic.

use super::column::max_types;
use super::source::{Source, put_string};
use crate::error::{Result, bail, error};
use crate::syntax::quote;
use crate::types::{ColumnType, Kind, put_varint};

const MAX_DEPTH: u8 = 24;
pub(super) const NOTHING: u8 = 0;

/// The types that are a code alone.
const PLAIN: [(u8, &str); 25] = [
    (NOTHING, "Nothing"),
    (0x01, "UInt8"),
    (0x02, "UInt16"),
    (0x03, "UInt32"),
    (0x04, "UInt64"),
    (0x05, "UInt128"),
    (0x06, "UInt256"),
    (0x07, "Int8"),
    (0x08, "Int16"),
    (0x09, "Int32"),
    (0x0A, "Int64"),
    (0x0B, "Int128"),
    (0x0C, "Int256"),
    (0x0D, "Float32"),
    (0x0E, "Float64"),
    (0x0F, "Date"),
    (0x10, "Date32"),
    (0x11, "DateTime"),
    (0x15, "String"),
    (0x1D, "UUID"),
    (0x28, "IPv4"),
    (0x29, "IPv6"),
    (0x2D, "Bool"),
    (0x31, "BFloat16"),
    (0x32, "Time"),
];

const ZONED_TIME: u8 = 0x12;
const PRECISE_TIME: u8 = 0x13;
const ZONED_PRECISE_TIME: u8 = 0x14;
const FIXED_STRING: u8 = 0x16;
const ENUM8: u8 = 0x17;
const ENUM16: u8 = 0x18;
/// Each wider one has the next code.
const DECIMAL32: u8 = 0x19;
const DECIMAL256: u8 = 0x1C;
const ARRAY: u8 = 0x1E;
const TUPLE: u8 = 0x1F;
const NAMED_TUPLE: u8 = 0x20;
const INTERVAL: u8 = 0x22;
const NULLABLE: u8 = 0x23;
const STATE: u8 = 0x25;
const LOW_CARDINALITY: u8 = 0x26;
const MAP: u8 = 0x27;
const VARIANT: u8 = 0x2A;
const DYNAMIC: u8 = 0x2B;
/// The name follows as text.
const SPELLED: u8 = 0x2C;
const SIMPLE_STATE: u8 = 0x2E;
const NESTED: u8 = 0x2F;
const JSON: u8 = 0x30;
const TIME64: u8 = 0x34;

const UNITS: [&str; 11] = [
    "Nanosecond",
    "Microsecond",
    "Millisecond",
    "Second",
    "Minute",
    "Hour",
    "Day",
    "Week",
    "Month",
    "Quarter",
    "Year",
];

pub(super) fn clickhouse_name(of: &ColumnType) -> Result<String> {
    let name = of
        .mapped(&|of| if of.kind == Kind::Bytes { ColumnType { kind: Kind::String, ..of } } else { of })
        .to_string();
    // As a String it would have another place among the members.
    let has_bytes = |member: &ColumnType| member.contains(&|of| of.kind == Kind::Bytes);
    let is_odd_variant =
        |of: &ColumnType| matches!(&of.kind, Kind::Variant(members) if members.iter().any(has_bytes));
    if name.parse::<ColumnType>().is_err() || of.contains(&is_odd_variant) {
        bail!(Unsupported, "ClickHouse has no type {of}");
    }
    Ok(name)
}

/// The `max_dynamic_types` and `max_dynamic_paths` of a JSON.
pub(super) fn json_limits(json: &Kind) -> [usize; 2] {
    let name = json.to_string();
    [("max_dynamic_types=", 32), ("max_dynamic_paths=", 1024)].map(|(key, default)| {
        name.split(['(', ',', ')'])
            .take(3)
            .find_map(|part| part.trim().strip_prefix(key)?.parse().ok())
            .unwrap_or(default)
    })
}

pub(super) fn json_with([types, paths]: [usize; 2]) -> Result<Kind> {
    Ok(format!("JSON(max_dynamic_types={types}, max_dynamic_paths={paths})").parse::<ColumnType>()?.kind)
}

/// Reads a binary name, and gives it as text.
pub(super) fn read_type(source: &mut Source, depth: u8) -> Result<String> {
    if depth > MAX_DEPTH {
        bail!(Limit, "a type nests more than {MAX_DEPTH} deep");
    }
    let inner = |source: &mut Source| read_type(source, depth + 1);
    let named = |source: &mut Source| -> Result<String> {
        Ok(format!("{} {}", quote::backquoted(&source.string()?), inner(source)?))
    };
    let code = source.byte()?;
    Ok(match code {
        _ if let Some((_, name)) = PLAIN.iter().find(|(own, _)| *own == code) => (*name).into(),
        ZONED_TIME => format!("DateTime({})", quote::string(&source.string()?)),
        PRECISE_TIME => format!("DateTime64({})", source.byte()?),
        ZONED_PRECISE_TIME => format!("DateTime64({}, {})", source.byte()?, quote::string(&source.string()?)),
        TIME64 => format!("Time64({})", source.byte()?),
        FIXED_STRING => format!("FixedString({})", source.varint()?),
        ENUM8 | ENUM16 => {
            let entry = |source: &mut Source| {
                let name = quote::string(&source.string()?);
                let number = if code == ENUM8 {
                    source.byte()?.cast_signed().into()
                } else {
                    source.number(2)? as i16
                };
                Ok(format!("{name} = {number}"))
            };
            format!("Enum{}({})", if code == ENUM8 { 8 } else { 16 }, counted(source, entry)?.join(", "))
        }
        DECIMAL32..=DECIMAL256 => format!("Decimal({}, {})", source.byte()?, source.byte()?),
        INTERVAL => {
            let unit = UNITS.get(usize::from(source.byte()?));
            format!("Interval{}", unit.ok_or_else(|| error!(Invalid, "an interval has an unknown unit"))?)
        }
        ARRAY => format!("Array({})", inner(source)?),
        NULLABLE => format!("Nullable({})", inner(source)?),
        LOW_CARDINALITY => format!("LowCardinality({})", inner(source)?),
        MAP => format!("Map({}, {})", inner(source)?, inner(source)?),
        TUPLE => format!("Tuple({})", counted(source, inner)?.join(", ")),
        NAMED_TUPLE => format!("Tuple({})", counted(source, named)?.join(", ")),
        NESTED => format!("Nested({})", counted(source, named)?.join(", ")),
        VARIANT => format!("Variant({})", counted(source, inner)?.join(", ")),
        DYNAMIC => format!("Dynamic(max_types={})", source.byte()?),
        SPELLED => source.string()?,
        // Its values are those of the type inside. The function has no parameters, and one argument.
        SIMPLE_STATE => match (source.string()?, source.varint()?, source.varint()?) {
            (_, 0, 1) => inner(source)?,
            (name, ..) => bail!(Unsupported, "this SimpleAggregateFunction({name}) is not supported"),
        },
        JSON => {
            let (0, paths, types) = (source.byte()?, source.varint()?, source.byte()?) else {
                bail!(Unsupported, "this form of JSON is not supported");
            };
            let parts = [
                vec![format!("max_dynamic_types={types}, max_dynamic_paths={paths}")],
                counted(source, named)?,
                counted(source, |source| Ok(format!("SKIP {}", quote::backquoted(&source.string()?))))?,
                counted(source, |source| Ok(format!("SKIP REGEXP {}", quote::string(&source.string()?))))?,
            ];
            format!("JSON({})", parts.concat().join(", "))
        }
        STATE => {
            bail!(Unsupported, "ClickHouse's aggregate states cannot be read: ours are encoded in other ways")
        }
        _ => bail!(Invalid, "{code} is not the code of a type that a column can have"),
    })
}

fn counted(source: &mut Source, item: impl Fn(&mut Source) -> Result<String>) -> Result<Vec<String>> {
    (0..source.varint()?).map(|_| item(source)).collect()
}

/// Writes the binary name.
pub(super) fn put_type(of: &ColumnType, out: &mut Vec<u8>) {
    out.extend(of.low_cardinality.then_some(LOW_CARDINALITY));
    out.extend((of.nullable && !of.kind.is_mixed()).then_some(NULLABLE));
    let name = if of.kind == Kind::Bytes { "String".into() } else { of.kind.to_string() };
    let with_count = |code: u8, count: usize, out: &mut Vec<u8>| {
        out.push(code);
        put_varint(count as u128, out);
    };
    match &of.kind {
        _ if let Some((code, _)) = PLAIN.iter().find(|(_, own)| *own == name) => out.push(*code),
        Kind::DateTime(zone) => {
            out.push(ZONED_TIME);
            put_string(zone.name().unwrap_or_default().as_bytes(), out);
        }
        Kind::DateTime64(digits, zone) => {
            out.extend([if zone.name().is_some() { ZONED_PRECISE_TIME } else { PRECISE_TIME }, *digits]);
            zone.name().into_iter().for_each(|zone| put_string(zone.as_bytes(), out));
        }
        Kind::Time64(digits) => out.extend([TIME64, *digits]),
        Kind::FixedString(bytes) => with_count(FIXED_STRING, *bytes as usize, out),
        Kind::Enum(all) => {
            with_count(if all.bits == 8 { ENUM8 } else { ENUM16 }, all.names.len(), out);
            for (number, name) in &all.names {
                put_string(name.as_bytes(), out);
                out.extend(&number.to_le_bytes()[..usize::from(all.bits / 8)]);
            }
        }
        Kind::Decimal { precision, scale } | Kind::WideDecimal { precision, scale } => {
            let wider = [9, 18, 38].iter().filter(|most| precision > *most).count();
            out.extend([DECIMAL32 + wider as u8, *precision, *scale]);
        }
        Kind::Interval(unit) if let Some(at) = UNITS.iter().position(|own| own == unit) => {
            out.extend([INTERVAL, at as u8])
        }
        Kind::Array(_) | Kind::Map(_) => {
            out.push(if let Kind::Map(_) = of.kind { MAP } else { ARRAY });
            of.children().into_iter().for_each(|child| put_type(child, out));
        }
        Kind::Tuple(elements) => {
            let is_named = elements.iter().any(|element| element.name.is_some());
            with_count(if is_named { NAMED_TUPLE } else { TUPLE }, elements.len(), out);
            for element in elements.iter() {
                element.name.iter().for_each(|name| put_string(name.as_bytes(), out));
                put_type(&element.of, out);
            }
        }
        Kind::Variant(members) => {
            with_count(VARIANT, members.len(), out);
            members.iter().for_each(|member| put_type(member, out));
        }
        Kind::Dynamic(_) => out.extend([DYNAMIC, max_types(&of.kind) as u8]),
        json @ Kind::Json(_) if json_with(json_limits(json)).is_ok_and(|plain| plain == *json) => {
            let [types, paths] = json_limits(json);
            out.extend([JSON, 0]);
            put_varint(paths as u128, out);
            // No path has a type or is skipped.
            out.extend([types as u8, 0, 0, 0]);
        }
        _ => {
            out.push(SPELLED);
            put_string(name.as_bytes(), out);
        }
    }
}
