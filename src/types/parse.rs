//! Reads a type's name.

use std::collections::BTreeSet;
use std::str::FromStr;
use std::sync::Arc;

use super::aggregation::Aggregation;
use super::column_type::{ColumnType, Element, Int, Kind};
use super::json::JsonType;
use super::scalar::{Argument, Scalar, find_scalar};
use crate::error::{Error, Result, bail};
use crate::syntax::{Cursor, Token};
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
            if of.low_cardinality || of.kind.is_composite() || !of.has_order() {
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
        "Variant" => Kind::variant(cursor.bracketed(inner)?)?,
        json if json.eq_ignore_ascii_case("JSON") => Kind::Json(Arc::new(JsonType::parse(cursor, inner)?)),
        "Nested" => Kind::array(tuple(cursor, depth)?.into()),
        _ => scalar(&name, cursor)?,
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

fn scalar(name: &str, cursor: &mut Cursor) -> Result<Kind> {
    const LACKING: &str = "Point Ring Polygon MultiPolygon LineString";
    if LACKING.split(' ').any(|lacking| lacking == name) {
        bail!(Unsupported, "the type {name} is not supported");
    }
    if let Some(kind) = find_scalar!(T => T::parse(name, cursor)?) {
        return Ok(kind);
    }
    cursor.eat_any(&["PRECISION", "VARYING"]);
    let arguments = cursor.arguments(|cursor| match cursor.peek(0) {
        Token::String(_) => cursor.string().map(Argument::Text),
        _ => cursor.integer().map(Argument::Number),
    })?;
    let lower = name.to_ascii_lowercase();
    let found = find_scalar!(T => T::named(&lower, &arguments)?);
    match found {
        Some(Kind::Int(int)) => {
            Ok(Kind::Int(Int { signed: cursor.eat_any(&["SIGNED", "UNSIGNED"]) != Some("UNSIGNED"), ..int }))
        }
        Some(kind) => Ok(kind),
        None if arguments.is_empty() => bail!(Invalid, "{name} is not a type, or needs arguments"),
        None => bail!(Invalid, "{name} is not a type, or takes other arguments"),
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
            "Map(Int128, Array(Nullable(UInt256)))",
            "Tuple(VARBINARY, Time, Time64(4), BFloat16, Decimal(50, 3), IntervalDay)",
            "Array(Dynamic(max_types=3))",
            "Variant(Array(UInt8), String)",
            "JSON(max_dynamic_paths=3, `a.b` Nullable(Date), SKIP c, SKIP REGEXP '^d')",
        ] {
            let parsed: ColumnType = name.parse().unwrap();
            assert_eq!(parsed.to_string(), name);
            assert_eq!(ColumnType::of(&parsed.field("x")), parsed);
        }
    }

    #[test]
    fn each_spelling_finds_its_type() {
        for (spelling, name) in [
            ("BIGINT(20) UNSIGNED", "UInt64"),
            ("int1", "Int8"),
            ("DOUBLE PRECISION", "Float64"),
            ("CHARACTER VARYING(9)", "String"),
            ("BINARY(2)", "FixedString(2)"),
            ("Decimal64(4)", "Decimal(18, 4)"),
            ("TIMESTAMP(0, 'UTC')", "DateTime('UTC')"),
            ("DateTime(3)", "DateTime64(3)"),
            ("DateTime64(0)", "DateTime64(0)"),
            ("INET6", "IPv6"),
            ("ENUM('a' = 300)", "Enum16('a' = 300)"),
        ] {
            assert_eq!(spelling.parse::<ColumnType>().unwrap().to_string(), name);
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
