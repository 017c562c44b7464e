//! Columns of Dynamic and Variant, taken apart by the types of their values and put together again.
//!
//! Both are structs in which a row fills one field. A Variant has a field for each of its types. A Dynamic has one for each
//! of the commonest, and holds any other value as the name of its type and an encoded [`Datum`].

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BinaryViewArray, BooleanArray, StringViewArray, UInt32Array, new_null_array,
};
use datafusion::arrow::buffer::{BooleanBuffer, NullBuffer, OffsetBuffer};
use datafusion::arrow::compute::{filter, interleave, take};
use datafusion::arrow::datatypes::DataType;

use super::column_type::{ColumnType, Element, Kind};
use super::convert::convert;
use super::datum::Datum;
use super::overflow::Overflow;
use crate::error::{Result, error};

const COMMONEST: [Kind; 4] = [Kind::INT64, Kind::Float64, Kind::String, Kind::Bool];

/// The rows of one type.
#[derive(Clone)]
pub(crate) struct Branch {
    /// It is not nullable.
    pub of: ColumnType,
    pub rows: BooleanBuffer,
    /// One for each of those rows.
    pub values: ArrayRef,
}

/// Those of `values` that are in `rows`.
pub(crate) fn among(values: &ArrayRef, rows: &BooleanBuffer) -> Result<ArrayRef> {
    Ok(if rows.count_set_bits() == rows.len() {
        Arc::clone(values)
    } else {
        filter(values, &BooleanArray::from(rows.clone()))?
    })
}

pub(crate) fn valid_rows(values: &dyn Array) -> BooleanBuffer {
    values.logical_nulls().map_or_else(|| BooleanBuffer::new_set(values.len()), NullBuffer::into_inner)
}

impl Branch {
    /// The rows of a column of one type that are not NULL.
    pub fn of_column(values: &ArrayRef, of: &ColumnType) -> Result<Self> {
        let rows = valid_rows(values);
        Ok(Self { of: ColumnType { nullable: false, ..of.clone() }, values: among(values, &rows)?, rows })
    }
}

impl Kind {
    /// The tuple that has the Arrow form of a Dynamic or a Variant.
    pub(super) fn layout(&self) -> Self {
        let field =
            |name: String, kind: &Self| Element { name: Some(name), of: kind.clone().nullable_if(true) };
        Self::Tuple(match self {
            Self::Variant(types) => types.iter().map(|of| field(of.to_string(), &of.kind)).collect(),
            _ => {
                let others = [field("type".into(), &Self::String), field("value".into(), &Self::Bytes)];
                COMMONEST.iter().map(|kind| field(kind.to_string(), kind)).chain(others).collect()
            }
        })
    }

    /// The position of the field that is the [`element`] of the type `of`.
    pub(super) fn field_of(&self, of: &ColumnType) -> Option<usize> {
        self.branch_types().iter().position(|own| own.kind == of.kind && !of.kind.is_composite())
    }

    /// The types that have a field of their own.
    fn branch_types(&self) -> Vec<ColumnType> {
        if let Self::Variant(types) = self { types.to_vec() } else { COMMONEST.map(Self::into).into() }
    }
}

/// No branch is empty. A row in none of them is NULL.
pub(crate) fn split(array: &dyn Array, kind: &Kind) -> Result<Vec<Branch>> {
    let (fields, mut left, mut branches) = (array.as_struct().columns(), valid_rows(array), vec![]);
    for (values, of) in
        fields.iter().zip(kind.branch_types()).filter(|(values, _)| values.null_count() < values.len())
    {
        let rows = &left & &valid_rows(values);
        left = &left & &!&rows;
        branches.push(Branch { of, values: among(values, &rows)?, rows });
    }
    if let (Kind::Dynamic(_), [.., names, values]) = (kind, fields) {
        let (mut by_type, values) = (BTreeMap::<&str, Vec<usize>>::new(), values.as_binary_view());
        for row in (&left & &valid_rows(names)).set_indices() {
            by_type.entry(names.as_string_view().value(row)).or_default().push(row);
        }
        for (name, rows) in by_type {
            let data = rows.iter().map(|row| Datum::decode(values.value(*row))).collect::<Option<Vec<_>>>();
            let (data, of) =
                (data.ok_or_else(|| error!(Invalid, "a Dynamic holds what is not a {name}"))?, name.parse()?);
            branches.push(Branch {
                values: Datum::build(&Vec::from_iter(&data), &of)?,
                rows: marked(&rows, array.len()),
                of,
            });
        }
    }
    branches.retain(|branch| !branch.values.is_empty());
    Ok(branches)
}

