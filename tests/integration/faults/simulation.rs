//! Several processes work on one database while their calls fail, stall and linger, their clocks are wrong, and they
//! themselves die. Halfway through, an object of a log may be damaged.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use datafusion_mergetree::{Database, Error, ErrorKind, Result};
use futures::future::join_all;
use object_store::ObjectStoreExt;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::time::{sleep, timeout};

use super::feeds::{self, Feed, Sent, Way};
use super::store::{Fate, Fault, FaultyStore};
use super::{HOUR, World, in_virtual_time};
use crate::support::{objects, run, seeds_and_fresh, try_run};

const PROCESSES: u64 = 3;
const STEPS: u64 = 12;
const YEAR: i64 = 365 * 24 * 3600;
const REPAIR: &str = "SYSTEM REPAIR DATABASE";
/// In two partitions.
const ROWS_PER_INSERT: usize = 4;
const READ: &str = "SELECT id, v FROM t";

/// What is known of the rows of one insert. Their version is 1 once inserted, and each update raises it.
#[derive(Clone, Copy, Debug, Default)]
struct Known {
    /// That was acknowledged or seen, and that may have been reached.
    least: u64,
    most: u64,
    is_deleted: bool,
    may_be_deleted: bool,
}

type Model = BTreeMap<u64, Known>;

#[derive(Clone, Copy, Debug)]
pub struct Weather {
    /// Out of a thousand calls.
    pub faults: u32,
    pub breaks_commits: bool,
}

struct Run {
    world: Arc<World>,
    weather: Weather,
    model: RefCell<Model>,
    sent: Sent,
    is_damaged: Cell<bool>,
    history: RefCell<Vec<String>>,
}

impl Weather {
    pub fn store(self, world: &Arc<World>, seed: u64) -> FaultyStore {
        let (mut random, clock) = (StdRng::seed_from_u64(seed), world.clone());
        FaultyStore::new(world, move |_| {
            let mut delays = [0; 2].map(|_| Duration::from_millis(random.random_range(0..30)));
            let fault = match random.random_range(0..16) {
                _ if self.breaks_commits => Fault::Overwrites,
                _ if !random.random_ratio(self.faults, 1000) => Fault::None,
                0..4 => Fault::FailsBefore,
                4..8 => Fault::FailsAfter,
                8..11 => Fault::Lingers(Duration::from_millis(random.random_range(0..2000))),
                11 => Fault::Dies,
                stall => {
                    // Longer than a claim lasts, and at times than any grace period, while the others carry on.
                    delays[stall % 2] = Duration::from_secs(random.random_range(6..90));
                    clock.skip(if stall < 14 { 10 * HOUR } else { 0 });
                    Fault::None
                }
            };
            Fate { fault, delays }
        })
    }
}

/// How long a statement is waited for, and whether that is meant to cancel it.
fn patience(random: &mut StdRng) -> (Duration, bool) {
    match random.random_ratio(1, 10) {
        true => (Duration::from_millis(random.random_range(0..400)), true),
        false => (Duration::from_secs(HOUR), false),
    }
}

impl Run {
    /// `rows` were read some time after the model was `before`.
    fn check_read(&self, before: &Model, rows: &str) -> Result<(), String> {
        let mut found = BTreeMap::<u64, Vec<u64>>::new();
        for (id, version) in rows.lines().map(|row| row.split_once('\t').unwrap()) {
            found.entry(id.parse().unwrap()).or_default().push(version.parse().unwrap());
        }
        for (id, now) in self.model.borrow_mut().iter_mut() {
            let before = before.get(id).copied().unwrap_or_default();
            match found.remove(id) {
                None if before.least == 0 => {}
                None if now.may_be_deleted => now.is_deleted = true,
                Some(versions)
                    if versions == [versions[0]; ROWS_PER_INSERT]
                        && (before.least..=now.most).contains(&versions[0])
                        && !before.is_deleted =>
                {
                    now.least = now.least.max(versions[0]);
                }
                versions => {
                    return Err(format!(
                        "insert {id} has the rows {versions:?}, between {before:?} and {now:?}"
                    ));
                }
            }
        }
        if found.is_empty() { Ok(()) } else { Err(format!("nobody wrote {found:?}")) }
    }

    /// `None` if it was cancelled, or its process died.
    async fn attempt<T: std::fmt::Debug>(
        &self,
        store: &FaultyStore,
        what: &str,
        patience: Duration,
        work: impl Future<Output = Result<T>>,
    ) -> Option<Result<T>> {
        let started = self.world.start.elapsed();
        let outcome =
            store.death.run_until_cancelled(timeout(patience, work)).await.and_then(|outcome| outcome.ok());
        self.history
            .borrow_mut()
            .push(format!("{started:?} to {:?}: {what}: {outcome:?}", self.world.start.elapsed()));
        outcome
    }

    fn is_unexplained(&self, error: &Error) -> bool {
        let text = error.to_string();
        error.kind() == ErrorKind::Corrupt
            && !text.contains("old_parts_lifetime")
            && !(self.is_damaged.get() && text.contains("SYSTEM REPAIR"))
    }

