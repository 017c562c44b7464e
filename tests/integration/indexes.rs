//! Skip indexes and statistics: they never change an answer, and they do what they claim.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, FixedSizeListArray, Float32Array, Int64Array, RecordBatch, StringArray,
};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::{DataType, Field, Int64Type};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use datafusion_mergetree::{Environment, MergeTree, Probe, Result, Segment, SkipIndex, install};
use object_store::memory::InMemory;
use rand::prelude::*;

use crate::pruning::TEXT_INDEXES;
use crate::support::{context_with, pair_table, pairs, query, refusal, run, session};

/// The number after `label`.
pub fn figure(plan: &str, label: &str) -> usize {
    let (_, rest) = plan.split_once(label).unwrap_or_else(|| panic!("no {label} in {plan}"));
    rest.split(|c: char| !c.is_ascii_digit()).next().unwrap().parse().unwrap()
}

fn text(random: &mut StdRng, most: usize) -> String {
    (0..random.random_range(0..=most))
        .map(|_| *["a", "b", "ab", "é", " ", " ", ", ", "A", "_"].choose(random).unwrap())
        .collect()
}

fn text_predicate(random: &mut StdRng, depth: u8) -> String {
    let (a, b, word) =
        (text(random, 4), text(random, 3), ["a", "b", "ab", "aab", "é", "Ab"].choose(random).unwrap());
    let x = ["s", "s", "s", "m['k']", "t[1]"].choose(random).unwrap();
    match random.random_range(if depth == 0 { 3..21 } else { 0..21 }) {
        0 => format!("({} AND {})", text_predicate(random, depth - 1), text_predicate(random, depth - 1)),
        1 => format!("({} OR {})", text_predicate(random, depth - 1), text_predicate(random, depth - 1)),
        2 => format!("(NOT {})", text_predicate(random, depth - 1)),
        3 => format!("({x} = '{a}')"),
        4 => format!("({x} IN ('{a}', '{b}', '{word}', 'x'))"),
        5 => format!("({x} LIKE '%{a}%{b}')"),
        6 => format!("({x} LIKE '{a}%')"),
        7 => format!("startsWith({x}, '{a}')"),
        8 => format!("endsWith({x}, '{a}')"),
        9 => format!("match({x}, '{a}({b}|{word})+a?')"),
        10 => format!("multiSearchAny({x}, ['{a}', '{word} '])"),
        11 => format!("hasToken({x}, '{word}')"),
        12 => format!(
            "hasAnyTokens({}, ['{word}', '{b}'], 'splitByNonAlpha')",
            ["s", "t"].choose(random).unwrap()
        ),
        13 => format!(
            "hasAllTokens(s, '{a}', '{}')",
            ["splitByNonAlpha", "ngrams(2)", "array"].choose(random).unwrap()
        ),
        14 => format!("has(t, '{b}')"),
        15 => format!("hasAny(t, ['{a}', '{word}'])"),
        16 => format!("hasAll(t, ['{b}', '{word}'])"),
        17 => format!("mapContainsValue(m, '{b}')"),
        18 => format!("mapContainsValueLike(m, '%{a}%')"),
        19 => format!("(m['{word}'] = '{b}')"),
        _ => format!("notEmpty({x})"),
    }
}

#[tokio::test]
async fn text_predicates_give_the_same_rows_with_every_index() {
    let session = session().await;
    for (kind, seed) in TEXT_INDEXES.into_iter().chain(["bloom_filter", "set(3)"]).zip(0..) {
        let random = &mut StdRng::seed_from_u64(seed);
        let indexes = ["s", "t", "mapKeys(m)", "mapValues(m)"]
            .iter()
            .zip(0..)
            .map(|(on, n)| format!(", INDEX i{n} {on} TYPE {kind}"));
        let row = |id: usize| {
            format!(
                "({id}, {}, ['{}', '{}'], {{'{}': '{}'}})",
                if id.is_multiple_of(9) { "NULL".into() } else { format!("'{}'", text(random, 9)) },
                text(random, 3),
                text(random, 2),
                ["k", "a", "b"][id % 3],
                text(random, 4)
            )
        };
        let rows: Vec<_> = (0..150).map(row).collect();
        let create = format!(
            "CREATE OR REPLACE TABLE t (id UInt32, s Nullable(String), t Array(String), m Map(String, String){}) ORDER BY id",
            indexes.collect::<String>()
        );
        run(&session, &format!("{create} SETTINGS index_granularity = 2; INSERT INTO t VALUES {}; DELETE FROM t WHERE id % 7 = 0", rows.join(", "))).await;
        let mut skips = 0;
        for _ in 0..70 {
            let sql = format!("SELECT id FROM t WHERE {} ORDER BY id", text_predicate(random, 2));
            assert_eq!(
                run(&session, &sql).await,
                run(&session, &format!("{sql} SETTINGS use_skip_indexes = 0")).await,
                "{kind}: {sql}"
            );
            let plan = run(&session, &format!("EXPLAIN {sql}")).await;
            skips += usize::from(plan.contains("index ") && figure(&plan, "granules=") < 75);
        }
        assert!(skips >= 5, "{kind} pruned only {skips} queries");
    }
}

