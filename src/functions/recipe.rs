//! How another process makes one of our scalar functions again. A kernel is a closure, and cannot travel itself.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, ScalarUDF, ident};
use serde::{Deserialize, Serialize};

use super::kernel::Role;
use super::lambda::Closure;
use super::{Call, Kernel, Operand, call_with, nan_last};
use crate::error::{Result, error};
use crate::storage::{Millis, envelope};
use crate::types::{ColumnType, Overflow};

/// The call that made a kernel. An argument that is not constant matters only by its type.
#[derive(Debug)]
pub(super) struct Origin {
    function: &'static str,
    closure: Option<Closure>,
    args: Vec<Operand>,
    now: Millis,
}

fn stand_in(position: usize, of: &ColumnType) -> Operand {
    Operand { expr: ident(position.to_string()), of: of.clone() }
}

/// Marks the kernels that `call` has put in `result`.
pub(super) fn note_origin(result: &Expr, call: &Call) {
    let mut origin = None;
    let mut of_call = || {
        let arg = |(at, arg): (usize, &Operand)| {
            if arg.value().is_some() { arg.clone() } else { stand_in(at, &arg.of) }
        };
        let args = || call.args.iter().enumerate().map(arg).collect();
        Arc::clone(origin.get_or_insert_with(|| {
            Arc::new(Origin {
                function: call.name,
                closure: call.closure.clone(),
                args: args(),
                now: call.now,
            })
        }))
    };
    _ = result.apply(|expr| {
        Ok(match Kernel::of(expr) {
            Some((kernel, _)) if kernel.origin.get().is_some() => TreeNodeRecursion::Jump,
            Some((kernel, _)) => {
                kernel.origin.get_or_init(&mut of_call);
                TreeNodeRecursion::Continue
            }
            None => TreeNodeRecursion::Continue,
        })
    });
}

#[derive(Serialize, Deserialize)]
struct Constant(#[serde(with = "envelope::ipc")] RecordBatch);

#[derive(Serialize, Deserialize)]
struct StoredCall {
    function: String,
    closure: Option<Closure>,
    args: Vec<(ColumnType, Option<Constant>)>,
    now: Millis,
}

impl StoredCall {
    fn of(origin: &Origin) -> Result<Self> {
        let arg = |arg: &Operand| {
            let constant = |value: &datafusion::common::ScalarValue| -> Result<Constant> {
                Ok(Constant(RecordBatch::try_from_iter_with_nullable([("", value.to_array()?, true)])?))
            };
            Ok((arg.of.clone(), arg.value().map(constant).transpose()?))
        };
        Ok(Self {
            function: origin.function.into(),
            closure: origin.closure.clone(),
            args: origin.args.iter().map(arg).collect::<Result<_>>()?,
            now: origin.now,
        })
    }

    fn repeat(&self) -> Result<Operand> {
        let arg = |(at, (of, constant)): (usize, &(ColumnType, Option<Constant>))| match constant
            .as_ref()
            .and_then(|constant| constant.0.columns().first())
            .filter(|value| value.len() == 1)
        {
            Some(value) => Operand::first_of(value, of.clone()),
            None => Ok(stand_in(at, of)),
        };
        call_with(
            &self.function,
            self.closure.clone(),
            self.args.iter().enumerate().map(arg).collect::<Result<_>>()?,
            self.now,
        )
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ScalarRecipe {
    name: String,
    role: Role,
    arg_types: Vec<ColumnType>,
    result: ColumnType,
    origin: Option<StoredCall>,
}

impl ScalarRecipe {
    /// `None` for a function that is not ours.
    pub fn of(function: &ScalarUDF) -> Result<Option<Self>> {
        let Some(kernel) = function.inner().downcast_ref::<Kernel>() else { return Ok(None) };
        let (name, arg_types, result) = kernel.identity();
        let origin = kernel.origin.get().map(|origin| StoredCall::of(origin)).transpose()?;
        Ok(Some(Self {
            name: name.into(),
            role: kernel.role.clone(),
            arg_types: arg_types.to_vec(),
            result: result.clone(),
            origin,
        }))
    }

    pub fn make(&self) -> Result<Arc<ScalarUDF>> {
        let unknown = || error!(Unsupported, "the function {} cannot be made on a worker", self.name);
        let args: Vec<_> = self.arg_types.iter().enumerate().map(|(at, of)| stand_in(at, of)).collect();
        // These are also made outside any call.
        let made = match (&self.role, &args[..]) {
            (Role::Cast, [x]) => x.converted(&self.result, Overflow::Wrap)?.expr,
            (Role::Fit, [x]) => x.converted(&self.result, Overflow::Refuse)?.expr,
            (Role::Label, []) => Kernel::label(stand_in(0, &self.result)),
            (Role::Function, [x]) if self.name == "nanToNull" => nan_last(x)?,
            (Role::SimpleState(function), [x]) => x.clone().into_simple_state(function)?.expr,
            _ => self.origin.as_ref().ok_or_else(unknown)?.repeat()?.expr,
        };
        let mut found = None;
        made.exists(|expr| {
            if let (Expr::ScalarFunction(call), Some((kernel, _))) = (expr, Kernel::of(expr))
                && kernel.identity() == (&self.name, &self.arg_types, &self.result)
            {
                found = Some(Arc::clone(&call.func));
            }
            Ok(found.is_some())
        })?;
        found.ok_or_else(unknown)
    }
}
