//! The rules that make one row of each group: SummingMergeTree, AggregatingMergeTree and CoalescingMergeTree.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, ArrowNativeTypeOp, ArrowPrimitiveType, AsArray, Decimal256Array, PrimitiveArray,
    RecordBatch, UInt32Array, downcast_primitive_array,
};
use datafusion::arrow::buffer::{BooleanBuffer, OffsetBuffer};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{FieldRef, i256};

use super::groups::Groups;
use super::pass::Pass;
use super::rows::column;
use crate::error::{Result, bail, error};
use crate::exec::selected;
use crate::schema::{Column, Merging, TableSchema};
use crate::types::{Aggregation, ColumnType, Kind, Reducer, States, batch_of, cast, disassemble, wide};

#[derive(Clone, Debug)]
enum Combine {
    Sum,
    /// Of a wide integer, which wraps around at a width that its Arrow form does not tell.
    WideSum(Kind),
    /// The last value that is not NULL.
    Latest,
    /// Over the values themselves.
    Simple(Arc<Aggregation>),
    States(Arc<Aggregation>),
}

/// A field of a Nested whose name ends in `Map`.
#[derive(Clone, Debug)]
struct MapField {
    name: String,
    of: ColumnType,
    is_key: bool,
}

/// Any other column keeps the value of a group's first row.
#[derive(Clone, Debug, Default)]
pub(super) struct Combining {
    columns: BTreeMap<String, Combine>,
    maps: Vec<Vec<MapField>>,
    /// A row goes if these are all zero and its maps are empty.
    pub zeroed: Vec<String>,
    /// As in ClickHouse, the zero of a `Nullable` is NULL alone.
    only_null: BTreeSet<String>,
    drops_zeros: bool,
}

fn map_of(fields: &[&Column], schema: &TableSchema) -> Option<Vec<MapField>> {
    let field = |(position, column): (usize, &&Column)| {
        let is_key = position == 0 || ["ID", "Key", "Type"].iter().any(|end| column.name.ends_with(end));
        let of = column.of();
        let item = &of.children()[0].kind;
        let fits = if is_key { !item.is_float() && !item.is_composite() } else { item.is_number() };
        (fits && !schema.is_in_key(&column.name)).then(|| MapField {
            name: column.name.clone(),
            of: of.clone(),
            is_key,
        })
    };
    fields
        .iter()
        .enumerate()
        .map(field)
        .collect::<Option<Vec<_>>>()
        .filter(|map| map.iter().any(|field| !field.is_key))
}

impl Combining {
    pub fn new(schema: &TableSchema) -> Result<Self> {
        let (mut new, stored) = (Self::default(), schema.columns().stored());
        let listed = match &schema.definition.merging {
            Merging::Summing { columns } => Some(columns),
            Merging::Aggregating => None,
            Merging::Coalescing { columns } => {
                let names = stored.iter().map(|column| &column.name).filter(|name| !schema.is_in_key(name));
                let names = names.filter(|name| columns.is_empty() || columns.contains(name));
                return Ok(Self {
                    columns: names.map(|name| (name.clone(), Combine::Latest)).collect(),
                    ..new
                });
            }
            _ => return Ok(new),
        };
        let mut has_aggregates = false;
        for column in stored.iter().filter(|column| !schema.is_in_key(&column.name)) {
            let (of, is_listed) =
                (column.of(), listed.is_none_or(|names| names.is_empty() || names.contains(&column.name)));
            let simple = |name| {
                Aggregation::simple(name, &of).map(|aggregation| match aggregation.reducer {
                    sum if [Reducer::SUM, Reducer::SUM_WITH_OVERFLOW].contains(&sum)
                        && of.kind != Kind::Bool
                        && !of.kind.is_wide() =>
                    {
                        Combine::Sum
                    }
                    _ => Combine::Simple(Arc::new(aggregation)),
                })
            };
            let combine = match (&of.kind, &column.function) {
                _ if !is_listed => continue,
                (_, Some(name)) => simple(name)?,
                (Kind::State(aggregation), _) => Combine::States(Arc::clone(aggregation)),
                (Kind::Bool, _) if listed.is_some() => simple("max")?,
                (Kind::BFloat16, _) if listed.is_some() => {
                    Combine::Simple(Arc::new(Aggregation::simple("sumWithOverflow", &of)?))
                }
                (kind, _) if listed.is_some() && kind.is_number() => Combine::Sum,
                (kind, _) if listed.is_some() && kind.is_wide() => Combine::WideSum(kind.clone()),
                _ => continue,
            };
            has_aggregates |= column.is_aggregate();
            new.zeroed.push(column.name.clone());
            new.only_null.extend((of.nullable && !column.is_from_arrow()).then(|| column.name.clone()));
            new.columns.insert(column.name.clone(), combine);
        }
        let names: BTreeSet<_> = stored
            .iter()
            .filter_map(Column::nested)
            .filter(|name| listed.is_some() && name.ends_with("Map"))
            .collect();
        let map = |name| {
            map_of(&stored.iter().filter(|column| column.nested() == Some(name)).collect::<Vec<_>>(), schema)
        };
        new.maps = names.into_iter().filter_map(map).collect();
        new.drops_zeros = !has_aggregates && (!new.zeroed.is_empty() || !new.maps.is_empty());
        new.zeroed.retain(|_| new.drops_zeros);
        Ok(new)
    }

