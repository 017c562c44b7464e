//! Functions of Dynamic, Variant and JSON values, and any other function called on a Dynamic or a Variant.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, StringViewArray, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::logical_expr::ident;
use xxhash_rust::xxh3::xxh3_64;

use super::Nature::{Strict, TakesNulls};
use super::{Call, Family, Kernel, Operand, evaluate};
use crate::error::{Result, bail};
use crate::syntax::quote;
use crate::types::mixed::{self, Branch};
use crate::types::{Accessor, ColumnType, Datum, Kind, Overflow, batch_of};

pub(super) const FUNCTIONS: &[Family] = &[
    ("dynamicType variantType(x): The name of the type of each value, or `None`.", TakesNulls, type_name),
    (
        "dynamicElement variantElement(x, 'type'): The values of that type, and NULL or an empty one in other rows.",
        TakesNulls,
        |call| {
            let [x, of] = call.args()?;
            call.require(x.of.kind.is_mixed()).and_then(|()| element(x, &call.constant_text(of)?.parse()?))
        },
    ),
    (
        "JSONAllPaths(json): The paths that it has values for.
      JSONAllPathsWithTypes(json): A map from each of them to its type.",
        Strict,
        paths,
    ),
];

fn type_name(call: &Call) -> Result<Operand> {
    let [x] = call.args()?;
    call.require(x.of.kind.is_mixed())?;
    let kind = x.of.kind.clone();
    let kernel = Kernel::taking_nulls(call.name, Kind::String.into(), move |args| {
        let (mut names, mut positions) = (vec!["None".to_owned()], vec![0; args[0].len()]);
        for branch in mixed::split(&args[0], &kind)? {
            branch.rows.set_indices().for_each(|row| positions[row] = names.len() as u32);
            names.push(branch.of.to_string());
        }
        Ok(take(&StringViewArray::from(names), &UInt32Array::from(positions), None)?)
    });
    let names = kernel.call([x])?;
    let Kind::Variant(types) = &x.of.kind else { return Ok(names) };
    let members = types
        .iter()
        .zip(0_u8..)
        .map(|(of, number)| format!("{} = {}", quote::string(&of.to_string()), number.cast_signed()));
    names.cast(&format!("Enum8('None' = -1, {})", Vec::from_iter(members).join(", ")).parse()?)
}

pub(super) fn element(x: &Operand, of: &ColumnType) -> Result<Operand> {
    if let Kind::Variant(types) = &x.of.kind
        && types.iter().all(|own| own.kind != of.kind)
    {
        bail!(Invalid, "{of} is not among the types of {}", x.of);
    }
    Kernel::access(format!("element<{of}>"), Accessor::Type(of.clone()), x, of.as_element())
}

fn paths(call: &Call) -> Result<Operand> {
    let ([x], has_types) = (call.args()?, call.name.ends_with("Types"));
    let Kind::Json(json) = x.of.kind.clone() else { return Err(call.misuse()) };
    let entry = move |(path, of): (String, ColumnType)| {
        if has_types {
            Datum::List(vec![Datum::bytes(path), Datum::bytes(of.to_string())])
        } else {
            Datum::bytes(path)
        }
    };
    let result = if has_types { "Map(String, String)" } else { "Array(String)" }.parse()?;
    Kernel::making(call.name, result, move |row| {
        Ok(Datum::List(json.paths(row.text(0))?.into_iter().map(entry).collect()))
    })
    .call([x])
}

/// A call whose argument at `position` is mixed. It is bound again for each type that a batch has.
pub(super) fn by_type(call: &Call, position: usize) -> Result<Operand> {
    let (name, now, kind) = (call.name, call.now, call.args[position].of.kind.clone());
    let stand_in = |(at, arg): (usize, &Operand)| {
        if at != position && arg.value().is_some() {
            arg.clone()
        } else {
            Operand { expr: ident(at.to_string()), of: arg.of.clone() }
        }
    };
    let args = Vec::from_iter(call.args.iter().enumerate().map(stand_in));
    let bind = move |of: &ColumnType| {
        let mut args = args.clone();
        args[position].of = of.clone();
        super::call(name, args, now)
    };
    // If every type that it takes gives one result, so will the others.
    let samples = match &kind {
        Kind::Variant(types) => types.to_vec(),
        _ => ["UInt8", "Int64", "Float64", "String", "DateTime", "Array(Int64)", "Array(String)"]
            .into_iter()
            .map(str::parse)
            .collect::<Result<_>>()?,
    };
    let mut results = Vec::from_iter(samples.iter().filter_map(|of| Some(bind(of).ok()?.of.kind)));
    results.dedup();
    let result = match &results[..] {
        [] => return bind(&samples[0]),
        [only] if !only.is_composite() => only.clone(),
        _ => Kind::Dynamic(None),
    }
    .nullable_if(true);
    let inputs =
        Vec::from_iter((0..call.args.len()).filter(|at| *at == position || call.args[*at].value().is_none()));
    let constants =
        Vec::from_iter(call.args.iter().map(|arg| arg.value().map(|value| format!("{value:?} {}", arg.of))));
    let own = inputs.clone();
    let kernel = Kernel::taking_nulls(
        format!("{name}<{:x}>", xxh3_64(format!("{constants:?}").as_bytes())),
        result.clone(),
        move |args: &[ArrayRef]| {
            let (mut results, rows) = (vec![], args[0].len());
            for branch in mixed::split(&args[own.partition_point(|at| *at < position)], &kind)? {
                let column = |(at, values): (&usize, _)| {
                    if *at == position {
                        Ok(Arc::clone(&branch.values))
                    } else {
                        mixed::among(values, &branch.rows)
                    }
                };
                let columns = own.iter().zip(args).map(column).collect::<Result<Vec<_>>>()?;
                let fields = own
                    .iter()
                    .zip(&columns)
                    .map(|(at, values)| Field::new(at.to_string(), values.data_type().clone(), true));
                let (bound, schema) = (bind(&branch.of)?, Arc::new(Schema::new(Vec::from_iter(fields))));
                let values = evaluate(&bound.expr, &batch_of(&schema, columns, branch.values.len())?)?;
                for inner in mixed::branches_of(&values, &bound.of)? {
                    results.push(Branch { rows: mixed::within(&branch.rows, &inner.rows), ..inner });
                }
            }
            mixed::merged(results, &result, rows, Overflow::Refuse)
        },
    );
    kernel.call(inputs.iter().map(|at| &call.args[*at]))
}
