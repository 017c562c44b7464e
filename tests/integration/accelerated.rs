//! Our own grouping, top-k and filters, against the plain ways to the same answers.

use crate::support::{figures, run, session};

const TABLE: &str = "CREATE TABLE t (
        k UInt32, many Int64, small Int8, day Date, maybe Nullable(Int64), word String, text Nullable(String), price Decimal(18, 2)
    ) PARTITION BY k % 2 ORDER BY k;
    INSERT INTO t SELECT number, toInt64(intHash64(number % 290000)), intHash32(number) % 256, 20000 + number % 3,
        if(number % 5 = 0, NULL, toInt64(number % 4) - 1), repeat('ab', number % 9),
        if(number % 7 = 0, NULL, concat(repeat('x', number % 2 * 12), toString(intHash32(number) % 50000))), (number % 1000 - 500) / 4
    FROM numbers(320000)";

#[tokio::test(flavor = "multi_thread")]
async fn groups_are_those_of_datafusion() {
    let session = session().await;
    run(&session, TABLE).await;
    for keys in ["many", "many, word", "maybe", "text", "word, text", "small, day, word", "day, maybe"] {
        let by = |more_keys| {
            format!(
            "SELECT count(), sum(cityHash64(toString(({keys}, c, s, m, u)))) FROM (
                SELECT {keys}, count() AS c, sumIf(small, k % 3 = 0) AS s, max(price) AS m, finalizeAggregation(maxState(k)) AS u
                FROM t GROUP BY {keys} {more_keys})"
        )
        };
        // A float is the same for every row here, and only DataFusion groups by one.
        let (query, plain) = (by(""), by(", toFloat64(k % 1)"));
        assert!(run(&session, &format!("EXPLAIN {query}")).await.contains("GroupExec"), "{keys}");
        assert!(!run(&session, &format!("EXPLAIN {plain}")).await.contains("GroupExec"), "{keys}");
        let expected = run(&session, &plain).await;
        for settings in
            ["max_threads = 1", "max_threads = 2", "max_threads = 2, max_bytes_before_external_group_by = 1"]
        {
            assert_eq!(
                run(&session, &format!("{query} SETTINGS {settings}")).await,
                expected,
                "{keys}, {settings}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn two_passes_find_the_top_rows_and_their_ties() {
    let session = session().await;
    run(
        &session,
        &format!(
            "{TABLE}; DELETE FROM t WHERE k > 319990; CREATE TABLE m ENGINE = Memory AS SELECT * FROM t"
        ),
    )
    .await;
    for order in
        ["many DESC, k", "many, k DESC", "small DESC, text, k", "day, many, k", "price DESC, many, k"]
    {
        for filter in ["1", "word != ''", "k % 100000 = 7", "k < 300000 AND text LIKE '%777%'"] {
            let query = |table| {
                format!("SELECT k, word, text FROM {table} WHERE {filter} ORDER BY {order} LIMIT 2, 5")
            };
            assert!(run(&session, &format!("EXPLAIN {}", query("t"))).await.contains("top=[7]"), "{order}");
            assert_eq!(run(&session, &query("t")).await, run(&session, &query("m")).await, "{}", query("t"));
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn fast_filters_and_those_that_bounds_settle_pass_the_same_rows() {
    let session = session().await;
    run(&session, TABLE).await;
    let filters = "k >= 16384; k > 16384; k < 16384; k != 16383; k NOT IN (0, 5, 8, 319999); small IN (-128, 0, 5, 127); small > 126
        ; day >= '2024-10-04'; day > '2024-10-04'; maybe >= -1; maybe != 9; price > 124.5; price <= -125; word = 'abababababab'
        ; word != ''; text IN ('1', '22', '333', '4444'); text LIKE '%4999%'; text NOT LIKE '%x4999%'; word LIKE '%ba%'";
    for filter in filters.split(';') {
        let expected = run(&session, &format!("SELECT countIf({filter}), sumIf(k, {filter}) FROM t")).await;
        assert_eq!(
            run(&session, &format!("SELECT count(), sum(k) FROM t WHERE {filter}")).await,
            expected,
            "{filter}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dynamic_filter_does_not_see_rows_that_where_guards_it_from() {
    let script = "CREATE TABLE t (x UInt32); INSERT INTO t SELECT number % 100 FROM numbers(400000);
        CREATE TABLE s (id UInt32); INSERT INTO s VALUES (1000);
        SELECT x FROM t WHERE x != 0 ORDER BY intDiv(1000000, x) LIMIT 1;
        SELECT count() FROM s JOIN t ON s.id = intDiv(1000, t.x) WHERE t.x != 0";
    assert_eq!(run(&session().await, script).await, "99\n4000\n");
}

#[tokio::test]
async fn hexadecimal_ids_take_little_more_than_their_entropy() {
    let script = "CREATE TABLE t (id String); INSERT INTO t SELECT concat(hex(intHash64(number)), hex(cityHash64(number, 1))) FROM numbers(20000);
        SELECT sum(bytes_on_disk) < 20000 * 19 FROM system.parts; SELECT uniqExact(id) FROM t";
    assert_eq!(run(&session().await, script).await, "1\n20000\n");
}

#[tokio::test]
async fn a_condition_skips_the_granules_that_it_has_rejected_until_they_change() {
    let session = session().await;
    let create = "CREATE TABLE t (k UInt32, s String) ORDER BY k;
        INSERT INTO t SELECT number, toString(number * 7919 % 100003) FROM numbers(100000)";
    run(&session, create).await;
    let query = "SELECT sum(k) FROM t WHERE s LIKE '%79190%'";
    let blocks = async |settings: &str| {
        let plan =
            run(&session, &format!("EXPLAIN ANALYZE {query} SETTINGS use_uncompressed_cache = 0{settings}"))
                .await;
        figures(&plan, "blocks_decoded").iter().sum::<u64>()
    };
    let (first, second) = (blocks("").await, blocks("").await);
    assert!(second * 3 < first, "{second} after {first}");
    assert_eq!(blocks(", use_query_condition_cache = 0").await, first);
    for (change, expected) in [
        ("ALTER TABLE t UPDATE s = '79190' WHERE k = 90000", "90010"),
        (
            "ALTER TABLE t RENAME COLUMN s TO old; ALTER TABLE t ADD COLUMN s String DEFAULT if(k = 50000, '79190', '')",
            "50000",
        ),
        ("ALTER TABLE t MODIFY COLUMN s String DEFAULT if(k = 20000, '79190', '')", "20000"),
    ] {
        assert_eq!(
            run(&session, &format!("{change}; {query}; {query}")).await,
            format!("{expected}\n{expected}\n"),
            "{change}"
        );
    }
}

#[tokio::test]
async fn a_large_scan_fills_the_cache_only_with_what_it_reads_twice() {
    let session = session().await;
    run(&session, "CREATE TABLE t ORDER BY tuple() AS SELECT concat(repeat('x', 200), toString(number)) AS s FROM numbers(120000)").await;
    let mut decoded = vec![];
    for _ in 0..3 {
        decoded.push(
            figures(&run(&session, "EXPLAIN ANALYZE SELECT max(s) FROM t").await, "blocks_decoded")
                .iter()
                .sum::<u64>(),
        );
    }
    assert!(decoded[0] > decoded[1] && decoded[1] > 0 && decoded[2] == 0, "{decoded:?}");
}

#[tokio::test]
async fn the_latest_rows_of_one_key_are_read_from_the_end_also_through_a_buffer() {
    let session = session().await;
    let create = "CREATE TABLE t (site UInt8, at UInt32, s String) ORDER BY (site, at) SETTINGS index_granularity = 1024;
        INSERT INTO t SELECT number % 2, number, toString(number) FROM numbers(600000);
        CREATE TABLE b AS t ENGINE = Buffer(default, t, 1, 9999, 9999, 9999, 9999, 1e9, 1e9); INSERT INTO b VALUES (1, 599998, 'new')";
    run(&session, create).await;
    for (table, expected) in [("t", "599999\n599997\n"), ("b", "599999\nnew\n")] {
        let query = format!(
            "SELECT s FROM {table} WHERE site = 1 ORDER BY at DESC LIMIT 2 SETTINGS use_uncompressed_cache = 0, max_threads = 1"
        );
        assert_eq!(run(&session, &query).await, expected);
        let plan = run(&session, &format!("EXPLAIN ANALYZE {query}")).await;
        assert!((1..20).contains(&figures(&plan, "blocks_decoded").iter().sum::<u64>()), "{plan}");
    }
}
