//! Builds a small table a row at a time.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;

use crate::error::Result;
use crate::storage::Millis;
use crate::types::{AnyInt, ColumnBuilder, ColumnType, Value};

pub(crate) enum Cell {
    Null,
    Text(String),
    /// Also a date in days, and a time in seconds.
    Number(AnyInt),
    Names(Vec<String>),
}

macro_rules! cells {
    ($($from:ty => |$value:ident| $cell:expr,)+) => {$(
        impl From<$from> for Cell {
            fn from($value: $from) -> Self {
                $cell
            }
        }
    )+};
}

cells! {
    String => |text| Self::Text(text),
    &String => |text| Self::Text(text.clone()),
    &str => |text| Self::Text(text.into()),
    bool => |number| Self::Number(number.into()),
    u32 => |number| Self::Number(number.into()),
    u64 => |number| Self::Number(number.into()),
    Option<u64> => |number| number.map_or(Self::Null, Self::from),
    usize => |number| Self::Number(number as AnyInt),
    AnyInt => |number| Self::Number(number),
    f64 => |number| Self::Text(number.to_string()),
    Millis => |time| Self::Number(time.seconds().into()),
    Vec<String> => |names| Self::Names(names),
}

/// A batch with a row for each of `$items`. Each column is its name, its type and its value for `$item`.
macro_rules! listing {
    (for $item:pat in $items:expr; $($name:literal $type:literal $value:expr,)+) => {{
        let mut rows = vec![];
        for $item in $items {
            rows.push([$($crate::catalog::system::Cell::from($value)),+]);
        }
        $crate::catalog::system::build([$(($name, $type)),+], rows)
    }};
}

pub(crate) use listing;

pub(crate) fn build<const N: usize>(columns: [(&str, &str); N], rows: Vec<[Cell; N]>) -> Result<RecordBatch> {
    let (mut fields, mut arrays) = (vec![], vec![]);
    for (position, (name, of)) in columns.into_iter().enumerate() {
        let of: ColumnType = of.parse()?;
        let mut builder = ColumnBuilder::new(&of);
        for row in &rows {
            match &row[position] {
                Cell::Null => builder.push_default(),
                Cell::Text(text) => builder.push(&Value::Text(text.into()))?,
                Cell::Number(number) => builder.push(&Value::Bare(&number.to_string()))?,
                Cell::Names(names) => builder
                    .push(&Value::Array(names.iter().map(|name| Value::Text(name.into())).collect()))?,
            }
        }
        fields.push(of.field(name));
        arrays.push(builder.finish()?);
    }
    Ok(RecordBatch::try_new(Arc::new(Schema::new(fields)), arrays)?)
}
