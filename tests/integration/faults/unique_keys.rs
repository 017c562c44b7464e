//! Three processes upsert, delete, update, merge and move in one table with a unique key, while their calls fail and they die.
//!
//! Each insert has one key of its own, whose changes tell afterwards in which order the statements were committed. A map is
//! taken through what those statements said, and every read must have been one of its states.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use datafusion_mergetree::{Database, ErrorKind};
use futures::future::join_all;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::time::{sleep, timeout};

use super::simulation::Weather;
use super::store::FaultyStore;
use super::{HOUR, World, in_virtual_time};
use crate::support::{run, seeds_and_fresh, try_run};

const STEPS: u64 = 12;
const SHARED_KEYS: u64 = 6;
const READ: &str = "SELECT id, p, version, writer, updates FROM t ORDER BY id";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Insert,
    Update,
    Delete,
}

/// A statement, and the insert whose rows it is about.
type Event = (Kind, u64);

#[derive(Default)]
struct Record {
    /// For each insert, the key, partition and version of its rows.
    inserts: BTreeMap<u64, Vec<[u64; 3]>>,
    /// `None` if the outcome is unknown.
    outcomes: BTreeMap<Event, Option<bool>>,
    /// With what had been acknowledged before.
    reads: Vec<(Vec<Event>, String)>,
    log: Vec<String>,
}

impl Record {
    fn acknowledged(&self) -> Vec<Event> {
        self.outcomes.iter().filter(|(_, outcome)| **outcome == Some(true)).map(|(event, _)| *event).collect()
    }

    /// The next statement of a process, whose next insert is `own`.
    fn draw(&mut self, random: &mut StdRng, own: u64) -> (String, Option<Event>) {
        let done = self.acknowledged();
        let is_free = |(kind, writer): &&Event| {
            *kind == Kind::Insert
                && [Kind::Update, Kind::Delete]
                    .iter()
                    .all(|kind| !self.outcomes.contains_key(&(*kind, *writer)))
        };
        let (free, partition) =
            (done.iter().rfind(is_free).map(|(_, writer)| *writer), random.random_range(0..2));
        match (random.random_range(0..16), free) {
            (0, Some(writer)) => {
                (format!("DELETE FROM t WHERE writer = {writer}"), Some((Kind::Delete, writer)))
            }
            (1, Some(writer)) => {
                (format!("ALTER TABLE t DELETE WHERE writer = {writer}"), Some((Kind::Delete, writer)))
            }
            (2 | 3, Some(writer)) => (
                format!("ALTER TABLE t UPDATE updates = 1 WHERE writer = {writer}"),
                Some((Kind::Update, writer)),
            ),
            (4 | 5, _) => ("OPTIMIZE TABLE t FINAL".into(), None),
            (6, _) => (
                format!(
                    "ALTER TABLE t MOVE PARTITION {partition} TO DISK '{}'",
                    ["cold", "default"][random.random_range(0..2)]
                ),
                None,
            ),
            (7..10, _) => (READ.into(), None),
            _ => {
                let mut row = |key: Option<u64>| {
                    [
                        key.unwrap_or_else(|| random.random_range(0..SHARED_KEYS)),
                        random.random_range(0..2),
                        random.random_range(0..4),
                    ]
                };
                let rows = vec![row(Some(own)), row(None), row(None), row(None)];
                let values: Vec<_> =
                    rows.iter().map(|[id, p, version]| format!("({id}, {p}, {version}, {own}, 0)")).collect();
                self.inserts.insert(own, rows);
                (format!("INSERT INTO t VALUES {}", values.join(", ")), Some((Kind::Insert, own)))
            }
        }
    }

    /// What the table holds before `events`, and after each.
    fn states(&self, events: &[Event], has_versions: bool) -> Vec<String> {
        let (mut map, mut states) = (BTreeMap::<u64, [u64; 4]>::new(), vec![String::new()]);
        for &(kind, writer) in events {
            match kind {
                Kind::Delete => map.retain(|_, row| row[2] != writer),
                Kind::Update => map.values_mut().filter(|row| row[2] == writer).for_each(|row| row[3] = 1),
                Kind::Insert => {
                    for &[id, p, version] in &self.inserts[&writer] {
                        if !has_versions || map.get(&id).is_none_or(|old| old[1] <= version) {
                            map.insert(id, [p, version, writer, 0]);
                        }
                    }
                }
            }
            states.push(
                map.iter()
                    .map(|(id, [p, version, writer, updates])| {
                        format!("{id}\t{p}\t{version}\t{writer}\t{updates}\n")
                    })
                    .collect(),
            );
        }
        states
    }