pub(super) fn marked(rows: &[usize], count: usize) -> BooleanBuffer {
    let mut words = vec![0_u8; count.div_ceil(8)];
    rows.iter().for_each(|row| words[row / 8] |= 1 << (row % 8));
    BooleanBuffer::new(words.into(), 0, count)
}

/// Those of `rows` that `chosen`, which has a flag for each of them, keeps.
pub(crate) fn within(rows: &BooleanBuffer, chosen: &BooleanBuffer) -> BooleanBuffer {
    if chosen.count_set_bits() == chosen.len() {
        return rows.clone();
    }
    marked(
        &Vec::from_iter(
            rows.set_indices().zip(chosen).filter_map(|(row, is_chosen)| is_chosen.then_some(row)),
        ),
        rows.len(),
    )
}

/// Most fields of most blocks are all NULL, and slices of one array cost nothing.
fn nulls(data_type: &DataType, rows: usize) -> ArrayRef {
    const ROWS: usize = 8192;
    static SHARED: LazyLock<Vec<ArrayRef>> = LazyLock::new(|| {
        Vec::from_iter(
            COMMONEST.iter().chain([&Kind::Bytes]).map(|kind| new_null_array(&kind.data_type(), ROWS)),
        )
    });
    let shared =
        SHARED.iter().find(|shared| rows <= ROWS && rows > ROWS / 8 && shared.data_type() == data_type);
    shared.map_or_else(|| new_null_array(data_type, rows), |shared| shared.slice(0, rows))
}

/// Puts the values of `branches`, which all have `data_type`, in their rows. The others are NULL.
pub(crate) fn scattered(branches: &[Branch], data_type: &DataType, rows: usize) -> Result<ArrayRef> {
    Ok(match branches {
        [] => nulls(data_type, rows),
        [only] if only.values.len() == rows => Arc::clone(&only.values),
        [only] => {
            let mut positions = vec![0; rows];
            only.rows.set_indices().zip(0..).for_each(|(row, position)| positions[row] = position);
            take(&only.values, &UInt32Array::new(positions.into(), Some(only.rows.clone().into())), None)?
        }
        _ => {
            let (null, mut places) = (new_null_array(data_type, 1), vec![(branches.len(), 0); rows]);
            for (at, branch) in branches.iter().enumerate() {
                branch.rows.set_indices().zip(0..).for_each(|(row, position)| places[row] = (at, position));
            }
            interleave(
                &Vec::from_iter(branches.iter().map(|branch| branch.values.as_ref()).chain([null.as_ref()])),
                &places,
            )?
        }
    })
}

/// The branch as the one of a Variant's `types` that it stands for.
fn as_member(branch: Branch, types: &[ColumnType], kind: &Kind) -> Result<Branch> {
    let bare = |of: &ColumnType| of.mapped(&|of| of.kind.into());
    let holds = |of: &&ColumnType| {
        super::common_type([*of, &branch.of]).is_ok_and(|common| common.kind == of.kind)
            && of.kind.is_float() == branch.of.kind.is_float()
    };
    let found = types.iter().find(|of| bare(of) == bare(&branch.of)).or_else(|| types.iter().find(holds));
    let of = found.ok_or_else(|| error!(Invalid, "{} is not among the types of {kind}", branch.of))?;
    Ok(Branch {
        values: convert(&branch.values, &branch.of, of, Overflow::Refuse)?,
        of: of.clone(),
        ..branch
    })
}

