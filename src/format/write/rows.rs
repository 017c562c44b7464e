//! Drives a format that is written a row at a time.

use futures::FutureExt;
use futures::future::BoxFuture;

use super::answer::{Answer, Output};
use crate::error::Result;
use crate::types::Speller;

pub(crate) trait RowWriter: Send {
    /// What comes before the first row, even if there is none.
    fn start(&mut self, _out: &mut Vec<u8>) {}

    /// Writes `row` of `columns`. `number` counts the rows of the whole answer, from 1.
    fn row(&mut self, columns: &[Speller], row: usize, number: usize, out: &mut Vec<u8>);

    /// What comes after all of the `rows`.
    fn end(&mut self, _rows: usize, _out: &mut Vec<u8>) {}
}

pub(crate) fn write_rows<'a>(
    mut writer: impl RowWriter + 'a,
    mut answer: Answer,
    output: Output<'a>,
) -> BoxFuture<'a, Result<()>> {
    let write = async move {
        let (mut text, mut total) = (vec![], 0);
        // The start waits for the first batch, so that a query that fails at once prints nothing.
        writer.start(&mut text);
        while let Some((rows, columns)) = answer.next_spelled().await? {
            (0..rows).for_each(|row| writer.row(&columns, row, total + row + 1, &mut text));
            total += rows;
            output.write_all(&text)?;
            text.clear();
        }
        writer.end(total, &mut text);
        Ok(output.write_all(&text)?)
    };
    write.boxed()
}

/// Has `write` write each of `items`, with `separator` between them.
#[inline]
pub(crate) fn separated<T>(
    items: impl IntoIterator<Item = T>,
    separator: u8,
    out: &mut Vec<u8>,
    mut write: impl FnMut(T, &mut Vec<u8>),
) {
    for (position, item) in items.into_iter().enumerate() {
        out.extend((position > 0).then_some(separator));
        write(item, out);
    }
}
