//! Hashes with ClickHouse's values, and random numbers.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, FixedSizeBinaryArray, UInt32Array, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Float32Type, Float64Type};
use siphasher::sip::SipHasher24;

use super::Nature::{Random, Strict};
use super::arithmetic::on_integers;
use super::composite::elements;
use super::{Call, Family, Kernel, Operand};
use crate::error::{Result, bail};
use crate::types::{AnyInt, Kind, integers};

pub(super) const FUNCTIONS: &[Family] = &[
    ("intHash32 intHash64", Strict, int_hash),
    ("cityHash64 sipHash64", Strict, hash),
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

fn sip_hash(bytes: &[u8]) -> u64 {
    SipHasher24::new().hash(bytes)
}

/// ClickHouse holds a UUID as two numbers, each with its lowest byte first.
fn with_bytes(bytes: &[u8], is_uuid: bool, hash: fn(&[u8]) -> u64) -> u64 {
    if is_uuid {
        hash(&bytes.chunks(8).flat_map(|half| half.iter().rev().copied()).collect::<Vec<_>>())
    } else {
        hash(bytes)
    }
}

fn hash(call: &Call) -> Result<Operand> {
    fn leaves(x: &Operand) -> Result<Vec<Operand>> {
        let Kind::Tuple(_) = x.of.kind else { return Ok(vec![x.clone()]) };
        Ok(elements(x)?.iter().map(leaves).collect::<Result<Vec<_>>>()?.concat())
    }
    type OfOne = fn(&Operand) -> Result<Operand>;
    let (of_one, of_two): (OfOne, fn(u64, u64) -> u64) = match call.name {
        "cityHash64" => (city_hash_of, combine),
        _ => (sip_hash_of, |a, b| sip_hash([a.to_le_bytes(), b.to_le_bytes()].as_flattened())),
    };
    let values = call.args.iter().map(leaves).collect::<Result<Vec<_>>>()?.concat();
    let (first, rest) = values.split_first().ok_or_else(|| call.misuse())?;
    rest.iter().try_fold(of_one(first)?, |so_far, next| {
        let combined = move |a, b| Ok(of_two(a as u64, b as u64).into());
        on_integers(format!("combine<{}>", call.name), Kind::UINT64, combined).call([&so_far, &of_one(next)?])
    })
}

fn sip_hash_of(x: &Operand) -> Result<Operand> {
    let kind = x.of.kind.clone();
    let (bytes, unit) = match kind {
        _ if let Some(bits) = width(&kind) => (usize::from(bits / 8), 1),
        Kind::Decimal { precision, .. } => (
            if precision <= 9 {
                4
            } else if precision <= 18 {
                8
            } else {
                16
            },
            1,
        ),
        Kind::DateTime64(digits, _) => (8, AnyInt::pow(10, (kind.scale() - digits).into())),
        Kind::String | Kind::FixedString(_) | Kind::Uuid | Kind::Ipv6 | Kind::Float32 | Kind::Float64 => {
            (0, 1)
        }
        _ => bail!(Unsupported, "sipHash64 of {} is not supported", x.of),
    };
    let kernel = Kernel::new("sipHash64", Kind::UINT64, move |args| {
        let array = &args[0];
        Ok(Arc::new(match array.data_type() {
            DataType::Utf8View => {
                UInt64Array::from_unary(array.as_string_view(), |text| sip_hash(text.as_bytes()))
            }
            DataType::FixedSizeBinary(_) => UInt64Array::from_unary(array.as_fixed_size_binary(), |bytes| {
                with_bytes(bytes, kind == Kind::Uuid, sip_hash)
            }),
            DataType::Float32 => array.as_primitive::<Float32Type>().unary(|x| sip_hash(&x.to_le_bytes())),
            DataType::Float64 => array.as_primitive::<Float64Type>().unary(|x| sip_hash(&x.to_le_bytes())),
            _ => {
                return integers::map(array, &DataType::UInt64, |x| {
                    Ok(sip_hash(&(x / unit).to_le_bytes()[..bytes]).into())
                });
            }
        }))
    });
    kernel.call([x])
}

fn city_hash_of(x: &Operand) -> Result<Operand> {
    let is_uuid = x.of.kind == Kind::Uuid;
    let bits = width(&x.of.kind);
    if bits.is_none() && !x.of.kind.is_text() && !x.of.kind.is_float() && !is_uuid && x.of.kind != Kind::Ipv6
    {
        bail!(Unsupported, "cityHash64 of {} is not supported", x.of);
    }
    let mask = u64::MAX >> (64 - bits.unwrap_or(64));
    let kernel = Kernel::new("cityHash64", Kind::UINT64, move |args| {
        let (array, bytes) = (&args[0], ch_cityhash102::cityhash64);
        let hashes = match array.data_type() {
            DataType::Utf8View => {
                UInt64Array::from_unary(array.as_string_view(), |text| bytes(text.as_bytes()))
            }
            DataType::FixedSizeBinary(_) => UInt64Array::from_unary(array.as_fixed_size_binary(), |fixed| {
                with_bytes(fixed, is_uuid, bytes)
            }),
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
