//! Reads a type's name.

use std::collections::BTreeSet;
use std::str::FromStr;
use std::sync::Arc;

use datafusion::sql::sqlparser::tokenizer::Token;

use super::aggregation::Aggregation;
use super::time::Zone;
use super::{ColumnType, Element, Enum, Int, Kind};
use crate::error::{Error, Result, bail};
use crate::syntax::Cursor;
use crate::types::aggregation::Reducer;

const MAX_DEPTH: u8 = 24;

impl FromStr for ColumnType {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Cursor::parse(text, Self::parse)
    }
}

impl ColumnType {
    pub fn parse(cursor: &mut Cursor) -> Result<Self> {
        column_type(cursor, 0)
    }

    /// A column's type, and its function if it is a `SimpleAggregateFunction`.
    pub fn parse_with_function(cursor: &mut Cursor) -> Result<(Option<String>, Self)> {
        if !cursor.eat("SimpleAggregateFunction") {
            return Ok((None, Self::parse(cursor)?));
        }
        simple_aggregate(cursor, 0).map(|(function, of)| (Some(function.name().into()), of))
    }

    pub fn into_nullable(self) -> Result<Self> {
        if self.nullable
            || self.low_cardinality
            || self.kind.is_composite()
            || matches!(self.kind, Kind::State(_))
        {
            bail!(Invalid, "{self} cannot be inside Nullable");
        }
        Ok(self.or_null(true))
    }
}

fn column_type(cursor: &mut Cursor, depth: u8) -> Result<ColumnType> {
    if depth > MAX_DEPTH {
        bail!(Limit, "a type nests more than {MAX_DEPTH} deep");
    }
    let name = cursor.name()?;
    let inner = |cursor: &mut Cursor| column_type(cursor, depth + 1);
    let kind = match name.as_str() {
        "Nullable" => {
            return exactly::<_, 1>(&name, cursor.bracketed(inner)?).and_then(|[of]| of.into_nullable());
        }
        "LowCardinality" => {
            let [of] = exactly(&name, cursor.bracketed(inner)?)?;
            if of.low_cardinality || of.kind.is_composite() {
                bail!(Invalid, "{of} cannot be inside LowCardinality");
            }
            return Ok(ColumnType { low_cardinality: true, ..of });
        }
        "Array" => exactly(&name, cursor.bracketed(inner)?).map(|[element]| Kind::array(element))?,
        "Map" => match exactly(&name, cursor.bracketed(inner)?)? {
            [key, _] if key.nullable => bail!(Invalid, "the key of a Map cannot be {key}"),
            entry => Kind::Map(Arc::new(entry)),
        },
        "AggregateFunction" => Kind::State(Arc::new(Aggregation::parse(cursor, inner)?)),
        "SimpleAggregateFunction" => return simple_aggregate(cursor, depth).map(|(_, of)| of),
        "Tuple" => tuple(cursor, depth)?,
        "Nested" => Kind::array(tuple(cursor, depth)?.into()),
        "Enum8" => enumeration(cursor, Some(8))?,
        "Enum16" => enumeration(cursor, Some(16))?,
        _ if name.eq_ignore_ascii_case("enum") => enumeration(cursor, None)?,
        _ => simple(&name, cursor)?,
    };
    Ok(kind.into())
}

fn simple_aggregate(cursor: &mut Cursor, depth: u8) -> Result<(Reducer, ColumnType)> {
    cursor.expect_token(Token::LParen)?;
    let name = cursor.name()?;
    cursor.expect_token(Token::Comma)?;
    let of = column_type(cursor, depth + 1)?;
    cursor.expect_token(Token::RParen)?;
    Ok((Aggregation::simple(&name, &of)?.reducer, of))
}

fn exactly<T, const N: usize>(name: &str, arguments: Vec<T>) -> Result<[T; N]> {
    match arguments.try_into() {
        Ok(arguments) => Ok(arguments),
        Err(found) => bail!(Invalid, "{name} takes {N} in its brackets, not {}", found.len()),
    }
}

