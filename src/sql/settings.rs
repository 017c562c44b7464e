//! The settings of a session or of one statement.

use std::num::NonZeroU64;
use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnv;

use datafusion::optimizer::Optimizer;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::prelude::SessionConfig;

use super::parameters::Parameters;
use crate::engine;
use crate::error::{Result, bail};
use crate::exec::simplify;
use crate::format::FormatSettings;
use crate::schema::Settings;
use crate::schema::settings::is_without_effect;
use crate::schema::settings::{above_zero, read, settings, unknown};
use crate::storage::StatementLimits;
use crate::syntax::Literal;
use crate::tasks::Workers;

/// These tune ClickHouse's own internals, and cannot change a result.
const WITHOUT_EFFECT: &str = " compile_expressions \
    input_format_parallel_parsing max_insert_block_size max_query_size  allow_statistics_optimize  enable_full_text_index  use_skip_indexes_if_final use_skip_indexes_on_data_read alter_sync distributed_ddl_task_timeout distributed_ddl_output_mode lightweight_deletes_sync allow_nondeterministic_mutations mutations_sync merge_tree_min_rows_for_concurrent_read \
    optimize_aggregation_in_order optimize_move_to_prewhere optimize_read_in_order optimize_trivial_count_query \
    output_format_parallel_formatting preferred_block_size_bytes send_logs_level use_query_cache \
    read_in_order_two_level_merge_threshold read_in_order_use_buffering read_in_order_use_virtual_row optimize_read_in_window_order
    optimize_distinct_in_order optimize_move_to_prewhere_if_final optimize_functions_to_subcolumns optimize_use_implicit_projections
    query_plan_optimize_lazy_materialization query_plan_read_in_order
    max_bytes_ratio_before_external_group_by max_bytes_ratio_before_external_sort group_by_two_level_threshold
    group_by_two_level_threshold_bytes distributed_aggregation_memory_efficient compile_aggregate_expressions join_algorithm
    enable_analyzer max_final_threads max_read_buffer_size max_compress_block_size min_compress_block_size
    merge_tree_min_bytes_for_concurrent_read parallel_view_processing prefer_localhost_replica log_query_threads
    enable_filesystem_cache priority";

/// These are accepted only with the value that describes what always happens.
const FIXED: [(&str, &str); 6] = [
    ("date_time_input_format", "best_effort"),
    ("flatten_nested", "1"),
    ("input_format_null_as_default", "1"),
    ("insert_null_as_default", "1"),
    ("join_use_nulls", "1"),
    ("session_timezone", "UTC"),
];

settings! {
    pub(super) struct SqlSettings {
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
            if all.sql.assign(name, text)?
                || all.engine.assign(name, text)?
                || all.format.assign(name, text)?
            {
                continue;
            }
            match FIXED.into_iter().find(|(fixed, _)| fixed == name) {
                Some((_, "1")) if read(name, text)? => {}
                Some((_, only)) if only != text => {
                    bail!(Unsupported, "the setting {name} can only be {only}")
                }
                None if !is_without_effect(name, WITHOUT_EFFECT) => {
                    return Err(unknown(name));
                }
                _ => {}
            }
        }
        Ok(all)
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
