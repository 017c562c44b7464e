//! A function bound to the types of its arguments, as a DataFusion UDF.

use std::fmt::{self, Debug};
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::ScalarValue;
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{
    ColumnarValue, Expr, Operator, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility,
};

use super::Operand;
use crate::error::Result;
use crate::types::{Accessor, AnyInt, ColumnType, Kind, cast, is_widening};

type Run = Arc<dyn Fn(&[ArrayRef], usize) -> Result<ArrayRef> + Send + Sync>;

/// Whether a function only rises, or only falls, from one stored integer to another that is not less.
pub(crate) type Steady = Arc<dyn Fn(AnyInt, AnyInt) -> bool + Send + Sync>;

/// What a kernel is for. Its name only shows it.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(super) enum Role {
    Function,
    /// See [`Kernel::label`].
    Label,
    /// A conversion in which integers wrap around.
    Cast,
    /// A conversion that refuses what does not fit.
    Fit,
    /// It passes on the result of this aggregate function's `SimpleState` form.
    SimpleState(String),
}

/// Two kernels are the same function if their names and types are, so a name must hold every constant
/// that the code captures.
pub(crate) struct Kernel {
    name: String,
    pub(super) role: Role,
    pub(super) arg_types: Vec<ColumnType>,
    pub(super) result: ColumnType,
    /// `None` for a label.
    run: Option<Run>,
    is_strict: bool,
    is_monotonic: bool,
    /// Where it is monotonic in its one argument that is not constant, if not everywhere.
    pub steady: Option<Steady>,
    /// Whether it gives another result whenever one argument changes.
    pub is_injective: bool,
    /// The set of an `IN` that is too large to list.
    pub members: Option<ArrayRef>,
    /// What it tests of two arrays, tuples or maps.
    pub comparison: Option<Operator>,

    /// What it takes from its one argument, if it does nothing else.
    pub accessor: Option<Accessor>,
    #[cfg(feature = "distributed")]
    pub(super) origin: std::sync::OnceLock<Arc<super::recipe::Origin>>,
    signature: Signature,
}

impl Kernel {
    fn with(name: String, result: ColumnType, run: Option<Run>, volatility: Volatility) -> Self {
        let signature = Signature::user_defined(volatility);
        Self {
            name,
            role: Role::Function,
            arg_types: vec![],
            result,
            run,
            is_strict: false,
            is_monotonic: false,
            steady: None,
            is_injective: false,
            members: None,
            comparison: None,
            accessor: None,

            #[cfg(feature = "distributed")]
            origin: Default::default(),
            signature,
        }
    }

    /// `run` gives NULL where any argument is.
    pub(super) fn new(
        name: impl Into<String>,
        result: Kind,
        run: impl Fn(&[ArrayRef]) -> Result<ArrayRef> + Send + Sync + 'static,
    ) -> Self {
        Self { is_strict: true, ..Self::taking_nulls(name, result.into(), run) }
    }

    pub(super) fn taking_nulls(
        name: impl Into<String>,
        result: ColumnType,
        run: impl Fn(&[ArrayRef]) -> Result<ArrayRef> + Send + Sync + 'static,
    ) -> Self {
        Self::with(name.into(), result, Some(Arc::new(move |args, _| run(args))), Volatility::Immutable)
    }

    /// A function of no arguments that runs again for each row.
    pub fn generator(
        name: &str,
        result: ColumnType,
        run: impl Fn(usize) -> Result<ArrayRef> + Send + Sync + 'static,
    ) -> Result<Operand> {
        Self::with(name.into(), result, Some(Arc::new(move |_, rows| run(rows))), Volatility::Volatile)
            .call([])
    }

    /// Carries a type through planning, where DataFusion would lose it. The optimiser removes it.
    pub(super) fn label(operand: Operand) -> Expr {
        let kernel = Self::with(format!("as<{}>", operand.of), operand.of, None, Volatility::Immutable);
        ScalarUDF::from(kernel.in_role(Role::Label)).call(vec![operand.expr])
    }

    /// `operand`, whose expression gives another Arrow form of its type, in the natural one.
    pub(super) fn in_natural_form(operand: Operand) -> Expr {
        let (name, natural) = (format!("natural<{}>", operand.of), operand.of.data_type());
        let kernel = Self::taking_nulls(name, operand.of.clone(), move |args| cast(&args[0], &natural));
        ScalarUDF::from(Self { arg_types: vec![operand.of], ..kernel }).call(vec![operand.expr])
    }

    pub(super) fn or_null(self, nullable: bool) -> Self {
        Self { result: self.result.or_null(nullable), ..self }
    }

    pub(super) fn in_role(self, role: Role) -> Self {
        Self { role, ..self }
    }

    /// Promises that the result never falls as the one argument that is not constant rises.
    pub(super) fn monotonic_if(self, is_monotonic: bool) -> Self {
        Self { is_monotonic, ..self }
    }

    pub(super) fn steady(self, holds: impl Fn(AnyInt, AnyInt) -> bool + Send + Sync + 'static) -> Self {
        Self { steady: Some(Arc::new(holds)), ..self }
    }