fn tuple(cursor: &mut Cursor, depth: u8) -> Result<Kind> {
    let elements = cursor.bracketed(|cursor| {
        let name = if matches!(cursor.peek(1), Token::Word(_)) { Some(cursor.name()?) } else { None };
        Ok(Element { name, of: column_type(cursor, depth + 1)? })
    })?;
    let names: BTreeSet<_> = elements.iter().filter_map(|element| element.name.as_ref()).collect();
    if !names.is_empty() && names.len() != elements.len() {
        bail!(Invalid, "give each element of a Tuple a name of its own, or give none a name");
    }
    Ok(Kind::Tuple(elements.into()))
}

fn enumeration(cursor: &mut Cursor, bits: Option<u8>) -> Result<Kind> {
    let mut number = 0_i64;
    let mut names = cursor.bracketed(|cursor| {
        let name = cursor.string()?;
        number = if cursor.eat_token(Token::Eq) { cursor.integer()? } else { number + 1 };
        let bits = bits.unwrap_or(16);
        if !(Int { signed: true, bits }).range().contains(&number.into()) {
            bail!(Invalid, "'{name}' = {number} does not fit an Enum{bits}");
        }
        Ok((number as i16, name))
    })?;
    names.sort();
    let distinct: BTreeSet<_> = names.iter().map(|(_, name)| name).collect();
    if names.is_empty() || distinct.len() < names.len() || names.windows(2).any(|pair| pair[0].0 == pair[1].0)
    {
        bail!(Invalid, "an Enum needs at least one name, and no name or number twice");
    }
    let is_small = names.iter().all(|(number, _)| i8::try_from(*number).is_ok());
    Ok(Kind::Enum(Arc::new(Enum { bits: bits.unwrap_or(if is_small { 8 } else { 16 }), names })))
}

enum Argument {
    Number(i64),
    Text(String),
}

fn simple(name: &str, cursor: &mut Cursor) -> Result<Kind> {
    use Argument::{Number, Text};
    const LACKING: &str = "Int128 Int256 UInt128 UInt256 Decimal256 BFloat16 JSON Dynamic Variant Time \
        Time64 Point Ring Polygon MultiPolygon LineString";
    if LACKING.split(' ').any(|lacking| lacking == name) {
        bail!(Unsupported, "the type {name} is not supported");
    }
    let sized =
        |prefix| name.strip_prefix(prefix)?.parse().ok().filter(|bits| [8, 16, 32, 64].contains(bits));
    if let Some(kind) = sized("UInt").map(Kind::uint).or(sized("Int").map(Kind::int)) {
        return Ok(kind);
    }
    cursor.eat_any(&["PRECISION", "VARYING"]);
    let arguments = cursor.arguments(|cursor| match cursor.peek(0) {
        Token::SingleQuotedString(_) => cursor.string().map(Text),
        _ => cursor.integer().map(Number),
    })?;
    let mut int =
        |bits| Kind::Int(Int { signed: cursor.eat_any(&["SIGNED", "UNSIGNED"]) != Some("UNSIGNED"), bits });
    Ok(match (name.to_ascii_lowercase().as_str(), &arguments[..]) {
        ("tinyint" | "int1" | "byte", [] | [Number(_)]) => int(8),
        ("smallint", [] | [Number(_)]) => int(16),
        ("int" | "integer" | "mediumint", [] | [Number(_)]) => int(32),
        ("bigint", [] | [Number(_)]) => int(64),
        ("float32" | "float" | "real" | "single", []) => Kind::Float32,
        ("float64" | "double", []) => Kind::Float64,
        ("bool" | "boolean", []) => Kind::Bool,
        ("decimal" | "numeric" | "dec", []) => Kind::decimal(10, 0)?,
        ("decimal" | "numeric" | "dec", [Number(precision)]) => Kind::decimal(*precision, 0)?,
        ("decimal" | "numeric" | "dec", [Number(precision), Number(scale)]) => {
            Kind::decimal(*precision, *scale)?
        }
        ("decimal32", [Number(scale)]) => Kind::decimal(9, *scale)?,
        ("decimal64", [Number(scale)]) => Kind::decimal(18, *scale)?,
        ("decimal128", [Number(scale)]) => Kind::decimal(38, *scale)?,
        (
            "string" | "text" | "varchar" | "char" | "character" | "nchar" | "nvarchar" | "tinytext"
            | "mediumtext" | "longtext" | "clob" | "blob",
            [] | [Number(_)],
        ) => Kind::String,
        ("fixedstring" | "binary", [Number(bytes)]) => Kind::fixed_string(*bytes)?,
        ("date", []) => Kind::Date,
        ("date32", []) => Kind::Date32,
        ("datetime" | "timestamp", [] | [Number(0)]) => Kind::DATE_TIME,
        ("datetime" | "timestamp", [Text(zone)] | [Number(0), Text(zone)]) => {
            Kind::DateTime(Zone::named(zone)?)
        }
        ("datetime64", []) => Kind::date_time64(3, Zone::UNSTATED)?,
        ("datetime64" | "datetime" | "timestamp", [Number(digits)]) => {
            Kind::date_time64(*digits, Zone::UNSTATED)?
        }
        ("datetime64" | "datetime" | "timestamp", [Number(digits), Text(zone)]) => {
            Kind::date_time64(*digits, Zone::named(zone)?)?
        }
        ("uuid", []) => Kind::Uuid,
        ("ipv4" | "inet4", []) => Kind::Ipv4,
        ("ipv6" | "inet6", []) => Kind::Ipv6,
        ("nothing", []) => Kind::Nothing,
        (_, []) => bail!(Invalid, "{name} is not a type, or needs arguments"),
        _ => bail!(Invalid, "{name} is not a type, or takes other arguments"),
    })
}

