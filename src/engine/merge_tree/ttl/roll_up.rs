//! `TTL ... GROUP BY`: one row in place of the expired rows of each group.
//!
//! `SET` can change where a row belongs in the order, and a group can be too large to hold. So the new rows are written
//! as parts of their own, which a merge then joins with the rows that stay.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{concat_batches, filter, take_record_batch};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Accumulator, Expr, ident};
use datafusion::physical_expr::aggregate::{AggregateExprBuilder, AggregateFunctionExpr};

use super::sweep::expired;
use crate::engine::merge_tree::fold::split_and_sort;
use crate::engine::merge_tree::part::{Mask, Part, Partition, RowSet};
use crate::engine::merge_tree::scan::OpenPart;
use crate::engine::merge_tree::table::Table;
use crate::engine::merge_tree::write::{PartWriter, Write};
use crate::error::{Result, bail};
use crate::exec::selected;
use crate::functions::{evaluate, evaluator};
use crate::schema::{Effect, Key, Rollup, TableSchema, Ttl, check_nested};
use crate::storage::Millis;
use crate::types::{cast, compacted};

const PIECE_ROWS: usize = 1 << 18;

struct Reduced {
    function: AggregateFunctionExpr,
    filter: Option<Expr>,
}

type States = Vec<Box<dyn Accumulator>>;

/// Takes expired rows in order.
struct Roller {
    schema: Arc<TableSchema>,
    rollup: Rollup,
    aggregates: Vec<Reduced>,
    /// For each assignment, over a group's first row and the results, which are called `#0` and so on.
    values: Vec<Expr>,
    /// The key and the states of the group that may get more rows.
    open: Option<(Vec<u8>, States)>,
    firsts: Vec<RecordBatch>,
    results: Vec<Vec<ScalarValue>>,
    groups: usize,
}

impl Roller {
    fn new(schema: &Arc<TableSchema>, rollup: &Rollup) -> Result<Self> {
        let (types, mut aggregates) = (DFSchema::try_from(Arc::clone(&schema.plain))?, vec![]);
        let mut lift = |expr: Expr| {
            let Expr::AggregateFunction(AggregateFunction { func, params }) = expr else {
                return Ok(Transformed::no(expr));
            };
            let args = params.args.iter().map(|arg| evaluator(arg, &types)).collect::<Result<_>>()?;
            let builder = AggregateExprBuilder::new(func, args)
                .schema(Arc::clone(&schema.plain))
                .alias("")
                .with_distinct(params.distinct);
            aggregates.push(Reduced {
                function: builder.build()?,
                filter: params.filter.map(|filter| filter.is_true()),
            });
            Ok(Transformed::yes(ident(format!("#{}", aggregates.len() - 1))))
        };
        let values = rollup
            .set
            .iter()
            .map(|(_, value)| Ok(value.clone().transform_down(&mut lift)?.data))
            .collect::<Result<_>>()?;
        let results = vec![vec![]; aggregates.len()];
        Ok(Self {
            schema: Arc::clone(schema),
            rollup: rollup.clone(),
            aggregates,
            values,
            open: None,
            firsts: vec![],
            results,
            groups: 0,
        })
    }

    fn close(&mut self) -> Result<()> {
        for (mut state, results) in
            self.open.take().into_iter().flat_map(|(_, states)| states).zip(&mut self.results)
        {
            results.push(state.evaluate()?);
        }
        Ok(())
    }

    fn add(&mut self, rows: &RecordBatch) -> Result<()> {
        let keys = (!self.rollup.key.is_empty())
            .then(|| Key::comparable(&self.rollup.key.evaluate(rows)?))
            .transpose()?;
        let key = |row: usize| keys.as_ref().map_or(&[][..], |keys| keys.row(row).data());
        let inputs = |Reduced { function, filter }: &Reduced| {
            let args = function
                .expressions()
                .into_iter()
                .map(|arg| Ok(arg.evaluate(rows)?.into_array(rows.num_rows())?));
            Ok((
                args.collect::<Result<Vec<_>>>()?,
                filter.as_ref().map(|filter| evaluate(filter, rows)).transpose()?,
            ))
        };
        let (inputs, mut firsts) = (self.aggregates.iter().map(inputs).collect::<Result<Vec<_>>>()?, vec![]);
        for run in Vec::from_iter(0..rows.num_rows()).chunk_by(|a, b| key(*a) == key(*b)) {
            if self.open.as_ref().is_none_or(|(open, _)| open != key(run[0])) {
                self.close()?;
                let states = self.aggregates.iter().map(|aggregate| aggregate.function.create_accumulator());
                self.open = Some((key(run[0]).to_vec(), states.collect::<Result<_, _>>()?));
                firsts.push(run[0] as u32);
            }
            for (state, (args, passed)) in self.open.iter_mut().flat_map(|(_, states)| states).zip(&inputs) {
                let own = |values: &ArrayRef| match (values.slice(run[0], run.len()), passed) {
                    (values, Some(passed)) => filter(&values, passed.slice(run[0], run.len()).as_boolean()),
                    (values, None) => Ok(values),
                };
                state.update_batch(&args.iter().map(own).collect::<Result<Vec<_>, _>>()?)?;
            }
        }
        self.groups += firsts.len();
        let firsts = take_record_batch(rows, &UInt32Array::from(firsts))?;
        self.firsts.push(RecordBatch::try_new(
            rows.schema(),
            firsts.columns().iter().map(compacted).collect::<Result<_>>()?,
        )?);
        Ok(())
    }