    fn check(&self, events: &[Event], has_versions: bool) -> Result<(), String> {
        for (event, outcome) in &self.outcomes {
            let count = events.iter().filter(|done| *done == event).count();
            if count > 1 || outcome.is_some_and(|is_done| is_done != (count == 1)) {
                return Err(format!("{event:?} ended as {outcome:?}, and was committed {count} times"));
            }
        }
        let states = self.states(events, has_versions);
        for (before, rows) in &self.reads {
            let earliest = events.iter().rposition(|event| before.contains(event)).map_or(0, |last| last + 1);
            if !states[earliest..].contains(rows) {
                return Err(format!("a read gave\n{rows}which is none of {:#?}", &states[earliest..]));
            }
        }
        Ok(())
    }
}

async fn step(
    record: &RefCell<Record>,
    store: &FaultyStore,
    database: &Database,
    (sql, event): (String, Option<Event>),
) -> Result<(), String> {
    let before = record.borrow().acknowledged();
    record.borrow_mut().outcomes.extend(event.map(|event| (event, None)));
    let session = database.session();
    let Some(outcome) =
        store.death.run_until_cancelled(timeout(Duration::from_secs(HOUR), try_run(&session, &sql))).await
    else {
        return Ok(());
    };
    let (outcome, record) = (outcome.map_err(|_| format!("{sql} never ended"))?, &mut *record.borrow_mut());
    record.log.push(format!("{sql}: {outcome:?}"));
    let is_done = match outcome {
        Ok(rows) => {
            record.reads.extend((sql == READ).then_some((before, rows)));
            Some(true)
        }
        Err(error) if error.kind() == ErrorKind::Corrupt => return Err(error.to_string()),
        Err(error) => {
            (![ErrorKind::CommitUnknown, ErrorKind::ViewFailed].contains(&error.kind())).then_some(false)
        }
    };
    record.outcomes.extend(event.map(|event| (event, is_done)));
    Ok(())
}

async fn committed(database: &Database) -> Vec<Event> {
    let sql = "SELECT sum(if(_change_type = 'insert', 1, 2)), any(writer) FROM table_changes('t', 1) WHERE id = writer GROUP BY _commit_version ORDER BY _commit_version";
    let event = |line: &str| {
        let (kind, writer) = line.split_once('\t').unwrap();
        (
            [Kind::Insert, Kind::Delete, Kind::Update][kind.parse::<usize>().unwrap() - 1],
            writer.parse().unwrap(),
        )
    };
    run(&database.session(), sql).await.lines().map(event).collect()
}

fn simulate(seed: u64, weather: Weather) -> Result<(), String> {
    in_virtual_time(async {
        let (world, record, has_versions) = (World::new(), RefCell::new(Record::default()), seed % 2 == 1);
        let create = format!(
            "CREATE TABLE t (id UInt8, p UInt8, version UInt8, writer UInt8, updates UInt8) ENGINE = {} PARTITION BY p ORDER BY writer UNIQUE KEY (id)
                SETTINGS storage_policy = 'tiers', refresh_parts_interval = 0, history_retention = 99999999{}",
            if has_versions { "ReplacingMergeTree(version)" } else { "MergeTree" },
            if seed.is_multiple_of(3) { ", min_rows_for_wide_part = 0" } else { "" },
        );
        run(&world.open_sound().await.session(), &create).await;
        let process = async |number: u64| {
            let (mut random, mut steps) = (StdRng::seed_from_u64(seed * 3 + number), 0..STEPS);
            while !steps.is_empty() {
                let store = weather.store(&world, random.random());
                let Some(Ok(database)) = store.death.run_until_cancelled(world.open(&store, 1, 0)).await
                else {
                    continue;
                };
                while !store.death.is_cancelled()
                    && let Some(at) = steps.next()
                {
                    let statement = record.borrow_mut().draw(&mut random, SHARED_KEYS + number * STEPS + at);
                    step(&record, &store, &database, statement).await?;
                    sleep(Duration::from_millis(random.random_range(0..100))).await;
                }
                store.death.cancel();
            }
            Ok::<_, String>(())
        };
        let outcome = join_all((0..3).map(process)).await.into_iter().collect::<Result<(), _>>();
        sleep(Duration::from_secs(100)).await;
        let (database, mut record) = (world.open_sound().await, record.into_inner());
        let (events, last) = (committed(&database).await, run(&database.session(), READ).await);
        record.reads.push((events.clone(), last));
        let checked = outcome.and_then(|()| record.check(&events, has_versions));
        checked
            .map_err(|failure| format!("seed {seed}: {failure}\n{events:?}\n{}", record.log.join("\n")))?;
        run(&database.session(), "ALTER TABLE t RESET SETTING history_retention").await;
        world.check_no_orphans(&format!("seed {seed}")).await;
        Ok(())
    })
}

#[test]
fn every_read_of_the_simulation_matches_a_map() {
    for seed in seeds_and_fresh(60) {
        let weather = Weather { faults: [0, 10, 30, 60, 150][seed as usize % 5], breaks_commits: false };
        simulate(seed, weather).unwrap_or_else(|failure| panic!("{failure}"));
    }
}
