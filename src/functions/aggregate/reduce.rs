//! [`States`] as a DataFusion aggregate function: `-State`, `-Merge`, and what DataFusion lacks.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, BooleanArray};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::ScalarValue;
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{
    Accumulator, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature, Volatility,
};

use crate::error::{Result, bail};
use crate::types::{Aggregation, ColumnType, Kind, Reducer, SlidingState, States};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub(crate) enum Output {
    State,
    Result,
    /// NULL for no rows, as DataFusion's own functions give.
    ResultOrNull,
}

impl Output {
    fn of(self, states: &States) -> Result<ArrayRef> {
        if self == Self::State { Ok(states.stored()) } else { states.results(self == Self::ResultOrNull) }
    }

    fn first_of(self, states: &States) -> Result<ScalarValue> {
        if self != Self::State
            && let Some(float) = states.first_float()
        {
            return Ok(float.into());
        }
        Ok(ScalarValue::try_from_array(&self.of(states)?, 0)?)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Reduce {
    name: String,
    pub reducer: Reducer,
    /// `None` in DataFusion's own SQL, where the arguments' fields tell.
    pub aggregation: Option<Arc<Aggregation>>,
    pub takes_states: bool,
    pub output: Output,
    signature: Signature,
}

impl Reduce {
    pub fn new(aggregation: Arc<Aggregation>, takes_states: bool, output: Output) -> Self {
        let unbound = Self::unbound(aggregation.reducer, takes_states, output);
        // DataFusion takes calls of one name for the same.
        Self { name: format!("{}<{aggregation}>", unbound.name), aggregation: Some(aggregation), ..unbound }
    }

    /// Named in lower case, as DataFusion looks it up.
    pub fn unbound(reducer: Reducer, takes_states: bool, output: Output) -> Self {
        let suffixes = [takes_states.then_some("Merge"), (output == Output::State).then_some("State")];
        let name = [reducer.name()]
            .into_iter()
            .chain(suffixes.into_iter().flatten())
            .map(str::to_ascii_lowercase)
            .collect();
        Self {
            name,
            reducer,
            aggregation: None,
            takes_states,
            output,
            signature: Signature::user_defined(Volatility::Immutable),
        }
    }

    pub(super) fn aggregation(&self, args: &[FieldRef]) -> Result<Arc<Aggregation>> {
        let types: Vec<_> = args.iter().map(|field| ColumnType::of(field)).collect();
        match (&self.aggregation, &types[..]) {
            (Some(bound), _) => Ok(Arc::clone(bound)),
            (None, _) if !self.takes_states => Aggregation::new(self.reducer, vec![], &types).map(Arc::new),
            (None, [ColumnType { kind: Kind::State(stored), .. }])
                if stored.reducer == self.reducer && stored.unconditional().0.is_empty() =>
            {
                Ok(Arc::clone(stored))
            }
            _ => bail!(
                Invalid,
                "{} takes one column of AggregateFunction({}, ...)",
                self.name,
                self.reducer.name()
            ),
        }
    }

    pub(super) fn result(&self, aggregation: &Arc<Aggregation>) -> ColumnType {
        match self.output {
            Output::State => Kind::State(Arc::clone(aggregation)).into(),
            output => aggregation.result.or_null(output == Output::ResultOrNull),
        }
    }

    fn groups(&self, args: &AccumulatorArgs, groups: usize) -> Result<Groups> {
        if args.is_distinct || !args.order_bys.is_empty() {
            bail!(Unsupported, "{} takes no DISTINCT or ORDER BY", self.name);
        }
        let aggregation = self.aggregation(args.expr_fields)?;
        Ok(Groups {
            states: States::new(&aggregation, groups),
            aggregation,
            takes_states: self.takes_states,
            output: self.output,
        })
    }
}

impl AggregateUDFImpl for Reduce {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, arg_types: &[DataType]) -> DataFusionResult<Vec<DataType>> {
        Ok(arg_types.to_vec())
    }

    fn return_type(&self, arg_types: &[DataType]) -> DataFusionResult<DataType> {
        let fields: Vec<_> =
            arg_types.iter().map(|data_type| Arc::new(Field::new("", data_type.clone(), true))).collect();
        Ok(self.return_field(&fields)?.data_type().clone())
    }

    fn return_field(&self, args: &[FieldRef]) -> DataFusionResult<FieldRef> {
        Ok(Arc::new(self.result(&self.aggregation(args)?).field(&self.name)))
    }

    fn state_fields(&self, args: StateFieldsArgs) -> DataFusionResult<Vec<FieldRef>> {
        Ok(vec![Arc::new(Field::new(format!("{}[state]", args.name), DataType::BinaryView, true))])
    }

    fn accumulator(&self, args: AccumulatorArgs) -> DataFusionResult<Box<dyn Accumulator>> {
        Ok(Box::new(self.groups(&args, 1)?))
    }

    fn create_sliding_accumulator(&self, args: AccumulatorArgs) -> DataFusionResult<Box<dyn Accumulator>> {
        let groups = self.groups(&args, 0)?;
        Ok(Box::new(Sliding { frame: SlidingState::new(&groups.aggregation), groups }))
    }

    /// The result for a frame of no rows.
    fn default_value(&self, data_type: &DataType) -> DataFusionResult<ScalarValue> {
        let Some(aggregation) = &self.aggregation else { return ScalarValue::try_from(data_type) };
        Ok(self.output.first_of(&States::new(aggregation, 1))?)
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(
        &self,
        args: AccumulatorArgs,
    ) -> DataFusionResult<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(self.groups(&args, 0)?))
    }
}

