//! One-row inserts into a Buffer in front of a MergeTree on local disk, flushes included.

use std::sync::Arc;

use criterion::{Criterion, Throughput};
use datafusion::arrow::array::{ArrayRef, Float64Array, RecordBatch, StringArray, UInt64Array};
use datafusion_mergetree::{Buffer, LocalStore, MergeTree};
use futures::future::join_all;
use tokio::runtime::Runtime;

const INSERTS: u64 = 1600;

pub fn benchmarks(criterion: &mut Criterion) {
    let runtime = Runtime::new().expect("a runtime");
    let columns: [(&str, ArrayRef); 3] = [
        ("id", Arc::new(UInt64Array::from(vec![1]))),
        ("name", Arc::new(StringArray::from(vec!["sensor-1"]))),
        ("value", Arc::new(Float64Array::from(vec![1.5]))),
    ];
    let row = RecordBatch::try_from_iter(columns).expect("a batch");
    let mut group = criterion.benchmark_group("buffer");
    group.throughput(Throughput::Elements(INSERTS)).sample_size(10);
    for (writers, is_durable) in [(1, false), (16, false), (1, true), (16, true)] {
        let folder = tempfile::tempdir().expect("a folder");
        let open = async {
            let table = MergeTree::builder(row.schema())
                .order_by(["id"])
                .open(Arc::new(LocalStore::new(folder.path())?), "t")
                .await?;
            let builder = Buffer::builder(row.schema()).destination(table).rows(10_000..=100_000);
            if is_durable { builder.write_ahead_log(folder.path().join("wal")) } else { builder }
                .build()
                .await
        };
        let buffer = runtime.block_on(open).expect("a buffer");
        let write = |_| {
            let (buffer, row) = (Arc::clone(&buffer), row.clone());
            runtime.spawn(async move {
                for _ in 0..INSERTS / writers {
                    buffer.insert(row.clone()).await.expect("an insert");
                }
            })
        };
        let all = || {
            runtime
                .block_on(join_all((0..writers).map(write)))
                .into_iter()
                .for_each(|done| done.expect("a writer"))
        };
        let name = format!("{writers}_writers{}", if is_durable { "_durable" } else { "" });
        group.bench_function(name, |bencher| bencher.iter(all));
        runtime.block_on(buffer.close()).expect("a flush");
    }
}
