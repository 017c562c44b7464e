//! Digests of bytes.

use datafusion::common::ScalarValue;
use datafusion::logical_expr::ScalarUDFImpl;
use sha2::Digest;

use super::Nature::Strict;
use super::rows::shaped;
use super::{Call, Family, Kernel, Operand};
use crate::error::Result;

use crate::types::Kind;

pub(super) const FUNCTIONS: &[Family] = &[
    (
        "MD5 SHA1 SHA224 SHA256 SHA384 SHA512(bytes): The digest, as a FixedString. `hex` spells it.",
        Strict,
        digest,
    ),
    ("CRC32(bytes): The checksum that zlib computes.", Strict, |call| {
        Kernel::counting(call.name, Kind::UINT32, |row| Ok(crc32fast::hash(row.bytes(0)).into()))
            .call(&shaped(call, "b")?)
    }),
];

/// Whether `x` is a FixedString that is known not to be text, so that the zeros at its end are not padding.
pub(super) fn is_binary(x: &Operand) -> bool {
    let is_digest = |name: &str| {
        name == "MD5" || name.starts_with("SHA") || name.ends_with("128") || name.ends_with("StringToNum")
    };
    match (x.value(), Kernel::of(&x.expr)) {
        _ if !matches!(x.of.kind, Kind::FixedString(_)) => false,
        (Some(ScalarValue::FixedSizeBinary(_, Some(bytes))), _) => str::from_utf8(bytes).is_err(),
        (_, kernel) => kernel.is_some_and(|(kernel, _)| is_digest(kernel.name())),
    }
}

fn with<D: Digest>(call: &Call) -> Result<Operand> {
    let kernel =
        Kernel::writing(call.name, Kind::FixedString(<D as Digest>::output_size() as i32), |row, out| {
            out.extend(D::digest(row.bytes(0)));
            Ok(())
        });
    kernel.call(&shaped(call, "b")?)
}

fn digest(call: &Call) -> Result<Operand> {
    match call.name {
        "MD5" => with::<md5::Md5>(call),
        "SHA1" => with::<sha1::Sha1>(call),
        "SHA224" => with::<sha2::Sha224>(call),
        "SHA256" => with::<sha2::Sha256>(call),
        "SHA384" => with::<sha2::Sha384>(call),
        _ => with::<sha2::Sha512>(call),
    }
}
