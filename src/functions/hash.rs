//! Hashes with ClickHouse's values, and random numbers.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, FixedSizeBinaryArray, UInt32Array, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Float32Type, Float64Type};

use super::Nature::{Random, Strict};
use super::arithmetic::on_integers;
use super::composite::elements;
use super::{Call, Family, Kernel, Operand};
use crate::error::{Result, bail};
use crate::types::{Kind, integers};

pub(super) const FUNCTIONS: &[Family] = &[
    ("intHash32 intHash64", Strict, int_hash),
    ("cityHash64", Strict, city_hash),
    ("rand rand32=rand rand64 generateUUIDv4", Random, random),
];

fn int_hash_64(value: u64) -> u64 {
    let fold = |x: u64| x ^ (x >> 33);
    let x = fold(value ^ 0x4CF2_D2BA_AE6D_A887).wrapping_mul(0xFF51_AFD7_ED55_8CCD);
    fold(fold(x).wrapping_mul(0xC4CE_B9FE_1A85_EC53))
}

fn int_hash_32(value: u64) -> u64 {
    let fold = |x: u64, bits| x ^ x.rotate_right(bits);
    let x = value ^ 0x75D9_543D_E018_BF45;
    let x = fold((!x).wrapping_add(x << 18), 31).wrapping_mul(21);
    fold(fold(x, 11).wrapping_mul(65), 22)
}

/// CityHash's fold of 128 bits into 64.
fn combine(low: u64, high: u64) -> u64 {
    const FACTOR: u64 = 0x9DDF_EA08_EB38_2D69;
    let mix = |x: u64| x.wrapping_mul(FACTOR) ^ (x.wrapping_mul(FACTOR) >> 47);
    mix(high ^ mix(low ^ high)).wrapping_mul(FACTOR)
}

/// The width of a type that hashes as an integer.
fn width(kind: &Kind) -> Option<u8> {
    match kind {
        Kind::Date => Some(16),
        Kind::Date32 | Kind::DateTime(_) | Kind::Ipv4 => Some(32),
        Kind::Enum(names) => Some(names.bits),
        _ => kind.as_int().map(|int| int.bits),
    }
}

fn int_hash(call: &Call) -> Result<Operand> {
    let [x] = call.args()?;
    call.require(width(&x.of.kind).is_some())?;
    let (result, hash): (_, fn(u64) -> u64) =
        if call.name == "intHash32" { (Kind::UINT32, int_hash_32) } else { (Kind::UINT64, int_hash_64) };
    let data_type = result.data_type();
    Kernel::new(call.name, result, move |args| {
        integers::map(&args[0], &data_type, |x| Ok(hash(x as u64).into()))
    })
    .call([x])
}

fn city_hash(call: &Call) -> Result<Operand> {
    fn leaves(x: &Operand) -> Result<Vec<Operand>> {
        let Kind::Tuple(_) = x.of.kind else { return Ok(vec![city_hash_of(x)?]) };
        Ok(elements(x)?.iter().map(leaves).collect::<Result<Vec<_>>>()?.concat())
    }
    let hashes = call.args.iter().map(leaves).collect::<Result<Vec<_>>>()?.concat();
    let (first, rest) = hashes.split_first().ok_or_else(|| call.misuse())?;
    rest.iter().try_fold(first.clone(), |so_far, next| {
        on_integers("combineHashes", Kind::UINT64, |a, b| Ok(combine(a as u64, b as u64).into()))
            .call([&so_far, next])
    })
}

fn city_hash_of(x: &Operand) -> Result<Operand> {
    let bits = width(&x.of.kind);
    if bits.is_none() && !x.of.kind.is_text() && !x.of.kind.is_float() {
        bail!(Unsupported, "cityHash64 of {} is not supported", x.of);
    }
    let mask = u64::MAX >> (64 - bits.unwrap_or(64));
    let kernel = Kernel::new("cityHash64", Kind::UINT64, move |args| {
        let (array, bytes) = (&args[0], ch_cityhash102::cityhash64);
        let hashes = match array.data_type() {
            DataType::Utf8View => {
                UInt64Array::from_unary(array.as_string_view(), |text| bytes(text.as_bytes()))
            }
            DataType::FixedSizeBinary(_) => UInt64Array::from_unary(array.as_fixed_size_binary(), bytes),
            DataType::Float32 => {
                array.as_primitive::<Float32Type>().unary(|x| int_hash_64(x.to_bits().into()))
            }
            DataType::Float64 => array.as_primitive::<Float64Type>().unary(|x| int_hash_64(x.to_bits())),
            _ => return integers::map(array, &DataType::UInt64, |x| Ok(int_hash_64(x as u64 & mask).into())),
        };
        Ok(Arc::new(hashes))
    });
    kernel.call([x])
}

/// ClickHouse lets an argument tell two calls apart. Here they always are.
fn random(call: &Call) -> Result<Operand> {
    call.args_and_optional::<0>()?;
    let (kind, make): (_, fn(usize) -> Result<ArrayRef>) = match call.name {
        "rand" => (Kind::UINT32, |rows| {
            Ok(Arc::new(UInt32Array::from_iter_values((0..rows).map(|_| rand::random()))))
        }),
        "rand64" => (Kind::UINT64, |rows| {
            Ok(Arc::new(UInt64Array::from_iter_values((0..rows).map(|_| rand::random()))))
        }),
        _ => (Kind::Uuid, |rows| {
            let bytes = (0..rows)
                .flat_map(|_| uuid::Builder::from_random_bytes(rand::random()).into_uuid().into_bytes());
            Ok(Arc::new(FixedSizeBinaryArray::try_new(16, bytes.collect::<Vec<_>>().into(), None)?))
        }),
    };
    Kernel::generator(call.name, kind.into(), make)
}
