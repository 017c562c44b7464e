//! Spells values as ClickHouse does.

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::compute::cast;

use super::arrays::disassemble;
use super::arrow::natural;
use super::column_type::{ColumnType, Kind};
use super::scalar::arrow::Arrow;
use super::scalar::{Scalar, Style, Values, with_scalar};
use super::{integers, mixed};
use crate::error::Result;
use crate::syntax::quote;

/// A column, made ready to be spelled row by row.
pub(crate) struct Speller {
    pub kind: Kind,
    pub children: Vec<Speller>,
    values: Values,
    nulls: Option<NullBuffer>,
    offsets: OffsetBuffer<i32>,
    /// Of a Dynamic or a Variant: for each row, the child that has its value and where.
    places: Vec<Option<(usize, usize)>>,
}

pub(crate) fn json_string(text: &[u8], out: &mut Vec<u8>) {
    serde_json::to_writer(out, &String::from_utf8_lossy(text)).expect("a Vec takes any bytes");
}

/// As ClickHouse does, it leaves bytes that are not UTF-8 as they are.
fn json_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    for chunk in bytes.utf8_chunks() {
        let mut quoted = vec![];
        json_string(chunk.valid().as_bytes(), &mut quoted);
        out.extend([&quoted[1..quoted.len() - 1], chunk.invalid()].concat());
    }
    out.push(b'"');
}