    pub(super) fn injective_if(self, is_injective: bool) -> Self {
        Self { is_injective, ..self }
    }

    pub(super) fn with_members(self, members: ArrayRef) -> Self {
        Self { members: Some(members), ..self }
    }

    pub(super) fn comparing(self, op: Operator) -> Self {
        Self { comparison: Some(op), ..self }
    }

    /// The call that gives this part of `whole`, whose type is `result`.
    pub(super) fn access(
        name: String,
        accessor: Accessor,
        whole: &Operand,
        result: ColumnType,
    ) -> Result<Operand> {
        let (own, of) = (accessor.clone(), whole.of.clone());
        let kernel = Self::taking_nulls(name, result, move |args| own.apply(&args[0], &of));
        Self { accessor: Some(accessor), ..kernel }.call([whole])
    }

    /// For a kernel that gives booleans.
    pub(super) fn test<'a>(self, args: impl IntoIterator<Item = &'a Operand>) -> Result<Operand> {
        let result = self.call(args)?;
        Ok(Operand::from_condition(result.expr, result.of.nullable))
    }

    /// The arguments of `expr`, if it calls the kernel `name`.
    pub fn args_of<'a>(expr: &'a Expr, name: &str) -> Option<&'a [Expr]> {
        Self::of(expr).filter(|(kernel, _)| kernel.name == name).map(|(_, args)| args)
    }

    pub(super) fn call<'a>(mut self, args: impl IntoIterator<Item = &'a Operand>) -> Result<Operand> {
        let args: Vec<&Operand> = args.into_iter().collect();
        self.arg_types = args.iter().map(|arg| arg.of.clone()).collect();
        self.result.nullable |= self.is_strict && args.iter().any(|arg| arg.of.nullable);
        let values: Option<Vec<&ScalarValue>> = args.iter().map(|arg| arg.value()).collect();
        if let (Some(values), Some(run), Volatility::Immutable) =
            (values, &self.run, self.signature.volatility)
        {
            let arrays =
                values.into_iter().map(ScalarValue::to_array).collect::<DataFusionResult<Vec<_>>>()?;
            return Operand::first_of(&run(&arrays, 1)?, self.result);
        }
        let of = self.result.clone();
        Ok(Operand {
            expr: ScalarUDF::from(self).call(args.iter().map(|arg| arg.expr.clone()).collect()),
            of,
        })
    }

    /// The kernel that `expr` calls, and its arguments.
    pub fn of(expr: &Expr) -> Option<(&Self, &[Expr])> {
        let Expr::ScalarFunction(call) = expr else { return None };
        Some((call.func.inner().downcast_ref()?, &call.args))
    }

    pub fn is_monotonic(&self) -> bool {
        self.is_monotonic
    }

    /// Whether it is a `CAST` that keeps distinct values apart, and in their order.
    pub fn is_widening(&self) -> bool {
        matches!(&self.arg_types[..], [from] if self.is_cast()
            && (self.result.nullable || !from.nullable)
            && is_widening(&from.kind, &self.result.kind))
    }

    pub fn is_cast(&self) -> bool {
        self.role == Role::Cast
    }

    pub fn is_label(&self) -> bool {
        self.role == Role::Label
    }

    /// The aggregate function whose `SimpleState` form made its argument.
    pub fn simple_state(&self) -> Option<&str> {
        if let Role::SimpleState(function) = &self.role { Some(function) } else { None }
    }

    pub(super) fn identity(&self) -> (&str, &[ColumnType], &ColumnType) {
        (&self.name, &self.arg_types, &self.result)
    }
}

impl Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl PartialEq for Kernel {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Kernel {}

impl Hash for Kernel {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl ScalarUDFImpl for Kernel {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, arg_types: &[DataType]) -> DataFusionResult<Vec<DataType>> {
        Ok(arg_types.to_vec())
    }

    fn return_type(&self, _: &[DataType]) -> DataFusionResult<DataType> {
        Ok(self.result.data_type())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> DataFusionResult<FieldRef> {
        // ROLLUP makes a column nullable after the expressions on it are bound.
        let mut pairs = args.arg_fields.iter().zip(&self.arg_types);
        let gained_nulls = pairs.any(|(field, bound)| field.is_nullable() && !bound.nullable);
        Ok(Arc::new(self.result.or_null(gained_nulls).field(&self.name)))
    }

    fn simplify(&self, mut args: Vec<Expr>, _: &SimplifyContext) -> DataFusionResult<ExprSimplifyResult> {
        Ok(if self.is_label() {
            ExprSimplifyResult::Simplified(args.remove(0))
        } else {
            ExprSimplifyResult::Original(args)
        })
    }

    fn invoke_with_args(&self, mut call: ScalarFunctionArgs) -> DataFusionResult<ColumnarValue> {
        let Some(run) = &self.run else { return Ok(call.args.remove(0)) };
        let arrays = call.args.into_iter().map(|arg| arg.into_array(call.number_rows));
        Ok(ColumnarValue::Array(run(&arrays.collect::<DataFusionResult<Vec<_>>>()?, call.number_rows)?))
    }
}