    /// Flips a bit of any edit or checkpoint, or empties one that is not the newest of its log.
    async fn damage(&self, random: &mut StdRng) {
        let all = objects(&*self.world.store, "").await;
        let logs: Vec<_> =
            all.iter().filter(|path| path.ends_with(".edit") || path.ends_with(".checkpoint")).collect();
        let folder = |at: usize| logs.get(at).map(|path| path.rsplit_once('/').unwrap().0);
        let newest: Vec<_> = (0..logs.len()).filter(|at| folder(*at) != folder(at + 1)).collect();
        let at = if random.random() {
            newest[random.random_range(0..newest.len())]
        } else {
            random.random_range(0..logs.len())
        };
        let path = logs[at].as_str().into();
        let mut bytes = self.world.store.get(&path).await.unwrap().bytes().await.unwrap().to_vec();
        let bit = random.random_range(0..8 * bytes.len());
        bytes[bit / 8] ^= 1 << (bit % 8);
        bytes.truncate(if !newest.contains(&at) && random.random() { 0 } else { usize::MAX });
        self.history.borrow_mut().push(format!("{path} is damaged, and has {} bytes", bytes.len()));
        self.world.store.put(&path, bytes.into()).await.unwrap();
        self.is_damaged.set(true);
    }

    async fn step(
        &self,
        store: &FaultyStore,
        database: &Database,
        own_id: u64,
        random: &mut StdRng,
    ) -> Result<(), String> {
        let before = self.model.borrow().clone();
        let present: Vec<u64> = before
            .iter()
            .filter(|(_, known)| known.least > 0 && !known.may_be_deleted)
            .map(|(id, _)| *id)
            .collect();
        let (action, partition) =
            (if present.is_empty() { 0 } else { random.random_range(0..24) }, random.random_range(0..2));
        let id = if action < 6 { own_id } else { present[random.random_range(0..present.len())] };
        let sql = match action {
            0..6 => format!(
                "INSERT INTO t (id, p, v) VALUES ({id}, 0, 1), ({id}, 1, 1), ({id}, 0, 1), ({id}, 1, 1)"
            ),
            6..8 => format!("ALTER TABLE t UPDATE v = v + 1 WHERE id = {id}"),
            8 => format!("DELETE FROM t WHERE id = {id}"),
            9 => format!("ALTER TABLE t DELETE WHERE id = {id}"),
            10..12 => "OPTIMIZE TABLE t FINAL".into(),
            12 => format!(
                "ALTER TABLE t MOVE PARTITION {partition} TO DISK '{}'",
                ["cold", "default"][random.random_range(0..2)]
            ),
            13 => format!("ALTER TABLE t MODIFY COLUMN v {}", ["UInt16", "UInt32"][partition]),
            14..16 => "maintain".into(),
            20 => format!("ALTER TABLE copies MODIFY COLUMN k {}", ["Int32", "Int64"][partition]),
            21 => "SELECT count() FROM totals; OPTIMIZE TABLE copies".into(),
            22 | 23 if self.is_damaged.get() => REPAIR.into(),
            _ => READ.into(),
        };
        let (raises, deletes) = (u64::from(action < 8), (8..10).contains(&action));
        let change = |change: &dyn Fn(&mut Known)| change(self.model.borrow_mut().entry(id).or_default());
        change(&|known| {
            (known.most, known.may_be_deleted) = (known.most + raises, known.may_be_deleted || deletes)
        });

        let (patience, is_cancelled) = patience(random);
        let work = async {
            match sql.as_str() {
                "maintain" => database.merge_tree("t").await?.maintain().await.map(|()| String::new()),
                _ => try_run(&database.session(), &sql).await,
            }
        };
        match self.attempt(store, &sql, patience, work).await {
            Some(Ok(rows)) if sql == READ => return self.check_read(&before, &rows),
            // Updates can overlap, so each vouches only for one more than was certain when it began.
            Some(Ok(_)) => change(&|known| {
                known.least = known.least.max(before.get(&id).map_or(0, |before| before.least) + raises);
                known.is_deleted |= deletes;
            }),
            Some(Err(error)) if self.is_unexplained(&error) => return Err(error.to_string()),
            Some(Err(error)) if error.kind() != ErrorKind::CommitUnknown => {
                change(&|known| known.most -= raises)
            }
            None if !is_cancelled && !store.death.is_cancelled() => return Err(format!("{sql} never ended")),
            _ => {}
        }
        Ok(())
    }

