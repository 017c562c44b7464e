//! An expression with its ClickHouse type.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::compute::can_cast_types;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{Expr, ExprSchemable, cast, lit};
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};

use super::kernel::Role;
use super::{Kernel, apply};
use crate::error::{Result, bail};
use crate::syntax::Literal;
use crate::types::{
    AnyInt, ColumnType, Int, Kind, Overflow, Value, batch_of, convert, integers, is_convertible, is_lossless,
    is_widening,
};

/// The Arrow type of `expr` is always the natural one of `of`.
///
/// A condition is a `UInt8`, as in ClickHouse, and is held as a cast of DataFusion's boolean. That cast
/// is taken off wherever a boolean will do, so that the optimiser and the pruner see plain predicates.
#[derive(Clone, Debug)]
pub(crate) struct Operand {
    pub expr: Expr,
    pub of: ColumnType,
}

pub(crate) trait UsesColumns {
    /// In the order of their names. DataFusion's `column_refs` gives another order each time.
    fn columns(&self) -> BTreeSet<&Column>;
}

impl UsesColumns for Expr {
    #[expect(clippy::disallowed_methods)]
    fn columns(&self) -> BTreeSet<&Column> {
        self.column_refs().into_iter().collect()
    }
}

pub(crate) fn evaluator(expr: &Expr, schema: &DFSchema) -> Result<Arc<dyn PhysicalExpr>> {
    Ok(create_physical_expr(expr, schema, &ExecutionProps::new(), &PhysicalPlanningContext::default())?)
}

pub(crate) fn evaluate(expr: &Expr, rows: &RecordBatch) -> Result<ArrayRef> {
    Ok(evaluator(expr, &DFSchema::try_from(rows.schema())?)?.evaluate(rows)?.into_array(rows.num_rows())?)
}

impl Operand {
    pub fn constant(value: ScalarValue, of: impl Into<ColumnType>) -> Self {
        Self { expr: lit(value), of: of.into() }
    }

    pub fn null() -> Self {
        Self::constant(ScalarValue::Null, Kind::Nothing.nullable_if(true))
    }

    pub fn string(text: impl Into<String>) -> Self {
        Self::constant(ScalarValue::Utf8View(Some(text.into())), Kind::String)
    }

    /// A constant of a type that is stored as an integer.
    pub fn stored(value: AnyInt, kind: Kind) -> Result<Self> {
        Self::first_of(&integers::make(&kind.data_type(), &[value], None)?, kind.into())
    }

    pub fn first_of(array: &ArrayRef, of: ColumnType) -> Result<Self> {
        Ok(Self::constant(ScalarValue::try_from_array(array, 0)?, of))
    }

    /// A number has the smallest type that holds it.
    pub fn literal(literal: &Literal) -> Result<Self> {
        Ok(match literal {
            Literal::Null => Self::null(),
            Literal::Bool(value) => Self::constant((*value).into(), Kind::Bool),
            Literal::String(text) => Self::string(text),
            Literal::Number(digits) => {
                let whole = digits.parse::<AnyInt>().ok();
                let mut ints = [8, 16, 32, 64].into_iter().map(|bits| Int { signed: whole < Some(0), bits });
                let int = whole.and_then(|whole| ints.find(|int| int.range().contains(&whole)));
                let of = ColumnType::from(int.map_or(Kind::Float64, Kind::Int));
                Self::constant(of.value_of(&Value::Bare(digits))?, of)
            }
        })
    }

    pub fn from_condition(condition: Expr, nullable: bool) -> Self {
        Self { expr: cast(condition, DataType::UInt8), of: Kind::UINT8.nullable_if(nullable) }
    }

    /// `expr` gives `field`.
    pub fn from_field(expr: Expr, field: &Field) -> Self {
        let of = ColumnType::of(field);
        let data_type = of.data_type();
        let expr = match expr {
            Expr::Literal(value, _) if let Ok(natural) = value.cast_to(&data_type) => lit(natural),
            _ if *field.data_type() == data_type => expr,
            _ if can_cast_types(field.data_type(), &data_type) => cast(expr, data_type),
            // Arrow does not cast a map whose keys are sorted to one whose keys may not be.
            _ => Kernel::in_natural_form(Self { expr, of: of.clone() }),
        };
        Self { expr, of }
    }

    /// For an expression of a plan, in which a boolean may be a condition.
    pub fn from_expr(expr: Expr, schema: &DFSchema) -> Result<Self> {
        let (_, field) = expr.to_field(schema)?;
        Ok(match (Kernel::of(&expr), &expr) {
            (Some((kernel, [constant @ Expr::Literal(..)])), _) if kernel.is_label() => {
                Self::from_field(constant.clone(), &field)
            }
            _ if *field.data_type() == DataType::Boolean && !is_bool(&expr) => {
                Self::from_condition(expr, field.is_nullable())
            }
            _ => Self::from_field(expr, &field),
        })
    }

    /// An expression from whose field [`Self::from_field`] can tell this type again.
    pub fn into_value(self, schema: &DFSchema) -> Result<Expr> {
        let (_, field) = self.expr.to_field(schema)?;
        let is_plain =
            ColumnType::of(&field) == self.of && (self.of.kind != Kind::Bool || is_bool(&self.expr));
        Ok(if is_plain { self.expr } else { Kernel::label(self) })
    }

