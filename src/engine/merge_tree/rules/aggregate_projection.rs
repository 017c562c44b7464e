//! Answers a `GROUP BY` from an aggregate projection, and from the table for the parts that lack it.

use std::any::Any;
use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, project_schema};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{
    Aggregate, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, TableScan, ident,
};
use datafusion::optimizer::AnalyzerRule;

use super::source::unmodified_table;
use crate::engine::merge_tree::scan::{PartsSnapshot, without_prewhere};
use crate::engine::merge_tree::table::Projection;
use crate::engine::provider::{Modifiers, Planned, QueryId, View, scan_methods};
use crate::error::{Error, Result};
use crate::exec::{ConformExec, in_terms_of, needed};
use crate::functions::Wanted;
use crate::schema::Settings;

/// A provider is not shown the aggregate above it. This puts one in place of both, which chooses when it is scanned.
#[derive(Debug)]
pub(crate) struct UseProjections;

/// An aggregate over a filtered table, in the table's stored columns.
#[derive(Debug)]
struct Query {
    keys: Vec<Expr>,
    wanted: Vec<Wanted>,
    filters: Vec<Expr>,
}

/// A query in the columns of a projection that can answer it.
#[derive(Debug)]
struct Match {
    projection: Projection,
    keys: Vec<Expr>,
    filters: Vec<Expr>,
    /// For each aggregate, the position of its reduction.
    states: Vec<usize>,
}

#[derive(Debug)]
struct Choosing {
    original: LogicalPlan,
    view: View,
    types: DFSchema,
    query: Query,
    matches: Vec<Match>,
    schema: SchemaRef,
}

impl Match {
    fn new(
        projection: &Projection,
        query: &Query,
        simplified: &impl Fn(Expr) -> Result<Expr>,
    ) -> Option<Self> {
        let keys = projection
            .schema
            .keys
            .exprs
            .iter()
            .map(|key| simplified(key.clone()).ok())
            .collect::<Option<Vec<_>>>()?;
        let columns: Vec<_> =
            projection.table.schema.columns().iter().map(|column| ident(&column.name)).collect();
        let reductions: Vec<_> =
            projection.schema.reductions.iter().map(|reduction| reduction.mapped(simplified).ok()).collect();
        let own = |exprs: &[Expr]| {
            exprs.iter().map(|expr| in_terms_of(expr, &keys, &columns)).collect::<Option<_>>()
        };
        let state =
            |wanted: &Wanted| reductions.iter().position(|stored| stored.as_ref() == Some(&wanted.reduction));
        Some(Self {
            projection: projection.clone(),
            keys: own(&query.keys)?,
            filters: own(&query.filters)?,
            states: query.wanted.iter().map(state).collect::<Option<_>>()?,
        })
    }
}

