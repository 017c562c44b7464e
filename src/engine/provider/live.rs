//! A provider that follows its table's `ALTER`s.
//!
//! DataFusion expects a provider's schema to stay as it is, and asks a scan for columns by their positions. So after
//! `install`, a rule gives each query a [`View`], whose schema does stay. Without it, a scan checks that the positions
//! cannot have meant other columns.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Constraint, Constraints};
use datafusion::logical_expr::Expr;
use futures::future::BoxFuture;
use parking_lot::Mutex;

use super::latest::Latest;
use super::lent::Lent;
use super::macros::{Planned, live_methods};
use super::options::ReadOptions;
use super::request::Modifiers;
use super::view::View;
use crate::error::{Result, bail, error};

/// No query takes this long from its optimiser to its scans.
const PLANNING_TIME: Duration = Duration::from_secs(600);

#[derive(Debug)]
pub(crate) struct Live {
    pub latest: Arc<Latest>,
    pub(super) modifiers: Modifiers,
    pub(super) shows_hidden: bool,
    shown: Mutex<Shown>,
    defaults: Lent<Expr>,
    constraints: Lent<Constraints>,
}

/// What DataFusion has been told.
#[derive(Debug)]
struct Shown {
    /// What `view` was made from.
    table: Arc<View>,
    view: Arc<View>,
    last_time: Option<SystemTime>,
    /// Other columns, and when they were last shown.
    earlier: Vec<(SchemaRef, SystemTime)>,
    /// All the names of those, however long ago.
    earlier_names: BTreeSet<String>,
}

fn with_options(table: &View, modifiers: &Modifiers, shows_hidden: bool) -> Arc<View> {
    Arc::new(table.showing(|_| shows_hidden).with_modifiers(modifiers.clone()))
}

/// Whether the positions `columns`, which come from `earlier` or from `latest`, mean the same in both.
fn are_unambiguous(columns: Option<&Vec<usize>>, earlier: &SchemaRef, latest: &SchemaRef) -> bool {
    let is_same =
        |at: &usize| earlier.fields().get(*at).is_none_or(|old| Some(old) == latest.fields().get(*at));
    columns.is_some_and(|columns| columns.iter().all(is_same))
}

impl Live {
    pub fn new(latest: Arc<Latest>) -> Arc<Self> {
        Self::with(latest, Modifiers::default(), false)
    }

    fn with(latest: Arc<Latest>, modifiers: Modifiers, shows_hidden: bool) -> Arc<Self> {
        let table = latest.view();
        let view = with_options(&table, &modifiers, shows_hidden);
        let shown = Shown { table, view, last_time: None, earlier: vec![], earlier_names: BTreeSet::new() };
        Arc::new(Self {
            latest,
            modifiers,
            shows_hidden,
            shown: Mutex::new(shown),
            defaults: Lent::default(),
            constraints: Lent::default(),
        })
    }

    /// Another provider of the same table.
    pub fn read(&self, options: ReadOptions) -> Result<Arc<Self>> {
        if options.as_of.is_some() {
            bail!(Invalid, "an earlier version never changes, so read it with snapshot");
        }
        let modifiers = options.modifiers()?;
        self.latest.view().storage.check(&modifiers)?;
        Ok(Self::with(Arc::clone(&self.latest), modifiers, options.shows_hidden))
    }

    pub fn with_final(&self) -> Result<Arc<Self>> {
        let modifiers = Modifiers { is_final: true, ..self.modifiers.clone() };
        self.latest.view().storage.check(&modifiers)?;
        Ok(Self::with(Arc::clone(&self.latest), modifiers, self.shows_hidden))
    }

    pub fn snapshot(&self, options: ReadOptions) -> BoxFuture<'_, Result<Arc<dyn TableProvider>>> {
        Box::pin(async move {
            let view = match options.as_of {
                Some(version) => self.latest.view().as_of(version).await?,
                None => self.latest.view().pinned_as_stored().await?,
            };
            Ok(Arc::new(view.showing(|_| options.shows_hidden).modified(options.modifiers()?)?) as _)
        })
    }

    pub fn with_hidden_columns(&self) -> Arc<Self> {
        Self::with(Arc::clone(&self.latest), Modifiers::default(), true)
    }

    /// The table as this provider shows it now.
    pub fn view(&self) -> Arc<View> {
        let mut shown = self.shown.lock();
        let (table, now) = (self.latest.view(), SystemTime::now());
        if !Arc::ptr_eq(&table, &shown.table) {
            let (view, old) = (with_options(&table, &self.modifiers, self.shows_hidden), shown.view.schema());
            if let Some(time) = shown.last_time.filter(|_| old.fields() != view.schema.fields()) {
                shown.earlier_names.extend(old.fields().iter().map(|field| field.name().clone()));
                shown.earlier.retain(|(_, time)| *time + PLANNING_TIME > now);
                shown.earlier.push((old, time));
            }
            (shown.table, shown.view) = (table, view);
        }
        shown.last_time = Some(now);
        Arc::clone(&shown.view)
    }

    /// Whether an insert with these columns may have been planned before they changed, so that only their names count.
    pub(super) fn has_shown(&self, columns: &SchemaRef) -> bool {
        let shown = self.shown.lock();
        let is_known =
            |name: &String| shown.earlier_names.contains(name) || shown.view.schema.index_of(name).is_ok();
        !shown.earlier_names.is_empty() && columns.fields().iter().all(|field| is_known(field.name()))
    }

    pub fn column_default(&self, column: &str) -> Option<&Expr> {
        Some(self.defaults.lend(self.view().column_default(column)?))
    }

    /// The unique key, if it shows all of that.
    pub fn constraints(&self) -> Option<&Constraints> {
        let view = self.view();
        let key = view.storage.definition().unique_key.iter().map(|name| view.schema.index_of(name).ok());
        let key = key.collect::<Option<Vec<_>>>().filter(|key| !key.is_empty())?;
        Some(self.constraints.lend(&Constraints::new_unverified(vec![Constraint::PrimaryKey(key)])))
    }

    /// The view that the positions `columns` are in, and whether a plan may be older than its types.
    fn planned(&self, state: &dyn Session, columns: Option<&Vec<usize>>) -> Result<(Arc<View>, bool)> {
        let started = state.execution_props().query_execution_start_time.map(SystemTime::from);
        let since = started.unwrap_or(SystemTime::UNIX_EPOCH).max(SystemTime::now() - PLANNING_TIME);
        let shown = self.shown.lock();
        let mut possible = shown.earlier.iter().filter(|(_, time)| *time >= since);
        if !possible.all(|(earlier, _)| are_unambiguous(columns, earlier, &shown.view.schema)) {
            return Err(error!(
                Aborted,
                "the table's columns changed while the query was planned: run it again"
            ));
        }
        Ok((Arc::clone(&shown.view), !shown.earlier_names.is_empty()))
    }

    pub fn plan_scan<'a>(
        &'a self,
        state: &'a dyn Session,
        columns: Option<&'a Vec<usize>>,
        filters: &'a [Expr],
        limit: Option<usize>,
    ) -> Planned<'a> {
        Box::pin(async move {
            let (view, may_be_older) = self.planned(state, columns)?;
            let coerced = may_be_older.then(|| view.coerced(filters)).transpose()?;
            view.plan_scan(state, columns, coerced.as_deref().unwrap_or(filters), limit).await
        })
    }
}

impl TableProvider for Live {
    live_methods!();
}