    pub fn map_columns(&self) -> impl Iterator<Item = &str> {
        self.maps.iter().flatten().map(|field| field.name.as_str())
    }

    pub fn fold(&self, rows: &RecordBatch, groups: &Groups, pass: Pass, width: usize) -> Result<RecordBatch> {
        let (count, mut combined) = (groups.iter().len(), BTreeMap::new());
        let mut kept = BooleanBuffer::new_unset(count);
        for map in &self.maps {
            let merged = merged_map(map, rows, groups)?;
            let entries = merged[0].as_list::<i32>();
            kept = &kept | &BooleanBuffer::collect_bool(count, |group| entries.value_length(group) > 0);
            combined.extend(map.iter().map(|field| &field.name).zip(merged));
        }
        for name in &self.zeroed {
            let sums = self.columns[name].apply(column(rows, name)?, groups)?;
            let numbers = match &self.columns[name] {
                Combine::WideSum(kind) => {
                    Arc::new(Decimal256Array::new(wide::bits(&sums, kind)?.into(), sums.nulls().cloned()))
                }
                _ => Arc::clone(&sums),
            };
            kept = &kept | &is_nonzero(&numbers, self.only_null.contains(name));
            combined.insert(name, sums);
        }
        let (schema, firsts) = (
            Arc::new(rows.schema().project(&(0..width).collect::<Vec<_>>())?),
            UInt32Array::from_iter_values(groups.iter().map(|rows| rows[0])),
        );
        let value = |(field, values): (&FieldRef, &ArrayRef)| {
            let values = match (combined.get(field.name()), self.columns.get(field.name())) {
                (Some(values), _) => Arc::clone(values),
                (_, Some(combine)) => combine.apply(values, groups)?,
                _ => take(values, &firsts, None)?,
            };
            cast(&values, field.data_type())
        };
        let folded = batch_of(
            &schema,
            schema.fields().iter().zip(rows.columns()).map(value).collect::<Result<_>>()?,
            count,
        )?;
        selected(folded, Some(&kept).filter(|_| self.drops_zeros && pass != Pass::Partial))
    }
}

impl Combine {
    fn apply(&self, values: &ArrayRef, groups: &Groups) -> Result<ArrayRef> {
        match self {
            Self::Sum => downcast_primitive_array! {
                values => Ok(Arc::new(sums(values, groups))),
                other => bail!(Invalid, "a {other} cannot be summed"),
            },
            Self::WideSum(kind) => {
                let (numbers, is_valid) =
                    (wide::bits(values, kind)?, |row: &&u32| values.is_valid(**row as usize));
                let sum = |rows: &[u32]| {
                    rows.iter().filter(is_valid).map(|row| numbers[*row as usize]).reduce(i256::wrapping_add)
                };
                let (sums, valid): (Vec<_>, Vec<_>) =
                    groups.iter().map(sum).map(|sum| (sum.unwrap_or_default(), sum.is_some())).unzip();
                wide::make(kind, sums.into_iter(), values.nulls().map(|_| valid.into()))
            }
            Self::Latest => {
                let latest = |rows: &[u32]| {
                    *rows.iter().rfind(|row| values.is_valid(**row as usize)).unwrap_or(&rows[0])
                };
                Ok(take(values, &UInt32Array::from_iter_values(groups.iter().map(latest)), None)?)
            }
            Self::Simple(aggregation) => {
                let mut states = States::new(aggregation, groups.iter().len());
                states.add(std::slice::from_ref(values), groups.numbered())?;
                states.results(false)
            }
            Self::States(aggregation) => {
                let mut states = States::new(aggregation, groups.iter().len());
                states.merge(values, groups.numbered()).map(|()| states.stored())
            }
        }
    }
}

