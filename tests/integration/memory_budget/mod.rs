//! The memory budget: what gives way, what spills and what fails.

mod aggregates;
mod spilling;
mod tables;

use std::time::Duration;

use datafusion_mergetree::{Database, Environment, MemoryUsage, Session};

const MIB: u64 = 1 << 20;

/// Without background merges, so that only the test holds memory.
async fn limited(bytes: u64) -> (Environment, Session) {
    let environment = Environment::default().with_memory_limit(bytes).with_background_merges(0);
    let database = Database::builder().environment(environment.clone()).temporary().await.unwrap();
    (environment, database.session())
}

/// Cancelled tasks take a moment to end.
async fn until(environment: &Environment, holds: impl Fn(MemoryUsage) -> bool) {
    for _ in 0..6000 {
        if holds(environment.memory_usage()) {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("{:?}", environment.memory_usage());
}

async fn until_only_caches_hold_memory(environment: &Environment) {
    until(environment, |usage| usage.queries + usage.inserts + usage.merges == 0).await;
}

#[cfg(feature = "cli")]
#[test]
fn the_command_takes_a_budget() {
    let folder = tempfile::tempdir().unwrap();
    let run = |flag, bytes| {
        let query = "SELECT 1 IN (SELECT number FROM numbers(1000000))";
        crate::command::mergetree(folder.path(), &[flag, bytes, "-q", query], "").2
    };
    assert!(run("--max-server-memory-usage", "8Mi").contains("max_server_memory_usage is 8.0 MB"));
    assert!(run("--max_server_memory_usage", "8388608").contains("max_server_memory_usage is 8.0 MB"));
    for wrong in ["much", "8X", "8i", "99999999999T"] {
        assert!(run("--max-server-memory-usage", wrong).contains("write a number of bytes"), "{wrong}");
    }
}
