//! The settings of formats.

use std::num::NonZeroU64;

use encoding_rs::Encoding;

use crate::schema::settings::{Shown, above_zero, settings};
use crate::storage::value::SettingValue;

settings! {
    listed pub(crate) struct FormatSettings {
        /// `None` is to be found when reading, and a comma when writing.
        format_csv_delimiter: Option<char> = None,
        input_format_encoding: StatedEncoding = Default::default(),
        input_format_date_order: StatedLocale<true> = Default::default(),
        input_format_decimal_separator: StatedLocale<false> = Default::default(),
        input_format_csv_skip_first_lines: u64 = 0,
        input_format_tsv_skip_first_lines: u64 = 0,
        format_csv_null_representation: String = "\\N".into(),
        format_tsv_null_representation: String = "\\N".into(),
        input_format_csv_detect_header: bool = true,
        input_format_tsv_detect_header: bool = true,
        input_format_with_names_use_header: bool = true,
        input_format_skip_unknown_fields: bool = true,
        input_format_max_rows_to_read_for_schema_inference: u64 = 25_000,
        input_format_json_try_infer_named_tuples_from_objects: bool = true,
        input_format_json_ignore_unknown_keys_in_named_tuple: bool = true,
        input_format_binary_read_json_as_string: bool = false,
        output_format_binary_write_json_as_string: bool = false,
        output_format_native_write_json_as_string: bool = false,
        output_format_pretty_max_rows: u64 = 1000,
        /// In characters. 0 is no limit.
        output_format_pretty_max_table_width: u64 = 0,
        output_format_parquet_row_group_size: NonZeroU64 = above_zero(1_000_000),
    }
}

/// `None` is to be guessed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct StatedEncoding(pub(super) Option<&'static Encoding>);

impl SettingValue for StatedEncoding {
    const EXPECTED: &str = "'auto' or an encoding, such as 'UTF-8', 'UTF-16LE' or 'windows-1251'";

    fn read(text: &str) -> Option<Self> {
        if text == "auto" {
            Some(Self(None))
        } else {
            Encoding::for_label_no_replacement(text.as_bytes()).map(Some).map(Self)
        }
    }
}

/// 0 for a decimal point or the day first, 1 for a decimal comma or the month first, and `None` for `auto`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct StatedLocale<const IS_FOR_DATES: bool>(pub(super) Option<usize>);

impl<const IS_FOR_DATES: bool> SettingValue for StatedLocale<IS_FOR_DATES> {
    const EXPECTED: &str = if IS_FOR_DATES { "'auto', 'dmy' or 'mdy'" } else { "'auto', '.' or ','" };

    fn read(text: &str) -> Option<Self> {
        Self::NAMES
            .iter()
            .position(|name| name.eq_ignore_ascii_case(text))
            .map(|at| Self((at < 2).then_some(at)))
    }
}

impl<const IS_FOR_DATES: bool> StatedLocale<IS_FOR_DATES> {
    const NAMES: [&str; 3] = if IS_FOR_DATES { ["dmy", "mdy", "auto"] } else { [".", ",", "auto"] };
}

impl<const IS_FOR_DATES: bool> Shown for StatedLocale<IS_FOR_DATES> {
    fn shown(&self) -> String {
        Self::NAMES[self.0.unwrap_or(2)].into()
    }
}

impl Shown for StatedEncoding {
    fn shown(&self) -> String {
        self.0.map_or("auto", Encoding::name).into()
    }
}
