//! Patterns of events, such as `(?1).*(?t<60)(?2)`. The state is the [`Events`].

use std::cmp::Ordering;

use super::events::Events;
use crate::error::{Result, error};
use crate::members::Members;
use crate::types::aggregation::{Inputs, Reducer};
use crate::types::datum::Datum;
use crate::types::state_rules::Rules;
use crate::types::{AnyInt, Kind};

pub(super) const REDUCERS: &[Reducer] = &[
    Reducer::new(
        "sequenceMatch",
        "(pattern)(time, condition, ...): Whether some events in a row match the pattern.",
        |inputs| rules(inputs, Kind::UINT8, 1),
    )
    .with_parameters(),
    Reducer::new(
        "sequenceCount",
        "(pattern)(time, condition, ...): How often the pattern matches, without overlaps.",
        |inputs| rules(inputs, Kind::UINT64, usize::MAX),
    )
    .with_parameters(),
];

enum Step {
    /// One event that meets this condition, or any.
    Event(Option<u32>),
    /// Any number of events.
    Gap,
    /// A gap, after which the time since the last event compares so with a limit.
    Wait(fn(Ordering) -> bool, AnyInt),
}

fn steps(mut pattern: &str, conditions: usize) -> Option<Vec<Step>> {
    let mut steps = vec![];
    while !pattern.is_empty() {
        let (step, rest) = match (pattern.strip_prefix(".*"), pattern.strip_prefix('.')) {
            (Some(rest), _) => (Step::Gap, rest),
            (_, Some(rest)) => (Step::Event(None), rest),
            _ => {
                let (inside, rest) = pattern.strip_prefix("(?")?.split_once(')')?;
                let (op, number) = inside.split_at(inside.find(|c: char| c.is_ascii_digit())?);
                let number = AnyInt::from(number.parse::<u64>().ok()?);
                let step = match op {
                    "" if (1..=conditions as AnyInt).contains(&number) => {
                        Step::Event(Some(number as u32 - 1))
                    }
                    "t<" => Step::Wait(Ordering::is_lt, number),
                    "t<=" => Step::Wait(Ordering::is_le, number),
                    "t>" => Step::Wait(Ordering::is_gt, number),
                    "t>=" => Step::Wait(Ordering::is_ge, number),
                    "t==" => Step::Wait(Ordering::is_eq, number),
                    _ => return None,
                };
                (step, rest)
            }
        };
        steps.push(step);
        pattern = rest;
    }
    Some(steps)
}

/// How many events it takes to complete the first match.
fn first_match(steps: &[Step], events: &[(AnyInt, u32)]) -> Option<usize> {
    // A try is the step that comes next, and the time of its last event if a later step waits.
    let (mut tries, waits) = (vec![], steps.iter().any(|step| matches!(step, Step::Wait(..))));
    for at in 0..=events.len() {
        let (mut seen, mut next, event) = (Members::new(), vec![], events.get(at));
        tries.push((0, event.map_or(0, |(time, _)| *time)));
        while let Some((step, since)) = tries.pop() {
            match (steps.get(step), event) {
                _ if !seen.insert((step, since * AnyInt::from(waits))) => {}
                (None, _) => return Some(at),
                (Some(Step::Gap), _) => {
                    tries.push((step + 1, since));
                    next.push((step, since));
                }
                (Some(Step::Wait(holds, limit)), Some((time, _))) => {
                    let order = (time - since).cmp(limit);
                    tries.extend(holds(order).then_some((step + 1, since)));
                    next.extend((order.is_le() || holds(order)).then_some((step, since)));
                }
                (Some(Step::Event(wanted)), Some((time, bits)))
                    if wanted.is_none_or(|bit| bits >> bit & 1 == 1) =>
                {
                    next.push((step + 1, *time))
                }
                _ => {}
            }
        }
        tries = next;
    }
    None
}

fn rules(inputs: &Inputs, result: Kind, enough: usize) -> Result<Rules> {
    let empty = Events::new(inputs, false)?;
    inputs.require_parameters(1..=1)?;
    let pattern = inputs.text(0)?.unwrap_or_default();
    let steps = steps(&pattern, inputs.args.len() - 1).ok_or_else(|| {
        error!(Invalid, "'{pattern}' is not a pattern, or names a condition that is not given")
    })?;
    let count = move |events: &Events| {
        let (events, mut start, mut count) = (events.in_order(), 0, 0);
        while count < enough
            && start < events.len()
            && let Some(length) = first_match(&steps, &events[start..])
        {
            (start, count) = (start + length.max(1), count + 1);
        }
        Some(Datum::Integer(count as AnyInt))
    };
    Ok(Rules::new(inputs.result(&result), empty, count))
}
