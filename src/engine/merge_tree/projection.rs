//! Projections: each is a part inside a part, of a table of its own.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array, UInt64Array};
use datafusion::arrow::compute::{concat_batches, take};
use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::DFSchema;
use datafusion::logical_expr::utils::conjunction;

use super::fold::{Groups, Pass, split_and_sort};
use super::merged_part::merge_rows;
use super::part::{Part, PartData, Partition};
use super::scan::OpenPart;
use super::table::{Projection, Table};
use super::ttl::Sweep;
use super::write::{PartWriter, Write};
use crate::error::{ErrorKind, Result};
use crate::exec::selected;
use crate::functions::evaluate;
use crate::schema::ProjectionMode;
use crate::types::{States, cast, rows_size};

/// A projection is sorted so many rows, or bytes, at a time, and the pieces are merged.
const CHUNK_ROWS: usize = 1 << 20;
const CHUNK_BYTES: usize = 128 << 20;

impl Projection {
    fn aggregated(&self, rows: &RecordBatch) -> Result<Vec<ArrayRef>> {
        let keys =
            self.schema.keys.exprs.iter().map(|key| evaluate(key, rows)).collect::<Result<Vec<_>>>()?;
        let (groups, types) = (Groups::by(&keys, rows.num_rows(), true)?, DFSchema::try_from(rows.schema())?);
        let firsts = UInt32Array::from_iter_values(groups.iter().map(|rows| rows[0]));
        let mut columns = keys.iter().map(|key| take(key, &firsts, None)).collect::<Result<Vec<_>, _>>()?;
        for reduction in &self.schema.reductions {
            let (aggregation, args) = reduction.bound(&types)?;
            let args = args.iter().map(|arg| evaluate(arg, rows)).collect::<Result<Vec<_>>>()?;
            let passed = conjunction(reduction.filters.clone())
                .map(|filter| evaluate(&filter.is_true(), rows))
                .transpose()?;
            let (passed, mut states) =
                (passed.as_ref().map(AsArray::as_boolean), States::new(&aggregation, firsts.len()));
            states.add(
                &args,
                groups.numbered().filter(|(row, _)| passed.is_none_or(|passed| passed.value(*row))),
            )?;
            columns.push(states.stored());
        }
        Ok(columns)
    }

    /// Its sorted rows for some of a parent's, which lie at `offsets`.
    pub(super) fn rows(&self, rows: &RecordBatch, offsets: ArrayRef) -> Result<Vec<RecordBatch>> {
        let (schema, is_aggregate) = (&self.table.schema, self.schema.declared.is_aggregate);
        let copied = |field: &FieldRef| Arc::clone(rows.column_by_name(field.name()).unwrap_or(&offsets));
        let columns = if is_aggregate {
            self.aggregated(rows)?
        } else {
            schema.plain.fields().iter().map(copied).collect()
        };
        let columns =
            columns.iter().zip(schema.plain.fields()).map(|(values, field)| cast(values, field.data_type()));
        split_and_sort(
            &RecordBatch::try_new(Arc::clone(&schema.plain), columns.collect::<Result<_>>()?)?,
            schema,
            is_aggregate.then_some(&self.table.rule),
            0,
        )
    }

    /// `rows` are not empty.
    async fn write(&self, write: &Write, rows: RecordBatch, offsets: ArrayRef) -> Result<Arc<PartData>> {
        let projection = self.clone();
        let sorted = write.workers.run(move || projection.rows(&rows, offsets)).await;
        let rows = sorted.map_err(|error| error.at(format_args!("projection {}", self.name())))?.remove(0);
        let mut writer = PartWriter::new(
            write,
            &self.table,
            &self.table.schema.columns().stored(),
            rows.num_rows() as u64,
            0,
        )?;
        writer.write(&rows).await?;
        writer.finish(Partition::of_rows(&rows, &self.table.schema)?, self.schema.declared.is_aggregate).await
    }

