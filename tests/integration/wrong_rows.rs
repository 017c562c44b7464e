//! Answers that must not depend on chance, on the session's options being the default, or on other writers.

use crate::support::{query, run};
use datafusion::prelude::SessionContext;

#[tokio::test]
async fn final_keeps_the_columns_of_a_condition_apart() {
    let database = crate::support::database().await;
    let session = database.session();
    run(
        &session,
        "CREATE TABLE t (id UInt32, used UInt32, quota UInt32, spare UInt32) ENGINE = ReplacingMergeTree ORDER BY id;
         INSERT INTO t VALUES (1, 5, 10, 0), (2, 5, 10, 0), (3, 50, 10, 1);
         INSERT INTO t VALUES (1, 6, 10, 0), (3, 60, 10, 1)",
    )
    .await;
    let context = SessionContext::new();
    context.register_table("t", database.merge_tree("t").await.unwrap().with_final().unwrap()).unwrap();
    // A hash order is right by chance in one run of six.
    for _ in 0..20 {
        assert_eq!(run(&session, "SELECT id FROM t FINAL WHERE used > quota + spare").await, "3\n");
        assert_eq!(query(&context, "SELECT id FROM t WHERE used > quota + spare").await, ["3"]);
    }
}
