//! `IN`.

use std::hash::Hasher;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray};
use datafusion::arrow::compute::{cast, filter, is_not_null};
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, lit};
use siphasher::sip128::{Hasher128, SipHasher};

use super::Nature::TakesNulls;
use super::compare::{Place, always, comparable, float_of, place, storable};
use super::composite::elements;
use super::logic::balanced;
use super::{Call, Family, Kernel, Operand, apply, call};
use crate::error::Result;
use crate::members::Members;
use crate::storage::Millis;
use crate::types::Kind;

pub(super) const FUNCTIONS: &[Family] =
    &[("in notIn(x, set): `x IN set`, and its opposite. Prunes.", TakesNulls, membership)];

/// Larger sets are hashed: spelling them out for the optimiser costs more than their pruning saves.
const MAX_LISTED_VALUES: usize = 10_000;
const MAX_LISTED_TUPLES: usize = 100;

/// Whether a large array of `members` becomes a set for values of kind `x` without a look at each member.
fn is_hashed_whole(x: &Kind, members: &Kind) -> bool {
    x == members || matches!((x, members), (Kind::Int(_), Kind::Int(_)))
}

/// Roughly what making a set takes for each of its `members`, besides copies of the values themselves.
pub(crate) fn bytes_per_member(x: &Kind, members: &Kind) -> usize {
    // A slot and an allocation in the set, and the single value that pruning makes of it.
    const HASHED_BYTES: usize = 64 + size_of::<ScalarValue>();
    let listed = size_of::<Operand>() + 2 * size_of::<ScalarValue>();
    HASHED_BYTES + if is_hashed_whole(x, members) { 0 } else { 2 * listed }
}

fn membership(call: &Call) -> Result<Operand> {
    let [x, set] = call.args()?;
    let is_tuple = |operand: &Operand| matches!(operand.of.kind, Kind::Tuple(_));
    let finish = |found: Expr| {
        Ok(Operand::from_condition(if call.name == "in" { found } else { !found }, x.of.nullable))
    };
    let members = match (&set.of.kind, set.value()) {
        (Kind::Tuple(_), _) => {
            Some(elements(set)?).filter(|members| !is_tuple(x) || members.iter().any(is_tuple))
        }
        (Kind::Array(of), Some(value)) if depth(&set.of.kind) > depth(&x.of.kind) => {
            let items = value.to_array()?.as_list::<i32>().value(0);
            if items.len() > MAX_LISTED_VALUES && is_hashed_whole(&x.of.kind, &of.kind) {
                let items = if of.kind == x.of.kind { items } else { those_that_fit(&items, &x.of.kind)? };
                return finish(hashed(x, items)?.condition()?);
            }
            let member =
                |row| Ok(Operand::constant(ScalarValue::try_from_array(&items, row)?, of.as_ref().clone()));
            Some((0..items.len()).map(member).collect::<Result<_>>()?)
        }
        (Kind::Array(_), None) if depth(&set.of.kind) > depth(&x.of.kind) => {
            let found = apply("has", [set, x])?;
            let found = if x.of.nullable {
                apply("if", [&apply("isNull", [x])?, &Operand::null(), &found])?
            } else {
                found
            };
            return finish(found.condition()?);
        }
        _ => None,
    };
    if x.of.kind == Kind::Nothing {
        return Ok(Operand::null());
    }
    finish(contains(x, members.unwrap_or_else(|| vec![set.clone()]))?)
}

/// The `integers` that `kind` can hold, as that.
fn those_that_fit(integers: &ArrayRef, kind: &Kind) -> Result<ArrayRef> {
    let or_null = cast(integers, &kind.data_type())?;
    Ok(filter(&or_null, &is_not_null(&or_null)?)?)
}

fn depth(kind: &Kind) -> usize {
    if let Kind::Array(element) = kind { 1 + depth(&element.kind) } else { 0 }
}

/// NULL for a NULL `x`. A NULL among the members matches nothing.
fn contains(x: &Operand, mut members: Vec<Operand>) -> Result<Expr> {
    members.retain(|member| !member.value().is_some_and(ScalarValue::is_null));
    // As in ClickHouse, the members take the type of what is looked for.
    for member in members
        .iter_mut()
        .filter(|member| x.of.kind.is_text() && member.of.kind.is_number() && member.value().is_some())
    {
        *member = member.to(&Kind::String)?;
    }
    let is_constant = members.iter().all(|member| member.value().is_some());
    let is_tuple = matches!(x.of.kind, Kind::Tuple(_));
    if members.is_empty() {
        return Ok(always(x, false));
    }
    if !is_constant || (is_tuple && members.len() <= MAX_LISTED_TUPLES) {
        let equal = |member: &Operand| {
            // In a set NaN matches itself.
            if is_constant && has_nan(member)? && x.of.children().len() == member.of.children().len() {
                let (fields, wanted) = (elements(x)?, elements(member)?);
                let each = fields.iter().zip(wanted).map(|(field, wanted)| contains(field, vec![wanted]));
                return Ok(balanced(each.collect::<Result<_>>()?, Expr::and).is_true());
            }
            let equal = apply("equals", [x, member])?;
            Ok(if equal.of.nullable && !x.of.nullable {
                equal.condition()?.is_true()
            } else {
                equal.condition()?
            })
        };
        return Ok(balanced(members.iter().map(equal).collect::<Result<_>>()?, Expr::or));
    }
    let mut values = vec![];
    for member in &members {
        match exactly(member, &x.of.kind)? {
            Some(found) => values.extend(found),
            None => {
                let kind = comparable(&x.of.kind, &member.of.kind)?;
                if kind != x.of.kind {
                    return contains(&x.to(&kind)?, members);
                }
                values.extend(member.to(&kind)?.value().cloned());
            }
        }
    }
    Ok(match values.len() {
        0 => always(x, false),
        1..=MAX_LISTED_VALUES if !x.of.kind.is_composite() => {
            x.expr.clone().in_list(values.into_iter().map(lit).collect(), false)
        }
        _ => hashed(x, ScalarValue::iter_to_array(values)?)?.condition()?,
    })
}

