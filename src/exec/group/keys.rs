//! Numbers the distinct keys of a `GROUP BY`. The columns of a key are packed into one integer.

use datafusion::arrow::array::{Array, ArrayData, ArrayRef, make_array};
use datafusion::arrow::buffer::{Buffer, NullBuffer};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;

use super::direct::{Direct, Span};
use super::numbering::Keys;
use super::strings::Strings;
use super::table::{Key, STRIDE, Table, UNKNOWN, positions};
use crate::error::Result;
use crate::types::integers;

/// The bits of a value, and whether one more marks NULL. A string is packed as its number.
fn width(field: &FieldRef) -> Option<(usize, bool)> {
    match field.data_type() {
        DataType::Utf8View => Some((32, false)),
        other if integers::holds(other) => {
            Some((8 * other.primitive_width().filter(|bytes| *bytes <= 8)?, field.is_nullable()))
        }
        _ => None,
    }
}

/// The size of a packed key. `None` if such columns cannot be packed.
pub(super) fn packed_bits(fields: &[FieldRef]) -> Option<usize> {
    let bits = fields.iter().map(|field| width(field).map(|(bits, has_flag)| bits + usize::from(has_flag)));
    bits.sum::<Option<usize>>().filter(|bits| (1..=128).contains(bits))
}

pub(super) fn for_fields(fields: &[FieldRef]) -> Option<Box<dyn Keys>> {
    Some(match (fields, packed_bits(fields)?) {
        ([only], _) if *only.data_type() == DataType::Utf8View => Box::new(Strings::new()),
        (_, ..=64) => Box::new(Packed::<u64>::new(fields)?),
        _ => Box::new(Packed::<u128>::new(fields)?),
    })
}

fn word<K: Key>(value: impl Into<u64>) -> K {
    <K as From<u64>>::from(value.into())
}

/// Where one column lies in a key.
struct Lane {
    data_type: DataType,
    pub(super) shift: usize,
    bits: usize,
    has_flag: bool,
    pub(super) strings: Option<Strings>,
}

impl Lane {
    fn pack<K: Key>(&mut self, column: &ArrayRef, keys: &mut [K], scratch: &mut [usize]) {
        let shift = self.shift;
        if let Some(strings) = &mut self.strings {
            strings.assign(std::slice::from_ref(column), scratch);
            return keys
                .iter_mut()
                .zip(scratch)
                .for_each(|(key, number)| *key |= word::<K>(*number as u64) << shift);
        }
        let data = column.to_data();
        macro_rules! pack {
            ($native:ty) => {{
                let pairs = keys.iter_mut().zip(data.buffer::<$native>(0));
                match data.nulls().filter(|_| self.has_flag) {
                    None => pairs.for_each(|(key, value)| *key |= word::<K>(*value) << shift),
                    Some(nulls) => pairs.zip(nulls).for_each(|((key, value), is_valid)| {
                        *key |= if is_valid { word::<K>(*value) } else { K::one() << self.bits } << shift
                    }),
                }
            }};
        }
        match self.bits {
            8 => pack!(u8),
            16 => pack!(u16),
            32 => pack!(u32),
            _ => pack!(u64),
        }
    }

    fn unpack<K: Key>(self, keys: &[K]) -> Result<ArrayRef> {
        let values = keys.iter().map(|key| (*key >> self.shift).as_());
        let values = match self.bits {
            8 => Buffer::from_vec(values.map(|value| value as u8).collect()),
            16 => Buffer::from_vec(values.map(|value| value as u16).collect()),
            32 => Buffer::from_vec(values.map(|value| value as u32).collect()),
            _ => Buffer::from_vec(values.collect()),
        };
        let is_valid = |key: &K| (*key >> (self.shift + self.bits)).as_() & 1 == 0;
        let nulls = self.has_flag.then(|| keys.iter().map(is_valid).collect::<NullBuffer>());
        let data_type = if self.strings.is_some() { DataType::UInt32 } else { self.data_type };
        let values = make_array(
            ArrayData::builder(data_type).len(keys.len()).add_buffer(values).nulls(nulls).build()?,
        );
        match self.strings {
            Some(strings) => Ok(take(&Box::new(strings).finish()?[0], &values, None)?),
            None => Ok(values),
        }
    }
}

