//! A prepared `DELETE` or `UPDATE`.
//!
//! `PREPARE` runs the optimiser and not the analyzer, so the statement would be rewritten before it is captured. The
//! optimiser's first rule therefore puts it in a node that shows only its parameters, and `EXECUTE` fills those in.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchemaRef, ParamValues, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;
use datafusion::optimizer::{AnalyzerRule, OptimizerConfig, OptimizerRule};

use super::source::{changed_table, live_behind};

#[derive(Debug)]
pub(crate) struct KeepPreparedDml;

impl OptimizerRule for KeepPreparedDml {
    fn name(&self) -> &str {
        "mergetree_prepared_dml"
    }

    fn rewrite(&self, plan: LogicalPlan, _: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        if changed_table(&plan).and_then(|dml| live_behind(&dml.target)).is_none() {
            return Ok(Transformed::no(plan));
        }
        let mut parameters = BTreeMap::new();
        plan.apply_with_subqueries(|plan| {
            plan.apply_expressions(|expr| {
                expr.apply(|expr| {
                    if let Expr::Placeholder(placeholder) = expr {
                        parameters.insert(placeholder.id.clone(), expr.clone());
                    }
                    Ok(TreeNodeRecursion::Continue)
                })
            })
        })?;
        let (names, values) = parameters.into_iter().unzip();
        Ok(Transformed::yes(LogicalPlan::Extension(Extension {
            node: Arc::new(Prepared { statement: Arc::new(plan), names, values }),
        })))
    }
}

#[derive(Debug)]
pub(super) struct Prepared {
    /// Compared by address. Ordering plans would compile that code for all of `sqlparser`'s tree in this crate.
    statement: Arc<LogicalPlan>,
    /// Such as `$1`.
    names: Vec<String>,
    values: Vec<Expr>,
}

impl Prepared {
    /// The statement that `plan` stands for, with its parameters' values, as the analyzer would have left it.
    pub fn statement_in(plan: &LogicalPlan, options: &ConfigOptions) -> Result<Option<LogicalPlan>> {
        let LogicalPlan::Extension(Extension { node }) = plan else { return Ok(None) };
        let Some(prepared) = node.as_any().downcast_ref::<Self>() else { return Ok(None) };
        let value = |(name, value): (&String, &Expr)| match value.clone().unalias_nested().data {
            Expr::Literal(value, _) => Ok((name.chars().skip(1).collect::<String>(), value)),
            _ => plan_err!("the parameter {name} has no value"),
        };
        let values = prepared.names.iter().zip(&prepared.values).map(value).collect::<Result<Vec<_>>>()?;
        let statement =
            LogicalPlan::clone(&prepared.statement).replace_params_with_values(&ParamValues::from(values))?;
        TypeCoercion::new().analyze(statement, options).map(Some)
    }
}

impl PartialEq for Prepared {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.statement, &other.statement) && self.values == other.values
    }
}

impl Eq for Prepared {}

impl Hash for Prepared {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.names.hash(state);
    }
}

impl PartialOrd for Prepared {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self == other).then_some(Ordering::Equal)
    }
}

impl UserDefinedLogicalNodeCore for Prepared {
    fn name(&self) -> &str {
        "PreparedDml"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![]
    }

    fn schema(&self) -> &DFSchemaRef {
        self.statement.schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        self.values.clone()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.statement.display())
    }

    fn with_exprs_and_inputs(&self, values: Vec<Expr>, _: Vec<LogicalPlan>) -> Result<Self> {
        Ok(Self { statement: self.statement.clone(), names: self.names.clone(), values })
    }
}
