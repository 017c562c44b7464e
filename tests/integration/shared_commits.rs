//! Inserts of one process that wait for a table together.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use datafusion_mergetree::{Environment, Insert, MergeTree};
use futures::future::join_all;
use object_store::memory::InMemory;
use object_store::throttle::{ThrottleConfig, ThrottledStore};

use crate::support::{objects, pair_table, pairs, totals};

const PUT: Duration = Duration::from_millis(30);

/// With time paused, inserts that start together reach their commit together.
async fn slow_table() -> (Arc<ThrottledStore<InMemory>>, Arc<MergeTree>) {
    let store = Arc::new(ThrottledStore::new(
        InMemory::new(),
        ThrottleConfig { wait_put_per_call: PUT, ..Default::default() },
    ));
    let builder = pair_table().environment(Environment::default().with_background_merges(0));
    let table = builder.open(store.clone(), "t").await.unwrap();
    table.insert(pairs([0], 0)).await.unwrap();
    (store, table)
}

#[tokio::test(start_paused = true)]
async fn inserts_that_wait_together_share_an_edit() {
    let (store, table) = slow_table().await;
    let before = objects(&*store, ".edit").await.len();
    let counts = join_all((1..=32).map(|k| table.insert(pairs(0..k, 0)))).await;
    assert_eq!(Vec::from_iter(counts.into_iter().map(Result::unwrap)), Vec::from_iter(1..=32));
    assert!(objects(&*store, ".edit").await.len() <= before + 2);
    let other = MergeTree::open(store, "t").await.unwrap();
    let names = BTreeSet::from_iter(other.parts().await.unwrap().into_iter().map(|part| part.name));
    assert_eq!((names.len(), totals(&other).await), (33, "529 5456".into()));
}

#[tokio::test(start_paused = true)]
async fn retries_in_one_edit_count_once() {
    let (store, table) = slow_table().await;
    let marked =
        |k: i64| table.insert(Insert::from(pairs([k % 4], 0)).with_mark(format!("feed {}", k % 4), 1));
    assert_eq!(join_all((0..24).map(marked)).await.into_iter().map(Result::unwrap).sum::<u64>(), 4);
    assert_eq!((totals(&table).await, objects(&*store, ".parquet").await.len()), ("5 6".into(), 5));
}

#[tokio::test(start_paused = true)]
async fn an_insert_that_is_given_up_takes_no_other_with_it() {
    for (patience, quitter) in
        (1..9).flat_map(|steps| (0..4).map(move |quitter| (PUT * steps / 2 + PUT / 4, quitter)))
    {
        let (store, table) = slow_table().await;
        let insert = async |k: i64| {
            let limit = if k == quitter { patience } else { 100 * PUT };
            tokio::time::timeout(limit, table.insert(pairs([1 << k], 0))).await.map(Result::unwrap).is_ok()
        };
        let are_done = join_all((0..4).map(&insert)).await;
        assert!((0..4).all(|k| are_done[k as usize] || k == quitter));
        table.close().await.unwrap();
        let found = totals(&MergeTree::open(store, "t").await.unwrap()).await;
        assert!(
            found == "5 15" || (!are_done[quitter as usize] && found == format!("4 {}", 15 - (1 << quitter))),
            "{found}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_shared_edit_outlasts_another_writer_and_an_alter() {
    let (store, table) = slow_table().await;
    let other = MergeTree::open(store.clone(), "t").await.unwrap();
    let inserts = join_all((1..=16).map(|k| if k % 2 == 0 { &table } else { &other }.insert(pairs([k], 0))));
    let (inserted, altered) = tokio::join!(inserts, other.alter("ADD COLUMN w Int8 DEFAULT 1"));
    altered.unwrap();
    assert!(inserted.into_iter().all(|rows| rows.unwrap() == 1));
    assert_eq!(totals(&MergeTree::open(store, "t").await.unwrap()).await, "17 136");
}
