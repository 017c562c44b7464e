//! All that the rest of the crate knows of a format.

use futures::future::BoxFuture;

use crate::error::Result;
use crate::format::name::Header;
use crate::format::read::input::Input;
use crate::format::read::{Reader, Structure};
use crate::format::settings::FormatSettings;
use crate::format::write::answer::{Answer, Output};
use crate::schema::Blocks;

type Infer = fn(&Reader, Input) -> Result<Structure>;
type Write = for<'a> fn(Answer, Header, &'a FormatSettings, Output<'a>) -> BoxFuture<'a, Result<()>>;
type WriteWithTotals = for<'a> fn(Answer, Answer, Output<'a>) -> BoxFuture<'a, Result<()>>;

pub(in crate::format) struct Descriptor {
    /// Its own name, and then any others. Case does not matter.
    pub names: &'static [&'static str],
    /// Whether a name may end in `WithNames` or `WithNamesAndTypes`.
    pub takes_header: bool,
    /// Those of the files that are taken to have this format, in lower case.
    pub extensions: &'static [&'static str],
    /// It is called on the runtime, so what blocks belongs in `in_background` or `read_lines`.
    pub read: Option<fn(Reader, Input) -> Blocks>,
    /// Finds an input's columns, or none if it has no rows. It may block.
    pub infer: Option<Infer>,
    pub write: Option<Write>,
    /// What comes before the row of `WITH TOTALS`, if it shows that.
    pub before_totals: Option<&'static str>,
    /// For a format that has that row inside its text, and not after it.
    pub write_with_totals: Option<WriteWithTotals>,
    /// Whether `read` finds columns by name, and saves the work of those that the structure leaves out.
    pub can_project: bool,
    /// Whether its rows in a script run to an empty line. Otherwise they run to a semicolon outside quotes.
    pub ends_at_blank_line: bool,
}

impl Descriptor {
    /// A format that can do nothing yet.
    pub const fn named(names: &'static [&'static str]) -> Self {
        Self {
            names,
            takes_header: false,
            extensions: &[],
            read: None,
            infer: None,
            write: None,
            before_totals: None,
            write_with_totals: None,
            can_project: false,
            ends_at_blank_line: false,
        }
    }
}
