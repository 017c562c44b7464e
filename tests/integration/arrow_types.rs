//! A table gives back the Arrow types that it was made with.

use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::*;
use datafusion::catalog::TableProvider;
use datafusion_mergetree::{ErrorKind, MergeTree};
use object_store::memory::InMemory;

use crate::support::{context_with, lines, query};

/// More distinct values than an 8-bit dictionary has keys, once a few of these are merged.
fn rows(first: i64) -> RecordBatch {
    let ids = Int64Array::from_iter_values((0..100).map(|row| first + row * 3));
    let numbers: ArrayRef =
        Arc::new(ids.iter().map(|id| id.filter(|id| id % 7 != 0)).collect::<Int64Array>());
    let text = cast(&numbers, &DataType::Utf8).unwrap();
    let small = cast(&numbers, &DataType::Int32).unwrap();
    let dictionary = |key| DataType::Dictionary(Box::new(key), Box::new(DataType::Utf8));
    let item = |of| Arc::new(Field::new("element", of, true));
    let from_numbers = [
        DataType::UInt16,
        DataType::Float16,
        DataType::Boolean,
        DataType::Timestamp(TimeUnit::Nanosecond, Some("+02:00".into())),
        DataType::Timestamp(TimeUnit::Second, None),
        DataType::Date64,
        DataType::Time64(TimeUnit::Microsecond),
        DataType::Duration(TimeUnit::Second),
        DataType::Decimal64(12, 2),
        DataType::Decimal128(30, 4),
        DataType::Decimal256(60, 4),
        DataType::LargeList(item(DataType::Int64)),
        DataType::FixedSizeList(item(DataType::Int64), 1),
        DataType::Dictionary(Box::new(DataType::Int32), Box::new(DataType::Int64)),
    ];
    let from_text = [
        DataType::Utf8,
        DataType::LargeUtf8,
        DataType::Utf8View,
        DataType::Binary,
        DataType::LargeBinary,
        DataType::BinaryView,
        dictionary(DataType::Int8),
        dictionary(DataType::UInt32),
        DataType::List(item(DataType::Utf8)),
    ];
    let mut map = MapBuilder::new(None, StringBuilder::new(), Int64Builder::new());
    for number in numbers.as_primitive::<Int64Type>() {
        map.keys().append_value("k");
        map.values().append_option(number);
        map.append(true).unwrap();
    }
    let fields = vec![Field::new("n", DataType::Int64, true), Field::new("s", DataType::Utf8, true)];
    let pair = StructArray::new(fields.into(), vec![numbers.clone(), text.clone()], numbers.nulls().cloned());
    let columns = [
        Arc::new(ids) as ArrayRef,
        Arc::new(pair),
        Arc::new(map.finish()),
        new_null_array(&DataType::Null, 100),
    ]
    .into_iter()
    .chain([cast(&small, &DataType::Time32(TimeUnit::Second)).unwrap()])
    .chain(from_numbers.iter().map(|of| cast(&numbers, of).unwrap()))
    .chain(from_text.iter().map(|of| cast(&text, of).unwrap()));
    let columns: Vec<_> = columns.collect();
    let note = || [("note".to_owned(), "kept".to_owned())].into();
    let field = |(at, values): (usize, &ArrayRef)| {
        Field::new(format!("c{at}"), values.data_type().clone(), at > 0).with_metadata(note())
    };
    let schema = Schema::new_with_metadata(columns.iter().enumerate().map(field).collect::<Vec<_>>(), note());
    RecordBatch::try_new(Arc::new(schema), columns).unwrap()
}

#[tokio::test]
async fn through_inserts_merges_and_reopening() {
    for wide_from in [0, 1_000_000] {
        let (store, inserts) = (Arc::new(InMemory::new()), [0, 1, 2].map(rows));
        let builder = MergeTree::builder(inserts[0].schema())
            .order_by(["c0"])
            .setting("min_rows_for_wide_part", wide_from);
        let table = builder.open(store.clone(), "t").await.unwrap();
        for insert in &inserts {
            table.insert(insert.clone()).await.unwrap();
        }
        table.optimize().await.unwrap();

        let table = MergeTree::open(store, "t").await.unwrap();
        assert_eq!(table.schema(), inserts[0].schema());
        let mut expected = lines(&inserts);
        expected.sort_by_key(|line| line.split(' ').next().unwrap().parse::<i64>().unwrap());
        // The second time is from the cache.
        for _ in 0..2 {
            let batches = context_with(&table).table("t").await.unwrap().collect().await.unwrap();
            assert!(batches.iter().all(|batch| batch.schema() == inserts[0].schema()));
            assert_eq!(lines(&batches), expected);
        }
    }
}

#[tokio::test]
async fn any_type_with_an_order_can_be_a_key() {
    let all = rows(0);
    for position in (1..all.num_columns()).filter(|position| ![2, 3].contains(position)) {
        let rows = all.project(&[0, position]).unwrap();
        let key = format!("c{position}");
        let builder = MergeTree::builder(rows.schema()).order_by([&key]).setting("index_granularity", 8);
        let table = builder.open(Arc::new(InMemory::new()), "t").await.unwrap();
        table.insert(vec![rows.slice(50, 50)]).await.unwrap();
        table.insert(rows.slice(0, 50)).await.unwrap();
        table.optimize().await.unwrap();
        let found =
            query(&context_with(&table), &format!("SELECT count(*) FROM t WHERE {key} IS NOT NULL")).await;
        assert_eq!(
            found,
            [(100 - rows.column(1).logical_null_count()).to_string()],
            "{}",
            rows.column(1).data_type()
        );
    }
}

#[tokio::test]
async fn what_parquet_cannot_hold_is_refused() {
    let schema = Schema::new(vec![Field::new("gap", DataType::Interval(IntervalUnit::MonthDayNano), true)]);
    let error = MergeTree::builder(schema).open(Arc::new(InMemory::new()), "t").await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unsupported);
    assert!(error.to_string().contains("column gap"), "{error}");

    let too_long = Decimal128Array::from(vec![1_i128 << 40]).with_precision_and_scale(5, 0).unwrap();
    let rows = RecordBatch::try_from_iter([("price", Arc::new(too_long) as ArrayRef)]).unwrap();
    let table = MergeTree::builder(rows.schema()).open(Arc::new(InMemory::new()), "t").await.unwrap();
    assert!(table.insert(rows).await.unwrap_err().to_string().contains("out of range"));
}
