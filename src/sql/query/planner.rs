//! What DataFusion's planner asks of its surroundings: tables, and the meaning of our disguised calls.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, DFSchema, TableReference};
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::SessionState;
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::expr::WindowFunctionParams;
use datafusion::logical_expr::planner::RelationPlanner;
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{
    AggregateUDF, Expr, ExprSchemable, HigherOrderUDF, LogicalPlan, ScalarUDF, TableSource, Volatility,
    WindowFrameBound, WindowFrameUnits, WindowUDF, create_udf,
};
use datafusion::sql::planner::SqlToRel;
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, Query, Statement, Value};

use super::array_join::ArrayJoins;
use super::sort_nan_last;
use super::tables::{Resolved, Tables};
use crate::error::{Result, error};
use crate::functions::nan_last;
use crate::functions::{Aggregate, Operand, call, call_over};
use crate::storage::Millis;
use crate::syntax;

/// A call that makes its argument a boolean, for a filter.
pub(super) const AS_CONDITION: &str = "#condition";
/// A call that makes a condition a number, for a result.
pub(super) const AS_VALUE: &str = "#value";
/// Goes before the name of a function that has a window.
const OVER: &str = "#over ";
/// Carries a call's arguments through DataFusion's planner, which checks nothing of it.
const ARGUMENTS: &str = "#arguments";

/// Operators are the one place where DataFusion's planner asks others with the arguments' types at hand.
pub(super) fn disguised(name: &str, args: Vec<ast::Expr>) -> ast::Expr {
    let (left, right) = (syntax::call(ARGUMENTS, args), ast::Expr::value(Value::Null));
    ast::Expr::BinaryOp {
        left: Box::new(left),
        op: BinaryOperator::Custom(name.into()),
        right: Box::new(right),
    }
}

/// DataFusion plans the window for a function of no arguments, which then goes last among the real ones.
pub(super) fn disguised_over(name: &str, mut args: Vec<ast::Expr>, window: ast::WindowType) -> ast::Expr {
    let mut carrier = syntax::call(row_number_udwf().name(), vec![]);
    if let ast::Expr::Function(function) = &mut carrier {
        function.over = Some(window);
    }
    args.push(carrier);
    disguised(&format!("{OVER}{name}"), args)
}

pub(super) struct Planner {
    tables: Tables,
    state: Arc<SessionState>,
    binder: Arc<Binder>,
}

#[derive(Clone, Debug)]
struct Binder {
    /// Each is called by its position.
    constants: Vec<Operand>,
    now: Millis,
}

impl Planner {
    pub fn new(tables: Tables, state: Arc<SessionState>, now: Millis) -> Self {
        Self { tables, state, binder: Arc::new(Binder { constants: vec![], now }) }
    }

    pub fn constant(&mut self, value: Operand) -> ast::Expr {
        let constants = &mut Arc::make_mut(&mut self.binder).constants;
        constants.push(value);
        disguised(&(constants.len() - 1).to_string(), vec![])
    }

    /// Gives the name by which a query can read `source`.
    pub fn add_table(&mut self, source: Arc<dyn TableSource>) -> String {
        let name = format!("result#{}", self.tables.len());
        self.tables.insert(TableReference::bare(name.clone()), Resolved { source, hidden: vec![] });
        name
    }

    pub fn plan(&self, query: Query) -> Result<LogicalPlan> {
        let context = Context {
            planner: self,
            binders: [Arc::clone(&self.binder) as _],
            joins: [Arc::new(ArrayJoins)],
        };
        sort_nan_last(SqlToRel::new(&context).sql_statement_to_plan(Statement::Query(Box::new(query)))?)
    }
}

fn is_aggregate(expr: &Expr) -> bool {
    expr.exists(|expr| Ok(matches!(expr, Expr::AggregateFunction(_)))).unwrap_or(false)
}

/// DataFusion has no `RANGE` of some types, such as UUID. Without offsets, `GROUPS` means the same.
fn avoid_range(window: &mut WindowFunctionParams, schema: &DFSchema) {
    let (frame, key) = (&mut window.window_frame, window.order_by.first());
    let is_plain = |bound: &WindowFrameBound| bound.is_unbounded() || *bound == WindowFrameBound::CurrentRow;
    let lacks_ranges = |of: DataType| of.is_binary() || matches!(of, DataType::Struct(_) | DataType::Map(..));
    if frame.units == WindowFrameUnits::Range
        && is_plain(&frame.start_bound)
        && is_plain(&frame.end_bound)
        && key.is_some_and(|key| key.expr.get_type(schema).is_ok_and(lacks_ranges))
    {
        frame.units = WindowFrameUnits::Groups;
    }
}

