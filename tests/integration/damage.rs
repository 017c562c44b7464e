//! Damage to any object gives the right answer, or an error that names the object.

use std::sync::Arc;

use datafusion_mergetree::{Database, Environment, ErrorKind, MergeTree, Result};
use object_store::ObjectStoreExt;
use object_store::memory::InMemory;
use object_store::path::Path;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::support::{TestClock, objects, pair_table, pairs, refusal, rewrite, run, seeds, totals, try_run};

const QUERIES: [&str; 8] = [
    "SELECT count(), sum(k), max(s), sum(length(a)) FROM t",
    "SELECT k FROM t WHERE hasToken(s, 'w7') OR k = 3 ORDER BY k",
    "SELECT k FROM t WHERE s = 'word w9'",
    "SELECT g, sum(n) FROM wide GROUP BY g ORDER BY g",
    "SELECT sum(n * g) FROM wide",
    "SELECT * FROM log",
    "ALTER TABLE t UPDATE a = [] WHERE k = 1; SELECT sum(length(a)), min(s) FROM t",
    "OPTIMIZE TABLE t; SELECT sum(k), max(s) FROM t",
];

async fn open(store: &Arc<InMemory>) -> Result<Database> {
    Database::builder()
        .environment(Environment::default().with_background_merges(0))
        .open_in(store.clone(), "db")
        .await
}

/// With objects of every kind, and none that is garbage.
async fn database() -> Arc<InMemory> {
    let store = Arc::new(InMemory::new());
    let database = open(&store).await.unwrap();
    let script = "CREATE TABLE t (k UInt16, s String, a Array(UInt8), INDEX i s TYPE text(tokenizer = splitByNonAlpha), INDEX b s TYPE bloom_filter)
            ORDER BY k SETTINGS index_granularity = 4, old_parts_lifetime = 0;
        INSERT INTO t SELECT number, concat('word w', toString(number)), [1] FROM numbers(20); INSERT INTO t VALUES (99, 'z', []);
        DELETE FROM t WHERE k = 5;
        CREATE TABLE wide (g UInt8, n UInt32, PROJECTION p (SELECT g, sum(n) GROUP BY g)) SETTINGS min_rows_for_wide_part = 0;
        INSERT INTO wide SELECT number % 2, number FROM numbers(10); CREATE TABLE log (n UInt8) ENGINE = Log";
    let comments = "ALTER TABLE log MODIFY COMMENT 'a'; ALTER TABLE log MODIFY COMMENT 'b';".repeat(32);
    run(&database.session(), &format!("{script}; {comments} INSERT INTO log VALUES (7)")).await;
    database.close().await.unwrap();
    store
}

async fn answers(store: &Arc<InMemory>, scripts: &[&str]) -> Vec<Result<String>> {
    let (database, mut answers) = (open(store).await, vec![]);
    for script in scripts {
        answers.push(async { try_run(&database.clone()?.session(), script).await }.await);
    }
    answers
}

