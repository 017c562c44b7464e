//! The wrapping of everything stored but Parquet: one line with the kind, the format version and a
//! checksum, then JSON.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Result, bail, error};

/// The latest that this release reads. Version 2 is for a log that lists its features, so no later one should be needed.
const FORMAT_VERSION: u32 = 2;

fn checksum(kind: &str, version: &str, body: &[u8]) -> String {
    let mut hasher = crc32fast::Hasher::new();
    for bytes in [kind.as_bytes(), version.as_bytes(), body] {
        hasher.update(bytes);
    }
    format!("{:08x}", hasher.finalize())
}

pub(crate) fn seal(kind: &str, value: &impl Serialize) -> Result<Bytes> {
    seal_as(kind, 1, value)
}

pub(super) fn seal_as(kind: &str, version: u32, value: &impl Serialize) -> Result<Bytes> {
    let body = serde_json::to_vec(value).map_err(|e| error!(Invalid, "cannot store a {kind}: {e}"))?;
    Ok(wrap(kind, version, &body))
}

fn wrap(kind: &str, version: u32, body: &[u8]) -> Bytes {
    let sum = checksum(kind, &version.to_string(), body);
    [format!("mergetree {kind} {version} {sum}\n").as_bytes(), body].concat().into()
}

/// The kind, the version and the checksum, and then the body.
fn split(bytes: &[u8]) -> Option<([&str; 3], &[u8])> {
    let (header, body) = bytes.split_at(memchr::memchr(b'\n', bytes)? + 1);
    let words = str::from_utf8(header).ok()?.strip_prefix("mergetree ")?.trim_end_matches('\n').split(' ');
    Some((Vec::from_iter(words).try_into().ok()?, body))
}

/// The version and the body.
pub(super) fn unwrap<'a>(kind: &str, bytes: &'a [u8]) -> Result<(u32, &'a [u8])> {
    let ([found, version, sum], body) =
        split(bytes).ok_or_else(|| error!(Corrupt, "the header is damaged"))?;
    if sum != checksum(found, version, body) {
        bail!(Corrupt, "the checksum does not match");
    }
    let Ok(version @ ..=FORMAT_VERSION) = version.parse() else {
        bail!(Unsupported, "format version {version} is newer than {FORMAT_VERSION}: upgrade mergetree");
    };
    if found != kind {
        bail!(Corrupt, "expected a {kind}, found a {found}");
    }
    Ok((version, body))
}

pub(super) fn parse<T: DeserializeOwned>(kind: &str, body: &[u8]) -> Result<T> {
    serde_json::from_slice(body).map_err(|e| error!(Corrupt, "cannot read the {kind}: {e}"))
}

pub(crate) fn open<T: DeserializeOwned>(kind: &str, bytes: &[u8]) -> Result<T> {
    parse(kind, unwrap(kind, bytes)?.1)
}

/// `bytes` with the one bit flipped that makes their checksum match, if there is one.
pub(super) fn mended(bytes: &[u8]) -> Option<Vec<u8>> {
    // The longer they are, the likelier it is that worse damage passes for one bit. Here that is 1 in 2,000.
    const MAX_BYTES: usize = 256 << 10;
    const HEADER_BYTES: usize = 48;
    const POLYNOMIAL: u32 = 0xedb8_8320;
    // A flip changes a CRC by an amount that depends only on how many bits follow it.
    let in_body = split(bytes).and_then(|([kind, version, sum], body)| {
        let [stored, found] =
            [sum, &checksum(kind, version, body)].map(|sum| u32::from_str_radix(sum, 16).ok());
        let changes = std::iter::successors(Some(POLYNOMIAL), |change| {
            Some((change >> 1) ^ (POLYNOMIAL * (change & 1)))
        });
        let difference = stored? ^ found?;
        changes
            .take(8 * body.len())
            .position(|change| change == difference)
            .map(|later| 8 * bytes.len() - 1 - later)
    });
    let flipped = |bit: usize| {
        let mut bytes = bytes.to_vec();
        bytes[bit / 8] ^= 1 << (bit % 8);
        bytes
    };
    let is_whole = |bytes: &Vec<u8>| {
        split(bytes).is_some_and(|([kind, version, sum], body)| sum == checksum(kind, version, body))
    };
    let suspects = in_body.into_iter().chain(0..8 * bytes.len().min(HEADER_BYTES));
    suspects.filter(|_| bytes.len() <= MAX_BYTES).map(flipped).find(is_whole)
}

