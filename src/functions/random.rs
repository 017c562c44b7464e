//! Random values.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, FixedSizeBinaryArray, Float64Array, UInt32Array, UInt64Array};
use uuid::Builder;

use super::Nature::Random;
use super::{Call, Family, Kernel, Operand};
use crate::error::Result;
use crate::types::Kind;

pub(super) const FUNCTIONS: &[Family] = &[(
    "rand rand32=rand rand64(): A random integer of 32 or 64 bits.
     randCanonical(): A random float from 0 up to 1.
     generateUUIDv4(): A random UUID.
     generateUUIDv7(): A random UUID that begins with the time of its statement.",
    Random,
    random,
)];

fn uuids(rows: usize, make: impl Fn() -> Builder) -> Result<ArrayRef> {
    let bytes = Vec::from_iter((0..rows).flat_map(|_| make().into_uuid().into_bytes()));
    Ok(Arc::new(FixedSizeBinaryArray::try_new(16, bytes.into(), None)?))
}

/// ClickHouse lets an argument tell two calls apart. Here they always are.
fn random(call: &Call) -> Result<Operand> {
    call.args_and_optional::<0>()?;
    let (kind, make): (_, fn(usize, u64) -> Result<ArrayRef>) = match call.name {
        "rand" => (Kind::UINT32, |rows, _| {
            Ok(Arc::new(UInt32Array::from_iter_values((0..rows).map(|_| rand::random()))))
        }),
        "rand64" => (Kind::UINT64, |rows, _| {
            Ok(Arc::new(UInt64Array::from_iter_values((0..rows).map(|_| rand::random()))))
        }),
        "randCanonical" => (Kind::Float64, |rows, _| {
            Ok(Arc::new(Float64Array::from_iter_values((0..rows).map(|_| rand::random()))))
        }),
        "generateUUIDv4" => {
            (Kind::Uuid, |rows, _| uuids(rows, || Builder::from_random_bytes(rand::random())))
        }
        _ => (Kind::Uuid, |rows, now| {
            uuids(rows, || Builder::from_unix_timestamp_millis(now, &rand::random()))
        }),
    };
    let now = call.now.0;
    Kernel::generator(call.name, kind.into(), move |rows| make(rows, now))
}
