//! TTL as time passes.

use std::sync::Arc;

use datafusion_mergetree::{Database, Environment};
use object_store::ObjectStoreExt;
use object_store::memory::InMemory;

use crate::support::{TestClock, eventually, pair_table, pairs, run, session};

const HOUR: u64 = 3600;

async fn database(environment: Environment) -> Database {
    Database::builder().environment(environment).temporary().await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_expire_in_the_background() {
    let clock = Arc::new(TestClock::default());
    let session = database(clock.environment().with_background_merges(1)).await.session();
    run(
        &session,
        "CREATE TABLE t (at DateTime, s String TTL at) ORDER BY at TTL at + INTERVAL 1 HOUR;
        INSERT INTO t SELECT now() + number * 3600, 'x' FROM numbers(1, 4)",
    )
    .await;
    clock.advance(2 * HOUR);
    run(&session, "SYSTEM START TTL MERGES").await;
    eventually(&session, "SELECT count(), countIf(s = 'x') FROM t", "3\t2\n").await;
}

#[tokio::test]
async fn a_part_is_rewritten_once_in_a_timeout_and_dropped_unread() {
    let (clock, store) = (Arc::new(TestClock::default()), Arc::new(InMemory::new()));
    let table = pair_table()
        .ttl("toDateTime(1800000000) + toIntervalHour(k)")
        .setting("merge_with_ttl_timeout", 3 * HOUR);
    let table = table.environment(clock.environment()).open(store.clone(), "t").await.unwrap();
    table.insert(pairs(1..=6, 0)).await.unwrap();
    let mut left = vec![];
    for _ in 0..5 {
        clock.advance(HOUR);
        table.maintain().await.unwrap();
        left.push(table.parts().await.unwrap()[0].rows);
    }
    assert_eq!(left, [5, 5, 5, 2, 2]);
    store.delete(&table.parts().await.unwrap()[0].files[0]).await.unwrap();
    clock.advance(HOUR);
    table.maintain().await.unwrap();
    assert_eq!(table.parts().await.unwrap(), []);
}

#[tokio::test]
async fn a_part_is_never_dropped_by_what_it_used_to_hold() {
    let changes = [
        "ALTER TABLE t UPDATE at = at + INTERVAL 1 YEAR WHERE k = 1",
        "ALTER TABLE t UPDATE kind = 'kept' WHERE k = 1",
        "ALTER TABLE t MODIFY TTL at + INTERVAL 1 YEAR SETTINGS materialize_ttl_after_modify = 0",
        "ALTER TABLE t RENAME COLUMN at TO x, RENAME COLUMN later TO at, MODIFY TTL at + INTERVAL 1 HOUR WHERE kind = '' SETTINGS materialize_ttl_after_modify = 0",
        "CREATE TABLE u (later DateTime, k UInt8, at DateTime, kind String) ORDER BY k TTL later + INTERVAL 1 HOUR WHERE kind = '';
            ALTER TABLE t MOVE PARTITION ALL TO TABLE u; DROP TABLE t; RENAME TABLE u TO t",
    ];
    for change in changes {
        let clock = Arc::new(TestClock::default());
        let database = database(clock.environment()).await;
        run(&database.session(), &format!("CREATE TABLE t (at DateTime, k UInt8, later DateTime, kind String) ORDER BY k TTL at + INTERVAL 1 HOUR WHERE kind = '';
            INSERT INTO t VALUES (now(), 1, now() + INTERVAL 1 YEAR, ''); {change}")).await;
        clock.advance(2 * HOUR);
        database.merge_tree("t").await.unwrap().maintain().await.unwrap();
        assert_eq!(run(&database.session(), "SELECT k FROM t").await, "1\n", "{change}");
    }
}

#[tokio::test]
async fn no_expiry_wraps_into_the_past() {
    let session = session().await;
    for ttl in [
        "d + INTERVAL 1 HOUR",
        "toDateTime(d) + 1",
        "toStartOfDay(d)",
        "toDate(wide)",
        "toDateTime(wide) + INTERVAL 1 DAY",
        "at + 4000000000",
        "toDate(at + INTERVAL 200 YEAR)",
        "toDateTime64(d, 3)",
        "gap",
        "unset",
    ] {
        let script = format!("CREATE OR REPLACE TABLE t (d Date, wide Date32, at DateTime, gap Nullable(Date), unset DateTime) TTL {ttl};
            INSERT INTO t (d, wide, at) VALUES ('2140-01-01', '2190-01-01', '2020-01-01 00:00:00'); OPTIMIZE TABLE t FINAL; SELECT count() FROM t");
        assert_eq!(run(&session, &script).await, "1\n", "{ttl}");
    }
}

#[tokio::test]
async fn a_rollup_keeps_the_order_across_row_groups_and_is_not_repeated() {
    let clock = Arc::new(TestClock::default());
    let database = database(clock.environment()).await;
    let (session, totals) = (
        database.session(),
        "SELECT count(), sum(n), countIf(s = 'x') FROM t; SELECT k, n FROM t WHERE at > now() + 100 ORDER BY k, at LIMIT 1",
    );
    run(&session, "CREATE TABLE t (k UInt8, at DateTime, n UInt64, s String TTL at, PROJECTION p (SELECT sum(n))) ORDER BY (k, at)
        TTL at GROUP BY k SET n = sumIf(n, s = 'x') + count() - count(), at = if(max(at) > 0, toDateTime(1800000500), max(at));
        INSERT INTO t SELECT number % 2, now() + if(number < 10, 50, -1 - toInt64(number)), 1, 'x' FROM numbers(300000)").await;
    let table = database.merge_tree("t").await.unwrap();
    table.maintain().await.unwrap();
    assert_eq!(run(&session, totals).await, "12\t300000\t12\n0\t149995\n");
    assert_eq!(
        run(&session, "SELECT _part_offset FROM t WHERE n > 1 ORDER BY k; SELECT sum(n) FROM t").await,
        "5\n11\n300000\n"
    );

    clock.advance(10 * HOUR);
    table.maintain().await.unwrap();
    let parts = table.parts().await.unwrap();
    clock.advance(10 * HOUR);
    table.maintain().await.unwrap();
    assert_eq!((parts[0].rows, table.parts().await.unwrap()), (2, parts));
}

#[tokio::test]
async fn show_create_gives_the_rules_back() {
    let session = session().await;
    let create = "CREATE TABLE default.t (`k` UInt8, `d` Date, `n` UInt8 TTL d + toIntervalDay(1)) ENGINE = MergeTree ORDER BY k TTL d WHERE n = 1, \
        d + 1 TO VOLUME IF EXISTS 'cold', d + 2 RECOMPRESS CODEC(ZSTD(3)), d + 3 WHERE n > 1 GROUP BY k SET n = max(n), d = min(d), d + 4 SETTINGS index_granularity = 8192";
    assert_eq!(
        run(&session, &format!("{create}; SELECT create_table_query FROM system.tables FORMAT TSVRaw"))
            .await
            .trim(),
        create
    );
}
