//! Rows to and from files and streams.

mod compression;
pub(crate) mod read;
pub(crate) mod write;

use std::num::NonZeroU64;
use std::path::Path;
use std::str::FromStr;

use compression::Compression;

use crate::error::{Error, Result, bail, error};
use crate::schema::settings::{above_zero, settings};

/// The rows before the data in CSV or TSV.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Header {
    None,
    Names,
    NamesAndTypes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Csv(Header),
    Tsv(Header),
    JsonEachRow,
    Values,
    Parquet,
    // These are only written.
    TsvRaw,
    Pretty,
    Vertical,
    Null,
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let lower = name.to_ascii_lowercase();
        let suffixes = [("withnames", Header::Names), ("withnamesandtypes", Header::NamesAndTypes)];
        let found =
            suffixes.into_iter().find_map(|(suffix, header)| Some((lower.strip_suffix(suffix)?, header)));
        Ok(match found.unwrap_or((&lower, Header::None)) {
            ("csv", header) => Self::Csv(header),
            ("tsv" | "tabseparated", header) => Self::Tsv(header),
            ("tsvraw" | "tabseparatedraw" | "raw", Header::None) => Self::TsvRaw,
            ("jsoneachrow" | "jsonlines" | "ndjson", Header::None) => Self::JsonEachRow,
            ("values", Header::None) => Self::Values,
            ("parquet", Header::None) => Self::Parquet,
            ("pretty" | "prettycompact", Header::None) => Self::Pretty,
            ("vertical", Header::None) => Self::Vertical,
            ("null", Header::None) => Self::Null,
            _ => bail!(
                Unsupported,
                "the format {name} is not supported: use CSV, TSV (either may end in WithNames), JSONEachRow, \
                 Values or Parquet, and for output also Pretty, Vertical, TSVRaw or Null"
            ),
        })
    }
}

impl Format {
    pub fn of_file(path: &Path) -> Result<Self> {
        let name = if Compression::of_file(path).is_some() {
            Path::new(path.file_stem().unwrap_or_default())
        } else {
            path
        };
        match name.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
            Some("csv") => Ok(Self::Csv(Header::None)),
            Some("tsv") => Ok(Self::Tsv(Header::None)),
            Some("jsonl" | "ndjson" | "json") => Ok(Self::JsonEachRow),
            Some("parquet") => Ok(Self::Parquet),
            _ => Err(error!(Invalid, "the name {} does not tell its format: give one", path.display())),
        }
    }
}

settings! {
    pub(crate) struct FormatSettings {
        /// `None` is to be found when reading, and a comma when writing.
        format_csv_delimiter: Option<char> = None,
        input_format_encoding: read::StatedEncoding = Default::default(),
        input_format_date_order: read::StatedCustom<true> = Default::default(),
        input_format_decimal_separator: read::StatedCustom<false> = Default::default(),
        input_format_csv_skip_first_lines: u64 = 0,
        input_format_tsv_skip_first_lines: u64 = 0,
        format_csv_null_representation: String = "\\N".into(),
        format_tsv_null_representation: String = "\\N".into(),
        input_format_csv_detect_header: bool = true,
        input_format_tsv_detect_header: bool = true,
        input_format_with_names_use_header: bool = true,
        input_format_skip_unknown_fields: bool = true,
        input_format_max_rows_to_read_for_schema_inference: u64 = 25_000,
        output_format_pretty_max_rows: u64 = 1000,
        output_format_parquet_row_group_size: NonZeroU64 = above_zero(1_000_000),
    }
}
