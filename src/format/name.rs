//! A format as a statement names it.

/// The rows before the data, which the end of a name such as `CSVWithNames` asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Header {
    None,
    Names,
    NamesAndTypes,
}

/// One of the listed formats.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Format {
    /// The first of its descriptor's names.
    pub name: &'static str,
    pub(super) header: Header,
}

impl std::fmt::Display for Format {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}{}", self.name, ["", "WithNames", "WithNamesAndTypes"][self.header as usize])
    }
}