#[tokio::test]
async fn a_bloom_filter_keeps_to_its_rate() {
    let session = session().await;
    for (rate, granularity) in [(0.1, 64), (0.01, 8), (0.01, 8192)] {
        let create = format!(
            "CREATE OR REPLACE TABLE t (k UInt64, v UInt64, INDEX i v TYPE bloom_filter({rate})) ORDER BY k SETTINGS index_granularity = {granularity}"
        );
        let (granules, lookups) = if granularity == 8192 { (16, 600) } else { (1000, 20) };
        run(
            &session,
            &format!(
                "{create}; INSERT INTO t SELECT number, number * 2 FROM numbers({})",
                granules * granularity
            ),
        )
        .await;
        let mut found = 0;
        for absent in 0..lookups {
            found += figure(
                &run(&session, &format!("EXPLAIN SELECT k FROM t WHERE v = {}", absent * 2 + 1)).await,
                "granules=",
            );
        }
        let measured = found as f64 / (granules * lookups) as f64;
        assert!(measured < rate * 1.2 && found > 0, "{measured} for {rate}");
    }
}

#[tokio::test]
async fn a_lookup_reads_little_of_a_large_index_and_none_of_the_text() {
    let session = session().await;
    let script = "CREATE TABLE t (k UInt64, s String, INDEX words s TYPE text(tokenizer = splitByNonAlpha)) ORDER BY k;
        INSERT INTO t SELECT number, concat('job', toString(number), ' done') FROM numbers(100000);
        SELECT data_compressed_bytes > 1000000 FROM system.data_skipping_indices";
    assert_eq!(run(&session, script).await, "1\n");
    let sql = "SELECT count() FROM t WHERE hasAllTokens(s, 'job77 done')";
    let plan = run(&session, &format!("EXPLAIN ANALYZE {sql}")).await;
    assert!(
        plan.contains("index words=[parts 1/1, granules 1/13]") && plan.contains("blocks_decoded=0"),
        "{plan}"
    );
    assert!(figure(&plan, "bytes_read=") < 60 && plan.contains(" K, "), "{plan}");
    assert_eq!(run(&session, sql).await, "1\n");
}

#[tokio::test]
async fn datafusion_s_own_spellings_use_indexes() {
    let numbers = || (0..400_i64).map(|n| n * 7 % 400);
    let texts = StringArray::from_iter_values(numbers().map(|n| format!("start{n} middle{n} end{n}")));
    let lists = datafusion::arrow::array::ListArray::from_iter_primitive::<
        datafusion::arrow::datatypes::Int32Type,
        _,
        _,
    >(numbers().map(|n| Some([Some(n as i32)])));
    let times = datafusion::arrow::array::TimestampMillisecondArray::from_iter_values(
        (0..400).map(|day| day * 86_400_000),
    );
    let rows = RecordBatch::try_from_iter([
        ("at", Arc::new(times) as ArrayRef),
        ("n", Arc::new(Int64Array::from_iter_values(numbers()))),
        ("s", Arc::new(texts)),
        ("a", Arc::new(lists)),
    ])
    .unwrap();
    let builder = MergeTree::builder(rows.schema()).order_by(["at"]).setting("index_granularity", 4);
    let builder = builder
        .index("by_n n TYPE bloom_filter(0.0001)")
        .index("by_s s TYPE text(tokenizer = ngrams(4))")
        .index("by_a a TYPE bloom_filter(0.0001)");
    let table = builder.open(Arc::new(InMemory::new()), "t").await.unwrap();
    table.insert(rows).await.unwrap();
    let context = context_with(&table);
    for (filter, count) in [
        ("n IN (1, 2, 3, 999)", 3),
        ("s LIKE '%middle123 %'", 1),
        ("starts_with(s, 'start123 ')", 1),
        ("ends_with(s, 'end123')", 1),
        ("s ~ '(middle123|middle321) '", 2),
        ("array_has(a, 5)", 1),
        ("array_has_any(a, [5, 6])", 2),
        ("n = 1 OR array_has_all(a, [9])", 2),
        ("date_trunc('week', at) = '1970-03-02'", 7),
    ] {
        let sql = format!("SELECT n FROM t WHERE {filter}");
        let plan = query(&context, &format!("EXPLAIN {sql}")).await.concat();
        assert!(figure(&plan, "granules=") <= 6, "{plan}");
        assert_eq!(query(&context, &sql).await.len(), count, "{sql}");
    }
    let join = "SELECT t.s FROM (VALUES (5), (395)) AS wanted (n) JOIN t ON t.n = wanted.n";
    let plan = query(&context, &format!("EXPLAIN ANALYZE {join}")).await.concat();
    assert!(
        plan.split_once("MergeTreeExec").is_some_and(|(_, scan)| figure(scan, "output_rows=") == 2),
        "{plan}"
    );
    install(&context).unwrap();
    assert_eq!(
        query(&context, "SELECT n FROM t WHERE hasToken(s, 'end7') AND hasAllTokens(s, 'iddle7 e')").await,
        ["7"]
    );
}

