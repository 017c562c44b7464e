//! Pretty: a table for people to read.

use comfy_table::presets::UTF8_FULL_CONDENSED;
use comfy_table::{CellAlignment, ContentArrangement, Table, TableComponent};
use futures::FutureExt;

use super::descriptor::Descriptor;
use crate::error::Result;
use crate::format::read::Structure;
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

fn table(width: Option<u16>) -> Table {
    let mut table = Table::new();
    table.load_preset(UTF8_FULL_CONDENSED).set_style(TableComponent::VerticalLines, '│');
    if let Some(width) = width {
        table.set_content_arrangement(ContentArrangement::Dynamic).set_width(width);
    }
    table
}

/// One table, whose cells wrap to fit `width`. If that would leave them too narrow to read, a table for each row.
fn laid_out(structure: &Structure, rows: Vec<Vec<String>>, width: Option<u16>) -> Vec<Table> {
    const READABLE_WIDTH: usize = 12;
    const BORDER_WIDTH: usize = 3;
    let (names, mut whole) =
        (Vec::from_iter(structure.iter().map(|(name, _)| printable(name))), table(width));
    whole.set_header(&names).add_rows(&rows);
    for (column, (_, of)) in whole.column_iter_mut().zip(structure) {
        column.set_cell_alignment(if of.kind.is_numeric() {
            CellAlignment::Right
        } else {
            CellAlignment::Left
        });
    }
    let least = whole
        .column_max_content_widths()
        .into_iter()
        .map(|own| READABLE_WIDTH.min(own.into()) + BORDER_WIDTH);
    if width.is_none_or(|width| least.sum::<usize>() < width.into()) {
        return vec![whole];
    }
    let upright = |row: Vec<String>| {
        let mut own = table(width);
        own.add_rows(names.iter().cloned().zip(row).map(<[String; 2]>::from));
        own
    };
    rows.into_iter().map(upright).collect()
}

async fn write(mut answer: Answer, settings: &FormatSettings, output: Output<'_>) -> Result<()> {
    let (mut shown, mut total, max_rows) = (vec![], 0, settings.output_format_pretty_max_rows as usize);
    while let Some((rows, columns)) = answer.next_spelled().await? {
        for row in 0..rows.min(max_rows.saturating_sub(total)) {
            let cells = columns.iter().map(|column| match column.is_null(row) {
                true => "ᴺᵁᴸᴸ".into(),
                false => printable(&column.to_string(row, Style::Plain)),
            });
            shown.push(cells.collect());
        }
        total += rows;
    }
    if total > 0 {
        let width =
            u16::try_from(settings.output_format_pretty_max_table_width).ok().filter(|width| *width > 0);
        laid_out(&answer.structure, shown, width).iter().try_for_each(|table| writeln!(output, "{table}"))?;
    }
    if total > max_rows {
        writeln!(output, "Showed the first {max_rows} of {total} rows: see output_format_pretty_max_rows.")?;
    }
    Ok(())
}
