//! What everything that works on one table shares.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::JoinHandle;

use super::mounts::Mounts;
use super::peers::Peers;
use super::policy::policy_of;
use super::proposal::Proposal;
use super::registry::{Merges, Switch};
use crate::engine::insert::Feeders;
use crate::engine::merge_tree::fold::Rule;
use crate::engine::merge_tree::manifest::{Change, Manifest, TableLog};
use crate::engine::merge_tree::part::Part;
use crate::engine::merge_tree::skip_index::{TableIndex, indexes_of};
use crate::engine::merge_tree::unique::UniqueKey;
use crate::engine::provider::{LastFailure, Pins, QueryId};
use crate::environment::Environment;
use crate::error::{Error, Result, bail};
use crate::schema::{Definition, ProjectionSchema, TableSchema};
use crate::storage::{DiskName, Durability, Location, Millis, StoragePolicy, UniqueId};
use crate::syntax::Literal;

#[derive(Clone, Debug)]
pub(crate) struct Table {
    /// Its id in a database, by which workers and other tables find it.
    pub id: Option<UniqueId>,
    pub peers: Option<Arc<dyn Peers>>,
    pub schema: Arc<TableSchema>,
    pub rule: Arc<Rule>,
    pub unique_key: Option<Arc<UniqueKey>>,
    /// Taken for a commit that inserts share. Under a unique key, it keeps this process's writers from making each
    /// other's searches stale.
    pub turn: Arc<tokio::sync::Mutex<()>>,
    pub proposals: Arc<Mutex<Vec<Proposal>>>,
    pub indexes: Arc<[TableIndex]>,
    pub projections: Vec<Projection>,
    /// If its parts are those of a projection.
    pub projection_name: Option<String>,
    pub environment: Environment,
    pub location: Location,
    pub data: Arc<Mounts>,
    /// With `table_disk`, the settings of this catalog's entry for it, which are not in the log that others share.
    pub link: Vec<(String, Literal)>,
    pub refresh_age: Option<Duration>,
    pub log: Arc<TableLog>,
    pub merges: Arc<Merges>,
    /// Whether this process has added parts, and so owes the table some merging.
    pub has_inserted: Arc<AtomicBool>,
    pub feeders: Feeders,
    pub last_failure: Arc<LastFailure>,
    /// The tasks that outlast a cancelled write: they give up its lease, or finish a commit that it shares.
    pub releases: Arc<Mutex<Vec<JoinHandle<()>>>>,
    snapshots: Arc<Mutex<Vec<Weak<Manifest>>>>,
    pins: Arc<Pins<Manifest>>,
}

impl Table {
    pub fn new(location: Location, environment: Environment, log: Arc<TableLog>) -> Result<Self> {
        let definition =
            log.state().current_definition().map_err(|error| error.at(format_args!("'{location}'")))?;
        let schema = Arc::new(TableSchema::new(definition)?);
        Self {
            id: None,
            peers: None,
            releases: Arc::default(),
            rule: Arc::default(),
            unique_key: None,
            turn: Arc::default(),
            proposals: Arc::default(),
            indexes: Arc::new([]),
            projections: vec![],
            projection_name: None,
            schema: Arc::clone(&schema),
            data: Arc::new(Mounts::new(&location, &environment)),
            link: vec![],
            refresh_age: None,
            merges: Arc::default(),
            has_inserted: Arc::default(),
            feeders: Feeders::default(),
            last_failure: Arc::default(),
            snapshots: Arc::default(),
            pins: Arc::default(),
            environment,
            location,
            log,
        }
        .compiled(schema)
    }

    fn compiled(&self, schema: Arc<TableSchema>) -> Result<Self> {
        let projection = |schema: &Arc<ProjectionSchema>| {
            let table = self.compiled(Arc::new(TableSchema::new(Arc::clone(&schema.definition))?))?;
            Ok(Projection {
                schema: Arc::clone(schema),
                table: Arc::new(Self { projection_name: Some(schema.declared.name.clone()), ..table }),
            })
        };
        let projections = schema.projections.iter().map(projection).collect::<Result<_>>()?;
        Ok(Self {
            rule: Arc::new(Rule::new(&schema)?),
            unique_key: UniqueKey::of(&schema.definition)?.map(Arc::new),
            indexes: indexes_of(&schema, &self.environment)?,
            projections,
            schema,
            ..self.clone()
        })
    }

    pub fn identified(self, id: UniqueId, peers: Arc<dyn Peers>) -> Result<Self> {
        let schema = Arc::clone(&self.schema);
        Self { id: Some(id), peers: Some(peers), ..self }.compiled(schema)
    }

    /// The same table, as `definition` would show it.
    pub fn under(self: &Arc<Self>, definition: &Arc<Definition>) -> Result<Arc<Self>> {
        if *definition == self.schema.definition {
            return Ok(Arc::clone(self));
        }
        self.compiled(Arc::new(TableSchema::new(Arc::clone(definition))?)).map(Arc::new)
    }

    /// Under the latest definition that this process has seen.
    pub fn current(self: &Arc<Self>) -> Result<Arc<Self>> {
        self.under(&self.log.state().current_definition()?)
    }

    /// Under the latest definition of all.
    pub async fn latest(self: &Arc<Self>) -> Result<Arc<Self>> {
        self.under(&self.log.state_within(Duration::ZERO).await?.current_definition()?)
    }

    /// How long another process's commits can go unseen.
    pub fn refresh_interval(&self) -> Duration {
        self.refresh_age.unwrap_or(Duration::from_secs(self.schema.settings.refresh_parts_interval))
    }

    /// The state to read. This process deletes none of its parts while it is held.
    pub async fn snapshot(&self) -> Result<Arc<Manifest>> {
        self.snapshot_within(self.refresh_interval()).await
    }

