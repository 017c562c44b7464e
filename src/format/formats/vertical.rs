//! Vertical: a line for each value, for people to read wide rows.

use super::descriptor::Descriptor;
use crate::format::read::Structure;
use crate::format::write::rows::{RowWriter, separated, write_rows};
use crate::types::{Speller, Style};

pub(super) const FORMAT: Descriptor = Descriptor {
    write: Some(|answer, _, _, output| write_rows(Writer::new(&answer.structure), answer, output)),
    before_totals: Some("\nTotals:\n"),
    ..Descriptor::named(&["Vertical"])
};

struct Writer {
    /// The columns' names, padded to one width.
    labels: Vec<String>,
}

impl Writer {
    fn new(structure: &Structure) -> Self {
        let width = 1 + structure.iter().map(|(name, _)| name.chars().count()).max().unwrap_or(0);
        Self { labels: structure.iter().map(|(name, _)| format!("{:width$} ", format!("{name}:"))).collect() }
    }
}

impl RowWriter for Writer {
    fn row(&mut self, columns: &[Speller], row: usize, number: usize, out: &mut Vec<u8>) {
        let title = format!("Row {number}:");
        out.extend((number > 1).then_some(b'\n'));
        out.extend(format!("{title}\n{}\n", "─".repeat(title.len())).bytes());
        separated(self.labels.iter().zip(columns), b'\n', out, |(label, column), out| {
            out.extend(label.as_bytes());
            column.spell(row, Style::Plain, out);
        });
        out.push(b'\n');
    }
}
