//! The wrapping of everything stored but Parquet: one line with the kind, the format version and a
//! checksum, then JSON.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Result, bail, error};

/// Raised by any change that an older release would misread.
const FORMAT_VERSION: u32 = 1;

fn checksum(kind: &str, version: &str, body: &[u8]) -> String {
    let mut hasher = crc32fast::Hasher::new();
    for bytes in [kind.as_bytes(), version.as_bytes(), body] {
        hasher.update(bytes);
    }
    format!("{:08x}", hasher.finalize())
}

pub(crate) fn seal(kind: &str, value: &impl Serialize) -> Result<Bytes> {
    let body = serde_json::to_vec(value).map_err(|e| error!(Invalid, "cannot store a {kind}: {e}"))?;
    Ok(wrap(kind, FORMAT_VERSION, &body))
}

fn wrap(kind: &str, version: u32, body: &[u8]) -> Bytes {
    let sum = checksum(kind, &version.to_string(), body);
    [format!("mergetree {kind} {version} {sum}\n").as_bytes(), body].concat().into()
}

pub(crate) fn open<T: DeserializeOwned>(kind: &str, bytes: &[u8]) -> Result<T> {
    let (header, body) = bytes.split_at(memchr::memchr(b'\n', bytes).map_or(0, |end| end + 1));
    let header = String::from_utf8_lossy(header);
    let words: Vec<&str> = header.trim_end_matches('\n').split(' ').collect();
    let ["mergetree", found, version, sum] = words[..] else {
        bail!(Corrupt, "the header is damaged");
    };
    if sum != checksum(found, version, body) {
        bail!(Corrupt, "the checksum does not match");
    }
    if !version.parse::<u32>().is_ok_and(|version| version <= FORMAT_VERSION) {
        bail!(Unsupported, "format version {version} is newer than {FORMAT_VERSION}: upgrade mergetree");
    }
    if found != kind {
        bail!(Corrupt, "expected a {kind}, found a {found}");
    }
    serde_json::from_slice(body).map_err(|e| error!(Corrupt, "cannot read the {kind}: {e}"))
}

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
    fn any_flipped_bit_is_damage() {
        let good = seal("note", &[1, 2]).unwrap();
        assert_eq!(open::<Vec<u8>>("note", &good).unwrap(), [1, 2]);
        for bit in 0..good.len() * 8 {
            let mut bad = good.to_vec();
            bad[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(open::<Vec<u8>>("note", &bad).unwrap_err().kind(), ErrorKind::Corrupt);
        }
    }

    #[test]
    fn a_newer_version_is_refused() {
        let error = open::<u8>("note", &wrap("note", FORMAT_VERSION + 1, b"1")).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unsupported);
    }
}
