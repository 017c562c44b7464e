//! Some rows of one part of an earlier version, read with the columns of another.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef, UInt64Type};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};

use crate::engine::merge_tree::part::{POSITION, Part, RowSet};
use crate::engine::merge_tree::scan::OpenPart;
use crate::engine::merge_tree::table::Table;
use crate::error::{Result, bail};
use crate::schema::{Column, Definition, Key};
use crate::storage::Millis;
use crate::types::{Overflow, batch_of, cast, check_range, convert, dictionary_capacity, plain_type, sliced};

pub(super) struct Slice {
    /// Under the definition that the part had.
    pub table: Arc<Table>,
    pub part: OpenPart,
    /// `None` is all that are not masked.
    pub rows: Option<RowSet>,
}

/// Rows, and the position of each in its part.
type Placed = BoxStream<'static, Result<(RecordBatch, Vec<u64>)>>;

fn plain_field(column: &Column) -> Field {
    let field = column.field();
    field.clone().with_data_type(plain_type(field.data_type()))
}

/// `values` of `old` in the type of `new`. One that does not fit is an error, since another value would be a wrong change.
fn converted(values: &ArrayRef, old: &Column, new: &Column) -> Result<ArrayRef> {
    let (to, plain) = (new.of(), plain_field(new));
    if new.reads_values_of(old) && (to.nullable || values.logical_null_count() == 0) {
        return cast(values, plain.data_type());
    }
    let checked = || {
        let values =
            cast(&convert(values, &old.of(), &to.or_null(true), Overflow::Refuse)?, plain.data_type())?;
        if !to.nullable && values.logical_null_count() > 0 {
            bail!(Invalid, "a row has NULL");
        }
        check_range(&values, &to).map(|()| values)
    };
    checked().map_err(|error| {
        error
            .at(format_args!("column {} was {}, and is {to} at the last version", new.name, old.of()))
            .advising("end the range before its type changed, or start again from a later VERSION AS OF")
    })
}

impl Slice {
    pub async fn whole(table: &Arc<Table>, part: &Part) -> Result<Self> {
        let part = OpenPart::all(table, vec![part.clone()]).await?.remove(0);
        Ok(Self { table: Arc::clone(table), part, rows: None })
    }

    /// `output` has columns of `target`. They are matched to the part's by id, and those that it lacks take their defaults.
    fn placed(&self, target: &Arc<Definition>, output: &SchemaRef) -> Result<Placed> {
        let own = self.table.schema.columns().stored();
        let pair = |new: &Column| Some((own.iter().find(|old| old.id == new.id)?.clone(), new.clone()));
        let wanted =
            output.fields().iter().map(|field| target.columns.find(field.name()).ok().and_then(pair));
        // A default can be computed from any column.
        let pairs: Vec<_> = wanted
            .collect::<Option<_>>()
            .unwrap_or_else(|| target.columns.stored().iter().filter_map(pair).collect());
        let names: Vec<_> = pairs.iter().map(|(old, _)| old.name.as_str()).chain([POSITION]).collect();
        let batches = self.part.stream(&self.table, &names, self.rows.as_ref())?;

        let renamed =
            Arc::new(Schema::new(pairs.iter().map(|(_, new)| plain_field(new)).collect::<Vec<_>>()));
        let capacity =
            output.fields().iter().filter_map(|field| dictionary_capacity(field.data_type())).min();
        let slices = batches
            .map_ok(move |rows| futures::stream::iter(sliced(rows, capacity.unwrap_or(usize::MAX))).map(Ok));
        let (target, output) = (Arc::clone(target), Arc::clone(output));
        let adapt = move |rows: Result<RecordBatch>| {
            let rows = rows?;
            let (values, positions) = rows.columns().split_at(renamed.fields().len());
            let values = values.iter().zip(&pairs).map(|(values, (old, new))| converted(values, old, new));
            let adapted = target.columns.adapt(
                &batch_of(&renamed, values.collect::<Result<_>>()?, rows.num_rows())?,
                &output,
                Millis::default(),
            )?;
            Ok((adapted, positions[0].as_primitive::<UInt64Type>().values().to_vec()))
        };
        Ok(slices.try_flatten().map(adapt).boxed())
    }

    /// See [`Self::placed`].
    pub fn read(
        &self,
        target: &Arc<Definition>,
        output: &SchemaRef,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        Ok(self.placed(target, output)?.map_ok(|(rows, _)| rows).boxed())
    }

    /// For each row, a hash of its values in the ordinary columns of `target`, its row group, and its position in that.
    pub async fn hashed(&self, target: &Arc<Definition>) -> Result<Vec<(u128, usize, u32)>> {
        let fields = target.columns.iter().filter(|column| column.is_ordinary()).map(plain_field);
        let (mut batches, mut all) =
            (self.placed(target, &Arc::new(Schema::new(fields.collect::<Vec<_>>())))?, vec![]);
        let groups = &self.part.reader().meta.layout.groups;
        while let Some((rows, positions)) = batches.try_next().await? {
            for (values, position) in Key::comparable(rows.columns())?.iter().zip(positions) {
                let group = groups.partition_point(|group| group.first_row as u64 <= position) - 1;
                let hash = siphasher::sip128::SipHasher13::new().hash(values.data()).as_u128();
                all.push((hash, group, (position - groups[group].first_row as u64) as u32));
            }
        }
        Ok(all)
    }
}