impl Speller {
    pub fn new(array: &ArrayRef, of: &ColumnType) -> Result<Self> {
        let mut array = natural(array, of)?;
        if let Kind::Arrow(data_type) = &of.kind {
            array = cast(&array, &Arrow(data_type).spelled_type())?;
        }
        let (children, offsets) = disassemble(&array);
        let (mut children, mut places): (Vec<_>, _) =
            (children.into_iter().zip(of.children().into_iter().cloned()).collect(), vec![]);
        if of.kind.is_mixed() {
            places.resize(array.len(), None);
            for branch in mixed::split(&array, &of.kind)? {
                branch
                    .rows
                    .set_indices()
                    .zip(0..)
                    .for_each(|(row, at)| places[row] = Some((children.len(), at)));
                children.push((branch.values, branch.of));
            }
        }
        Ok(Self {
            kind: of.kind.clone(),
            children: children.iter().map(|(child, of)| Self::new(child, of)).collect::<Result<_>>()?,
            places,
            nulls: array.logical_nulls(),
            offsets,
            values: Values {
                integers: if of.kind.range().is_some() { integers::read(&array)? } else { vec![] },
                array,
            },
        })
    }

    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) || self.places.get(row) == Some(&None)
    }

    /// The column that has the value of a row in its own type, and where.
    pub fn typed(&self, row: usize) -> (&Self, usize) {
        self.places.get(row).copied().flatten().map_or((self, row), |(child, at)| (&self.children[child], at))
    }

    pub fn to_string(&self, row: usize, style: Style) -> String {
        let mut out = vec![];
        self.spell(row, style, &mut out);
        String::from_utf8_lossy(&out).into_owned()
    }

    pub fn spell(&self, row: usize, style: Style, out: &mut Vec<u8>) {
        match (&self.kind, style) {
            (_, Style::Json) if self.is_null(row) => out.extend(b"null"),
            _ if self.is_null(row) => out.extend(b"NULL"),
            _ if let Some(Some((child, at))) = self.places.get(row) => {
                self.children[*child].spell(*at, style, out)
            }
            (_, Style::Plain) | (Kind::Json(_), Style::Json) => self.spell_bare(row, style, out),
            (kind, _) if kind.is_numeric() || kind.is_composite() => self.spell_bare(row, style, out),
            _ => {
                let start = out.len();
                self.spell_bare(row, style, out);
                let bare = out.split_off(start);
                if style == Style::Json {
                    return if self.kind == Kind::Bytes {
                        json_bytes(&bare, out)
                    } else {
                        json_string(&bare, out)
                    };
                }
                out.push(b'\'');
                quote::escape(&bare, b'\'', out);
                out.push(b'\'');
            }
        }
    }

    /// Without quotes around it.
    fn spell_bare(&self, row: usize, style: Style, out: &mut Vec<u8>) {
        if let Kind::Json(of) = &self.kind {
            return of.show(self.values.array.as_string_view().value(row), out);
        }
        with_scalar!(
            &self.kind,
            scalar => scalar.spell(&self.values, row, style, out),
            self.spell_composite(row, style, out)
        )
    }

    fn spell_composite(&self, row: usize, style: Style, out: &mut Vec<u8>) {
        let is_json = style == Style::Json;
        let style = if is_json { style } else { Style::Literal };
        let inner = || self.offsets[row] as usize..self.offsets[row + 1] as usize;
        let (brackets, items) = match &self.kind {
            Kind::Tuple(elements) if !is_json => (b"()", 0..elements.len()),
            Kind::Tuple(elements) if elements.iter().any(|e| e.name.is_some()) => (b"{}", 0..elements.len()),
            Kind::Tuple(elements) => (b"[]", 0..elements.len()),
            Kind::Map(_) => (b"{}", inner()),
            _ => (b"[]", inner()),
        };
        out.push(brackets[0]);
        for item in items.clone() {
            if item > items.start {
                out.push(b',');
            }
            match &self.kind {
                Kind::Tuple(elements) => {
                    if let (Some(name), true) = (&elements[item].name, is_json) {
                        json_string(name.as_bytes(), out);
                        out.push(b':');
                    }
                    self.children[item].spell(row, style, out);
                }
                Kind::Map(_) => {
                    if is_json {
                        json_string(self.children[0].to_string(item, Style::Plain).as_bytes(), out);
                    } else {
                        self.children[0].spell(item, style, out);
                    }
                    out.push(b':');
                    self.children[1].spell(item, style, out);
                }
                _ => self.children[0].spell(item, style, out),
            }
        }
        out.push(brackets[1]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::builder::ColumnBuilder;
    use crate::types::value::Value;

    #[test]
    fn each_type_spells_what_it_read_and_its_default() -> Result<()> {
        for (name, literal, default) in [
            ("Bool", "true", "false"),
            ("Int8", "-128", "0"),
            ("Nullable(UInt64)", "18446744073709551615", "NULL"),
            ("Float32", "0.1", "0"),
            ("Float64", "1e21", "0"),
            ("Decimal(9, 3)", "-0.25", "0"),
            ("String", "'text'", "''"),
            (
                "UInt256",
                "115792089237316195423570985008687907853269984665640564039457584007913129639935",
                "0",
            ),
            ("Int128", "-170141183460469231731687303715884105728", "0"),
            ("Decimal(76, 40)", "-0.0000000000000000000000000000000000000001", "0"),
            ("BFloat16", "3.140625", "0"),
            ("VARBINARY", "'text'", "''"),
            ("Time64(2)", "'-999:59:59.99'", "'00:00:00.00'"),
            ("Dynamic", "[1,NULL]", "NULL"),
            ("Variant(Date, String, UInt8)", "'2024-01-02'", "NULL"),
            ("JSON(b UInt8)", r#"'{"a":{"c":[1.5]},"b":1}'"#, r#"'{"b":0}'"#),
            ("FixedString(1)", "'a'", r"'\0'"),
            ("Date", "'2149-06-06'", "'1970-01-01'"),
            ("Date32", "'1969-12-31'", "'1900-01-01'"),
            ("DateTime('Asia/Tokyo')", "'2024-02-29 12:00:00'", "'1970-01-01 09:00:00'"),
            ("DateTime64(2)", "'1969-12-31 23:59:59.05'", "'1970-01-01 00:00:00.00'"),
            ("UUID", "'61f0c404-5cb3-11e7-907b-a6006ad3dba0'", "'00000000-0000-0000-0000-000000000000'"),
            ("IPv4", "'10.0.0.1'", "'0.0.0.0'"),
            ("IPv6", "'::ffff:10.0.0.1'", "'::'"),
            ("Enum8('a' = -1, 'b' = 2)", "'b'", "'a'"),
            ("AggregateFunction(count)", "'0106'", "''"),
            ("Tuple(Array(Date), Map(String, Bool))", "(['2000-01-01'],{'a':true})", "([],{})"),
        ] {
            let of: ColumnType = name.parse()?;
            let mut builder = ColumnBuilder::new(&of);
            builder.push(&Value::parse(literal)?)?;
            builder.push_default();
            let speller = Speller::new(&builder.finish()?, &of)?;
            assert_eq!(
                [0, 1].map(|row| speller.to_string(row, Style::Literal)),
                [literal, default],
                "{name}"
            );
        }
        Ok(())
    }
}