/// The opposite of [`split`].
pub(crate) fn join(mut branches: Vec<Branch>, kind: &Kind, rows: usize) -> Result<ArrayRef> {
    branches.retain(|branch| !branch.values.is_empty());
    if let Kind::Variant(types) = kind {
        branches =
            branches.into_iter().map(|branch| as_member(branch, types, kind)).collect::<Result<_>>()?;
    }
    let valid = branches.iter().fold(BooleanBuffer::new_unset(rows), |valid, branch| &valid | &branch.rows);
    let mut fields = vec![];
    for of in kind.branch_types() {
        fields.push(scattered(
            &Vec::from_iter(branches.extract_if(.., |branch| branch.of.kind == of.kind)),
            &of.data_type(),
            rows,
        )?);
    }
    if let Kind::Dynamic(_) = kind {
        let (mut names, mut values) = (vec![], vec![]);
        for branch in branches {
            let name = branch.of.to_string();
            // A type that cannot be read back would lose its values.
            name.parse::<ColumnType>().map_err(|error| error.at("a Dynamic cannot hold this type"))?;
            let encoded = Datum::read(&branch.values)?.into_iter().map(|value| value.encoded());
            values.push(Branch {
                values: Arc::new(BinaryViewArray::from_iter_values(encoded)),
                ..branch.clone()
            });
            let repeated = take(
                &StringViewArray::from(vec![name]),
                &UInt32Array::from_value(0, branch.values.len()),
                None,
            )?;
            names.push(Branch { values: repeated, ..branch });
        }
        fields.extend([
            scattered(&names, &DataType::Utf8View, rows)?,
            scattered(&values, &DataType::BinaryView, rows)?,
        ]);
    }
    kind.layout().assemble(fields, OffsetBuffer::new_empty(), rows, Some(valid.into()))
}

/// The branches of a column of any type.
pub(crate) fn branches_of(array: &ArrayRef, of: &ColumnType) -> Result<Vec<Branch>> {
    if of.kind.is_mixed() { split(array, &of.kind) } else { Ok(vec![Branch::of_column(array, of)?]) }
}

/// `branches` as one column, each converted from its own type. A row in none is NULL, or else the default.
pub(crate) fn merged(
    branches: Vec<Branch>,
    to: &ColumnType,
    rows: usize,
    overflow: Overflow,
) -> Result<ArrayRef> {
    if to.kind.is_mixed() {
        return join(branches, &to.kind, rows);
    }
    let nullable = to.or_null(true);
    let converted = |branch: Branch| {
        Ok(Branch { values: convert(&branch.values, &branch.of, &nullable, overflow)?, ..branch })
    };
    let branches = branches.into_iter().map(converted).collect::<Result<Vec<_>>>()?;
    convert(&scattered(&branches, &to.data_type(), rows)?, &nullable, to, Overflow::Refuse)
}

impl ColumnType {
    /// The type of the subcolumn that has a mixed column's values of this type.
    pub fn as_element(&self) -> Self {
        self.or_null(!self.kind.is_composite())
    }
}

/// The values that are of the type `of`, as [`ColumnType::as_element`].
pub(crate) fn element(array: &ArrayRef, kind: &Kind, of: &ColumnType) -> Result<ArrayRef> {
    if let Some(at) = kind.field_of(of) {
        let values = array.as_struct().column(at);
        // Under a NULL of the whole, DataFusion may have left a value.
        if array.nulls().is_none_or(|nulls| (&valid_rows(values) & &!nulls.inner()).count_set_bits() == 0) {
            return Ok(Arc::clone(values));
        }
    }
    let mut branches = split(array, kind)?;
    branches.retain(|branch| branch.of.kind == of.kind);
    merged(branches, &of.as_element(), array.len(), Overflow::Refuse)
}
