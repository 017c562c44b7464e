//! A column in ClickHouse's own layout, to and from Arrow.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray, RecordBatch, new_null_array};
use datafusion::arrow::buffer::{BooleanBuffer, NullBuffer, OffsetBuffer};
use datafusion::arrow::datatypes::{DataType, Schema};

use crate::error::{Result, bail, error};
use crate::format::read::{Reader, Structure};
use crate::schema::Block;
use crate::types::mixed::{self, Branch};
use crate::types::{ColumnType, Kind, Overflow, batch_of, cast, check_range, convert, disassemble, native};

/// What a Variant has for NULL, in place of the number of a member.
pub(crate) const NULL_MEMBER: u8 = u8::MAX;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Shape {
    /// So many `bytes` for each row.
    Fixed(usize),
    /// `ends` cut up the `bytes`.
    String,
    /// `ends` cut up the `children`. A map has two.
    List,
    Tuple,
    /// A byte for each row says which of the `children` has its value.
    Variant,
}

pub(crate) struct Column {
    pub of: ColumnType,
    pub shape: Shape,
    pub rows: usize,
    /// 1 for NULL. Empty unless it [`has_null_map`](Self::has_null_map).
    pub nulls: Vec<u8>,
    pub bytes: Vec<u8>,
    pub ends: Vec<usize>,
    pub children: Vec<Self>,
}

impl Column {
    pub fn new(of: &ColumnType) -> Result<Self> {
        let (shape, children) = match &of.kind {
            Kind::String | Kind::Bytes | Kind::Json(_) => (Shape::String, vec![]),
            Kind::Nothing => (Shape::Fixed(1), vec![]),
            Kind::Array(_) | Kind::Map(_) => (Shape::List, of.children()),
            Kind::Tuple(elements) if !elements.is_empty() => (Shape::Tuple, of.children()),
            Kind::Variant(members) => (Shape::Variant, members.iter().collect()),
            kind if let Some(width) = native::width(kind) => (Shape::Fixed(width), vec![]),
            _ => bail!(Unsupported, "this format does not take {of} here: cast it to String"),
        };
        let children = children.into_iter().map(Self::new).collect::<Result<_>>()?;
        Ok(Self { of: of.clone(), shape, rows: 0, nulls: vec![], bytes: vec![], ends: vec![], children })
    }

    pub fn has_null_map(&self) -> bool {
        self.of.nullable && self.shape != Shape::Variant
    }

    /// The part of its bytes or its children that a row has.
    pub fn range(&self, row: usize) -> Range<usize> {
        match self.shape {
            Shape::Fixed(width) => row * width..(row + 1) * width,
            _ => row.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[row],
        }
    }

    /// Adds what stands under a NULL.
    pub fn push_blank(&mut self) {
        match self.shape {
            Shape::Fixed(width) => self.bytes.resize(self.bytes.len() + width, 0),
            Shape::String | Shape::List => self.ends.push(self.ends.last().copied().unwrap_or(0)),
            Shape::Tuple => self.children.iter_mut().for_each(Self::push_blank),
            Shape::Variant => self.bytes.push(NULL_MEMBER),
        }
        self.nulls.extend(self.has_null_map().then_some(1));
        self.rows += 1;
    }

