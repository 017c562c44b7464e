//! Pruning, part writing, merging and scanning, in memory so that no disk is timed.

use std::sync::Arc;

use criterion::{BatchSize, Criterion, Throughput};
use datafusion::arrow::array::{ArrayRef, RecordBatch, StringViewArray, UInt32Array, UInt64Array};
use datafusion::catalog::TableProvider;
use datafusion::logical_expr::{col, lit};
use datafusion::prelude::SessionContext;
use datafusion_mergetree::{Environment, MergeTree};
use object_store::memory::InMemory;
use rand::prelude::*;
use tokio::runtime::Runtime;

const ROWS: usize = 1_000_000;

fn events() -> RecordBatch {
    let random = &mut StdRng::seed_from_u64(1);
    let columns: [(&str, ArrayRef); 4] = [
        ("site", Arc::new(UInt32Array::from_iter_values((0..ROWS).map(|_| random.random_range(0..100))))),
        ("visitor", Arc::new(UInt64Array::from_iter_values((0..ROWS).map(|_| random.random())))),
        (
            "bytes",
            Arc::new(UInt32Array::from_iter_values((0..ROWS).map(|_| random.random_range(0..100_000)))),
        ),
        (
            "url",
            Arc::new(StringViewArray::from_iter_values(
                (0..ROWS).map(|_| format!("https://example.com/{}", random.random::<u16>())),
            )),
        ),
    ];
    RecordBatch::try_from_iter(columns).expect("columns of one length")
}

async fn table(rows: &RecordBatch, parts: usize, granularity: usize, cache_bytes: u64) -> Arc<MergeTree> {
    let environment = Environment::default().with_background_merges(0).with_cache_bytes(cache_bytes);
    let builder = MergeTree::builder(rows.schema())
        .order_by(["site", "visitor"])
        .setting("index_granularity", granularity);
    let table =
        builder.environment(environment).open(Arc::new(InMemory::new()), "events").await.expect("a table");
    for part in 0..parts {
        table.insert(rows.slice(part * ROWS / parts, ROWS / parts)).await.expect("an insert");
    }
    table
}

pub fn benchmarks(criterion: &mut Criterion) {
    let (runtime, rows) = (Runtime::new().expect("a runtime"), events());

    // As many granules as 820 million rows have by default.
    let (fine, state) = (runtime.block_on(table(&rows, 1, 10, 0)), SessionContext::new().state());
    let filters = [
        ("first_key_column", col("site").eq(lit(7_u32))),
        ("second_key_column", col("visitor").between(lit(1_u64 << 60), lit((1_u64 << 60) + (1 << 50)))),
    ];
    for (name, filter) in filters {
        let plan = || {
            runtime.block_on(fine.scan(&state, None, std::slice::from_ref(&filter), None)).expect("a plan")
        };
        criterion.bench_function(&format!("prune/{name}"), |bencher| bencher.iter(plan));
    }

    let mut group = criterion.benchmark_group("rows");
    group.throughput(Throughput::Elements(ROWS as u64)).sample_size(10);
    group.bench_function("write", |bencher| bencher.iter(|| runtime.block_on(table(&rows, 1, 8192, 0))));
    group.bench_function("merge", |bencher| {
        let merge = |table: Arc<MergeTree>| runtime.block_on(table.optimize()).expect("a merge");
        bencher.iter_batched(|| runtime.block_on(table(&rows, 8, 8192, 0)), merge, BatchSize::PerIteration);
    });
    for (name, cache_bytes) in [("scan_decoding", 0), ("scan_cached", 1 << 30)] {
        let context = SessionContext::new();
        context
            .register_table("events", runtime.block_on(table(&rows, 1, 8192, cache_bytes)))
            .expect("a new name");
        let scan = async || context.sql("SELECT * FROM events WHERE bytes > 100").await?.collect().await;
        group.bench_function(name, |bencher| bencher.iter(|| runtime.block_on(scan()).expect("rows")));
    }
}