    /// As [`Self::snapshot`], under whichever definition the table has, and the same for every scan of `query`.
    pub async fn snapshot_for(&self, query: Option<QueryId>) -> Result<Arc<Manifest>> {
        let latest = self.any_snapshot(self.refresh_interval()).await?;
        Ok(if query.is_some() { self.pins.first(query, self.hold(Manifest::clone(&latest))) } else { latest })
    }

    pub async fn snapshot_within(&self, max_age: Duration) -> Result<Arc<Manifest>> {
        let snapshot = self.any_snapshot(max_age).await?;
        self.check(&snapshot).map(|()| snapshot)
    }

    /// Under whichever definition the table has.
    pub async fn any_snapshot(&self, max_age: Duration) -> Result<Arc<Manifest>> {
        self.log.state_within(max_age).await?;
        let snapshot = {
            // The collector takes this lock too, so it sees every snapshot that is older than its own state.
            let mut snapshots = self.snapshots.lock();
            let snapshot = self.log.state();
            snapshots.retain(|held| held.strong_count() > 0 && held.as_ptr() != Arc::as_ptr(&snapshot));
            snapshots.push(Arc::downgrade(&snapshot));
            snapshot
        };
        snapshot.current_definition()?;
        self.mount(&snapshot).await.map(|()| snapshot)
    }

    /// Whether an `ALTER` has made parts that are written under this definition unfit for the table.
    pub fn is_overtaken(&self) -> bool {
        let state = self.log.state();
        state.definition.is_some() && self.check(&state).is_err()
    }

    pub async fn mount(&self, state: &Manifest) -> Result<()> {
        self.data
            .mount(state, |disk| self.policy().ok().is_none_or(|policy| policy.tier_of(disk).is_some()))
            .await
    }

    /// The time by which rows expire. `None` while the TTL is stopped, or the clocks are known to disagree.
    pub fn ttl_time(&self) -> Option<Millis> {
        self.log.agreed_time().ok().filter(|_| self.merges.is_on(Switch::Ttl))
    }

    /// For a statement that is expected to apply the TTL.
    pub async fn check_ttl_time(&self) -> Result<()> {
        if !self.schema.ttls.is_empty() && self.merges.is_on(Switch::Ttl) {
            self.log.deletion_time().await?;
        }
        Ok(())
    }

    pub fn is_read_only(&self) -> bool {
        self.location.disk.is_read_only
    }

    /// Where the objects of `part` are.
    pub fn folder_of(&self, part: &Part) -> Result<Location> {
        self.data.folder(&part.data.disk)
    }

    /// Keeps the objects of its parts, which a snapshot must be keeping now.
    pub fn hold(&self, listing: Manifest) -> Arc<Manifest> {
        let listing = Arc::new(listing);
        self.snapshots.lock().push(Arc::downgrade(&listing));
        listing
    }

    pub fn held_snapshots(&self) -> Vec<Arc<Manifest>> {
        self.snapshots.lock().iter().filter_map(Weak::upgrade).collect()
    }

    /// Reads and inserts go on after columns are added.
    pub fn check(&self, state: &Manifest) -> Result<()> {
        self.check_unchanged(state).or_else(|error| {
            if self.schema.definition.is_extended_by(&*state.current_definition()?) {
                Ok(())
            } else {
                Err(error)
            }
        })
    }

    /// Whatever writes rows again must know all their columns.
    pub fn check_unchanged(&self, state: &Manifest) -> Result<()> {
        if state.current_definition()? != self.schema.definition {
            bail!(Aborted, "an ALTER has just changed the table: run the statement again");
        }
        Ok(())
    }

    /// [`TableLog::commit`], for as long as the table is the one that was opened.
    pub async fn commit(
        &self,
        durability: Durability,
        mut decide: impl FnMut(&Manifest) -> Result<Option<Vec<Change>>> + Send,
    ) -> Result<bool> {
        self.log.commit(durability, |state| self.check(state).and_then(|()| decide(state))).await
    }
}

impl Table {
    pub fn policy(&self) -> Result<Arc<StoragePolicy>> {
        if !self.link.is_empty()
            && self.schema.settings.storage_policy == "default"
            && self.schema.settings.disk.is_none()
        {
            return Ok(Arc::new(StoragePolicy::of_disk(&DiskName::default())));
        }
        policy_of(&self.schema.settings, &self.environment)
    }
}

impl Table {
    pub async fn fault_in(&self, part: &Part) -> Option<Error> {
        async { part.check(self.folder_of(part)?).await }.await.err()
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Projection {
    pub schema: Arc<ProjectionSchema>,
    pub table: Arc<Table>,
}

impl Projection {
    pub fn name(&self) -> &str {
        &self.schema.declared.name
    }

    /// Its part inside `parent`, under the same name.
    pub fn part_of(&self, parent: &Part) -> Option<Part> {
        Some(Part {
            data: Arc::clone(parent.data.projections.get(&self.schema.declared.id)?),
            ..parent.clone()
        })
    }

    /// As [`Self::part_of`], if that has `columns`. One with a `*` lacks those that were added later.
    pub async fn part_with(&self, parent: &Part, columns: &[&str]) -> Result<Option<Part>> {
        let Some(part) = self.part_of(parent) else { return Ok(None) };
        if !self.schema.declared.has_star {
            return Ok(Some(part));
        }
        let meta = part.meta(&self.table.folder_of(&part)?, &self.table.environment.budget.metadata).await?;
        let is_stored = |name: &&str| {
            self.table.schema.columns().find(name).is_ok_and(|column| meta.column(column.id).is_some())
        };
        Ok(columns.iter().all(is_stored).then_some(part))
    }
}