impl Choosing {
    fn new(plan: &LogicalPlan, options: &ConfigOptions) -> Option<Self> {
        let LogicalPlan::Aggregate(aggregate) = plan else { return None };
        let (mut input, mut filters) = (&*aggregate.input, vec![]);
        let (view, table) = loop {
            input = match input {
                LogicalPlan::Filter(filter) => {
                    filters.insert(0, filter.predicate.clone());
                    &filter.input
                }
                LogicalPlan::SubqueryAlias(alias) => &alias.input,
                LogicalPlan::TableScan(scan) if scan.filters.is_empty() && scan.fetch.is_none() => {
                    break unmodified_table(&scan.source)?;
                }
                _ => return None,
            };
        };
        let candidates =
            table.projections.iter().filter(|projection| projection.schema.declared.is_aggregate);
        candidates
            .clone()
            .next()
            .filter(|_| !aggregate.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_))))?;
        filters.extend(table.rule.shown(table.schema.columns()).ok()?);
        let (all, options) =
            (View::new(Arc::clone(&table) as _).ok()?.showing(|_| true), Arc::new(options.clone()));
        let (types, simplified) = (DFSchema::try_from(all.schema()).ok()?, |expr: Expr| {
            all.simplified(expr.unalias_nested().data, &options)
        });
        let each = |exprs: &[Expr]| {
            exprs.iter().map(|expr| simplified(expr.clone()).ok()).collect::<Option<Vec<_>>>()
        };
        let aggregates = each(&aggregate.aggr_expr)?;
        let wanted =
            aggregates.iter().map(|own| Wanted::of(own, &aggregates, &types)).collect::<Option<_>>()?;
        let filters = each(&filters)?
            .into_iter()
            .flat_map(split_conjunction_owned)
            .flat_map(|filter| without_prewhere(filter).0)
            .collect();
        let query = Query { keys: each(&aggregate.group_expr)?, wanted, filters };
        let matches = Some(
            candidates
                .filter_map(|projection| Match::new(projection, &query, &simplified))
                .collect::<Vec<_>>(),
        )
        .filter(|matches| !matches.is_empty())?;
        let fields: Vec<_> = plan
            .schema()
            .fields()
            .iter()
            .zip(0..)
            .map(|(field, at)| field.as_ref().clone().with_name(format!("c{at}")))
            .collect();
        Some(Self {
            original: plan.clone(),
            view,
            types,
            query,
            matches,
            schema: Arc::new(Schema::new(fields)),
        })
    }

    /// The states of `own`, which are parts of the projection, and of `rest`, which are the table's.
    fn rolled_up(&self, found: &Match, own: PartsSnapshot, rest: PartsSnapshot) -> Result<LogicalPlan> {
        let scan = |parts: PartsSnapshot, filters: &[Expr]| {
            let view = View::new(Arc::clone(&parts.table) as _)?
                .showing(|_| true)
                .modified(Modifiers { is_settled: true, ..Modifiers::default() })?
                .pinned_to(Arc::new(parts));
            let scan = LogicalPlanBuilder::scan("t", provider_as_source(Arc::new(view)), None)?;
            Ok::<_, Error>(filters.iter().try_fold(scan, |plan, filter| plan.filter(filter.clone()))?)
        };
        let (stored, used) = (&found.projection.schema, BTreeSet::from_iter(found.states.iter().copied()));
        let (key_name, state_name) = (|at: usize| format!("c{at}"), |state: usize| format!("s{state}"));
        let keys = |keys: &[Expr]| {
            keys.iter().zip(0..).map(|(key, at)| key.clone().alias(key_name(at))).collect::<Vec<_>>()
        };
        let states = used.iter().map(|state| {
            ident(&stored.definition.columns[stored.keys.exprs.len() + state].name).alias(state_name(*state))
        });
        let mut plan = scan(own, &found.filters)?.project(keys(&found.keys).into_iter().chain(states))?;
        if !rest.manifest.parts.is_empty() {
            let states = used
                .iter()
                .map(|state| Ok(stored.reductions[*state].state(&self.types)?.alias(state_name(*state))));
            plan = plan.union(
                scan(rest, &self.query.filters)?
                    .aggregate(keys(&self.query.keys), states.collect::<Result<Vec<_>>>()?)?
                    .build()?,
            )?;
        }
        let (count, mut merges) = (found.keys.len(), vec![]);
        for ((wanted, state), at) in self.query.wanted.iter().zip(&found.states).zip(count..) {
            merges.push(
                wanted
                    .merged(&stored.reductions[*state], ident(state_name(*state)), &self.types)?
                    .alias(key_name(at)),
            );
        }
        let keys = (0..count).map(|at| Expr::Column(plan.schema().qualified_field(at).into())).collect();
        let plan = LogicalPlanBuilder::from(LogicalPlan::Aggregate(Aggregate::try_new(
            Arc::new(plan.build()?),
            keys,
            merges,
        )?));
        let finish = |(at, field): (usize, &FieldRef)| {
            let value = at.checked_sub(count).map_or(Ok(ident(field.name())), |at| {
                self.query.wanted[at].finished(ident(field.name()), plan.schema())
            })?;
            Ok(value.cast_to(field.data_type(), plan.schema())?.alias(field.name()))
        };
        let columns = self.schema.fields().iter().enumerate().map(finish).collect::<Result<Vec<_>>>()?;
        Ok(plan.project(columns)?.build()?)
    }

    async fn choose(&self, state: &dyn Session) -> Result<LogicalPlan> {
        let (snapshot, settings) =
            (self.view.snapshot(QueryId::of(state)).await?, &Settings::of(state.config()));
        let parts = (&*snapshot as &dyn Any).downcast_ref::<PartsSnapshot>();
        if let Some(parts) = parts.filter(|parts| {
            // An ALTER since the query was analyzed may have changed the projections.
            settings.optimize_use_projections
                && *parts.table.schema.definition == *self.view.storage.definition()
        }) {
            let inputs: Vec<_> = self
                .query
                .wanted
                .iter()
                .flat_map(|wanted| [&wanted.reduction.args, &wanted.reduction.filters])
                .chain([&self.query.keys])
                .flatten()
                .cloned()
                .collect();
            let (mut least, mut best) =
                (parts.cost(&needed(&[], &inputs), &self.query.filters, settings).await?, None);
            for found in &self.matches {
                let (own, rest): (Vec<_>, Vec<_>) =
                    parts.manifest.parts.iter().partition(|part| found.projection.part_of(part).is_some());
                let own = parts.step(
                    &found.projection.table,
                    own.into_iter().filter_map(|part| found.projection.part_of(part)),
                );
                let rest = parts.step(&parts.table, rest.into_iter().cloned());
                let cost = own.cost(&[], &found.filters, settings).await?
                    + rest.cost(&[], &self.query.filters, settings).await?;
                let is_named = found.projection.name() == settings.force_optimize_projection_name;
                if !own.manifest.parts.is_empty()
                    && (cost < least || (cost == least && (best.is_none() || is_named)))
                {
                    (least, best) = (cost, Some((found, own, rest)));
                }
            }
            if let Some((found, own, rest)) = best {
                settings.check_projection_used(&[found.projection.name()])?;
                settings.check_indexes_used(&[])?;
                settings.check_rows_to_read(least.rows)?;
                return self.rolled_up(found, own, rest);
            }
        }
        let settled = provider_as_source(Arc::new(
            self.view
                .clone()
                .modified(Modifiers { is_settled: true, ..Modifiers::default() })?
                .pinned_to(snapshot),
        ));
        let settle = |plan| match plan {
            LogicalPlan::TableScan(scan) => Ok(Transformed::yes(LogicalPlan::TableScan(TableScan {
                source: Arc::clone(&settled),
                ..scan
            }))),
            other => Ok(Transformed::no(other)),
        };
        let columns = self
            .original
            .schema()
            .columns()
            .into_iter()
            .zip(self.schema.fields())
            .map(|(column, field)| Expr::Column(column).alias(field.name()));
        Ok(LogicalPlanBuilder::from(self.original.clone().transform_up(settle)?.data)
            .project(columns)?
            .build()?)
    }

    fn plan_scan<'a>(
        &'a self,
        state: &'a dyn Session,
        columns: Option<&'a Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Planned<'a> {
        Box::pin(async move {
            let plan = state.create_physical_plan(&self.choose(state).await?).await?;
            Ok(Arc::new(ConformExec::new(plan, project_schema(&self.schema, columns)?)) as _)
        })
    }
}

impl TableProvider for Choosing {
    scan_methods!(View);
}

impl AnalyzerRule for UseProjections {
    fn name(&self) -> &str {
        "mergetree_roll_up"
    }

    fn analyze(&self, plan: LogicalPlan, options: &ConfigOptions) -> DataFusionResult<LogicalPlan> {
        let replace = |plan: LogicalPlan| {
            let Some(choosing) = Choosing::new(&plan, options) else { return Ok(Transformed::no(plan)) };
            let scan = LogicalPlanBuilder::scan("aggregate", provider_as_source(Arc::new(choosing)), None)?;
            let columns = scan.schema().columns().into_iter().zip(plan.schema().iter());
            let columns: Vec<_> = columns
                .map(|(column, (table, field))| {
                    Expr::Column(column).alias_qualified(table.cloned(), field.name())
                })
                .collect();
            Ok(Transformed::yes(scan.project(columns)?.build()?))
        };
        Ok(plan.transform_down_with_subqueries(replace)?.data)
    }
}