    /// The sorted rows of the groups that are closed, by partition.
    fn take(&mut self) -> Result<Vec<RecordBatch>> {
        let (plain, open) = (&self.schema.plain, usize::from(self.open.is_some()));
        let (firsts, closed) = (concat_batches(plain, &self.firsts)?, self.groups - open);
        (self.firsts, self.groups) = (vec![firsts.slice(closed, open)], open);
        if closed == 0 {
            return Ok(vec![]);
        }
        let mut columns = firsts.slice(0, closed).columns().to_vec();
        let results = self.results.iter_mut().enumerate().map(|(at, results)| {
            Ok((format!("#{at}"), ScalarValue::iter_to_array(std::mem::take(results))?))
        });
        let named = plain
            .fields()
            .iter()
            .map(|field| field.name().clone())
            .zip(columns.clone())
            .map(Ok)
            .chain(results);
        let inputs = RecordBatch::try_from_iter(named.collect::<Result<Vec<_>>>()?)?;
        for ((column, _), value) in self.rollup.set.iter().zip(&self.values) {
            let at = plain.index_of(&column.name)?;
            columns[at] = cast(&evaluate(value, &inputs)?, plain.field(at).data_type())?;
        }
        let rows = RecordBatch::try_new(Arc::clone(plain), columns)?;
        check_nested(&rows).and_then(|()| split_and_sort(&rows, &self.schema, None, 0))
    }
}

/// The parts whose merge is `part` with the rule `ttl` applied: the new rows, and then `part` with a mask.
pub(crate) async fn split(
    write: &Write,
    table: &Table,
    ttl: &Ttl,
    part: Part,
    now: Millis,
) -> Result<Vec<Part>> {
    let Effect::RollUp(rollup) = &ttl.effect else { return Ok(vec![part]) };
    let (schema, open) = (&table.schema, OpenPart::all(table, vec![part.clone()]).await?.remove(0));
    let (names, groups) = (
        Vec::from_iter(schema.plain.fields().iter().map(|field| field.name().as_str())),
        open.reader().meta.layout.groups.len(),
    );
    let (mut roller, mut rolled, mut parts) = (Roller::new(schema, rollup)?, RowSet::default(), vec![]);
    for group in 0..groups {
        let (rows, ttl) = (open.read(schema, &names, group, &write.workers).await?, ttl.clone());
        let (mask, done);
        (roller, mask, done) = write
            .workers
            .run(move || {
                let mask = expired(&ttl, &rows, now)?;
                roller.add(&selected(rows, Some(&mask))?)?;
                if group + 1 == groups {
                    roller.close()?;
                }
                let done =
                    if group + 1 == groups || roller.groups >= PIECE_ROWS { roller.take()? } else { vec![] };
                Ok((roller, mask, done))
            })
            .await?;
        rolled.add(group, mask.set_indices_u32());
        for rows in done {
            let partition = Partition::of_rows(&rows, schema)?;
            if partition.id != part.name.partition_id {
                bail!(
                    Invalid,
                    "TTL: SET takes rows from partition {} to {}",
                    part.name.partition_id,
                    partition.id
                );
            }
            table.rule.check(&rows)?;
            let mut writer =
                PartWriter::new(write, table, &schema.columns().stored(), rows.num_rows() as u64, 0)?;
            writer.write(&rows).await?;
            parts.push(Part { data: writer.finish(partition, false).await?, ..part.clone() });
        }
    }
    parts.push(Part {
        data: part.data.masked(Mask::write(write, &part.data, Arc::new(rolled)).await?),
        ..part
    });
    Ok(parts)
}