/// The objects, but for most of a long log, each with whether it is the newest of its log.
async fn targets(store: &InMemory) -> Vec<(Path, Vec<u8>, bool)> {
    let (all, mut targets) = (objects(store, "").await, vec![]);
    for (at, name) in all.iter().enumerate() {
        let number = name.strip_suffix(".edit").map(|name| name[name.len() - 20..].parse::<u64>().unwrap());
        if !name.ends_with(".clock") && number.is_none_or(|number| !(6..63).contains(&number)) {
            let is_newest = number.is_some_and(|number| {
                !all[at..].contains(&format!("{}{:020}.edit", &name[..name.len() - 25], number + 1))
            });
            let path = Path::from(name.as_str());
            targets.push((
                path.clone(),
                store.get(&path).await.unwrap().bytes().await.unwrap().to_vec(),
                is_newest,
            ));
        }
    }
    targets
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flipped_bit_a_cut_or_a_loss_is_never_another_answer() {
    let good = database().await;
    let expected: Vec<_> =
        answers(&Arc::new(good.fork()), &QUERIES).await.into_iter().map(Result::unwrap).collect();
    for seed in seeds(2) {
        let mut random = StdRng::seed_from_u64(seed);
        for (path, bytes, is_newest) in targets(&good).await {
            let mut flipped = bytes.clone();
            flipped[random.random_range(0..bytes.len())] ^= 1 << random.random_range(0..8);
            let cut = bytes[..if seed == 0 { 0 } else { random.random_range(0..bytes.len()) }].to_vec();
            for damaged in
                [Some(flipped), Some(cut)].into_iter().chain((seed == 0 && !is_newest).then_some(None))
            {
                let (store, name) = (Arc::new(good.fork()), path.filename().unwrap());
                match damaged {
                    Some(bytes) => store.put(&path, bytes.into()).await.map(drop).unwrap(),
                    None => store.delete(&path).await.unwrap(),
                }
                if path.as_ref().contains("/data/") {
                    let report = answers(&store, &["CHECK TABLE t; CHECK TABLE wide; CHECK TABLE log"])
                        .await
                        .remove(0)
                        .unwrap();
                    assert_eq!(
                        report.lines().filter(|part| part.contains("\t0\t") && part.contains(name)).count(),
                        1,
                        "{path}: {report}"
                    );
                }
                for (answer, expected) in answers(&store, &QUERIES).await.into_iter().zip(&expected) {
                    match answer {
                        Ok(answer) => assert_eq!(answer, *expected, "{path}"),
                        Err(error) => assert!(error.to_string().contains(name), "{path}: {error}"),
                    }
                }
            }
        }
    }
}

/// With its checksum made to fit, nothing can vouch for an answer. There must still be no panic.
#[tokio::test(flavor = "multi_thread")]
async fn readers_survive_nonsense_that_has_the_right_checksum() {
    let (good, mut refused) = (database().await, 0);
    for seed in seeds(4) {
        let mut random = StdRng::seed_from_u64(seed);
        for (path, bytes, _) in targets(&good).await {
            let Some((header, body)) = str::from_utf8(&bytes)
                .ok()
                .and_then(|text| text.strip_prefix("mergetree ")?.split_once('\n'))
            else {
                continue;
            };
            let mut body: serde_json::Value = serde_json::from_str(body).unwrap();
            let mut node = &mut body;
            while let count @ 1.. =
                node.as_array().map(Vec::len).or(node.as_object().map(|members| members.len())).unwrap_or(0)
                && !random.random_ratio(1, 12)
            {
                let at = random.random_range(0..count);
                node = if node.is_array() {
                    &mut node[at]
                } else {
                    node.as_object_mut().unwrap().values_mut().nth(at).unwrap()
                };
            }
            *node = match node.take() {
                serde_json::Value::Number(number) => {
                    [0, 1, 3, 70_000, number.as_u64().unwrap_or(0) + 1][random.random_range(0..5)].into()
                }
                serde_json::Value::Array(items) => items.into_iter().skip(1).collect(),
                serde_json::Value::String(text) => text[..text.floor_char_boundary(text.len() / 2)].into(),
                _ => serde_json::Value::Null,
            };
            let ([kind, version, _], body) =
                (<[_; 3]>::try_from(Vec::from_iter(header.split(' '))).unwrap(), body.to_string());
            let sum = crc32fast::hash(format!("{kind}{version}{body}").as_bytes());
            let store = Arc::new(good.fork());
            store.put(&path, format!("mergetree {kind} {version} {sum:08x}\n{body}").into()).await.unwrap();
            println!("seed {seed}, {path}: {body}");
            let errors: Vec<_> =
                answers(&store, &QUERIES).await.into_iter().filter_map(Result::err).collect();
            assert!(errors.iter().all(|error| !error.to_string().contains("the checksum does not match")));
            refused += errors.len();
        }
    }
    assert!(refused > 0);
}

#[tokio::test]
async fn a_broken_part_is_left_out_of_merges_and_can_be_detached() {
    let store = Arc::new(InMemory::new());
    let database = open(&store).await.unwrap();
    let (session, inserts) =
        (database.session(), (1..=8).map(|k| format!("INSERT INTO t VALUES ({k});")).collect::<String>());
    run(&session, &format!("CREATE TABLE t (k UInt8) ORDER BY k; {inserts} SELECT sum(k) FROM t")).await;
    let table = database.merge_tree("t").await.unwrap();
    store.put(&table.parts().await.unwrap()[1].files[0], "PAR1".into()).await.unwrap();

    assert_eq!(table.check().await.unwrap().iter().position(|part| part.fault.is_some()), Some(1));
    let check = "CHECK TABLE t SETTINGS check_query_single_value_result = 1";
    assert_eq!(
        run(&session, &format!("{check}; CHECK TABLE t PART 'all_1_1_0'")).await,
        "0\nall_1_1_0\t1\t\n"
    );
    table.maintain().await.unwrap();
    assert_eq!(
        run(&session, "SELECT name FROM system.parts WHERE active").await,
        "all_1_1_0\nall_2_2_0\nall_3_8_1\n"
    );
    assert_eq!(
        run(&session, &format!("ALTER TABLE t DETACH PART 'all_2_2_0'; {check}; SELECT sum(k) FROM t")).await,
        "1\n34\n"
    );
}

#[tokio::test]
async fn a_broken_table_keeps_no_other_from_working() {
    for is_lost in [false, true] {
        let store = Arc::new(InMemory::new());
        run(&open(&store).await.unwrap().session(), "CREATE TABLE bad (k UInt8)").await;
        let log = Path::from(objects(&*store, ".edit").await.pop().unwrap());
        store.delete(&objects(&*store, ".checkpoint").await.pop().unwrap().into()).await.unwrap();
        run(&open(&store).await.unwrap().session(), "CREATE TABLE good AS SELECT 1").await;
        if is_lost {
            store.delete(&log).await.unwrap()
        } else {
            store.put(&log, "?".into()).await.map(drop).unwrap()
        }

        let session = open(&store).await.unwrap().session();
        let script = "SHOW TABLES; SELECT * FROM good; SELECT rows FROM system.parts WHERE table = 'good'; SELECT name FROM system.tables WHERE name != 'bad'";
        assert_eq!(run(&session, script).await, "bad\ngood\n1\n1\ngood\n");
        for sql in ["SELECT * FROM bad", "SELECT name FROM system.tables", "CHECK TABLE bad"] {
            assert!(refusal(&session, sql).await.contains(log.as_ref()), "{sql}");
        }
        assert_eq!(run(&session, "DROP TABLE bad SYNC; SELECT name FROM system.tables").await, "good\n");
    }
}

#[tokio::test]
async fn a_gap_in_the_log_stops_a_handle_that_is_behind_it() {
    let (store, clock) = (Arc::new(InMemory::new()), Arc::new(TestClock::default()));
    let open = || pair_table().environment(clock.environment()).open(store.clone(), "t");
    let (ahead, behind) = (open().await.unwrap(), open().await.unwrap());
    for key in 0..2 {
        ahead.insert(pairs([key], 0)).await.unwrap();
    }
    store.delete(&format!("t/log/{:020}.edit", 2).into()).await.unwrap();
    rewrite(&*store, &format!("t/log/{:020}.edit", 3), 1, |entry| entry["previous"] = ().into()).await;
    assert_eq!(totals(&ahead).await, "2 1");
    for error in [
        behind.parts().await.err(),
        behind.insert(pairs([5], 0)).await.err(),
        ahead.check().await.err(),
        MergeTree::open(store, "t").await.err(),
    ] {
        assert!(
            error.as_ref().is_some_and(
                |error| error.kind() == ErrorKind::Corrupt && error.to_string().contains("02.edit")
            ),
            "{error:?}"
        );
    }
}