#[derive(Debug)]
struct Groups {
    aggregation: Arc<Aggregation>,
    states: States,
    takes_states: bool,
    output: Output,
}

impl Groups {
    fn feed(
        states: &mut States,
        takes_states: bool,
        values: &[ArrayRef],
        groups: impl Iterator<Item = usize>,
        filter: Option<&BooleanArray>,
    ) -> Result<()> {
        let rows = groups
            .enumerate()
            .filter(|(row, _)| filter.is_none_or(|filter| filter.is_valid(*row) && filter.value(*row)));
        if takes_states { states.merge(&values[0], rows) } else { states.add(values, rows) }
    }

    /// A group for each row.
    fn apart(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<States> {
        let mut states = States::new(&self.aggregation, values[0].len());
        Self::feed(&mut states, self.takes_states, values, 0..values[0].len(), filter).map(|()| states)
    }

    fn emit(&mut self, emit_to: EmitTo) -> States {
        self.states.split_off(if let EmitTo::First(groups) = emit_to { groups } else { self.states.groups() })
    }
}

impl GroupsAccumulator for Groups {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> DataFusionResult<()> {
        self.states.grow(total);
        Ok(Self::feed(&mut self.states, self.takes_states, values, groups.iter().copied(), filter)?)
    }

    fn merge_batch(&mut self, values: &[ArrayRef], groups: &[usize], total: usize) -> DataFusionResult<()> {
        self.states.grow(total);
        Ok(Self::feed(&mut self.states, true, values, groups.iter().copied(), None)?)
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> DataFusionResult<ArrayRef> {
        let states = self.emit(emit_to);
        Ok(self.output.of(&states)?)
    }

    fn state(&mut self, emit_to: EmitTo) -> DataFusionResult<Vec<ArrayRef>> {
        Ok(vec![self.emit(emit_to).stored()])
    }

    fn convert_to_state(
        &self,
        values: &[ArrayRef],
        filter: Option<&BooleanArray>,
    ) -> DataFusionResult<Vec<ArrayRef>> {
        Ok(vec![self.apart(values, filter)?.stored()])
    }

    fn size(&self) -> usize {
        self.states.size()
    }
}

impl Accumulator for Groups {
    fn update_batch(&mut self, values: &[ArrayRef]) -> DataFusionResult<()> {
        Ok(Self::feed(
            &mut self.states,
            self.takes_states,
            values,
            std::iter::repeat_n(0, values[0].len()),
            None,
        )?)
    }

    fn merge_batch(&mut self, values: &[ArrayRef]) -> DataFusionResult<()> {
        Ok(Self::feed(&mut self.states, true, values, std::iter::repeat_n(0, values[0].len()), None)?)
    }

    fn evaluate(&mut self) -> DataFusionResult<ScalarValue> {
        Ok(self.output.first_of(&self.states)?)
    }

    fn state(&mut self) -> DataFusionResult<Vec<ScalarValue>> {
        Ok(vec![ScalarValue::try_from_array(&self.states.stored(), 0)?])
    }

    fn size(&self) -> usize {
        self.states.size()
    }
}

/// For a window's frame whose start moves.
#[derive(Debug)]
struct Sliding {
    /// It has no groups of its own.
    groups: Groups,
    frame: SlidingState,
}

impl Accumulator for Sliding {
    fn update_batch(&mut self, values: &[ArrayRef]) -> DataFusionResult<()> {
        Ok(self.frame.push(&self.groups.apart(values, None)?)?)
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> DataFusionResult<()> {
        Ok(self.frame.pop(values[0].len())?)
    }

    fn merge_batch(&mut self, values: &[ArrayRef]) -> DataFusionResult<()> {
        Ok(self.frame.push(&States::of(&self.groups.aggregation, &values[0])?)?)
    }

    fn evaluate(&mut self) -> DataFusionResult<ScalarValue> {
        Ok(self.frame.read(|states| self.groups.output.first_of(states))?)
    }

    fn state(&mut self) -> DataFusionResult<Vec<ScalarValue>> {
        Ok(vec![self.frame.read(|states| Output::State.first_of(states))?])
    }

    fn size(&self) -> usize {
        self.frame.size()
    }
}
