//! Kernels that no kernel of Arrow's does the work of. Each reads its arguments once for a batch, and then runs a closure on
//! every row that has no NULL.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayBuilder, ArrayRef, AsArray, BinaryViewArray, BinaryViewBuilder, FixedSizeBinaryArray,
    Float64Array, StringViewArray,
};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::datatypes::{DataType, Float64Type};

use super::{Call, Kernel, Operand};
use crate::error::{Result, bail, error};
use crate::types::{AnyInt, ColumnType, Datum, Kind, any_null, integers};

/// A result longer than this is a mistake sooner than a wish, and would exhaust memory.
const MAX_GROWN_BYTES: usize = 1 << 30;

pub(super) fn grown(bytes: AnyInt) -> Result<usize> {
    match usize::try_from(bytes.max(0)) {
        Ok(bytes @ ..=MAX_GROWN_BYTES) => Ok(bytes),
        _ => bail!(Limit, "a string of {bytes} bytes is too long"),
    }
}

enum Column<'a> {
    Text(&'a StringViewArray),
    Bytes(&'a BinaryViewArray),
    Fixed(&'a FixedSizeBinaryArray),
    Integers(Vec<AnyInt>),
    Floats(&'a [f64]),
    Values(Vec<Datum>),
}

impl<'a> Column<'a> {
    fn of(arg: &'a ArrayRef) -> Result<Self> {
        Ok(match arg.data_type() {
            DataType::Utf8View => Self::Text(arg.as_string_view()),
            DataType::BinaryView => Self::Bytes(arg.as_binary_view()),
            DataType::FixedSizeBinary(_) => Self::Fixed(arg.as_fixed_size_binary()),
            DataType::Float64 => Self::Floats(arg.as_primitive::<Float64Type>().values()),
            other if integers::holds(other) => Self::Integers(integers::read(arg)?),
            _ => Self::Values(Datum::read(arg)?),
        })
    }
}

/// One row of a kernel's arguments. Each is read in the way that its [shape](shaped) says.
pub(super) struct Row<'a> {
    columns: &'a [Column<'a>],
    pub at: usize,
}

impl<'a> Row<'a> {
    pub fn len(&self) -> usize {
        self.columns.len()
    }

    pub fn text(&self, arg: usize) -> &'a str {
        if let Some(Column::Text(all)) = self.columns.get(arg) { all.value(self.at) } else { "" }
    }

    pub fn bytes(&self, arg: usize) -> &'a [u8] {
        match self.columns.get(arg) {
            Some(Column::Bytes(all)) => all.value(self.at),
            Some(Column::Fixed(all)) => all.value(self.at),
            _ => self.text(arg).as_bytes(),
        }
    }

    pub fn optional(&self, arg: usize) -> Option<AnyInt> {
        if let Column::Integers(all) = self.columns.get(arg)? { Some(all[self.at]) } else { None }
    }

    pub fn integer(&self, arg: usize) -> AnyInt {
        self.optional(arg).unwrap_or(0)
    }

    pub fn float(&self, arg: usize) -> f64 {
        if let Some(Column::Floats(all)) = self.columns.get(arg) { all[self.at] } else { 0.0 }
    }

    /// Of an array, a tuple or a map.
    pub fn items(&self, arg: usize) -> &'a [Datum] {
        if let Some(Column::Values(all)) = self.columns.get(arg) { all[self.at].items() } else { &[] }
    }
}

/// `visit` gets `None` where an argument is NULL.
fn for_rows(
    args: &[ArrayRef],
    mut visit: impl FnMut(Option<&Row>) -> Result<()>,
) -> Result<Option<NullBuffer>> {
    let (nulls, columns) = (any_null(args), args.iter().map(Column::of).collect::<Result<Vec<_>>>()?);
    for at in 0..args[0].len() {
        visit(
            nulls.as_ref().is_none_or(|nulls| nulls.is_valid(at)).then_some(&Row { columns: &columns, at }),
        )?;
    }
    Ok(nulls)
}

fn collected<T: Default>(
    args: &[ArrayRef],
    each: &impl Fn(&Row) -> Result<T>,
) -> Result<(Vec<T>, Option<NullBuffer>)> {
    let mut all = Vec::with_capacity(args[0].len());
    let nulls = for_rows(args, |row| row.map_or_else(|| Ok(T::default()), each).map(|one| all.push(one)))?;
    Ok((all, nulls))
}

/// `values` as a column of a type of text.
fn as_text(name: &str, values: BinaryViewArray, kind: &Kind) -> Result<ArrayRef> {
    let cut = |_| {
        error!(
            Invalid,
            "{name} gives bytes that are not UTF-8, which a String must be: convert its argument to VARBINARY"
        )
    };
    Ok(match kind.data_type() {
        DataType::Utf8View => Arc::new(values.to_string_view().map_err(cut)?),
        DataType::FixedSizeBinary(width) => {
            Arc::new(FixedSizeBinaryArray::try_from_sparse_iter_with_size(values.iter(), width)?)
        }
        _ => Arc::new(values),
    })
}

