//! Hashes with ClickHouse's values.

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::datatypes::DataType;
use md5::Digest;
use siphasher::sip::SipHasher24;

use super::Nature::Strict;
use super::bytes::as_bytes;
use super::composite::elements;
use super::{Call, Family, Kernel, Operand};
use crate::error::Result;
use crate::types::{AnyInt, ColumnType, Kind, any_null, disassemble, integers, native};

pub(super) const FUNCTIONS: &[Family] = &[
    ("intHash32 intHash64(n): A quick hash of an integer.", Strict, int_hash),
    (
        "cityHash64 sipHash64 farmFingerprint64 halfMD5 murmurHash2_32 murmurHash2_64 murmurHash3_32
      murmurHash3_64 xxHash32 xxHash64 xxh3(x, ...): The hash of any values, as a number.
      sipHash128 murmurHash3_128(x, ...): The hash of any values, as 16 bytes.",
        Strict,
        hash,
    ),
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

/// FarmHash's own.
fn fingerprint(low: u64, high: u64) -> u64 {
    const FACTOR: u64 = 0x9DDF_EA08_EB38_2D69;
    let mix = |x: u64, bits: u32| x.wrapping_mul(FACTOR) ^ (x.wrapping_mul(FACTOR) >> bits);
    mix(mix(high ^ mix(low ^ high, 47), 44), 41).wrapping_mul(FACTOR)
}

fn is_plain_number(kind: &Kind) -> bool {
    width(kind).is_some() || matches!(kind, Kind::Float32 | Kind::Float64 | Kind::Interval(_))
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

/// How one function hashes.
#[derive(Clone, Copy)]
struct Hasher {
    bytes: usize,
    of_bytes: fn(&[u8]) -> u128,
    /// Whether a value of up to 8 bytes goes to `intHash64` in place of `of_bytes`.
    is_quick_for_numbers: bool,
    /// `None` hashes the bytes of the two.
    of_two: Option<fn(u64, u64) -> u64>,
}

fn murmur3_128(mut bytes: &[u8]) -> u128 {
    murmur3::murmur3_x64_128(&mut bytes, 0).unwrap_or_default()
}

impl Hasher {
    fn named(name: &str) -> Self {
        let new = |bytes, of_two, of_bytes| Self { bytes, of_bytes, is_quick_for_numbers: false, of_two };
        let (city, short, long) = (
            Some(combine as _),
            Some((|a, b| int_hash_32(a) ^ b) as _),
            Some((|a, b| int_hash_64(a) ^ b) as _),
        );
        match name {
            "cityHash64" => Self {
                is_quick_for_numbers: true,
                ..new(8, city, |bytes| ch_cityhash102::cityhash64(bytes).into())
            },
            "farmFingerprint64" => Self {
                is_quick_for_numbers: true,
                ..new(8, Some(fingerprint), |bytes| farmhash::fingerprint64(bytes).into())
            },
            "sipHash64" => new(8, None, |bytes| SipHasher24::new().hash(bytes).into()),
            "sipHash128" => new(16, None, sip_hash_128),
            "halfMD5" => new(8, None, |bytes| u128::from_be_bytes(md5::Md5::digest(bytes).into()) >> 64),
            "murmurHash2_32" => new(4, short, |bytes| murmur2::murmur2(bytes, 0).into()),
            "murmurHash2_64" => new(8, long, |bytes| murmur2::murmur64a(bytes, 0).into()),
            "murmurHash3_32" => {
                new(4, short, |mut bytes| murmur3::murmur3_32(&mut bytes, 0).unwrap_or_default().into())
            }
            "murmurHash3_64" => new(8, long, |bytes| {
                let both = murmur3_128(bytes);
                u128::from((both ^ both >> 64) as u64)
            }),
            "murmurHash3_128" => new(16, None, murmur3_128),
            "xxHash32" => new(4, short, |bytes| twox_hash::XxHash32::oneshot(0, bytes).into()),
            "xxHash64" => new(8, city, |bytes| twox_hash::XxHash64::oneshot(0, bytes).into()),
            _ => new(8, city, |bytes| xxhash_rust::xxh3::xxh3_64(bytes).into()),
        }
    }

    fn combined(self, a: u128, b: u128) -> u128 {
        let whole = match self.of_two {
            Some(of_two) => of_two(a as u64, b as u64).into(),
            None if self.bytes == 8 => (self.of_bytes)(&(a | b << 64).to_le_bytes()),
            None => (self.of_bytes)([a.to_le_bytes(), b.to_le_bytes()].as_flattened()),
        };
        whole & u128::MAX >> (128 - 8 * self.bytes)
    }

    /// Each row of `values` goes into its hash so far, if it has one.
    fn add(self, values: &ArrayRef, kind: &Kind, so_far: Option<Vec<u128>>) -> Result<Vec<u128>> {
        let (children, offsets) = disassemble(values);
        let of_children = |so_far, kind: &Kind| {
            let types = ColumnType::from(kind.clone());
            let all = children
                .iter()
                .zip(types.children())
                .try_fold(so_far, |so_far, (child, of)| self.add_item(child, of, so_far).map(Some));
            all.map(Option::unwrap_or_default)
        };
        let own: Vec<u128> = match (values.data_type(), native::width(kind)) {
            (DataType::Struct(_), _) => return of_children(so_far, kind),
            (DataType::List(_) | DataType::Map(..), _) => {
                let items = of_children(None, kind)?;
                let of_row = |(row, range): (usize, std::ops::Range<usize>)| {
                    let length = range.len() as u64;
                    let length = if self.bytes == 8 {
                        int_hash_64(length)
                    } else {
                        int_hash_32(length) & u64::from(u32::MAX)
                    }
                    .into();
                    let start = so_far.as_ref().map_or(length, |so_far| self.combined(so_far[row], length));
                    items[range].iter().fold(start, |hash, item| self.combined(hash, *item))
                };
                return Ok(super::array::rows(&offsets).enumerate().map(of_row).collect());
            }
            (DataType::Utf8View, _) => values.as_string_view().bytes_iter().map(self.of_bytes).collect(),
            (DataType::BinaryView, _) => values.as_binary_view().bytes_iter().map(self.of_bytes).collect(),
            (_, Some(width @ ..=8)) if self.is_quick_for_numbers && is_plain_number(kind) => {
                let number =
                    |bytes: &[u8]| bytes.iter().rfold(0, |number, byte| number << 8 | u64::from(*byte));
                native::bytes(values, kind)?
                    .chunks(width)
                    .map(|bytes| int_hash_64(number(bytes)).into())
                    .collect()
            }
            (_, width) => {
                native::bytes(values, kind)?.chunks(width.unwrap_or(1)).map(self.of_bytes).collect()
            }
        };
        Ok(self.chained(so_far, own))
    }

    /// As [`Self::add`], inside an array or a map, where NULL has a hash.
    fn add_item(self, values: &ArrayRef, of: &ColumnType, so_far: Option<Vec<u128>>) -> Result<Vec<u128>> {
        const OF_NULL: u128 = 0x5715_F196_CBEA_7A40_C58A_D2DA_03D9_A871;
        let of_null = OF_NULL & u128::MAX >> (128 - 8 * self.bytes);
        if of.kind == Kind::Nothing {
            return Ok(self.chained(so_far, vec![of_null; values.len()]));
        }
        if !of.nullable {
            return self.add(values, &of.kind, so_far);
        }
        let own = self.add(values, &of.kind, None)?.into_iter().enumerate();
        Ok(self
            .chained(so_far, own.map(|(row, own)| if values.is_null(row) { of_null } else { own }).collect()))
    }

    fn chained(self, so_far: Option<Vec<u128>>, own: Vec<u128>) -> Vec<u128> {
        match so_far {
            Some(so_far) => so_far.into_iter().zip(own).map(|(a, b)| self.combined(a, b)).collect(),
            None => own,
        }
    }
}

/// ClickHouse's own form of SipHash, which gives its four words as two where the standard one folds them into one. No crate
/// shows those.
fn sip_hash_128(bytes: &[u8]) -> u128 {
    let mut v = [*b"somepseu", *b"dorandom", *b"lygenera", *b"tedbytes"].map(u64::from_be_bytes);
    let rounds = |v: &mut [u64; 4], count: usize| {
        for (a, b, bits) in
            [(0, 1, 13), (2, 3, 16), (0, 3, 21), (2, 1, 17)].into_iter().cycle().take(4 * count)
        {
            v[a] = v[a].wrapping_add(v[b]);
            v[b] = v[b].rotate_left(bits) ^ v[a];
            v[a] = v[a].rotate_left(if b == 1 { 32 } else { 0 });
        }
    };
    let ((words, rest), mut last) = (bytes.as_chunks::<8>(), [0; 8]);
    last[..rest.len()].copy_from_slice(rest);
    last[7] = bytes.len() as u8;
    for word in words.iter().chain([&last]).copied().map(u64::from_le_bytes) {
        v[3] ^= word;
        rounds(&mut v, 2);
        v[0] ^= word;
    }
    v[2] ^= 0xFF;
    rounds(&mut v, 4);
    u128::from(v[0] ^ v[1]) | u128::from(v[2] ^ v[3]) << 64
}

fn hash(call: &Call) -> Result<Operand> {
    fn leaves(x: &Operand) -> Result<Vec<Operand>> {
        let Kind::Tuple(_) = x.of.kind else { return Ok(vec![as_bytes(x)?]) };
        Ok(elements(x)?.iter().map(leaves).collect::<Result<Vec<_>>>()?.concat())
    }
    let (hasher, args) =
        (Hasher::named(call.name), call.args.iter().map(leaves).collect::<Result<Vec<_>>>()?.concat());
    let has_no_bytes = |of: &ColumnType| {
        native::width(&of.kind).is_none()
            && !of.kind.is_text()
            && !of.kind.is_composite()
            && of.kind != Kind::Nothing
    };
    call.require(!args.is_empty() && !args.iter().any(|arg| arg.of.contains(&has_no_bytes)))?;
    if args.iter().any(|arg| arg.of.kind == Kind::Nothing) {
        return Ok(Operand::null());
    }
    let (kinds, result) = (
        Vec::from_iter(args.iter().map(|arg| arg.of.kind.clone())),
        if hasher.bytes == 16 { Kind::FixedString(16) } else { Kind::uint(8 * hasher.bytes as u8) },
    );
    let kernel = Kernel::new(call.name, result.clone(), move |args| {
        let hashes = args
            .iter()
            .zip(&kinds)
            .try_fold(None, |so_far, (values, kind)| hasher.add(values, kind, so_far).map(Some))?;
        let hashes = hashes.into_iter().flatten();
        match result {
            Kind::FixedString(_) => {
                native::array(&Vec::from_iter(hashes.flat_map(u128::to_le_bytes)), &result, any_null(args))
            }
            _ => integers::make(
                &result.data_type(),
                &Vec::from_iter(hashes.map(|hash| hash as AnyInt)),
                any_null(args),
            ),
        }
    });
    kernel.call(&args)
}