impl Binder {
    fn bind(&self, name: &str, mut args: Vec<Expr>, schema: &DFSchema) -> Result<Expr> {
        if let Some(constant) = name.parse().ok().and_then(|position: usize| self.constants.get(position)) {
            return constant.clone().into_expr(schema);
        }
        let window = name.strip_prefix(OVER).and_then(|name| Some((name, args.pop()?)));
        let args = args.into_iter().map(|arg| Operand::from_expr(arg, schema)).collect::<Result<Vec<_>>>()?;
        if let Some((name, Expr::WindowFunction(carrier))) = window {
            let mut window = carrier.params;
            for key in window.order_by.iter_mut().filter(|_| name == "row_number") {
                key.expr = nan_last(&Operand::from_expr(key.expr.clone(), schema)?)?;
            }
            avoid_range(&mut window, schema);
            return call_over(name, vec![], args, window)?.into_expr(schema);
        }
        match (name, &args[..], Aggregate::find(name)) {
            (AS_CONDITION, [arg], _) => arg.condition(),
            (AS_VALUE, [arg], _) => arg.clone().into_value(schema),
            (_, _, Some(aggregate)) => aggregate.call(args)?.into_expr(schema),
            _ => {
                let aggregate = args.iter().find(|arg| is_aggregate(&arg.expr)).cloned();
                let result = call(name, args, self.now)?;
                // `toTypeName(sum(x))` is a constant, and still makes one row of many.
                match aggregate.filter(|_| !is_aggregate(&result.expr)) {
                    Some(aggregate) => result.depending_on(&aggregate)?.into_expr(schema),
                    None => result.into_expr(schema),
                }
            }
        }
    }
}

impl ExprPlanner for Binder {
    fn plan_binary_op(
        &self,
        raw: RawBinaryExpr,
        schema: &DFSchema,
    ) -> DataFusionResult<PlannerResult<RawBinaryExpr>> {
        match raw {
            RawBinaryExpr {
                op: BinaryOperator::Custom(name), left: Expr::ScalarFunction(carrier), ..
            } => Ok(PlannerResult::Planned(self.bind(&name, carrier.args, schema)?)),
            other => Ok(PlannerResult::Original(other)),
        }
    }

    fn plan_compound_identifier(
        &self,
        field: &Field,
        table: Option<&TableReference>,
        elements: &[String],
    ) -> DataFusionResult<PlannerResult<Vec<Expr>>> {
        let schema = DFSchema::from_field_specific_qualified_schema(
            vec![table.cloned()],
            &Arc::new(Schema::new(vec![field.clone()])),
        )?;
        let column = Operand::from_field(Expr::Column(Column::from((table, field))), field);
        let element = elements.iter().try_fold(column, |tuple, name| {
            call("tupleElement", vec![tuple, Operand::string(name)], self.now)
        });
        Ok(PlannerResult::Planned(element?.into_expr(&schema)?))
    }
}

struct Context<'a> {
    planner: &'a Planner,
    binders: [Arc<dyn ExprPlanner>; 1],
    joins: [Arc<dyn RelationPlanner>; 1],
}

impl ContextProvider for Context<'_> {
    fn get_table_source(&self, name: TableReference) -> DataFusionResult<Arc<dyn TableSource>> {
        let table = self
            .planner
            .tables
            .get(&name)
            .ok_or_else(|| error!(NotFound, "there is no table {name}").named("UNKNOWN_TABLE"))?;
        Ok(Arc::clone(&table.source))
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        &self.binders
    }

    fn get_relation_planners(&self) -> &[Arc<dyn RelationPlanner>] {
        &self.joins
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        let never_run = Arc::new(|_: &[_]| Err(error!(Invalid, "{ARGUMENTS} is not a function").into()));
        (name == ARGUMENTS)
            .then(|| Arc::new(create_udf(ARGUMENTS, vec![], DataType::Null, Volatility::Volatile, never_run)))
    }

    fn get_higher_order_meta(&self, _: &str) -> Option<Arc<HigherOrderUDF>> {
        None
    }

    fn get_aggregate_meta(&self, _: &str) -> Option<Arc<AggregateUDF>> {
        None
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        Some(row_number_udwf()).filter(|carrier| carrier.name() == name)
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        self.planner.state.config_options()
    }

    fn udf_names(&self) -> Vec<String> {
        vec![]
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        vec![]
    }

    fn udaf_names(&self) -> Vec<String> {
        vec![]
    }

    fn udwf_names(&self) -> Vec<String> {
        vec![]
    }
}
