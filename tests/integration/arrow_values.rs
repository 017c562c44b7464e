//! Every kind of Arrow type, and values of any type. None of them is made by the code under test.

use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::*;

pub fn scalar_types() -> Vec<DataType> {
    let names = "Null; Boolean; Int8; Int16; Int32; Int64; UInt8; UInt16; UInt32; UInt64; Float16; Float32; Float64; \
        Decimal32(7, 2); Decimal64(12, 2); Decimal128(30, 4); Decimal256(60, 4); Date32; Date64; Time32(s); Time32(ms); \
        Time64(us); Time64(ns); Timestamp(s); Timestamp(ms, \"+02:00\"); Timestamp(us); Timestamp(ns); Duration(s); \
        Duration(ms); Duration(us); Duration(ns); Interval(YearMonth); Interval(DayTime); Interval(MonthDayNano); Utf8; \
        LargeUtf8; Utf8View; Binary; LargeBinary; BinaryView; FixedSizeBinary(3)";
    names.split("; ").map(|name| name.parse().unwrap()).collect()
}

/// Each way for a type to hold `inner`.
pub fn types_around(inner: &DataType, is_nullable: bool) -> Vec<DataType> {
    let field =
        |name: &str| Field::new(name, inner.clone(), is_nullable || inner.is_null() || is_encoded(inner));
    let (item, key) = (Arc::new(field("item")), Field::new("key", DataType::Utf8, false));
    let mut all = vec![
        DataType::List(item.clone()),
        DataType::LargeList(Arc::new(field("element"))),
        DataType::ListView(item.clone()),
        DataType::LargeListView(item.clone()),
        DataType::FixedSizeList(item, 2),
        DataType::Struct(vec![key.clone(), field("inner")].into()),
        DataType::Map(Arc::new(Field::new_struct("entries", vec![key, field("value")], false)), false),
    ];
    if !is_encoded(inner) {
        let values = Arc::new(Field::new("values", inner.clone(), true));
        all.extend(
            [DataType::Int8, DataType::UInt32]
                .map(|key| DataType::Dictionary(key.into(), inner.clone().into())),
        );
        all.extend(
            [DataType::Int16, DataType::Int32].map(|ends| {
                DataType::RunEndEncoded(Field::new("run_ends", ends, false).into(), values.clone())
            }),
        );
    }
    all
}

fn is_encoded(of: &DataType) -> bool {
    matches!(of, DataType::Dictionary(..) | DataType::RunEndEncoded(..))
}