    async fn merge(&self, write: &Write, parts: &[Part]) -> Result<Option<Arc<PartData>>> {
        merge_rows(
            write,
            &self.table,
            parts,
            Arc::clone(&self.table.rule),
            Pass::Merge,
            &Sweep::default(),
            &AtomicU64::new(0),
        )
        .await
    }

    /// From the rows of `parent` that are not masked. It is a part of `table`.
    pub async fn build(
        &self,
        write: &Write,
        table: &Table,
        parent: &OpenPart,
    ) -> Result<Option<Arc<PartData>>> {
        let (reader, names) =
            (parent.reader(), Vec::from_iter(self.schema.inputs.iter().map(String::as_str)));
        let (mut pieces, mut chunk, mut offsets, mut bytes) = (vec![], vec![], vec![], 0);
        for (number, group) in reader.meta.layout.groups.iter().enumerate() {
            let live = reader.live(number, 0..group.shape.rows);
            offsets.extend(
                (0..group.shape.rows)
                    .filter(|row| live.as_ref().is_none_or(|live| live.value(*row)))
                    .map(|row| (group.first_row + row) as u64),
            );
            let rows =
                selected(parent.read(&table.schema, &names, number, &write.workers).await?, live.as_ref())?;
            bytes += rows_size(&rows);
            chunk.push(rows);
            if !offsets.is_empty()
                && (offsets.len() >= CHUNK_ROWS
                    || bytes >= CHUNK_BYTES
                    || number + 1 == reader.meta.layout.groups.len())
            {
                let rows = concat_batches(chunk[0].schema_ref(), &chunk)?;
                (chunk, bytes) = (vec![], 0);
                pieces.push(Part {
                    data: self
                        .write(write, rows, Arc::new(UInt64Array::from(std::mem::take(&mut offsets))))
                        .await?,
                    ..reader.part.clone()
                });
            }
        }
        if pieces.len() <= 1 {
            return Ok(pieces.pop().map(|piece| piece.data));
        }
        let merged = self.merge(write, &pieces).await?;
        write.discard(&pieces).await.map(|()| merged)
    }
}

/// `data`, which holds `rows`, with its projections.
pub(super) async fn of_insert(
    write: &Write,
    mut data: Arc<PartData>,
    rows: &RecordBatch,
) -> Result<Arc<PartData>> {
    for projection in &write.table.projections {
        let offsets = Arc::new(UInt64Array::from_iter_values(0..rows.num_rows() as u64));
        Arc::make_mut(&mut data)
            .projections
            .insert(projection.schema.declared.id, projection.write(write, rows.clone(), offsets).await?);
    }
    Ok(data)
}

/// `data`, which is merged from `sources`, with its projections.
pub(super) async fn of_merge(
    write: &Write,
    table: &Table,
    mut data: Arc<PartData>,
    sources: &[Part],
    keeps_all: bool,
    has_expired: bool,
) -> Result<Arc<PartData>> {
    if !keeps_all && table.schema.settings.deduplicate_merge_projection_mode == ProjectionMode::Drop {
        return Ok(data);
    }
    for projection in &table.projections {
        let (columns, mut own) =
            (Vec::from_iter(projection.schema.inputs.iter().map(String::as_str)), vec![]);
        for source in sources.iter().filter(|source| {
            keeps_all && !has_expired && !projection.schema.has_offsets && source.data.masked_rows() == 0
        }) {
            own.extend(projection.part_with(source, &columns).await?);
        }
        let built = if own.len() == sources.len() {
            projection.merge(write, &own).await
        } else {
            let parent = OpenPart::all(table, vec![Part { data: Arc::clone(&data), ..sources[0].clone() }])
                .await?
                .remove(0);
            projection.build(write, table, &parent).await
        };
        match built {
            // Rows from before it was added may not suit it, and must not stop merges for good.
            Err(error) if error.kind() == ErrorKind::Invalid => {
                tracing::warn!(%error, "a part goes without a projection")
            }
            built => Arc::make_mut(&mut data)
                .projections
                .extend(built?.map(|part| (projection.schema.declared.id, part))),
        }
    }
    Ok(data)
}