impl Kernel {
    /// `write` appends a row's result to an empty buffer.
    pub(super) fn writing(
        name: &'static str,
        result: Kind,
        write: impl Fn(&Row, &mut Vec<u8>) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self::new(name, result.clone(), move |args| {
            let (mut all, mut one) = (BinaryViewBuilder::with_capacity(args[0].len()), vec![]);
            for_rows(args, |row| {
                one.clear();
                row.map(|row| write(row, &mut one))
                    .transpose()
                    .map(|written| all.append_option(written.map(|()| &one)))
            })?;
            as_text(name, all.finish(), &result)
        })
    }

    /// It gives an array of `item`, which is a type of text.
    pub(super) fn splitting(
        name: &'static str,
        item: Kind,
        split: impl Fn(&Row, &mut dyn FnMut(&[u8])) + Send + Sync + 'static,
    ) -> Self {
        let result = Kind::array(item.clone().into());
        Self::new(name, result.clone(), move |args| {
            let (mut pieces, mut offsets) = (BinaryViewBuilder::new(), vec![0]);
            let nulls = for_rows(args, |row| {
                row.into_iter().for_each(|row| split(row, &mut |piece| pieces.append_value(piece)));
                offsets.push(
                    pieces
                        .len()
                        .try_into()
                        .map_err(|_| error!(Limit, "{name} makes too many items at once"))?,
                );
                Ok(())
            })?;
            result.assemble(
                vec![as_text(name, pieces.finish(), &item)?],
                OffsetBuffer::new(offsets.into()),
                args[0].len(),
                nulls,
            )
        })
    }

    /// For a result that is stored as an integer.
    pub(super) fn counting(
        name: &str,
        result: Kind,
        count: impl Fn(&Row) -> Result<AnyInt> + Send + Sync + 'static,
    ) -> Self {
        let data_type = result.data_type();
        Self::new(name, result, move |args| {
            collected(args, &count).and_then(|(all, nulls)| integers::make(&data_type, &all, nulls))
        })
    }

    pub(super) fn measuring(
        name: &str,
        measure: impl Fn(&Row) -> Result<f64> + Send + Sync + 'static,
    ) -> Self {
        Self::new(name, Kind::Float64, move |args| {
            collected(args, &measure).map(|(all, nulls)| Arc::new(Float64Array::new(all.into(), nulls)) as _)
        })
    }

    /// For a result of any type. NULL stands for the default of one that has no NULL.
    pub(super) fn making(
        name: &str,
        result: ColumnType,
        make: impl Fn(&Row) -> Result<Datum> + Send + Sync + 'static,
    ) -> Self {
        let of = result.clone();
        Self::new(name, result.kind, move |args| {
            let (all, nulls) = collected(args, &make)?;
            let values = Datum::build(&Vec::from_iter(&all), &of)?;
            Ok(nulls.map_or(Ok(Arc::clone(&values)), |nulls| {
                datafusion::arrow::compute::nullif(&values, &(!nulls.inner()).into())
            })?)
        })
        .or_null(result.nullable)
    }
}

fn as_shape(arg: &Operand, letter: char) -> Option<Result<Operand>> {
    let (kind, is_string) = (&arg.of.kind, arg.of.kind.is_text() || matches!(arg.of.kind, Kind::Enum(_)));
    Some(match letter {
        'x' if *kind == Kind::Bytes => Ok(arg.clone()),
        'x' if super::digest::is_binary(arg) => super::bytes::with_padding(arg),
        's' | 'x' if is_string => arg.to(&Kind::String),
        'b' if kind.is_text() => super::bytes::as_bytes(arg),
        'i' if kind.as_int().is_some() => Ok(arg.clone()),
        'f' if kind.is_number() || kind.is_wide() => arg.to(&Kind::Float64),
        'a' if matches!(kind, Kind::Array(_)) => Ok(arg.clone()),
        'm' if matches!(kind, Kind::Map(_)) => Ok(arg.clone()),
        '_' => Ok(arg.clone()),
        _ => return None,
    })
}

/// The arguments, if they have one of `shapes`. A letter is an argument, and `*` repeats the one before.
///
/// `s` is a String. `x` is one too, or a VARBINARY that the result will follow. `b` is text of any type that is only read as
/// bytes. `i` is an integer, `f` a number as a Float64, `a` an array, `m` a map, and `_` anything.
pub(super) fn shaped(call: &Call, shapes: &str) -> Result<Vec<Operand>> {
    let fitted = |shape: &str| {
        let (letters, repeats) = shape.strip_suffix('*').map_or((shape, false), |letters| (letters, true));
        let fits = call.args.len() == letters.len() || (repeats && call.args.len() > letters.len());
        let letters = letters.chars().chain(letters.chars().last().into_iter().cycle());
        call.args
            .iter()
            .zip(letters)
            .map(|(arg, letter)| as_shape(arg, letter))
            .collect::<Option<Result<Vec<_>>>>()
            .filter(|_| fits)
    };
    shapes.split(' ').find_map(fitted).unwrap_or_else(|| Err(call.misuse()))
}

/// VARBINARY if any of `args` is, and otherwise String.
pub(super) fn text_like(args: &[Operand]) -> Kind {
    if args.iter().any(|arg| arg.of.kind == Kind::Bytes) { Kind::Bytes } else { Kind::String }
}
