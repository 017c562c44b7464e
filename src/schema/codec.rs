//! A column's `CODEC`, in terms that Parquet has.

use parquet::basic::{Compression, ZstdLevel};

use crate::error::{Result, bail};
use crate::syntax::{Expression, Literal};

/// How values are laid out before they are compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Transform {
    /// For integers that are close to their neighbours.
    Delta,
    /// For floats.
    SplitBytes,
}

/// What it leaves open is chosen from the data.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Codec {
    pub transform: Option<Transform>,
    pub compression: Option<Compression>,
}

impl Codec {
    pub fn new(stages: &[Expression]) -> Result<Self> {
        let mut codec = Self::default();
        for stage in stages {
            let (name, level) = match stage {
                Expression::Column(name) => (name, None),
                Expression::Call(name, args) if args.is_empty() => (name, None),
                Expression::Call(name, args)
                    if let [Expression::Literal(Literal::Number(digits)), ..] = &args[..]
                        && let Ok(level) = digits.parse::<u8>() =>
                {
                    (name, Some(i32::from(level)))
                }
                _ => bail!(Invalid, "{stage} is not a codec"),
            };
            match (name.to_ascii_lowercase().as_str(), level) {
                ("default", None) => {}
                ("none", None) => codec.compression = Some(Compression::UNCOMPRESSED),
                ("lz4", None) | ("lz4hc", None | Some(0..=12)) => {
                    codec.compression = Some(Compression::LZ4_RAW)
                }
                ("zstd", None | Some(0..=22)) => {
                    codec.compression =
                        Some(Compression::ZSTD(ZstdLevel::try_new(level.unwrap_or(1).max(1))?));
                }
                ("delta" | "doubledelta", None | Some(1 | 2 | 4 | 8)) | ("t64" | "gcd", None) => {
                    codec.transform = Some(Transform::Delta);
                }
                ("gorilla" | "fpc", _) => codec.transform = Some(Transform::SplitBytes),
                _ => bail!(
                    Unsupported,
                    "the codec {stage} is unknown: use NONE, LZ4, LZ4HC(0-12), ZSTD(1-22), Delta, DoubleDelta, \
                     T64, GCD, Gorilla or FPC"
                ),
            }
        }
        Ok(codec)
    }
}
