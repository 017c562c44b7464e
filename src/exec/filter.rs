//! The steps of a scan's filter, and their order.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, new_null_array};
use datafusion::arrow::buffer::BooleanBuffer;

use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::common::{DFSchema, ScalarValue};

use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, Operator};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::lit;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExecBuilder;

use super::bits::{picker, spread, true_rows};
use super::comparison::{Comparison, compare_columns};
use super::encoded::{Encoded, looked_up};
use super::key_set::KeySet;
use super::substring::{Searched, Substring};
use crate::error::Result;
use crate::functions::{UsesColumns, evaluator};
use crate::types::batch_of;

/// One condition that a row must meet.
#[derive(Clone, Debug)]
pub(crate) struct Step {
    pub expr: Arc<dyn PhysicalExpr>,
    /// The scan's columns that `expr` is over.
    pub columns: Vec<usize>,
    pub schema: SchemaRef,
    /// Whether it costs less to test every row than to pick out those that are left.
    pub is_cheap: bool,
    pub comparison: Option<Comparison>,
    substring: Option<Substring>,
    pub keys: Option<Arc<KeySet>>,
    /// How it compares its first column with its second, if it does nothing else.
    between_columns: Option<Operator>,
    is_volatile: bool,
    /// Which of the scan's filters it is.
    pub filter: Option<usize>,
    /// Whether it cannot fail.
    pub is_plain: bool,
    is_equality: bool,
}

/// Whether `expr` only compares columns and constants, and so cannot fail.
pub(crate) fn is_plain(expr: &Expr) -> bool {
    use Operator::{And, Eq, Gt, GtEq, Lt, LtEq, NotEq, Or};
    match expr {
        Expr::Column(_) | Expr::Literal(..) => true,
        Expr::BinaryExpr(binary) => {
            matches!(binary.op, And | Or | Eq | NotEq | Lt | LtEq | Gt | GtEq)
                && is_plain(&binary.left)
                && is_plain(&binary.right)
        }
        Expr::Not(inner) | Expr::IsNull(inner) | Expr::IsNotNull(inner) => is_plain(inner),
        Expr::InList(list) => is_plain(&list.expr) && list.list.iter().all(is_plain),
        _ => false,
    }
}

fn between_columns(filter: &Expr, columns: &Schema) -> Option<Operator> {
    let Expr::BinaryExpr(binary) = filter else { return None };
    let (left, _) = binary.left.try_as_col().zip(binary.right.try_as_col())?;
    if *columns.field(0).name() == left.name { Some(binary.op) } else { binary.op.swap() }
}

/// The values of `column IN (...)`, if a set can hold them exactly.
fn listed(filter: &Expr) -> Option<Arc<KeySet>> {
    const BYTES_PER_VALUE: usize = 16 << 10;
    let Expr::InList(list) = filter else { return None };
    list.expr.try_as_col().filter(|_| !list.negated && Comparison::of(filter).is_none())?;
    let values = list.list.iter().map(|value| value.as_literal().cloned()).collect::<Option<Vec<_>>>()?;
    let values =
        ScalarValue::iter_to_array(values).ok().filter(|values| KeySet::takes(values.data_type()))?;
    KeySet::new(&[values], |bytes| bytes <= BYTES_PER_VALUE * list.list.len())
        .filter(KeySet::is_exact)
        .map(Arc::new)
}

impl Step {
    pub fn new(expr: Arc<dyn PhysicalExpr>, columns: Vec<usize>, schema: SchemaRef) -> Self {
        Self {
            expr,
            columns,
            schema,
            is_cheap: false,
            comparison: None,
            substring: None,
            keys: None,
            between_columns: None,
            is_volatile: false,
            filter: None,
            is_plain: false,
            is_equality: false,
        }
    }

