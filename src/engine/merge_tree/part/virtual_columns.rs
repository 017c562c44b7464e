//! The columns that come from a part's name and place, such as `_part`.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, UInt64Array};
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::{DFSchema, ScalarValue};

use super::layout::Piece;
use super::listed::Part;
use super::reader::PartReader;
use crate::error::Result;
use crate::schema::{Column, ColumnId, EngineKind, TableSchema};
use crate::types::Kind;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Virtual {
    Part,
    PartIndex,
    PartStartingOffset,
    PartOffset,
    PartGranuleOffset,
    PartitionId,
    PartUuid,
    PartDataVersion,
    PartitionValue,
    SampleFactor,
    BlockNumber,
    BlockOffset,
    DiskName,
}

const VIRTUAL: [(&str, Virtual); 13] = [
    ("_part", Virtual::Part),
    ("_part_index", Virtual::PartIndex),
    ("_part_starting_offset", Virtual::PartStartingOffset),
    ("_part_offset", Virtual::PartOffset),
    ("_part_granule_offset", Virtual::PartGranuleOffset),
    ("_partition_id", Virtual::PartitionId),
    ("_part_uuid", Virtual::PartUuid),
    ("_part_data_version", Virtual::PartDataVersion),
    ("_partition_value", Virtual::PartitionValue),
    ("_sample_factor", Virtual::SampleFactor),
    ("_block_number", Virtual::BlockNumber),
    ("_block_offset", Virtual::BlockOffset),
    ("_disk_name", Virtual::DiskName),
];

/// `_part_offset`, by a name that no column can hide.
pub(crate) const POSITION: &str = "";

/// A part, and where it stands among those of its snapshot.
#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Place {
    pub index: u64,
    pub starting_offset: u64,
    /// With `SAMPLE`.
    pub sample_factor: Option<f64>,
}

impl Virtual {
    /// Those that the table has. A real column hides the one of its name.
    pub fn of(schema: &TableSchema) -> impl Iterator<Item = (&'static str, Self)> {
        let exists = |(name, column): &(&str, Self)| {
            schema.definition.engine == EngineKind::MergeTree
                && schema.columns().iter().all(|real| real.name != *name)
                && (*column != Self::PartitionValue || !schema.partition_key.is_empty())
        };
        VIRTUAL.into_iter().filter(exists)
    }

    pub fn field(self, schema: &TableSchema) -> Field {
        let kind = match self {
            Self::Part | Self::PartitionId | Self::DiskName => Kind::String,
            Self::PartUuid => Kind::Uuid,
            Self::PartitionValue => Kind::tuple(schema.partition_key.types.iter().cloned()),
            Self::SampleFactor => Kind::Float64,
            _ => Kind::UINT64,
        };
        kind.nullable_if(false).field(VIRTUAL[self as usize].0)
    }

    /// The column that keeps it through merges.
    pub fn stored(self) -> Option<Column> {
        const LAST_ID: ColumnId = i32::MAX as ColumnId;
        let id = [Self::BlockNumber, Self::BlockOffset].iter().position(|kept| *kept == self)?;
        let mut column = Column::new(VIRTUAL[self as usize].0, Some(Kind::UINT64.into()));
        column.id = LAST_ID - id as ColumnId;
        Some(column)
    }

    pub fn is_same_throughout_part(self) -> bool {
        !matches!(self, Self::PartOffset | Self::PartGranuleOffset | Self::BlockNumber | Self::BlockOffset)
    }

    /// Its value in the first row of a part.
    pub fn first(self, part: &Part, place: Place, schema: &TableSchema) -> Result<ScalarValue> {
        let text = |text: String| ScalarValue::Utf8View(Some(text));
        Ok(match self {
            Self::Part => text(part.name.to_string()),
            Self::PartitionId => text(part.name.partition_id.to_string()),
            Self::DiskName => text(part.data.disk.to_string()),
            Self::PartIndex => place.index.into(),
            Self::PartStartingOffset => place.starting_offset.into(),
            Self::PartDataVersion => part.name.data_version().into(),
            Self::BlockNumber => part.name.min_block.into(),
            Self::PartOffset | Self::PartGranuleOffset | Self::BlockOffset => 0_u64.into(),
            Self::PartUuid => ScalarValue::FixedSizeBinary(16, Some(part.data.uuid.into())),
            Self::PartitionValue => {
                ScalarValue::try_from_array(&part.data.partition.value(&schema.partition_key)?.0, 0)?
            }
            Self::SampleFactor => place.sample_factor.unwrap_or(1.0).into(),
        })
    }

    pub fn values(
        self,
        reader: &PartReader,
        place: Place,
        piece: &Piece,
        schema: &TableSchema,
    ) -> Result<ArrayRef> {
        let numbers = |numbers: &dyn Fn(usize) -> usize, rows: Range<usize>| -> ArrayRef {
            Arc::new(UInt64Array::from_iter_values(rows.map(|row| numbers(row) as u64)))
        };
        let group = &reader.meta.layout.groups[piece.group];
        Ok(match self {
            Self::PartOffset | Self::BlockOffset => numbers(&|row| row, piece.rows.clone()),
            Self::PartGranuleOffset => numbers(
                &|row| group.first_granule + (row - group.first_row) / group.shape.granule_rows,
                piece.rows.clone(),
            ),
            _ => self.first(&reader.part, place, schema)?.to_array_of_size(piece.rows.len())?,
        })
    }
}

pub(crate) fn virtual_fields(schema: &TableSchema) -> Vec<Field> {
    Virtual::of(schema).map(|(_, column)| column.field(schema)).collect()
}

/// All the columns that a scan's filters can name.
pub(crate) fn filter_schema(schema: &TableSchema) -> Result<DFSchema> {
    Ok(Schema::new(
        schema.columns().stored().iter().map(Column::field).chain(virtual_fields(schema)).collect::<Vec<_>>(),
    )
    .try_into()?)
}

/// The virtual columns that a merge writes out.
pub(crate) fn block_columns(schema: &TableSchema) -> Vec<Column> {
    let is_kept = |column: Virtual| match column {
        Virtual::BlockNumber => schema.settings.enable_block_number_column,
        _ => schema.settings.enable_block_offset_column,
    };
    Virtual::of(schema)
        .filter(|(_, column)| is_kept(*column))
        .filter_map(|(_, column)| column.stored())
        .collect()
}