impl Kind {
    pub fn decimal(precision: i64, scale: i64) -> Result<Self> {
        if !(1..=38).contains(&precision) || !(0..=precision).contains(&scale) {
            bail!(
                Invalid,
                "Decimal({precision}, {scale}) needs a precision of 1 to 38, and a scale within it"
            );
        }
        Ok(Self::Decimal { precision: precision as u8, scale: scale as u8 })
    }

    pub fn fixed_string(bytes: i64) -> Result<Self> {
        if !(1..=0xFFFF).contains(&bytes) {
            bail!(Invalid, "a FixedString holds 1 to 65535 bytes, not {bytes}");
        }
        Ok(Self::FixedString(bytes as i32))
    }

    pub fn date_time64(digits: i64, zone: Zone) -> Result<Self> {
        if !(0..=9).contains(&digits) {
            bail!(Invalid, "DateTime64 has 0 to 9 digits after the second, not {digits}");
        }
        Ok(Self::DateTime64(digits as u8, zone))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_survive_text_and_arrow() {
        for name in [
            "UInt8",
            "Nullable(Int64)",
            "LowCardinality(Nullable(String))",
            "FixedString(16)",
            "Date",
            "DateTime('Asia/Seoul')",
            "DateTime64(2)",
            "Decimal(38, 10)",
            "Array(Nullable(UUID))",
            "Map(IPv4, Array(Enum8('it\\'s' = -1, 'b' = 2)))",
            "Tuple(`a b` Float32, c Tuple(Bool, Date32))",
        ] {
            let parsed: ColumnType = name.parse().unwrap();
            assert_eq!(parsed.to_string(), name);
            assert_eq!(ColumnType::of(&parsed.field("x")), parsed);
        }
    }

    #[test]
    fn impossible_types_are_refused() {
        for name in
            ["Nullable(Array(UInt8))", "Enum8('a' = 200)", "Enum8('a', 'a')", "Decimal(5, 6)", "UInt7"]
        {
            assert!(name.parse::<ColumnType>().is_err(), "{name}");
        }
    }
}
