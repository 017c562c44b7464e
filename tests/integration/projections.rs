//! Projections never change an answer, and they do save reading.

use std::sync::Arc;

use datafusion_mergetree::install;
use object_store::memory::InMemory;
use rand::prelude::*;

use crate::indexes::figure;
use crate::support::{context_with, pair_table, pairs, query, refusal, run, session};

const PROJECTIONS: [(&str, &str); 5] = [
    ("sorted", "(SELECT * ORDER BY g, n)"),
    ("narrow", "(SELECT k, n ORDER BY n)"),
    ("finder", "INDEX s TYPE basic"),
    (
        "fine",
        "(SELECT g, lower(s), count(), count(n), sum(n), avg(n), min(f), max(f), max(s), uniq(n), sumIf(k, n > 3), argMax(k, k), quantile(0.5)(n) GROUP BY g, lower(s))",
    ),
    ("whole", "(SELECT count(), sum(n), min(n))"),
];

const QUERIES: [&str; 10] = [
    "SELECT * FROM t WHERE g = ? AND n > 2",
    "SELECT k, n FROM t WHERE n = ?",
    "SELECT *, _part_offset FROM t WHERE s = 'S?' AND k % 3 != 0",
    "SELECT g, count(), count(n), sum(n), round(avg(n), 6), min(f), max(f), max(s) FROM t GROUP BY g",
    "SELECT lower(s), uniq(n), sumIf(k, n > 3), argMax(k, k), quantile(0.9)(n) FROM t WHERE g != ? GROUP BY lower(s)",
    "SELECT g % 2 AS odd, sum(n) + count() FROM t WHERE lower(s) >= 's?' GROUP BY odd HAVING count() > 1",
    "SELECT count(), sum(n), avg(n), min(f), max(s) FROM t WHERE g = ? + 3",
    "SELECT count(), sum(n), min(n) FROM t",
    "SELECT g, sum(n) FROM t WHERE k > ? GROUP BY g",
    "SELECT count(), max(k) FROM t WHERE n IS NULL OR n < ?",
];

fn change(random: &mut StdRng, step: usize) -> String {
    let ((name, definition), digit, partition) =
        (*PROJECTIONS.choose(random).unwrap(), random.random_range(0..6), random.random_range(0..2));
    match random.random_range(0..16) {
        0 => "OPTIMIZE TABLE t FINAL".into(),
        1 => "OPTIMIZE TABLE t DEDUPLICATE BY k".into(),
        2 => format!("DELETE FROM t WHERE n = {digit}"),
        3 => format!("ALTER TABLE t DELETE WHERE g = {digit} AND k % 2 = 0"),
        4 => format!("ALTER TABLE t UPDATE n = g, s = 's{digit}' WHERE k % 5 = {digit}"),
        5 => format!("ALTER TABLE t CLEAR PROJECTION {name} IN PARTITION {partition}"),
        6 => format!("ALTER TABLE t MATERIALIZE PROJECTION {name}"),
        7 => format!("ALTER TABLE t DROP PROJECTION {name}, ADD PROJECTION {name} {definition}"),
        8 => format!("ALTER TABLE t DROP COLUMN IF EXISTS extra, ADD COLUMN extra Int64 DEFAULT g + {step}"),
        9 => format!("ALTER TABLE t CLEAR COLUMN g IN PARTITION {partition}"),
        _ => format!(
            "INSERT INTO t (k, g, n, s, f) SELECT h % 200, h % 7, nullIf(h % 11, 10), concat(if(h % 3 = 0, 's', 'S'), toString(h % 13)), if(h % 4 = 0, nan, h % 17) FROM (SELECT intHash32(number + {step} * 100) AS h FROM numbers(60))"
        ),
    }
}

