//! Fails the Nth call of an operation, for every N.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use datafusion::prelude::SessionContext;
use datafusion_mergetree::{Database, ErrorKind, Result, install};
use tokio_util::sync::CancellationToken;

use super::store::{Fate, Fault, FaultyStore};
use super::{HOUR, World, in_virtual_time};
use crate::support::{run, try_run};

const SETUP: &str = "CREATE TABLE t (k UInt8, v UInt8, INDEX i v TYPE minmax) PARTITION BY k % 2 ORDER BY k SETTINGS storage_policy = 'tiers';
    CREATE TABLE u AS t; INSERT INTO t VALUES (1, 1), (2, 2), (4, 4); INSERT INTO t VALUES (3, 3)";

/// All that a user can see.
async fn state(world: &Arc<World>) -> String {
    let session = world.open_sound().await.session();
    let mut state = String::new();
    for table in run(&session, "SHOW TABLES").await.lines() {
        state +=
            &run(&session, &format!("SHOW CREATE {table}; SELECT *, _disk_name FROM {table} ORDER BY k"))
                .await;
    }
    state
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Trouble {
    Once(Fault),
    /// This call and all after it fail.
    Outage,
    /// The caller drops the operation during this call.
    Cancelled,
}

async fn operate(database: &Database, sql: &str) -> Result<()> {
    match sql {
        "collect" => database.merge_tree("t").await?.maintain().await,
        _ if let Some(sql) = sql.strip_prefix("plain: ") => {
            let context = SessionContext::new();
            install(&context)?;
            context.register_table("t", database.merge_tree("t").await?)?;
            context.sql("SET mergetree.overwrite_where = 'k > 2'").await?;
            Ok(context.sql(sql).await?.collect().await.map(drop)?)
        }
        _ => try_run(&database.session(), sql).await.map(drop),
    }
}

fn check(setup: &str, sql: &str) {
    in_virtual_time(async {
        let base = World::new();
        run(&base.open_sound().await.session(), &format!("{SETUP}; {setup}")).await;
        base.skip(10 * HOUR);
        let (before, done) = (state(&base).await, base.fork());
        operate(&done.open_sound().await, sql).await.unwrap();
        let after = state(&done).await;

        for trouble in [
            Trouble::Once(Fault::FailsBefore),
            Trouble::Once(Fault::FailsAfter),
            Trouble::Once(Fault::Dies),
            Trouble::Outage,
            Trouble::Cancelled,
        ] {
            for n in 0.. {
                let (world, calls, cancel) =
                    (base.fork(), Arc::new(AtomicUsize::new(0)), CancellationToken::new());
                let (counted, cancelled) = (calls.clone(), cancel.clone());
                let store = FaultyStore::new(&world, move |writes| {
                    // A read leaves nothing behind, so one way of failing it is enough.
                    let counts = writes || trouble == Trouble::Once(Fault::FailsBefore);
                    let call = counted.fetch_add(usize::from(counts), Ordering::SeqCst);
                    let fault = match trouble {
                        Trouble::Once(fault) if counts && call == n => fault,
                        Trouble::Outage if counts && call == n => Fault::FailsAfter,
                        Trouble::Outage if call > n => Fault::FailsBefore,
                        _ => Fault::None,
                    };
                    if trouble == Trouble::Cancelled && counts && call == n {
                        cancelled.cancel();
                    }
                    // Slow calls let what a process knows grow old, so that it asks again.
                    Fate {
                        fault,
                        delays: [Duration::from_millis(
                            if trouble == Trouble::Once(Fault::FailsBefore) && writes { 600 } else { 1 },
                        ); 2],
                    }
                });
                let outcome = store.death.run_until_cancelled(async {
                    let database = world.open(&store, 0, 0).await?;
                    let outcome = cancel.run_until_cancelled(operate(&database, sql)).await;
                    if outcome.is_none() {
                        // The process goes on, and must hold no lock that it has given up.
                        run(&database.session(), "SYSTEM STOP MERGES; SYSTEM STOP MOVES").await;
                    }
                    outcome.transpose()
                });
                let outcome = outcome.await.and_then(Result::transpose);
                if calls.load(Ordering::SeqCst) <= n {
                    assert!(n > 0 && matches!(outcome, Some(Ok(()))), "{sql}: {outcome:?}");
                    break;
                }
                store.death.cancel();
                tokio::time::sleep(Duration::from_secs(61)).await;
                let (found, context) =
                    (state(&world).await, format!("{sql}, {trouble:?} at call {n}: {outcome:?}"));
                match outcome {
                    Some(Ok(())) => assert_eq!(found, after, "{context}"),
                    Some(Err(error)) if error.kind() == ErrorKind::ViewFailed => {
                        assert_eq!(found, after, "{context}")
                    }
                    Some(Err(error)) if error.kind() != ErrorKind::CommitUnknown => {
                        assert_eq!(found, before, "{context}")
                    }
                    _ => assert!(found == before || found == after, "{context}: {found}"),
                }
                world.check_no_orphans(&context).await;
            }
        }
    });
}

macro_rules! operations {
    ($($name:ident: $setup:literal, $sql:literal;)+) => {$(
        #[test]
        fn $name() {
            check($setup, $sql);
        }
    )+};
}

operations! {
    insert: "", "INSERT INTO t VALUES (5, 5), (6, 6)";
    insert_through_views: "CREATE MATERIALIZED VIEW v ENGINE = MergeTree ORDER BY k AS SELECT k FROM t; CREATE MATERIALIZED VIEW w ENGINE = MergeTree ORDER BY k AS SELECT k FROM v",
        "INSERT INTO t VALUES (5, 5)";
    merge: "", "OPTIMIZE TABLE t";
    update: "", "ALTER TABLE t UPDATE v = 9 WHERE k IN (2, 3)";
    delete: "", "DELETE FROM t WHERE k IN (2, 3)";
    merge_into: "", "plain: MERGE INTO t USING (VALUES (2), (5)) AS s (k) ON t.k = s.k WHEN MATCHED THEN UPDATE SET v = 9 WHEN NOT MATCHED THEN INSERT VALUES (s.k, 0)";
    overwrite: "", "plain: INSERT OVERWRITE t VALUES (6, 6)";
    change_of_type: "ALTER TABLE t DROP INDEX i", "ALTER TABLE t MODIFY COLUMN v String";
    move_to_disk: "", "ALTER TABLE t MOVE PARTITION 0 TO DISK 'cold'";
    move_to_table: "", "ALTER TABLE t MOVE PARTITION 0 TO TABLE u";
    replace_partition: "INSERT INTO u VALUES (7, 7)", "ALTER TABLE t REPLACE PARTITION 1 FROM u";
    detach_and_attach: "ALTER TABLE t DETACH PARTITION 0", "ALTER TABLE t ATTACH PARTITION 0, FREEZE PARTITION 1 WITH NAME 'f', DETACH PARTITION 1";
    create: "", "CREATE OR REPLACE TABLE u ORDER BY k SETTINGS storage_policy = 'tiers' AS SELECT 8 AS k";
    drop_table: "ALTER TABLE t MOVE PARTITION 0 TO DISK 'cold'", "DROP TABLE t SYNC";
    collection: "OPTIMIZE TABLE t", "collect";
}