    pub fn plan(filters: &[Expr], fields: &[FieldRef]) -> Result<Vec<Self>> {
        let mut steps = vec![];
        for (position, filter) in filters.iter().enumerate() {
            // Of two fields with one name, the later is for filters.
            let columns: BTreeSet<_> = filter
                .columns()
                .iter()
                .filter_map(|used| fields.iter().rposition(|field| *field.name() == used.name))
                .collect();
            let columns = Vec::from_iter(columns);
            let schema =
                Arc::new(Schema::new(columns.iter().map(|at| Arc::clone(&fields[*at])).collect::<Vec<_>>()));
            let comparison = Comparison::of(filter);
            let between_columns = between_columns(filter, &schema);
            let is_cheap =
                is_plain(filter) && schema.fields().iter().all(|field| field.data_type().is_primitive());
            let is_equality = matches!(filter, Expr::BinaryExpr(binary) if binary.op == Operator::Eq);

            let expr = evaluator(filter, &DFSchema::try_from(Arc::clone(&schema))?)?;
            steps.push(Self {
                expr,
                columns,
                schema,
                is_cheap,
                comparison,
                substring: Substring::of(filter),
                keys: listed(filter),
                between_columns,
                is_volatile: filter.is_volatile(),
                filter: Some(position),
                is_plain: is_plain(filter),
                is_equality,
            });
        }
        Self::order(&mut steps, 0, &[]);
        Ok(steps)
    }

    /// The first `fixed` filters lead. Then come those that cannot fail, by their cost for each row that they
    /// remove. The rest keep their order, since one may guard the next. `shares` are what each filter passes.
    pub fn order(steps: &mut [Self], fixed: usize, shares: &[Option<f64>]) {
        let rank = |step: &Self| {
            let position = step.filter.unwrap_or(0);
            let share =
                shares.get(position).copied().flatten().unwrap_or(if step.is_equality { 0.1 } else { 0.5 });
            let cost = if step.is_cheap { 1e3 } else { 4e3 } / (1.001 - share);
            (position.min(fixed), if step.is_plain { cost as u64 } else { u64::MAX }, position)
        };
        steps.sort_by_key(rank);
    }

    /// A test of whether the one column is among `keys`. It may pass other rows too.
    pub fn of_keys(keys: &Arc<KeySet>, column: usize, field: &FieldRef) -> Self {
        let step = Self::new(lit(true), vec![column], Arc::new(Schema::new([Arc::clone(field)])));
        Self { keys: Some(Arc::clone(keys)), is_cheap: true, is_plain: true, ..step }
    }

    /// Which rows pass, at least among those that are `kept`, if there is a fast way to tell.
    fn test(
        &self,
        columns: &[Encoded],
        kept: Option<&BooleanBuffer>,
        memo: &mut Memo,
    ) -> Option<BooleanBuffer> {
        let passed = match columns {
            [Encoded::Dictionary { codes, entries }] => return self.test_codes(codes, entries, kept, memo),
            [Encoded::Plain(values) | Encoded::Narrow(values, _)]
                if let Some(comparison) = &self.comparison =>
            {
                comparison.test(values)
            }
            [Encoded::Plain(values)] if let Some(keys) = &self.keys => keys.test(values, kept),
            [Encoded::Plain(values)] => {
                let wanted = kept.map_or(values.len(), BooleanBuffer::count_set_bits);
                self.substring.as_ref()?.test(values.as_string_view_opt()?, wanted, &mut memo.searched)
            }
            [Encoded::Plain(left), Encoded::Plain(right)] => {
                compare_columns(left, self.between_columns?, right)
            }
            _ => None,
        };
        passed.as_ref().map(true_rows)
    }

    /// Tests each entry of a dictionary once, unless that is more work than its rows are.
    fn test_codes(
        &self,
        codes: &ArrayRef,
        entries: &ArrayRef,
        kept: Option<&BooleanBuffer>,
        memo: &mut Memo,
    ) -> Option<BooleanBuffer> {
        if memo.verdicts.as_ref().is_none_or(|(known, _)| !Arc::ptr_eq(known, entries)) {
            // An entry may fail that no row which is left has.
            let test = |values: ArrayRef| {
                self.narrow(&[Encoded::Plain(Arc::clone(&values))], values.len(), None, &mut Memo::default())
                    .ok()
            };
            let pays = entries.len() <= memo.rows.max(codes.len() / 8) && !self.is_volatile;
            let verdicts = pays.then(|| test(Arc::clone(entries))).flatten().and_then(|passed| {
                let null = self.schema.field(0).is_nullable().then(|| new_null_array(entries.data_type(), 1));
                let null_passes = null.map_or(Some(false), |null| Some(test(null)?.value(0)))?;
                Some(Verdicts {
                    few: Comparison::of_flags(&passed),
                    each: passed.iter().collect(),
                    null_passes,
                })
            });
            memo.verdicts = Some((Arc::clone(entries), verdicts));
        }
        let verdicts = memo.verdicts.as_ref()?.1.as_ref()?;
        let passed = match &verdicts.few {
            Some(comparison) => comparison.test(codes)?.into_parts().0,
            None => looked_up(codes, &verdicts.each, kept)?,
        };
        Some(match codes.nulls() {
            None => passed,
            Some(nulls) if verdicts.null_passes => &passed | &!nulls.inner(),
            Some(nulls) => &passed & nulls.inner(),
        })
    }

