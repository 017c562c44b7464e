//! Pretty: a table for people to read.

use comfy_table::presets::UTF8_FULL_CONDENSED;
use comfy_table::{CellAlignment, Table, TableComponent};
use futures::FutureExt;

use super::descriptor::Descriptor;
use crate::error::Result;
use crate::format::settings::FormatSettings;
use crate::format::write::answer::{Answer, Output};
use crate::types::Style;

pub(super) const FORMAT: Descriptor = Descriptor {
    write: Some(|answer, _, settings, output| write(answer, settings, output).boxed()),
    before_totals: Some("\nTotals:\n"),
    ..Descriptor::named(&["Pretty", "PrettyCompact"])
};

/// Data must not be able to steer the terminal.
fn printable(text: &str) -> String {
    let is_shown = |character: char| character == '\n' || !character.is_control();
    text.chars().map(|c| if is_shown(c) { c.to_string() } else { c.escape_debug().to_string() }).collect()
}

async fn write(mut answer: Answer, settings: &FormatSettings, output: Output<'_>) -> Result<()> {
    let (mut table, mut total) = (Table::new(), 0);
    table.load_preset(UTF8_FULL_CONDENSED).set_style(TableComponent::VerticalLines, '│');
    table.set_header(answer.structure.iter().map(|(name, _)| printable(name)));
    for (column, (_, of)) in table.column_iter_mut().zip(&answer.structure) {
        column.set_cell_alignment(if of.kind.is_numeric() {
            CellAlignment::Right
        } else {
            CellAlignment::Left
        });
    }
    let max_rows = settings.output_format_pretty_max_rows as usize;
    while let Some((rows, columns)) = answer.next_spelled().await? {
        for row in 0..rows.min(max_rows.saturating_sub(total)) {
            let cells = columns.iter().map(|column| match column.is_null(row) {
                true => "ᴺᵁᴸᴸ".into(),
                false => printable(&column.to_string(row, Style::Plain)),
            });
            table.add_row(cells);
        }
        total += rows;
    }
    if total > 0 {
        writeln!(output, "{table}")?;
    }
    if total > max_rows {
        writeln!(output, "Showed the first {max_rows} of {total} rows: see output_format_pretty_max_rows.")?;
    }
    Ok(())
}
