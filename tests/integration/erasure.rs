//! Deleted values leave every object within a stated time.

use std::sync::Arc;

use datafusion_mergetree::Database;
use object_store::ObjectStoreExt;
use object_store::memory::InMemory;

use crate::support::{TestClock, objects, refusal, run};

const SECRET: &str = "ada@example.org";

async fn holders(store: &InMemory) -> Vec<String> {
    let mut holders = vec![];
    for path in objects(store, "").await {
        let bytes = store.get(&path.as_str().into()).await.unwrap().bytes().await.unwrap();
        holders.extend(memchr::memmem::find(&bytes, SECRET.as_bytes()).map(|_| path));
    }
    holders
}

#[tokio::test]
async fn a_deleted_value_is_gone_within_a_day_after_deleted_rows_lifetime() {
    for is_busy in [false, true] {
        let (store, clock) = (Arc::new(InMemory::new()), Arc::new(TestClock::default()));
        let database =
            Database::builder().environment(clock.environment()).open_in(store.clone(), "db").await.unwrap();
        let script = format!(
            "CREATE TABLE t (k UInt8, email String CODEC(NONE)) PARTITION BY k = 0 ORDER BY k SETTINGS deleted_rows_lifetime = 86400;
            CREATE TABLE b AS t ENGINE = Buffer(default, t, 1, 999999, 999999, 99, 99, 9999, 9999);
            INSERT INTO t SELECT number + 1, if(number = 0, '{SECRET}', 'other') FROM numbers(99); INSERT INTO b VALUES (200, '{SECRET}')"
        );
        run(&database.session(), &script).await;
        let table = database.merge_tree("t").await.unwrap();
        assert_eq!(table.delete_where(&format!("email = '{SECRET}'")).await.unwrap(), 2);
        assert!(holders(&store).await.iter().any(|path| path.ends_with(".parquet")));
        for hour in 0..48 {
            // Later deletes must not put off the day.
            if is_busy {
                table.delete_where(&format!("k = {}", hour + 2)).await.unwrap();
            }
            clock.advance(if is_busy { 1800 } else { 0 });
            table.maintain().await.unwrap();
            clock.advance(if is_busy { 1800 } else { 3600 });
        }
        assert_eq!(holders(&store).await, [""; 0], "{is_busy}");
        assert_eq!(
            run(&database.session(), "SELECT count() FROM b").await,
            if is_busy { "50\n" } else { "98\n" }
        );
    }
}

#[tokio::test]
async fn a_replaced_or_deleted_value_leaves_history_and_the_store_once_the_retention_is_lowered() {
    let (store, clock) = (Arc::new(InMemory::new()), Arc::new(TestClock::default()));
    let database =
        Database::builder().environment(clock.environment()).open_in(store.clone(), "db").await.unwrap();
    let script = format!(
        "CREATE TABLE t (k UInt8, email String CODEC(NONE)) ORDER BY k UNIQUE KEY k SETTINGS history_retention = 9999999;
        INSERT INTO t SELECT number, if(number IN (5, 6), '{SECRET}', 'other') FROM numbers(99);
        INSERT INTO t VALUES (5, 'other'); DELETE FROM t WHERE email = '{SECRET}'; ALTER TABLE t APPLY DELETED MASK"
    );
    let (session, table) = (database.session(), async || database.merge_tree("t").await.unwrap());
    run(&session, &script).await;
    clock.advance(86_400);
    table().await.maintain().await.unwrap();
    assert_eq!(
        run(&session, &format!("SELECT count() FROM t VERSION AS OF 2 WHERE email = '{SECRET}'")).await,
        "2\n"
    );

    run(&session, "ALTER TABLE t MODIFY SETTING history_retention = 0").await;
    assert!(refusal(&session, "SELECT * FROM t VERSION AS OF 2").await.contains("oldest version"));
    table().await.collect_garbage().await.unwrap();
    assert!(holders(&store).await.iter().all(|path| path.contains("/log/")));
    for _ in 0..24 {
        clock.advance(3600);
        table().await.maintain().await.unwrap();
    }
    assert_eq!(holders(&store).await, [""; 0]);
}