/// Knows whether a granule has odd numbers, and whether it has even ones.
#[derive(Debug)]
struct Parity(Expr);

#[derive(Debug)]
struct Has(i64);

impl SkipIndex for Parity {
    fn build(&self, values: &[ArrayRef], granule_rows: usize) -> Result<Vec<Vec<u8>>> {
        let granules = values[0].as_primitive::<Int64Type>().values().chunks(granule_rows);
        Ok(vec![
            granules.map(|numbers| numbers.iter().fold(0, |seen, number| seen | 1 << (number & 1))).collect(),
        ])
    }

    fn probe(&self, conditions: &[Expr]) -> Option<Box<dyn Probe>> {
        conditions.iter().find_map(|condition| match condition {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) if **left == self.0 => {
                let ScalarValue::Int64(Some(number)) = right.as_literal()? else { return None };
                Some(Box::new(Has(*number)) as _)
            }
            _ => None,
        })
    }
}

impl Probe for Has {
    fn search(&self, segment: &Segment) -> Result<BooleanBuffer> {
        let seen = segment.block(0)?;
        Ok(segment.rows_where(|granule| seen[granule] >> (self.0 & 1) & 1 == 1))
    }
}

#[tokio::test]
async fn an_application_can_bring_its_own_type() {
    let (store, builder) = (Arc::new(InMemory::new()), pair_table().index("odd v TYPE parity"));
    assert!(
        builder.clone().open(store.clone(), "t").await.unwrap_err().to_string().contains("no type parity")
    );
    let environment = Environment::default()
        .with_skip_index("parity", |index| Ok(Arc::new(Parity(index.expressions[0].clone()))));
    let table = builder.environment(environment).open(store.clone(), "t").await.unwrap();
    for value in [1, 2, 4] {
        table.insert(pairs([value], value)).await.unwrap();
    }
    let sql = "SELECT k FROM t WHERE v = 1 ORDER BY k";
    assert!(
        query(&context_with(&table), &format!("EXPLAIN {sql}"))
            .await
            .concat()
            .contains("index odd=[parts 1/3")
    );
    // A process that lacks the type must not leave a stale index behind.
    MergeTree::open(store, "t").await.unwrap().update_where([("v", "1")], "k = 4").await.unwrap();
    assert_eq!(query(&context_with(&table), sql).await, ["1", "4"]);
}

#[tokio::test]
async fn statistics_reorder_a_filter_and_reach_the_plan() {
    let session = session().await;
    let script = "CREATE TABLE t (k UInt32, common UInt8 STATISTICS(CountMin), rare UInt32 STATISTICS(TDigest, Uniq)) ORDER BY tuple();
        INSERT INTO t SELECT number, number % 100 > 0, intHash32(number) % 1000 FROM numbers(20000)";
    run(&session, script).await;
    let sql = "SELECT rare FROM t WHERE common = 1 AND rare < 10";
    for (settings, first) in
        [("use_statistics = 0", "filter=[common"), ("use_statistics = 1", "filter=[rare")]
    {
        let plan = run(&session, &format!("EXPLAIN {sql} SETTINGS {settings}")).await;
        assert!(plan.contains(first), "{plan}");
    }
    assert!(
        run(&session, "EXPLAIN SELECT k FROM t PREWHERE common = 1 WHERE rare < 10")
            .await
            .contains("filter=[common")
    );
    let plan = session.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
    let shown =
        datafusion::physical_plan::displayable(&*plan).set_show_statistics(true).indent(false).to_string();
    assert!(
        (100..400).contains(&figure(&shown, "Rows=Inexact(")) && shown.contains("Distinct=Inexact"),
        "{shown}"
    );
}