/// Stores each type in memory as a form of its own, which is a `#[serde(remote)]` declaration.
///
/// The forms are the stored format, and only ever grow. A change to a type in memory does not compile until its form has been
/// looked at. If the two must then differ, convert between them by hand.
macro_rules! stored_as {
    ($($type:ty => $form:ty,)+) => {$(
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                <$form>::serialize(self, to)
            }
        }

        impl<'a> serde::Deserialize<'a> for $type {
            fn deserialize<D: serde::Deserializer<'a>>(from: D) -> Result<Self, D::Error> {
                <$form>::deserialize(from)
            }
        }
    )+};
}

pub(crate) use stored_as;

/// The conversions behind `#[serde(into = "String", try_from = "String")]`.
macro_rules! stored_as_text {
    ($($type:ty),+) => {$(
        impl From<$type> for String {
            fn from(value: $type) -> Self {
                value.to_string()
            }
        }

        impl TryFrom<String> for $type {
            type Error = $crate::Error;

            fn try_from(text: String) -> $crate::Result<Self> {
                text.parse()
            }
        }
    )+};
}

pub(crate) use stored_as_text;

/// `#[serde(with)]` for bytes.
pub(crate) mod base64 {
    use ::base64::prelude::{BASE64_STANDARD, Engine};
    use bytes::Bytes;
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub(crate) fn serialize<S: Serializer>(bytes: &Bytes, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&BASE64_STANDARD.encode(bytes))
    }

    pub(crate) fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<Bytes, D::Error> {
        let text = String::deserialize(from)?;
        BASE64_STANDARD.decode(text).map(Bytes::from).map_err(D::Error::custom)
    }
}

/// `#[serde(with)]` for a few rows of any type, as an Arrow IPC stream in base 64.
pub(crate) mod ipc {
    use datafusion::arrow::array::RecordBatch;
    use datafusion::arrow::error::ArrowError;
    use datafusion::arrow::ipc::MetadataVersion;
    use datafusion::arrow::ipc::reader::StreamReader;
    use datafusion::arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
    use serde::{Deserializer, Serializer, de, ser};

    pub(crate) fn encode(rows: &RecordBatch) -> Result<Vec<u8>, ArrowError> {
        let options = IpcWriteOptions::try_new(8, false, MetadataVersion::V5)?;
        let mut writer = StreamWriter::try_new_with_options(vec![], &rows.schema(), options)?;
        writer.write(rows)?;
        writer.into_inner()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<RecordBatch, ArrowError> {
        StreamReader::try_new(bytes, None)?.next().ok_or_else(|| ArrowError::IpcError("no rows".into()))?
    }

    pub(crate) fn serialize<S: Serializer>(rows: &RecordBatch, to: S) -> Result<S::Ok, S::Error> {
        super::base64::serialize(&encode(rows).map_err(ser::Error::custom)?.into(), to)
    }

    pub(crate) fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<RecordBatch, D::Error> {
        decode(&super::base64::deserialize(from)?).map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ErrorKind;

    #[test]
    fn the_stored_bytes_are_fixed() {
        assert_eq!(seal("note", &[1, 2]).unwrap(), "mergetree note 1 5f659d42\n[1,2]");
    }

    #[test]
    fn any_flipped_bit_is_damage_that_can_be_mended() {
        let good = seal("note", &[1, 2]).unwrap();
        assert_eq!(open::<Vec<u8>>("note", &good).unwrap(), [1, 2]);
        for bit in 0..good.len() * 8 {
            let mut bad = good.to_vec();
            bad[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(open::<Vec<u8>>("note", &bad).unwrap_err().kind(), ErrorKind::Corrupt);
            assert_eq!(mended(&bad).unwrap(), good);
        }
    }

    #[test]
    fn one_bit_is_found_far_into_a_body_and_two_are_not() {
        let good = seal("note", &vec![7; 5000]).unwrap();
        let mut bad = good.to_vec();
        bad[3000] ^= 16;
        assert_eq!(mended(&bad).unwrap(), good);
        bad[4000] ^= 1;
        assert_eq!(mended(&bad), None);
    }

    #[test]
    fn a_newer_version_is_refused() {
        let error = open::<u8>("note", &wrap("note", FORMAT_VERSION + 1, b"1")).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unsupported);
    }
}
