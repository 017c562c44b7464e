//! The settings of a session or of one statement.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnv;

use datafusion::optimizer::Optimizer;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::prelude::SessionConfig;

use super::parameters::Parameters;
use crate::catalog::system::listing;
use crate::engine;
use crate::error::Result;
use crate::exec::simplify;
use crate::format::FormatSettings;
use crate::schema::Settings;
use crate::schema::known::{QUERY_SETTINGS, Support};
use crate::schema::settings::{above_zero, settings, unknown};
use crate::storage::StatementLimits;
use crate::syntax::Literal;
use crate::tasks::Workers;
use crate::types::Zone;
use datafusion::catalog::{MemTable, TableProvider};

settings! {
    listed pub(super) struct SqlSettings {
        /// 0 is one for each core.
        max_threads: u64 = 0,
        max_block_size: NonZeroU64 = above_zero(65_409),
        /// 0 is no limit, here and in the next two.
        max_memory_usage: u64 = 0,
        max_bytes_before_external_group_by: u64 = 0,
        max_bytes_before_external_sort: u64 = 0,
        create_table_empty_primary_key_by_default: bool = true,
        allow_deprecated_syntax_for_merge_tree: bool = false,
        optimize_skip_merged_partitions: bool = false,
        optimize_throw_if_noop: bool = false,
        allow_drop_detached: bool = false,
check_query_single_value_result: bool = false, materialize_ttl_after_modify: bool = true,
        max_recursive_cte_evaluation_depth: u64 = 1000,
        r#final: bool = false,
        async_insert: bool = false,
        wait_for_async_insert: bool = true,
        async_insert_busy_timeout_ms: u64 = 50,
        /// 0 is no limit.
        max_execution_time: std::time::Duration = std::time::Duration::ZERO,
        /// 0 is no limit.
        limit: u64 = 0,
        offset: u64 = 0,
        join_use_nulls: bool = true,
        group_by_use_nulls: bool = false,
        transform_null_in: bool = false,
        allow_suspicious_types_in_order_by: bool = false,
        use_variant_as_common_type: bool = false,
        aggregate_functions_null_for_empty: bool = false,
        session_timezone: Zone = Zone::UNSTATED,
        log_queries: bool = true,
        log_comment: String = String::new(),
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct AllSettings {
    pub sql: SqlSettings,
    pub engine: Settings,
    pub format: FormatSettings,
    pub parameters: Parameters,
    /// Those that a statement has set.
    given: BTreeMap<String, Literal>,
}

impl AllSettings {
    pub fn with(&self, changes: &[(String, Literal)]) -> Result<Self> {
        let mut all = self.clone();
        for (name, value) in changes {
            if let Some(parameter) = name.strip_prefix("param_") {
                all.parameters.set(parameter, value.into());
                continue;
            }
            let text = &value.plain();
            if !(all.sql.assign(name, text)?
                || all.engine.assign(name, text)?
                || all.format.assign(name, text)?)
            {
                QUERY_SETTINGS.check(name, text)?;
            }
            all.given.insert(name.clone(), value.clone());
        }
        Ok(all)
    }

    /// The value of each setting that works, by name.
    fn values(&self) -> BTreeMap<&'static str, String> {
        [self.sql.values(), self.engine.values(), self.format.values()].into_iter().flatten().collect()
    }

    /// One that has no effect has no value until it is given one.
    fn text_of(&self, name: &str, support: Support, working: &BTreeMap<&str, String>) -> String {
        let text = match support {
            Support::Works => working.get(name).cloned(),
            Support::NoEffect => self.given.get(name).map(Literal::plain),
            Support::Only(value) => Some(value.into()),
        };
        match text.unwrap_or_default().as_str() {
            "false" => "0".into(),
            "true" => "1".into(),
            text => text.into(),
        }
    }

    /// For `getSetting`.
    pub fn value_of(&self, name: &str) -> Result<Literal> {
        let (support, working) = (QUERY_SETTINGS.support(name).ok_or_else(|| unknown(name))?, self.values());
        let text = self.text_of(name, support, &working);
        Ok(match working.get(name).and_then(|value| value.parse().ok()) {
            Some(is_on) => Literal::Bool(is_on),
            None if text.parse::<f64>().is_ok_and(f64::is_finite) => Literal::Number(text),
            None => Literal::String(text),
        })
    }

    /// `system.settings`.
    pub fn table(&self) -> Result<Arc<dyn TableProvider>> {
        let working = self.values();
        let rows = listing!(for (name, support) in QUERY_SETTINGS.all();
            "name" "String" name,
            "value" "String" self.text_of(name, support, &working),
            "changed" "UInt8" self.given.contains_key(name),
            "readonly" "UInt8" matches!(support, Support::Only(_)),
            "support" "String" support.word(),
        )?;
        Ok(Arc::new(MemTable::try_new(rows.schema(), vec![vec![rows]])?))
    }

    pub fn threads(&self) -> usize {
        Workers::new(self.sql.max_threads).count
    }

    pub fn memory_limits(&self) -> StatementLimits {
        let bytes = |setting: u64| setting.try_into().unwrap_or(usize::MAX);
        StatementLimits {
            max_memory_usage: bytes(self.sql.max_memory_usage),
            max_bytes_before_external_group_by: bytes(self.sql.max_bytes_before_external_group_by),
            max_bytes_before_external_sort: bytes(self.sql.max_bytes_before_external_sort),
        }
    }

    pub fn block_rows(&self) -> usize {
        // DataFusion reserves memory by this figure.
        self.sql.max_block_size.get().min(1 << 20) as usize
    }

    /// Registering functions would cost every statement time, and a query's plan holds its own.
    pub fn state(&self, runtime: &Arc<RuntimeEnv>, is_local: bool) -> SessionStateBuilder {
        let mut config = SessionConfig::new()
            .with_target_partitions(self.threads())
            .with_batch_size(self.block_rows())
            .with_create_default_catalog_and_schema(false)
            // Scans deal out their own work, and everything else keeps its rows in order.
            .with_round_robin_repartition(false)
            .with_option_extension(self.engine.clone());
        let options = config.options_mut();
        // The logical plan knows more of nullability and types than the physical one.
        options.execution.skip_physical_aggregate_schema_check = true;
        // A sort spills while half of the memory is still free, so it need set none aside.
        options.execution.sort_spill_reservation_bytes = 0;
        options.optimizer.enable_leaf_expression_pushdown = false;
        options.optimizer.enable_aggregate_dynamic_filter_pushdown = false;
        let builder = engine::rules()
            .into_iter()
            .fold(SessionStateBuilder::new(), SessionStateBuilder::with_analyzer_rule);
        builder
            .with_optimizer_rules(
                [simplify::guarded(&Optimizer::new().rules), engine::optimizer_rules()].concat(),
            )
            .with_physical_optimizer_rules(engine::physical_rules(&PhysicalOptimizer::new().rules, is_local))
            .with_session_id(String::new())
            .with_config(config)
            .with_runtime_env(Arc::clone(runtime))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_settings_that_are_listed_as_working_are_those_that_are_implemented() {
        let listed =
            QUERY_SETTINGS.all().filter(|(_, support)| *support == Support::Works).map(|(name, _)| name);
        assert_eq!(Vec::from_iter(listed), Vec::from_iter(AllSettings::default().values().into_keys()));
    }
}