#[tokio::test]
async fn answers_are_the_same_with_and_without_them() {
    let (session, mut uses) = (session().await, [0; PROJECTIONS.len()]);
    let sorted = |text: String| {
        text.lines().map(String::from).collect::<std::collections::BinaryHeap<_>>().into_sorted_vec()
    };
    for seed in 0..4 {
        let (random, mode) = (&mut StdRng::seed_from_u64(seed), ["rebuild", "drop"][seed as usize / 3]);
        let projections: String = PROJECTIONS
            .iter()
            .map(|(name, definition)| format!(", PROJECTION {name} {definition}"))
            .collect();
        let mut script = format!("CREATE OR REPLACE TABLE t (k UInt32, g UInt8, n Nullable(Int16), s LowCardinality(String), f Float64{projections}) PARTITION BY k % 2 ORDER BY k
            SETTINGS index_granularity = 4, deduplicate_merge_projection_mode = '{mode}', lightweight_mutation_projection_mode = '{mode}', min_rows_for_wide_part = 50");
        run(&session, &script).await;
        for step in 0..25 {
            let change = change(random, step);
            script += &format!(";\n{change}");
            run(&session, &change).await;
            for sql in QUERIES.choose_multiple(random, 4).collect::<Vec<_>>() {
                let sql = sql.replace('?', &random.random_range(0..6).to_string());
                let plain = run(&session, &format!("{sql} SETTINGS optimize_use_projections = 0")).await;
                assert_eq!(sorted(run(&session, &sql).await), sorted(plain), "{script};\n{sql}");
                let plan = run(&session, &format!("EXPLAIN {sql}")).await;
                uses.iter_mut()
                    .zip(PROJECTIONS)
                    .for_each(|(uses, (name, _))| *uses += usize::from(plan.contains(name)));
            }
        }
    }
    assert!(uses.iter().all(|uses| *uses >= 5), "{uses:?}");
}

#[tokio::test]
async fn an_index_projection_cuts_the_granules_read_of_the_table() {
    let session = session().await;
    let script = "CREATE TABLE t (k UInt32, code UInt32, note String, PROJECTION by_code INDEX code TYPE basic) ORDER BY k SETTINGS index_granularity = 1024;
        INSERT INTO t SELECT number, number * 7919 % 100000, toString(number) FROM numbers(100000); SET use_uncompressed_cache = 0";
    run(&session, script).await;
    let sql = "SELECT note FROM t WHERE code = 7919";
    let [with, without] =
        [1, 0].map(|uses| format!("EXPLAIN ANALYZE {sql} SETTINGS optimize_use_projections = {uses}"));
    let (with, without) = (run(&session, &with).await, run(&session, &without).await);
    assert!(with.contains("projection by_code=[parts 1/1, granules 1/98]"), "{with}");
    assert!(
        figure(&with, "blocks_decoded=") <= 4 && figure(&without, "blocks_decoded=") >= 98,
        "{with}{without}"
    );
    assert_eq!(run(&session, sql).await, "1\n");
}

#[tokio::test]
async fn a_plain_session_uses_sorted_ones_at_once_and_aggregates_after_install() {
    let builder = pair_table()
        .setting("index_granularity", 8)
        .projection("by_v (SELECT * ORDER BY v)")
        .projection("totals (SELECT v, count(), sum(k), avg(k), max(k) GROUP BY v)");
    let table = builder.open(Arc::new(InMemory::new()), "t").await.unwrap();
    table
        .insert((0..10).map(|value| pairs((0..20).map(|n| n * 10 + value), value)).collect::<Vec<_>>())
        .await
        .unwrap();
    let (context, grouped) = (
        context_with(&table),
        "SELECT v % 2 AS odd, count(*), sum(k), avg(k), max(k) FROM t AS u WHERE u.v < 8 GROUP BY odd ORDER BY odd",
    );
    let plan = async |sql: &str| query(&context, &format!("EXPLAIN {sql}")).await.concat();
    assert!(plan("SELECT k FROM t WHERE v = 3").await.contains("projection=by_v"));
    let before = query(&context, grouped).await;
    install(&context).unwrap();
    assert!(plan(grouped).await.contains("projection=totals"));
    assert_eq!(query(&context, grouped).await, before);
    assert_eq!(query(&context, "SELECT count(*), sum(k) FROM t WHERE v = 77").await, ["0 NULL"]);
}

#[tokio::test]
async fn what_would_leave_one_stale_is_refused() {
    let session = session().await;
    run(&session, "CREATE TABLE t (k UInt8, v UInt8, PROJECTION p (SELECT k, sum(v) GROUP BY k)) ORDER BY k")
        .await;
    for (sql, named) in [
        ("ALTER TABLE t DROP COLUMN v, ADD COLUMN v UInt8", "projection p"),
        ("ALTER TABLE t RENAME COLUMN v TO w", "projection p"),
        ("ALTER TABLE t MODIFY COLUMN v String", "projection p"),
        ("OPTIMIZE TABLE t DEDUPLICATE", "deduplicate_merge_projection_mode"),
        ("ALTER TABLE t ADD PROJECTION q (SELECT v, count() GROUP BY k)", "neither in GROUP BY"),
        ("ALTER TABLE t ADD PROJECTION q (SELECT k, sum(rand()) GROUP BY k)", "another result"),
        ("ALTER TABLE t ADD PROJECTION q (SELECT k)", "ORDER BY"),
    ] {
        let error = refusal(&session, sql).await;
        assert!(error.contains(named), "{sql}: {error}");
    }
}