    /// Those of `kept` that pass. `None` is all the `rows` of its `columns`.
    pub fn narrow(
        &self,
        columns: &[Encoded],
        rows: usize,
        kept: Option<&BooleanBuffer>,
        memo: &mut Memo,
    ) -> Result<BooleanBuffer> {
        let among_kept = |passed: BooleanBuffer| kept.map_or_else(|| passed.clone(), |kept| &passed & kept);
        if let Some(passed) = self.test(columns, kept, memo) {
            return Ok(among_kept(passed));
        }
        let only = kept.filter(|kept| !self.is_cheap || kept.count_set_bits() < rows / 16);
        let (picker, count) = (picker(only, columns.len()), only.map_or(rows, BooleanBuffer::count_set_bits));
        if count == 0 {
            return Ok(BooleanBuffer::new_unset(rows));
        }
        let values =
            columns.iter().map(|column| column.selected(picker.as_ref())).collect::<Result<Vec<_>>>()?;
        let result = match (&self.keys, &values[..]) {
            (Some(keys), [values]) if let Some(passed) = keys.test(values, None) => Arc::new(passed),
            _ => self.expr.evaluate(&batch_of(&self.schema, values, count)?)?.into_array(count)?,
        };
        let passed = result.as_boolean_opt().map_or_else(|| BooleanBuffer::new_unset(count), true_rows);
        Ok(only
            .filter(|_| count < rows)
            .map_or_else(|| among_kept(passed.clone()), |kept| spread(kept, &passed)))
    }
}

/// What a step says of the entries of a dictionary.
struct Verdicts {
    each: Vec<bool>,
    /// The same as a test of the codes, if that is short.
    few: Option<Comparison>,
    null_passes: bool,
}

/// What one step remembers from block to block, since those of a row group share their dictionary.
#[derive(Default)]
pub(crate) struct Memo {
    /// About how many rows the step will test.
    rows: usize,
    searched: Searched,
    verdicts: Option<(ArrayRef, Option<Verdicts>)>,
}

impl Memo {
    pub fn for_rows(rows: usize) -> Self {
        Self { rows, ..Self::default() }
    }
}

/// The rows that are `kept`. `None` is every row.
pub(crate) fn selected(rows: RecordBatch, kept: Option<&BooleanBuffer>) -> Result<RecordBatch> {
    let Some(picker) = picker(kept, rows.num_columns()) else { return Ok(rows) };
    Ok(picker.filter_record_batch(&rows)?)
}

/// The first `columns` of the rows that pass every step.
pub(crate) fn passing(rows: &RecordBatch, steps: &[Step], columns: &SchemaRef) -> Result<RecordBatch> {
    let mut kept = None;
    for step in steps {
        let inputs =
            Vec::from_iter(step.columns.iter().map(|at| Encoded::Plain(Arc::clone(rows.column(*at)))));
        kept = Some(step.narrow(&inputs, rows.num_rows(), kept.as_ref(), &mut Memo::default())?);
    }
    selected(
        batch_of(columns, rows.columns()[..columns.fields().len()].to_vec(), rows.num_rows())?,
        kept.as_ref(),
    )
}

/// `columns`, and then the others that `filters` use.
pub(crate) fn needed<'a>(columns: &[&'a str], filters: &'a [Expr]) -> Vec<&'a str> {
    let mut names = columns.to_vec();
    for used in filters.iter().flat_map(Expr::columns) {
        if !names.contains(&used.name.as_str()) {
            names.push(&used.name);
        }
    }
    names
}

/// The first `columns` of the rows of `input` that pass `filters`.
pub(crate) fn filtered(
    input: Arc<dyn ExecutionPlan>,
    columns: usize,
    filters: Vec<Expr>,
) -> Result<Arc<dyn ExecutionPlan>> {
    let Some(filter) = conjunction(filters) else { return Ok(input) };
    let filter = evaluator(&filter, &DFSchema::try_from(input.schema())?)?;
    Ok(Arc::new(
        FilterExecBuilder::new(filter, input).apply_projection(Some((0..columns).collect()))?.build()?,
    ))
}