    /// It starts again whenever it has died.
    async fn process(
        &self,
        seed: u64,
        number: u64,
        mut steps: Range<u64>,
        feed: &mut Feed,
    ) -> Result<(), String> {
        let mut random = StdRng::seed_from_u64((seed * PROCESSES + number) * STEPS + steps.start);
        while !steps.is_empty() {
            let store = self.weather.store(&self.world, random.random());
            let clock_error = [0, 0, 0, 100, 5 * 3600, 7 * 3600, 2 * YEAR][random.random_range(0..7)]
                * [1, -1][random.random_range(0..2)];
            self.history.borrow_mut().push(format!("process {number} starts, {clock_error} s ahead"));
            let database =
                match store.death.run_until_cancelled(self.world.open(&store, 1, clock_error)).await {
                    Some(Ok(database)) => database,
                    Some(Err(error)) if error.kind() == ErrorKind::Corrupt => return Err(error.to_string()),
                    _ => continue,
                };
            while !store.death.is_cancelled()
                && let Some(step) = steps.next()
            {
                let id = number * STEPS + step;
                if let Some(way) = [Way::Token, Way::Mark, Way::Buffer].get(random.random_range(0..10)) {
                    let environment = self.world.environment(0, clock_error, &store);
                    let send = feed.send(&database, environment, &self.sent, (*way, id as i64), number);
                    // A Buffer that is cancelled while it opens its log would keep the lock.
                    let patience =
                        if *way == Way::Buffer { Duration::from_secs(HOUR) } else { patience(&mut random).0 };
                    match self.attempt(&store, &format!("{way:?} {id}"), patience, send).await {
                        Some(Err(error)) if self.is_unexplained(&error) => return Err(error.to_string()),
                        _ => {}
                    }
                } else {
                    self.step(&store, &database, id, &mut random).await?;
                }
                sleep(Duration::from_millis(if random.random_ratio(1, 5) {
                    6000
                } else {
                    random.random_range(0..100)
                }))
                .await;
            }
            store.death.cancel();
            feed.crash();
        }
        Ok(())
    }
}

fn simulate(seed: u64, weather: Weather) -> Result<(), String> {
    in_virtual_time(async {
        let (world, mut random) = (World::new(), StdRng::seed_from_u64(seed));
        let mut maybe = |clause| if random.random_bool(0.3) { clause } else { "" };
        let create = format!(
            "CREATE TABLE t (id UInt8, p UInt8, v UInt8, at Date DEFAULT '2027-01-15'{}) PARTITION BY p ORDER BY id TTL at + INTERVAL 1 YEAR
                SETTINGS storage_policy = 'tiers', refresh_parts_interval = 0{}{}",
            maybe(", INDEX i id TYPE minmax"),
            maybe(", min_rows_for_wide_part = 0"),
            maybe(", old_parts_lifetime = 0"),
        );
        // A log this long soon has a checkpoint, and is trimmed.
        let padding = "ALTER TABLE t MODIFY COMMENT 'a'; ALTER TABLE t MODIFY COMMENT 'b';"
            .repeat(if seed.is_multiple_of(4) { 28 } else { 0 });
        run(&world.open_sound().await.session(), &format!("{create}; {padding} {}", feeds::CREATE)).await;

        let state = Run {
            world: world.clone(),
            weather,
            model: RefCell::default(),
            sent: Sent::default(),
            is_damaged: Cell::new(false),
            history: RefCell::default(),
        };
        let outcome = async {
            let mut feeds: Vec<_> = (0..PROCESSES).map(|_| Feed::default()).collect();
            for steps in [0..STEPS / 2, STEPS / 2..STEPS] {
                if steps.start > 0 && random.random_ratio(1, 3) {
                    state.damage(&mut random).await;
                }
                let processes = feeds
                    .iter_mut()
                    .zip(0..)
                    .map(|(feed, number)| state.process(seed, number, steps.clone(), feed));
                join_all(processes).await.into_iter().collect::<Result<(), _>>()?;
                sleep(Duration::from_secs(100)).await;
            }
            let (database, before) = (world.open_sound().await, state.model.borrow().clone());
            let ask = async |sql| try_run(&database.session(), sql).await.map_err(|error| error.to_string());
            if state.is_damaged.get() {
                ask(REPAIR).await.map(|report| state.history.borrow_mut().push(report))?;
            }
            for feed in &mut feeds {
                feed.drain(
                    &database,
                    world.environment(0, 0, &FaultyStore::new(&world, |_| Fault::None.into())),
                )
                .await;
            }
            state.sent.check(&database).await?;
            state.check_read(&before, &ask(READ).await?)?;
            ask("DROP VIEW copy").await?;
            database.close().await.map_err(|error| error.to_string())
        };
        outcome.await.map_err(|failure| {
            format!("seed {seed}: {failure}\n{create}\n{}", state.history.borrow().join("\n"))
        })?;
        world.check_no_orphans(&format!("seed {seed}")).await;
        Ok(())
    })
}

fn check(parity: u64) {
    for seed in seeds_and_fresh(120).filter(|seed| seed % 2 == parity) {
        let weather = Weather { faults: [0, 10, 30, 60, 150][seed as usize % 5], breaks_commits: false };
        simulate(seed, weather).unwrap_or_else(|failure| panic!("{failure}"));
    }
}

#[test]
fn even_seeds_keep_every_promise() {
    check(0);
}

#[test]
fn odd_seeds_keep_every_promise() {
    check(1);
}

#[test]
fn it_notices_a_commit_that_is_not_exclusive() {
    assert!((0..5).any(|seed| simulate(seed, Weather { faults: 0, breaks_commits: true }).is_err()));
}