    pub(super) fn bare_condition(&self) -> Option<&Expr> {
        match &self.expr {
            Expr::Cast(cast) if self.of.kind == Kind::UINT8 && !self.of.low_cardinality => Some(&cast.expr),
            _ => None,
        }
    }

    /// Whether it is other than zero, as DataFusion's boolean.
    pub fn condition(&self) -> Result<Expr> {
        Ok(match (&self.of.kind, self.bare_condition()) {
            (_, Some(condition)) => condition.clone(),
            (Kind::Bool, _) => self.expr.clone(),
            (Kind::Nothing, _) => lit(ScalarValue::Boolean(None)),
            (Kind::Int(_), _) if self.value().is_some() => {
                lit(ScalarValue::Boolean(self.integer().map(|n| n != 0)))
            }
            (kind, _) if kind.is_number() || kind.is_wide() || kind.is_mixed() => {
                apply("notEquals", [self, &Self::stored(0, Kind::UINT8)?])?.condition()?
            }
            _ => bail!(Invalid, "a condition must be a number or a Bool, not {}", self.of),
        })
    }

    pub fn value(&self) -> Option<&ScalarValue> {
        self.expr.as_literal()
    }

    pub fn text(&self) -> Option<&str> {
        self.value()?.try_as_str()?
    }

    /// The stored integer of a constant that is not NULL.
    pub fn integer(&self) -> Option<AnyInt> {
        let array = self.value().filter(|value| !value.is_null())?.to_array().ok()?;
        integers::read(&array).ok()?.pop()
    }

    /// Computes an expression without columns.
    pub fn evaluated(self) -> Result<Self> {
        if self.value().is_some() {
            return Ok(self);
        }
        let row = batch_of(&Arc::new(Schema::empty()), vec![], 1)?;
        Self::first_of(&evaluate(&self.expr, &row)?, self.of)
    }

    /// The same value, as a `SimpleAggregateFunction` of `function`, which a type cannot say.
    pub(super) fn into_simple_state(self, function: &str) -> Result<Self> {
        Kernel::taking_nulls(format!("simpleState {function}"), self.of.clone(), |args| {
            Ok(Arc::clone(&args[0]))
        })
        .in_role(Role::SimpleState(function.into()))
        .call([&self])
    }

    /// As `CAST` converts it.
    pub fn cast(&self, to: &ColumnType) -> Result<Self> {
        self.converted(to, Overflow::Wrap)
    }

    /// As [`Self::cast`], but a NULL stays one.
    pub fn to(&self, kind: &Kind) -> Result<Self> {
        if self.of.kind == *kind {
            Ok(self.clone())
        } else {
            self.cast(&kind.clone().nullable_if(self.of.nullable))
        }
    }

    pub fn converted(&self, to: &ColumnType, overflow: Overflow) -> Result<Self> {
        if self.of == *to {
            return Ok(self.clone());
        }
        if !is_convertible(&self.of, to) {
            bail!(Invalid, "cannot convert {} to {to}", self.of);
        }
        if to.kind == Kind::Bytes
            && let bytes = super::bytes::as_bytes(self)?
            && bytes.of != self.of
        {
            return bytes.converted(to, overflow);
        }
        let (from, target) = (self.of.clone(), to.clone());
        let (name, role) = if overflow == Overflow::Wrap {
            (format!("CAST<{to}>"), Role::Cast)
        } else {
            (format!("fit<{to}>"), Role::Fit)
        };
        let fills_nulls = self.of.nullable && !to.nullable;
        let kernel =
            Kernel::taking_nulls(name, to.clone(), move |args| convert(&args[0], &from, &target, overflow))
                .in_role(role);
        let kernel = match (&self.of.kind, &to.kind) {
            (Kind::Int(_), Kind::Int(int)) if !fills_nulls => {
                let range = int.range();
                kernel.steady(move |low, high| range.contains(&low) && range.contains(&high))
            }
            (Kind::Int(_), Kind::String) => kernel.injective_if(!fills_nulls),
            _ => kernel,
        };
        kernel.monotonic_if(!fills_nulls && keeps_order(&self.of.kind, &to.kind)).call([self])
    }
}

/// Whether a boolean expression is a value of type `Bool`, and not a condition.
fn is_bool(expr: &Expr) -> bool {
    matches!(
        expr,
        Expr::Column(_) | Expr::OuterReferenceColumn(..) | Expr::Literal(..) | Expr::ScalarSubquery(_)
    ) || Kernel::of(expr).is_some()
}

fn keeps_order(from: &Kind, to: &Kind) -> bool {
    match (from, to) {
        _ if from == to || is_lossless(from, to) => true,
        _ if (to.is_wide() || *to == Kind::Bytes) && is_widening(from, to) => true,
        (Kind::Int(_) | Kind::Decimal { .. }, Kind::Float32 | Kind::Float64 | Kind::Decimal { .. }) => true,
        _ if from.is_time() && to.is_time() => !to.is_date() || super::time::keeps_date_order(from),
        (Kind::Date | Kind::DateTime(_) | Kind::Ipv4 | Kind::Bool | Kind::Enum(_), Kind::Int(int)) => from
            .range()
            .is_some_and(|all| int.range().contains(all.start()) && int.range().contains(all.end())),
        _ => false,
    }
}
