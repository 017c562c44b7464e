//! Puts our functions and rules in a session of the user's own.

use std::sync::Arc;

use datafusion::execution::FunctionRegistry;
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::prelude::SessionContext;

use crate::error::Result;
use crate::exec::simplify;
use crate::schema::Settings;
use crate::{engine, functions};

/// Adds to a DataFusion session what a table cannot bring by itself.
///
/// That is `DELETE` and `UPDATE`, `FROM t FINAL`, `CREATE EXTERNAL TABLE ... STORED AS MERGETREE`, views and prepared
/// statements that outlast an `ALTER`, the use of aggregate projections and vector indexes, faster grouping, joins and top-k,
/// `SET mergetree.<setting>` for the [`Settings`], ClickHouse's scalar
/// functions, such as `toYYYYMM`, so that a filter can name a key's expression, and the `-State` and
/// `-Merge` aggregates, and the names of subcolumns. A function whose name the session already has keeps its own meaning.
///
/// It also turns off two things in DataFusion that give wrong rows: dynamic filters from `min` and `max`, and the
/// combining of two `IN` lists, which overlooks NULL. Tables work without this call.
pub fn install(context: &SessionContext) -> Result<()> {
    let shared = context.state_ref();
    let mut state = shared.write();
    for function in functions::udfs() {
        let name = function.name();
        if state.udf(name).is_err() && state.udaf(name).is_err() && state.udwf(name).is_err() {
            state.register_udf(function.into())?;
        }
    }
    for function in functions::udafs() {
        if state.udaf(function.name()).is_err() {
            state.register_udaf(function.into())?;
        }
    }

    for rule in engine::rules() {
        if state.analyzer().rules.iter().all(|known| known.name() != rule.name()) {
            state.add_analyzer_rule(rule);
        }
    }
    let settings = Settings::of(state.config());
    state.config_mut().options_mut().extensions.insert(settings);
    state.config_mut().options_mut().optimizer.enable_aggregate_dynamic_filter_pushdown = false;
    if state
        .physical_optimizers()
        .iter()
        .all(|known| known.name() != engine::Accelerate { is_local: true }.name())
    {
        let mut rules = simplify::guarded(state.optimizers());
        rules.insert(0, Arc::new(engine::KeepPreparedDml));
        let planners = [&[Arc::new(functions::SubcolumnNames) as _], state.expr_planners()].concat();
        *state = SessionStateBuilder::new_from_existing(state.clone())
            .with_expr_planners(planners)
            .with_session_id(state.session_id().into())
            .with_optimizer_rules(rules)
            .with_physical_optimizer_rules(engine::physical_rules(state.physical_optimizers(), true))
            .build();
        state.register_relation_planner(Arc::new(engine::FinalKeyword))?;
        let factory = state.table_factories_mut().entry("MERGETREE".into());
        factory.or_insert_with(|| Arc::new(engine::ExternalTables::default()));
    }
    let mut missing = engine::optimizer_rules();
    missing.retain(|rule| state.optimizers().iter().all(|known| known.name() != rule.name()));
    drop(state);
    missing.into_iter().for_each(|rule| context.add_optimizer_rule(rule));
    Ok(())
}