/// Integers wrap around.
fn sums<T: ArrowPrimitiveType>(values: &PrimitiveArray<T>, groups: &Groups) -> PrimitiveArray<T> {
    let (numbers, add) = (values.values(), T::Native::add_wrapping);
    let sums = if values.null_count() == 0 {
        PrimitiveArray::from_iter_values(groups.iter().map(|rows| {
            rows[1..].iter().fold(numbers[rows[0] as usize], |sum, row| add(sum, numbers[*row as usize]))
        }))
    } else {
        let sum = |rows: &[u32]| {
            rows.iter()
                .map(|row| *row as usize)
                .filter(|row| values.is_valid(*row))
                .map(|row| numbers[row])
                .reduce(add)
        };
        let (sums, valid): (Vec<_>, Vec<_>) =
            groups.iter().map(sum).map(|sum| (sum.unwrap_or_default(), sum.is_some())).unzip();
        PrimitiveArray::new(sums.into(), Some(valid.into()))
    };
    sums.with_data_type(values.data_type().clone())
}

fn is_nonzero(values: &ArrayRef, only_null: bool) -> BooleanBuffer {
    let nonzero = downcast_primitive_array! {
        values => BooleanBuffer::collect_bool(values.len(), |row| only_null || !values.value(row).is_zero()),
        _ => values.as_boolean_opt().filter(|_| !only_null).map_or_else(|| BooleanBuffer::new_set(values.len()), |flags| flags.values().clone()),
    };
    values.nulls().map_or_else(|| nonzero.clone(), |nulls| &nonzero & nulls.inner())
}

/// For each field, each group's entries in the order of their keys, without those that sum to zero.
fn merged_map(map: &[MapField], rows: &RecordBatch, groups: &Groups) -> Result<Vec<ArrayRef>> {
    let mut lists = vec![];
    for field in map {
        lists.push(
            column(rows, &field.name)?
                .as_list_opt::<i32>()
                .ok_or_else(|| error!(Unsupported, "column {} must be a List", field.name))?,
        );
    }
    let items: Vec<ArrayRef> =
        lists.iter().map(|list| disassemble(&(Arc::new((*list).clone()) as ArrayRef)).0.remove(0)).collect();
    let (offsets, total) = (OffsetBuffer::<i32>::from_lengths(lists[0].offsets().lengths()), items[0].len());
    // The entries of rows in no group sort last, and are left out.
    let mut owners = vec![u32::MAX; total];
    for (row, group) in groups.numbered() {
        owners[offsets[row] as usize..offsets[row + 1] as usize].fill(group as u32);
    }
    let keys = map.iter().zip(&items).filter(|(field, _)| field.is_key).map(|(_, items)| Arc::clone(items));
    let key: Vec<ArrayRef> =
        [Arc::new(UInt32Array::from(owners.clone())) as _].into_iter().chain(keys).collect();
    let entries = Groups::by(&key, total, false)?;
    let firsts = UInt32Array::from_iter_values(entries.iter().map(|items| items[0]));
    let (mut kept, mut merged) = (BooleanBuffer::new_unset(firsts.len()), vec![]);
    for (field, items) in map.iter().zip(&items) {
        let values =
            if field.is_key { take(items, &firsts, None)? } else { Combine::Sum.apply(items, &entries)? };
        if !field.is_key {
            kept = &kept | &is_nonzero(&values, false);
        }
        merged.push(values);
    }
    let owner = |entry: usize| owners[firsts.value(entry) as usize];
    let kept = UInt32Array::from_iter_values(
        kept.set_indices().filter(|entry| owner(*entry) != u32::MAX).map(|entry| entry as u32),
    );
    let mut lengths = vec![0; groups.iter().len()];
    kept.values().iter().for_each(|entry| lengths[owner(*entry as usize) as usize] += 1);
    let list = |(field, values): (&MapField, ArrayRef)| {
        let items = cast(&take(&values, &kept, None)?, &field.of.children()[0].data_type())?;
        field.of.kind.assemble(
            vec![items],
            OffsetBuffer::from_lengths(lengths.iter().copied()),
            lengths.len(),
            None,
        )
    };
    map.iter().zip(merged).map(list).collect()
}
