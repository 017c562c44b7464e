//! Rules for DataFusion's analyzer and optimisers, for what a `TableProvider` cannot see of a query.

mod accelerate;
mod dml;
mod final_keyword;
mod fix_columns;
mod physical;
mod prepared;
mod source;
mod subcolumns;

use std::sync::Arc;

use datafusion::optimizer::{AnalyzerRule, OptimizerRule};

#[cfg(feature = "vector")]
use super::merge_tree::FindNearest;
use super::merge_tree::UseProjections;
use crate::functions::FewerAggregates;

pub(crate) use accelerate::Accelerate;
pub(crate) use final_keyword::FinalKeyword;
pub(crate) use physical::physical_rules;
pub(crate) use prepared::KeepPreparedDml;

pub(crate) fn rules() -> Vec<Arc<dyn AnalyzerRule + Send + Sync>> {
    vec![Arc::new(dml::CaptureDml), Arc::new(fix_columns::FixColumns), Arc::new(UseProjections)]
}

pub(crate) fn optimizer_rules() -> Vec<Arc<dyn OptimizerRule + Send + Sync>> {
    vec![
        #[cfg(feature = "vector")]
        Arc::new(FindNearest),
        Arc::new(FewerAggregates),
        Arc::new(subcolumns::TakeSubcolumnsEarly),
    ]
}