/// A value for each of `numbers`, which are from 0 to 99. Equal numbers give equal values.
pub fn values(of: &DataType, numbers: &[Option<i64>]) -> ArrayRef {
    let each = || numbers.iter().copied();
    let nulls = Some(each().map(|number| number.is_some()).collect::<NullBuffer>());
    let through = |step: DataType, change: fn(i64) -> i64| {
        cast(&cast(&Int64Array::from_iter(each().map(|number| number.map(change))), &step).unwrap(), of)
            .unwrap()
    };
    let inner = |field: &Field, counts: &[usize]| {
        let items = each()
            .zip(counts)
            .flat_map(|(number, count)| (0..*count as i64).map(move |at| number.unwrap_or(1) + at));
        let items =
            items.map(|number| Some(number % 100).filter(|number| number % 5 != 0 || !field.is_nullable()));
        values(field.data_type(), &items.collect::<Vec<_>>())
    };
    let lengths: Vec<usize> = each().map(|number| number.map_or(0, |number| number as usize % 3)).collect();
    match of {
        DataType::Null => new_null_array(of, numbers.len()),
        DataType::Boolean => through(DataType::Int64, |number| number % 2),
        DataType::Date32 | DataType::Time32(_) => through(DataType::Int32, |number| number),
        DataType::Date64 => through(DataType::Int64, |number| (number - 9) * 86_400_000),
        DataType::Interval(IntervalUnit::YearMonth) => through(DataType::Int32, |number| number - 9),
        DataType::Interval(IntervalUnit::DayTime) => Arc::new(IntervalDayTimeArray::from_iter(
            each().map(|number| number.map(|n| IntervalDayTime::new(n as i32 - 9, i32::MIN + n as i32))),
        )),
        DataType::Interval(IntervalUnit::MonthDayNano) => {
            Arc::new(IntervalMonthDayNanoArray::from_iter(each().map(|number| {
                number.map(|n| IntervalMonthDayNano::new(n as i32 - 9, 7 - n as i32, i64::MAX - n))
            })))
        }
        DataType::FixedSizeBinary(size) => {
            let bytes = each().map(|number| number.map(|number| vec![200 - number as u8; *size as usize]));
            Arc::new(FixedSizeBinaryArray::try_from_sparse_iter_with_size(bytes, *size).unwrap())
        }
        _ if of.is_binary() => {
            let bytes =
                each().map(|number| number.map(|number| vec![255 - number as u8; number as usize % 20]));
            cast(&BinaryArray::from_iter(bytes), of).unwrap()
        }
        _ if of.is_string() => through(DataType::Utf8, |number| number.pow(8)),
        DataType::List(item) | DataType::LargeList(item) => {
            let offsets = OffsetBuffer::from_lengths(lengths.clone());
            cast(&ListArray::new(item.clone(), offsets, inner(item, &lengths), nulls), of).unwrap()
        }
        DataType::ListView(item) | DataType::LargeListView(item) => {
            // The items lie in another order than the rows.
            let reversed: Vec<_> = each().rev().collect();
            let list = values(&DataType::List(item.clone()), &reversed).as_list::<i32>().clone();
            let starts = list.offsets()[..list.len()].iter().rev().copied().collect();
            let sizes = lengths.iter().map(|length| *length as i32).collect();
            cast(&ListViewArray::new(item.clone(), starts, sizes, list.values().clone(), nulls), of).unwrap()
        }
        DataType::FixedSizeList(item, size) => Arc::new(FixedSizeListArray::new(
            item.clone(),
            *size,
            inner(item, &vec![*size as usize; numbers.len()]),
            nulls,
        )),
        DataType::Struct(fields) => {
            let columns = fields.iter().map(|field| inner(field, &vec![1; numbers.len()]));
            Arc::new(StructArray::new(fields.clone(), columns.collect(), nulls))
        }
        DataType::Map(entries, _) => {
            let pairs = inner(entries, &lengths).as_struct().clone();
            Arc::new(MapArray::new(entries.clone(), OffsetBuffer::from_lengths(lengths), pairs, nulls, false))
        }
        DataType::Dictionary(key, inner) => {
            let all = values(inner, &(0..100).map(Some).collect::<Vec<_>>());
            let keys =
                cast(&Int64Array::from_iter(each().map(|number| number.filter(|_| !inner.is_null()))), key)
                    .unwrap();
            make_array(
                keys.to_data()
                    .into_builder()
                    .data_type(of.clone())
                    .child_data(vec![all.to_data()])
                    .build()
                    .unwrap(),
            )
        }
        DataType::RunEndEncoded(ends, inner) => {
            let runs = || numbers.chunk_by(|a, b| a == b);
            let offsets = OffsetBuffer::<i64>::from_lengths(runs().map(<[_]>::len));
            let ends = cast(&Int64Array::from(offsets[1..].to_vec()), ends.data_type()).unwrap();
            let each_run = values(inner.data_type(), &runs().map(|run| run[0]).collect::<Vec<_>>());
            let data = ArrayData::builder(of.clone()).len(numbers.len());
            make_array(data.child_data(vec![ends.to_data(), each_run.to_data()]).build().unwrap())
        }
        _ => through(DataType::Int64, |number| number),
    }
}

/// As SQL declares a nullable column of it.
pub fn declared(of: &DataType) -> String {
    format!("Nullable(Arrow('{}'))", of.to_string().replace('\'', "\\'"))
}
