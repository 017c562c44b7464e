//! How another process makes one of our aggregate functions again.

use std::sync::Arc;

use datafusion::functions_aggregate::all_default_aggregate_functions;
use datafusion::logical_expr::AggregateUDF;
use serde::{Deserialize, Serialize};

use super::compact::Compact;
use super::integer::OfIntegers;
use super::reduce::{Output, Reduce};
use super::unreversed::Unreversed;
use crate::error::{Result, error};
use crate::types::{ColumnType, Kind, Reducer};

#[derive(Serialize, Deserialize)]
pub(crate) struct AggregateRecipe {
    reducer: String,
    form: Form,
}

#[derive(Serialize, Deserialize)]
enum Form {
    OfIntegers {
        result: ColumnType,
    },
    Reduce {
        state: Option<ColumnType>,
        takes_states: bool,
        output: Output,
    },
    /// The name is that of one of DataFusion's functions, here and next.
    Unreversed,
    Compact,
}

impl AggregateRecipe {
    /// `None` for a function that is not ours.
    pub fn of(function: &AggregateUDF) -> Option<Self> {
        if let Some(Unreversed { builtin, .. }) = function.inner().downcast_ref() {
            return Some(Self { reducer: builtin.name().into(), form: Form::Unreversed });
        }
        if let Some(Compact { builtin }) = function.inner().downcast_ref() {
            return Some(Self { reducer: builtin.name().into(), form: Form::Compact });
        }
        let (reducer, form) = match function.inner().downcast_ref::<OfIntegers>() {
            Some(ours) => (ours.reducer, Form::OfIntegers { result: ours.result.clone().into() }),
            None => {
                let Reduce { reducer, aggregation, takes_states, output, .. } =
                    function.inner().downcast_ref()?;
                let state = aggregation.clone().map(|aggregation| Kind::State(aggregation).into());
                (*reducer, Form::Reduce { state, takes_states: *takes_states, output: *output })
            }
        };
        Some(Self { reducer: reducer.name().into(), form })
    }

    pub fn make(self) -> Result<Arc<AggregateUDF>> {
        let unknown = || error!(Unsupported, "the aggregate {} is unknown", self.reducer);
        let reducer = || Reducer::find(&self.reducer).ok_or_else(unknown);
        let builtin = || {
            all_default_aggregate_functions()
                .into_iter()
                .find(|known| known.name() == self.reducer)
                .ok_or_else(unknown)
        };
        Ok(match self.form {
            Form::Unreversed => Unreversed::udaf(builtin()?),
            Form::Compact => Compact::udaf(builtin()?),
            Form::OfIntegers { result } => OfIntegers::udaf(reducer()?, result.kind),
            Form::Reduce {
                state: Some(ColumnType { kind: Kind::State(aggregation), .. }),
                takes_states,
                output,
            } => Arc::new(Reduce::new(aggregation, takes_states, output).into()),
            Form::Reduce { takes_states, output, .. } => {
                Arc::new(Reduce::unbound(reducer()?, takes_states, output).into())
            }
        })
    }
}