    /// `values` have the type `from`.
    pub fn of_array(values: &ArrayRef, from: &ColumnType, of: &ColumnType) -> Result<Self> {
        let (mut column, values) = (Self::new(of)?, convert(values, from, of, Overflow::Wrap)?);
        column.rows = values.len();
        if column.has_null_map() {
            let nulls = values.logical_nulls();
            column.nulls = (0..values.len())
                .map(|row| nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)).into())
                .collect();
        }
        match column.shape {
            Shape::Fixed(_) if of.kind == Kind::Nothing => column.bytes = vec![b'0'; values.len()],
            Shape::Fixed(width) => {
                column.bytes = native::bytes(&cast(&values, &of.kind.data_type())?, &of.kind)?;
                column
                    .bytes
                    .chunks_mut(width)
                    .zip(&column.nulls)
                    .filter(|(_, is_null)| **is_null == 1)
                    .for_each(|(value, _)| value.fill(0));
            }
            Shape::String => {
                for value in cast(&values, &DataType::BinaryView)?.as_binary_view() {
                    column.bytes.extend(value.unwrap_or_default());
                    column.ends.push(column.bytes.len());
                }
            }
            Shape::List | Shape::Tuple => {
                let (children, offsets) = disassemble(&values);
                column.ends = offsets.iter().skip(1).map(|end| *end as usize).collect();
                column.children = children
                    .iter()
                    .zip(of.children())
                    .map(|(child, of)| Self::of_array(child, of, of))
                    .collect::<Result<_>>()?;
            }
            Shape::Variant => {
                column.bytes = vec![NULL_MEMBER; values.len()];
                for branch in mixed::split(&values, &of.kind)? {
                    let member = column.children.iter().position(|member| member.of.kind == branch.of.kind);
                    let member = member.ok_or_else(|| error!(Invalid, "{of} has no {}", branch.of))?;
                    branch.rows.set_indices().for_each(|row| column.bytes[row] = member as u8);
                    column.children[member] =
                        Self::of_array(&branch.values, &branch.of, &column.children[member].of)?;
                }
            }
        }
        Ok(column)
    }

    /// The type of [`Self::into_array`]. Strings need not be UTF-8 if it `keeps_bytes`.
    pub fn read_type(of: &ColumnType, keeps_bytes: bool) -> ColumnType {
        of.mapped(&|of| {
            if keeps_bytes && of.kind == Kind::String {
                Kind::Bytes.nullable_if(of.nullable)
            } else {
                ColumnType { low_cardinality: false, ..of }
            }
        })
    }

    pub fn into_array(self, keeps_bytes: bool) -> Result<ArrayRef> {
        let (of, rows) = (Self::read_type(&self.of, keeps_bytes), self.rows);
        let nulls = self
            .has_null_map()
            .then(|| NullBuffer::from_iter(self.nulls.iter().map(|is_null| *is_null == 0)));
        match self.shape {
            Shape::Fixed(_) if of.kind == Kind::Nothing => Ok(new_null_array(&of.data_type(), rows)),
            Shape::Fixed(_) => native::array(&self.bytes, &of.kind, nulls)
                .and_then(|values| check_range(&values, &of).map(|()| values)),
            Shape::String => {
                let value = |row| {
                    nulls
                        .as_ref()
                        .is_none_or(|nulls| nulls.is_valid(row))
                        .then(|| &self.bytes[self.range(row)])
                };
                let mut values: ArrayRef = Arc::new(BinaryViewArray::from_iter((0..rows).map(value)));
                let mut from = Kind::Bytes.nullable_if(of.nullable);
                for to in matches!(of.kind, Kind::Json(_))
                    .then(|| Kind::String.nullable_if(of.nullable))
                    .into_iter()
                    .chain([of])
                {
                    (values, from) = (convert(&values, &from, &to, Overflow::Refuse)?, to);
                }
                Ok(values)
            }
            Shape::List | Shape::Tuple => {
                let ends = [0]
                    .iter()
                    .chain(&self.ends)
                    .map(|end| i32::try_from(*end))
                    .collect::<Result<Vec<_>, _>>();
                let offsets = OffsetBuffer::new(
                    ends.map_err(|_| error!(Limit, "a block's arrays have too many items"))?.into(),
                );
                let children = self
                    .children
                    .into_iter()
                    .map(|child| child.into_array(keeps_bytes))
                    .collect::<Result<_>>()?;
                of.kind.assemble(children, offsets, rows, nulls)
            }
            Shape::Variant => {
                let branch = |(child, member): (Self, u8)| {
                    let rows = BooleanBuffer::collect_bool(rows, |row| self.bytes[row] == member);
                    Ok(Branch {
                        of: Self::read_type(&child.of, false),
                        rows,
                        values: child.into_array(false)?,
                    })
                };
                mixed::join(
                    self.children.into_iter().zip(0..).map(branch).collect::<Result<_>>()?,
                    &of.kind,
                    rows,
                )
            }
        }
    }
}

/// The `columns` that have `positions` in the reader's structure, in its types.
pub(crate) fn block_of(
    reader: &Reader,
    columns: Vec<Column>,
    positions: &[Option<usize>],
    rows: usize,
) -> Result<Block> {
    let (mut given, mut arrays) = (vec![], vec![]);
    for (column, at) in columns.into_iter().zip(positions).filter_map(|(column, at)| Some((column, (*at)?))) {
        let (name, wanted) = &reader.structure[at];
        let keeps_bytes = wanted.contains(&|of| matches!(of.kind, Kind::Bytes | Kind::FixedString(_)));
        given.push(Column::read_type(&column.of, keeps_bytes));
        arrays.push(column.into_array(keeps_bytes).map_err(|error| error.at(format_args!("column {name}")))?);
    }
    let schema = Arc::new(Schema::new(Vec::from_iter(given.iter().map(|of| of.field("")))));
    let rows: RecordBatch = batch_of(&schema, arrays, rows)?;
    reader.converted(&rows, &given, positions.iter().flatten().copied())
}

/// For each column, the type of its values in the output, and ClickHouse's name for that.
pub(crate) fn written_types(structure: &Structure) -> Result<Vec<(ColumnType, String)>> {
    let written = |(name, of): &(String, ColumnType)| {
        let of = of.adopted();
        let named = of
            .mapped(&|of| if of.kind == Kind::Bytes { ColumnType { kind: Kind::String, ..of } } else { of })
            .to_string();
        match named.parse::<ColumnType>() {
            Ok(_) => Column::new(&of).map(|_| (of, named)),
            Err(_) => Err(error!(Unsupported, "ClickHouse has no type {of}")),
        }
        .map_err(|error| error.at(format_args!("column {name}")))
    };
    structure.iter().map(written).collect()
}
