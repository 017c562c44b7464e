//! A Memory table's scan, beside a plain loop over the same bytes. Both use one thread.

use std::hint::black_box;
use std::sync::Arc;

use criterion::{Criterion, Throughput};
use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_mergetree::Memory;
use tokio::runtime::Runtime;

pub fn benchmarks(criterion: &mut Criterion) {
    let (runtime, numbers) =
        (Runtime::new().expect("a runtime"), Int64Array::from_iter_values(0..50_000_000));
    let rows = RecordBatch::try_from_iter([("n", Arc::new(numbers.clone()) as ArrayRef)]).expect("a batch");
    let table = Memory::builder(rows.schema()).build().expect("a table");
    runtime.block_on(table.insert(rows)).expect("an insert");
    let context = SessionContext::new_with_config(SessionConfig::new().with_target_partitions(1));
    context.register_table("t", table).expect("a new name");

    let mut group = criterion.benchmark_group("memory");
    group.throughput(Throughput::BytesDecimal(numbers.values().inner().len() as u64)).sample_size(10);
    group.bench_function("plain_loop", |bencher| {
        bencher.iter(|| black_box(numbers.values()).iter().sum::<i64>())
    });
    let scan = async || context.sql("SELECT sum(n) FROM t").await?.collect().await;
    group.bench_function("scan", |bencher| bencher.iter(|| runtime.block_on(scan()).expect("a sum")));
}
