//! A statement that is cancelled holds nobody up.

use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::store::{Fate, Fault, FaultyStore};
use super::{World, in_virtual_time};
use crate::support::{run, try_run};

#[test]
fn a_cancelled_mutation_gives_up_its_lease() {
    in_virtual_time(async {
        let base = World::new();
        run(
            &base.open_sound().await.session(),
            "CREATE TABLE t (k UInt8, v UInt8) ORDER BY k; INSERT INTO t VALUES (1, 1), (2, 2)",
        )
        .await;
        for millis in (5..).step_by(20) {
            let world = base.fork();
            let store = FaultyStore::new(&world, |_| Fate {
                fault: Fault::None,
                delays: [Duration::from_millis(10); 2],
            });
            let database = world.open(&store, 0, 0).await.unwrap();
            let session = database.session();
            if timeout(Duration::from_millis(millis), try_run(&session, "ALTER TABLE t UPDATE v = 0 WHERE 1"))
                .await
                .is_ok()
            {
                return assert!(millis > 100);
            }
            database.close().await.unwrap();
            store.death.cancel();
            // The time is virtual, so this counts only waits.
            let started = Instant::now();
            run(&world.open_sound().await.session(), "DELETE FROM t WHERE k = 1").await;
            assert!(started.elapsed() < Duration::from_secs(1), "cancelled after {millis} ms");
        }
    });
}
