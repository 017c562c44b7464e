//! Makes a session run its large scans on a cluster.

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::prelude::SessionContext;

use super::cluster::Cluster;
use super::exec::Distribute;
use crate::engine::physical_rules;
use crate::error::Result;
use crate::exec::spread::Spread;

impl Cluster {
    /// As [`install`](crate::install), and runs the session's large scans of a database's tables on the workers.
    pub fn install(&self, context: &SessionContext) -> Result<()> {
        crate::install(context)?;
        let shared = context.state_ref();
        let mut state = shared.write();
        let mut rules = state.physical_optimizers().to_vec();
        rules.retain(|rule| rule.name() != Distribute(self.clone()).name());
        let builder =
            SessionStateBuilder::new_from_existing(state.clone()).with_session_id(state.session_id().into());
        *state = self.configure(builder.with_physical_optimizer_rules(physical_rules(&rules, false))).build();
        Ok(())
    }

    /// `builder` has its configuration, and all its other rules.
    pub(crate) fn configure(&self, mut builder: SessionStateBuilder) -> SessionStateBuilder {
        let config = builder.config().get_or_insert_default();
        config.set_extension(Arc::new(Spread { workers: self.workers.len(), min_rows: self.min_rows }));
        // Its result would be known only here.
        config.options_mut().optimizer.enable_physical_uncorrelated_scalar_subquery = false;
        builder.with_physical_optimizer_rule(Arc::new(Distribute(self.clone())))
    }
}