struct Packed<K: Key> {
    lanes: Vec<Lane>,
    table: Table<K>,
    direct: Option<Direct<K>>,
    /// By group.
    pub(super) keys: Vec<K>,
    /// By row of the batch in hand.
    pub(super) rows: Vec<K>,
}

impl<K: Key> Packed<K> {
    pub(super) fn new(fields: &[FieldRef]) -> Option<Self> {
        let (mut lanes, mut shift) = (vec![], 0);
        for field in fields {
            let ((bits, has_flag), data_type) = (width(field)?, field.data_type().clone());
            let strings = (data_type == DataType::Utf8View).then(Strings::new);
            lanes.push(Lane { data_type, shift, bits, has_flag, strings });
            shift += bits + usize::from(has_flag);
        }
        Some(Self { lanes, table: Table::new(), direct: Some(Direct::default()), keys: vec![], rows: vec![] })
    }
}

impl<K: Key> Packed<K> {
    /// Makes room in `direct` for the rows in hand, or else moves its keys to the table.
    fn make_room(&mut self) {
        let Some(direct) = &mut self.direct else { return };
        let columns = self
            .lanes
            .iter()
            .map(|lane| Span { shift: lane.shift, bits: lane.bits + usize::from(lane.has_flag) });
        if direct.make_room(columns, &self.rows, &self.keys) {
            return;
        }
        self.direct = None;
        self.keys.iter().enumerate().for_each(|(group, key)| _ = self.table.group(*key, group, |_| true));
    }
}

impl<K: Key> Keys for Packed<K> {
    fn assign(&mut self, columns: &[ArrayRef], groups: &mut [usize]) {
        self.rows.clear();
        self.rows.resize(groups.len(), K::zero());
        for (lane, column) in self.lanes.iter_mut().zip(columns) {
            lane.pack(column, &mut self.rows, groups);
        }
        let (mut scratch, mut places) = ([0; STRIDE], [0; STRIDE]);
        self.make_room();
        for (keys, groups) in self.rows.chunks(STRIDE).zip(groups.chunks_mut(STRIDE)) {
            match &self.direct {
                Some(direct) => {
                    direct.places(keys, &mut places);
                    let pairs = groups.iter_mut().zip(&places);
                    pairs.for_each(|(group, place)| *group = (direct.groups[*place] as usize).wrapping_sub(1))
                }
                None => self.table.guess(keys, groups),
            }
            for &at in positions(groups, &mut scratch, |group| group == UNKNOWN) {
                let next = self.keys.len();
                groups[at] = match self.direct.as_mut().map(|direct| &mut direct.groups[places[at]]) {
                    Some(free @ 0) => {
                        *free = next as u32 + 1;
                        next
                    }
                    Some(taken) => *taken as usize - 1,
                    None => self.table.group(keys[at], next, |_| true),
                };
                if groups[at] == next {
                    self.keys.push(keys[at]);
                }
            }
        }
    }

    fn len(&self) -> usize {
        self.keys.len()
    }

    fn bytes(&self) -> usize {
        let strings: usize = self.lanes.iter().flat_map(|lane| &lane.strings).map(Strings::bytes).sum();
        strings
            + self.table.bytes()
            + self.direct.as_ref().map_or(0, |direct| size_of_val(&direct.groups[..]))
            + self.keys.capacity() * size_of::<K>()
    }

    fn finish(self: Box<Self>) -> Result<Vec<ArrayRef>> {
        self.lanes.into_iter().map(|lane| lane.unpack(&self.keys)).collect()
    }
}

pub(super) fn key_fields(plan: &AggregateExec) -> Vec<FieldRef> {
    plan.schema().fields()[..plan.group_expr().expr().len()].to_vec()
}