/// The values of `kind` that equal `member`. `None` if the two need a common type.
pub(super) fn exactly(member: &Operand, kind: &Kind) -> Result<Option<Vec<ScalarValue>>> {
    let values = |operands: &[Operand]| operands.iter().filter_map(Operand::value).cloned().collect();
    if let (Kind::Tuple(wanted), Kind::Tuple(given)) = (kind, &member.of.kind)
        && wanted.len() == given.len()
    {
        let mut parts = vec![];
        for (element, wanted) in elements(member)?.iter().zip(wanted.iter()) {
            if element.value().is_some_and(ScalarValue::is_null) {
                return Ok(Some(vec![]));
            }
            match exactly(element, &wanted.of.kind)?.as_deref() {
                None => return Ok(None),
                Some([]) => return Ok(Some(vec![])),
                Some([.., value]) => parts.push(Operand::constant(value.clone(), wanted.of.clone())),
            }
        }
        return Ok(Some(values(&[call("tuple", parts, Millis::default())?.to(kind)?])));
    }
    if let (Kind::Array(wanted), Kind::Array(given), Some(ScalarValue::List(list))) =
        (kind, &member.of.kind, member.value())
        && given.kind == Kind::String
        && !wanted.kind.is_text()
    {
        let (items, mut read) = (list.value(0), vec![]);
        for row in 0..items.len() {
            let item = Operand::constant(ScalarValue::try_from_array(&items, row)?, given.as_ref().clone());
            let value = match exactly(&item, &wanted.kind)?.as_deref() {
                _ if items.is_null(row) && wanted.nullable => wanted.default_value()?,
                Some([.., value]) => value.clone(),
                None if items.is_valid(row) => return Ok(None),
                _ => return Ok(Some(vec![])),
            };
            read.push(Operand::constant(value, wanted.as_ref().clone()));
        }
        return Ok(Some(values(&[call("array", read, Millis::default())?.to(kind)?])));
    }
    Ok(match place(member, kind)? {
        // DataFusion's IN tells the signs of 0 and of NaN apart, or not, by the length of its list.
        Some(Place::Nowhere | Place::Value(_)) if kind.is_float() && is_zero_or_nan(member)? => {
            let value = member.to(kind)?;
            Some(values(&[apply("negate", [&value])?, value]))
        }
        Some(Place::Nowhere) => Some(vec![]),
        // A wide integer has no place only for a number that it cannot hold.
        None if matches!(kind, Kind::WideInt(_)) && member.of.kind.is_numeric() => Some(vec![]),
        Some(Place::Value(value)) => Some(values(&[value])),
        Some(Place::Integers(equal)) if equal.is_empty() || !storable(kind).contains(&equal.start) => {
            Some(vec![])
        }
        Some(Place::Integers(equal)) if equal.end - 1 == equal.start => {
            Some(values(&[Operand::stored(equal.start, kind.clone())?]))
        }
        _ => None,
    })
}

/// Whether a constant is a tuple with a NaN among its fields.
fn has_nan(constant: &Operand) -> Result<bool> {
    if !matches!(constant.of.kind, Kind::Tuple(_)) {
        return Ok(false);
    }
    elements(constant)?.iter().try_fold(false, |found, field| {
        Ok(found || has_nan(field)? || field.value().and_then(float_of).is_some_and(f64::is_nan))
    })
}

fn is_zero_or_nan(number: &Operand) -> Result<bool> {
    let float = number.to(&Kind::Float64)?;
    Ok(matches!(float.value(), Some(ScalarValue::Float64(Some(float))) if *float == 0.0 || float.is_nan()))
}

fn hashed(x: &Operand, values: ArrayRef) -> Result<Operand> {
    let converter = RowConverter::new(vec![SortField::new(x.of.data_type())])?;
    let rows = converter.convert_columns(std::slice::from_ref(&values))?;
    let mut identity = SipHasher::new();
    rows.iter().for_each(|row| identity.write(row.data()));
    let set: Members<Box<[u8]>> = rows.iter().map(|row| row.data().into()).collect();
    let name = format!("in<{} values, {:x}>", set.len(), identity.finish128().as_u128());
    let kernel = Kernel::new(name, Kind::Bool, move |args| {
        let rows = converter.convert_columns(args)?;
        Ok(Arc::new(BooleanArray::new(
            rows.iter().map(|row| set.contains(row.data())).collect(),
            args[0].nulls().cloned(),
        )))
    });
    kernel.with_members(values).test([x])
}
