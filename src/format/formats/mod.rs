//! The formats, and how a name or a file finds its own.

mod arrow;
mod binary;
mod csv;
mod delimited;
mod descriptor;
mod json;
mod line_as_string;
mod markdown;
mod native;
mod null;
mod parquet;
mod pretty;
mod row_binary;
mod tsv;
mod tsv_raw;
mod values;
mod vertical;

use std::path::Path;
use std::str::FromStr;

use descriptor::Descriptor;

use super::compression::Compression;
use super::name::{Format, Header};
use crate::error::{Error, Result, error};

const FORMATS: &[Descriptor] = &[
    csv::FORMAT,
    tsv::FORMAT,
    json::EACH_ROW,
    json::COMPACT_EACH_ROW,
    json::DOCUMENT,
    json::COMPACT,
    json::AS_STRING,
    line_as_string::FORMAT,
    values::FORMAT,
    parquet::FORMAT,
    arrow::FILE,
    arrow::STREAM,
    native::FORMAT,
    row_binary::FORMAT,
    pretty::FORMAT,
    vertical::FORMAT,
    markdown::FORMAT,
    tsv_raw::FORMAT,
    null::FORMAT,
];

impl Format {
    pub const TSV: Self = Self::of(&tsv::FORMAT);
    pub const VALUES: Self = Self::of(&values::FORMAT);

    const fn of(descriptor: &Descriptor) -> Self {
        Self { name: descriptor.names[0], header: Header::None }
    }

    pub(super) fn descriptor(self) -> &'static Descriptor {
        FORMATS.iter().find(|listed| listed.names[0] == self.name).expect("a Format is made from the list")
    }

    pub fn of_file(path: &Path) -> Result<Self> {
        let name = if Compression::of_file(path).is_some() {
            Path::new(path.file_stem().unwrap_or_default())
        } else {
            path
        };
        let extension = name.extension().unwrap_or_default().to_ascii_lowercase();
        let found = FORMATS.iter().find(|listed| listed.extensions.iter().any(|known| extension == *known));
        found
            .map(Self::of)
            .ok_or_else(|| error!(Invalid, "the name {} does not tell its format: give one", path.display()))
    }

    pub fn shows_totals(self) -> bool {
        self.descriptor().before_totals.is_some() || self.encloses_totals()
    }

    /// Whether the row of `WITH TOTALS` is written with the others, and not after them.
    pub fn encloses_totals(self) -> bool {
        self.descriptor().write_with_totals.is_some()
    }

    /// Whether a query saves work by reading only the columns that it uses.
    pub fn can_project(self) -> bool {
        self.descriptor().can_project
    }

    /// Whether the rows after `INSERT ... FORMAT` in a script run to an empty line, and not to a semicolon.
    pub fn ends_at_blank_line(self) -> bool {
        self.descriptor().ends_at_blank_line
    }
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let lower = name.to_ascii_lowercase();
        let suffixes = [("withnames", Header::Names), ("withnamesandtypes", Header::NamesAndTypes)];
        let (stem, header) = suffixes
            .into_iter()
            .find_map(|(suffix, header)| Some((lower.strip_suffix(suffix)?, header)))
            .unwrap_or((&lower, Header::None));
        let found = FORMATS.iter().find(|listed| {
            (listed.takes_header || header == Header::None)
                && listed.names.iter().any(|known| known.eq_ignore_ascii_case(stem))
        });
        found.map(|listed| Self { header, ..Self::of(listed) }).ok_or_else(|| unknown(name))
    }
}

fn unknown(name: &str) -> Error {
    let names = |test: fn(&Descriptor) -> bool| {
        Vec::from_iter(FORMATS.iter().filter(|listed| test(listed)).map(|listed| listed.names[0])).join(", ")
    };
    error!(
        Unsupported,
        "the format {name} is not supported: use one of {}, or for output also {} ({} may end in WithNames)",
        names(|listed| listed.read.is_some()),
        names(|listed| listed.read.is_none()),
        names(|listed| listed.takes_header)
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_name_and_extension_finds_its_own_format() {
        for listed in FORMATS {
            for name in listed.names {
                assert_eq!(name.to_uppercase().parse::<Format>().unwrap(), Format::of(listed));
                let headed = format!("{name}WithNamesAndTypes").parse::<Format>().ok();
                let expected = Format { header: Header::NamesAndTypes, ..Format::of(listed) };
                assert_eq!(headed, listed.takes_header.then_some(expected));
            }
            for extension in listed.extensions {
                let path = format!("rows.{}.gz", extension.to_uppercase());
                assert_eq!(Format::of_file(Path::new(&path)).unwrap(), Format::of(listed));
            }
        }
    }
}