/// `VECTORS=100000` gives the figure in the manual.
#[cfg(feature = "vector")]
#[tokio::test(flavor = "multi_thread")]
async fn a_vector_index_finds_nearly_all_of_the_nearest() {
    const DIMENSIONS: usize = 32;
    let (count, mut random) =
        (std::env::var("VECTORS").map_or(3000, |count| count.parse().unwrap()), StdRng::seed_from_u64(1));
    let numbers =
        Float32Array::from_iter_values((0..count * DIMENSIONS).map(|_| random.random_range(-1.0..1.0)));
    let vectors = FixedSizeListArray::new(
        Arc::new(Field::new_list_field(DataType::Float32, true)),
        DIMENSIONS as i32,
        Arc::new(numbers),
        None,
    );
    let rows = RecordBatch::try_from_iter([
        ("id", Arc::new(Int64Array::from_iter_values(0..count as i64)) as ArrayRef),
        ("v", Arc::new(vectors)),
    ])
    .unwrap();
    for distance in ["L2Distance", "cosineDistance"] {
        let builder = MergeTree::builder(rows.schema())
            .order_by(["id"])
            .setting("index_granularity", 16)
            .index(format!("near v TYPE vector_similarity('hnsw', '{distance}', {DIMENSIONS})"));
        let table = builder.open(Arc::new(InMemory::new()), "t").await.unwrap();
        table.insert(rows.clone()).await.unwrap();
        table.delete_where("id % 5 = 0").await.unwrap();
        let ([indexed, exact], mut found) = ([(); 2].map(|()| context_with(&table)), 0);
        [&indexed, &exact].into_iter().for_each(|context| install(context).unwrap());
        query(&exact, "SET mergetree.use_skip_indexes = false").await;
        for _ in 0..20 {
            let sql = format!(
                "SELECT id, {distance}(v, {:?}) AS d FROM t ORDER BY d LIMIT 10",
                Vec::from_iter((0..DIMENSIONS).map(|_| random.random_range(-1.0..1.0)))
            );
            let plan = query(&indexed, &format!("EXPLAIN {sql}")).await.concat();
            assert!(figure(&plan, "granules=") <= 20, "{plan}");
            let nearest = query(&exact, &sql).await;
            found += query(&indexed, &sql).await.iter().filter(|row| nearest.contains(row)).count();
        }
        println!("recall@10 by {distance} of {count}: {}", found as f64 / 200.0);
        assert!(found >= 190, "{found} of 200");
    }
}

#[tokio::test]
async fn an_index_on_an_alias_follows_its_columns_and_its_expression() {
    let session = session().await;
    let create = "CREATE TABLE t (k UInt32, a UInt32, b UInt32, gap Int64 ALIAS a - b, twice ALIAS gap * 2, INDEX i twice TYPE minmax)
        ORDER BY k SETTINGS index_granularity = 10, min_rows_for_wide_part = 1;
        INSERT INTO t SELECT number, number * 3, number * 2 FROM numbers(100)";
    run(&session, create).await;
    for (change, wanted, found) in [
        ("COMMENT COLUMN gap 'as it was'", 84, "42\n"),
        ("UPDATE b = 0 WHERE 1", 84, "14\n"),
        ("MODIFY COLUMN gap Int64 ALIAS a + k", 80, "10\n"),
        ("RENAME COLUMN a TO c, RENAME COLUMN gap TO total", 80, "10\n"),
        ("MODIFY COLUMN c UInt8", 280, "99\n35\n"),
        (
            "DETACH PARTITION ALL; ALTER TABLE t MODIFY COLUMN total ALIAS k; ALTER TABLE t ATTACH PARTITION ALL; ALTER TABLE t MATERIALIZE INDEX i",
            80,
            "40\n",
        ),
    ] {
        let script = format!(
            "ALTER TABLE t {change}; SELECT k FROM t WHERE twice = {wanted} ORDER BY k DESC SETTINGS max_rows_to_read = 30"
        );
        assert_eq!(run(&session, &script).await, found, "{change}");
    }
    for (change, reason) in [
        ("DROP COLUMN total", "is in index i"),
        ("MODIFY COLUMN total ALIAS rand()", "another result each time"),
    ] {
        let refusal = refusal(&session, &format!("ALTER TABLE t {change}")).await;
        assert!(refusal.contains(reason), "{refusal}");
    }
}

#[tokio::test]
async fn a_hint_cannot_choose_the_rows_to_delete() {
    let script = "CREATE TABLE t (k UInt8) ORDER BY k; DELETE FROM t WHERE indexHint(k = 1)";
    assert!(refusal(&session().await, script).await.contains("cannot use indexHint"));
}
