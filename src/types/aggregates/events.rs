//! Funnels and retention. An event is a time and some conditions, and the state is the events.

use std::borrow::Cow;

use crate::error::{Result, bail};
use crate::types::aggregation::{Inputs, Reducer};
use crate::types::datum::Datum;
use crate::types::state_rules::{Rules, State};
use crate::types::{AnyInt, Kind};

pub(super) const REDUCERS: &[Reducer] = &[
    Reducer::new(
        "windowFunnel",
        "(window[, mode, ...])(time, step, ...): How many steps come in order, within `window` of the first.",
        funnel,
    )
    .with_parameters(),
    Reducer::new(
        "retention",
        "(first, later, ...): For each condition, whether some row meets it and some row meets the first.",
        retention,
    ),
];

const MAX_CONDITIONS: usize = 32;

/// A bit for each condition that holds.
fn bits(conditions: &[Datum]) -> Option<u32> {
    conditions
        .iter()
        .rev()
        .try_fold(0, |bits, condition| Some(bits << 1 | u32::from(condition.as_integer()? != 0)))
}

fn require_conditions(inputs: &Inputs, conditions: &[&Kind]) -> Result<()> {
    inputs.require(
        (1..=MAX_CONDITIONS).contains(&conditions.len())
            && conditions.iter().all(|kind| matches!(**kind, Kind::UINT8 | Kind::Bool)),
    )
}

#[derive(Clone)]
pub(super) struct Events {
    all: Vec<(AnyInt, u32)>,
    /// Whether it keeps those that meet no condition.
    keeps_others: bool,
}

impl Events {
    pub fn new(inputs: &Inputs, keeps_others: bool) -> Result<Self> {
        let kinds = inputs.all_kinds()?;
        let (time, conditions) = kinds.split_first().ok_or_else(|| inputs.misuse())?;
        inputs.require(matches!(time, Kind::Int(_) | Kind::Date | Kind::DateTime(_)))?;
        require_conditions(inputs, conditions).map(|()| Self { all: vec![], keeps_others })
    }

    pub fn in_order(&self) -> Vec<(AnyInt, u32)> {
        let mut all = self.all.clone();
        all.sort_unstable();
        all
    }
}

impl State for Events {
    fn add(&mut self, row: Datum) -> Option<()> {
        let (time, conditions) = row.items().split_first()?;
        self.all.extend(
            Some((time.as_integer()?, bits(conditions)?)).filter(|(_, bits)| *bits != 0 || self.keeps_others),
        );
        Some(())
    }

    fn merge(&mut self, stored: Datum) -> Option<()> {
        for [time, bits] in stored.items().as_chunks().0 {
            self.all.push((
                time.as_integer().filter(|time| time.unsigned_abs() >> 64 == 0)?,
                bits.as_integer()?.try_into().ok()?,
            ));
        }
        Some(())
    }

    fn stored(&self) -> Cow<'_, Datum> {
        Cow::Owned(Datum::List(
            self.all.iter().flat_map(|(time, bits)| [*time, (*bits).into()]).map(Datum::Integer).collect(),
        ))
    }

    fn heap_bytes(&self) -> usize {
        self.all.capacity() * size_of::<(AnyInt, u32)>()
    }
}

#[derive(Clone, Copy, Default)]
struct Modes {
    /// Any other event ends the funnel.
    order: bool,
    /// So does a step that comes again.
    deduplication: bool,
    /// Each step is later than the one before.
    increase: bool,
}

fn level(events: &[(AnyInt, u32)], steps: usize, window: AnyInt, modes: Modes) -> usize {
    // A row that meets several conditions is several events, in the order of their steps.
    let of_row = |&(time, bits): &(AnyInt, u32)| {
        (0..steps)
            .filter(move |step| bits >> step & 1 == 1)
            .map(Some)
            .chain((bits == 0).then_some(None))
            .map(move |step| (time, step))
    };
    let mut events = Vec::from_iter(events.iter().flat_map(of_row));
    events.sort_unstable();
    // For each step that has been reached, when its latest chain began and when it got there.
    let mut reached: Vec<(AnyInt, AnyInt)> = vec![];
    for (time, step) in events {
        let chain = match step {
            None if !reached.is_empty() => break,
            Some(0) => (time, time),
            Some(step)
                if (modes.deduplication && step < reached.len())
                    || (modes.order && !reached.is_empty() && step > reached.len()) =>
            {
                break;
            }
            Some(step)
                if let Some(&(first, last)) = reached.get(step - 1)
                    && time <= first + window
                    && (!modes.increase || last < time) =>
            {
                (first, time)
            }
            _ => continue,
        };
        match reached.get_mut(step.unwrap_or(0)) {
            Some(known) => *known = chain,
            None => reached.push(chain),
        }
    }
    reached.len()
}

fn funnel(inputs: &Inputs) -> Result<Rules> {
    let Some(window) = inputs.parameters.first().and_then(|window| window.parse::<u64>().ok()) else {
        bail!(Invalid, "write windowFunnel(window)(time, step, ...)")
    };
    let mut modes = Modes::default();
    for position in 1..inputs.parameters.len() {
        match inputs.text(position)?.unwrap_or_default().as_str() {
            "strict_order" => modes.order = true,
            "strict_deduplication" => modes.deduplication = true,
            "strict_increase" => modes.increase = true,
            other => bail!(Unsupported, "windowFunnel has no mode {other}"),
        }
    }
    let (empty, steps) = (Events::new(inputs, modes.order)?, inputs.args.len() - 1);
    let finish = move |events: &Events| {
        Some(Datum::Integer(level(&events.all, steps, window.into(), modes) as AnyInt))
    };
    Ok(Rules::new(inputs.result(&Kind::UINT8), empty, finish))
}

/// The conditions that some row has met.
#[derive(Clone)]
struct Met(u32);

impl State for Met {
    fn add(&mut self, row: Datum) -> Option<()> {
        bits(if let Datum::List(all) = &row { all } else { std::slice::from_ref(&row) })
            .map(|bits| self.0 |= bits)
    }

    fn merge(&mut self, stored: Datum) -> Option<()> {
        u32::try_from(stored.as_integer()?).ok().map(|bits| self.0 |= bits)
    }

    fn stored(&self) -> Cow<'_, Datum> {
        Cow::Owned(Datum::Integer(self.0.into()))
    }
}

fn retention(inputs: &Inputs) -> Result<Rules> {
    require_conditions(inputs, &inputs.all_kinds()?)?;
    let count = inputs.args.len();
    let flags = move |bits: u32| {
        Datum::List((0..count).map(|at| Datum::Integer((bits & bits >> at & 1).into())).collect())
    };
    Ok(Rules::new(Kind::array(Kind::UINT8.into()).into(), Met(0), move |met| Some(flags(met.0)))
        .of_no_rows(flags(0)))
}
