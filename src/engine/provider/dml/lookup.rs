//! Rows that are known by their values in some columns, as functions that a mutation can call.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, BooleanArray, RecordBatch, new_null_array};
use datafusion::arrow::compute::interleave;
use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::ScalarValue;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, lit,
};
use indexmap::IndexMap;

use crate::error::Result;
use crate::types::{cast, plain_type, rows_size};

/// A batch, and a row in it.
pub(super) type Place = (usize, usize);

pub(super) struct Lookup {
    types: Vec<DataType>,
    converter: RowConverter,
    places: IndexMap<Box<[u8]>, Place, foldhash::fast::RandomState>,
    reservation: MemoryReservation,
}

impl Lookup {
    pub fn new(keys: &[FieldRef], pool: &Arc<dyn MemoryPool>) -> Result<Self> {
        let types: Vec<_> = keys.iter().map(|field| plain_type(field.data_type())).collect();
        Ok(Self {
            converter: RowConverter::new(types.iter().cloned().map(SortField::new).collect())?,
            places: IndexMap::default(),
            reservation: MemoryConsumer::new("the rows that a statement changes").register(pool),
            types,
        })
    }

    fn each_key(&self, keys: &[ArrayRef], rows: usize) -> Result<Vec<Box<[u8]>>> {
        if keys.is_empty() {
            return Ok(vec![Box::default(); rows]);
        }
        let keys =
            keys.iter().zip(&self.types).map(|(values, of)| cast(values, of)).collect::<Result<Vec<_>>>()?;
        Ok(self.converter.convert_columns(&keys)?.iter().map(|key| key.data().into()).collect())
    }

    /// Gives each new key the place that `place` has for its row. Says whether a known key had another.
    pub fn add(&mut self, keys: &[ArrayRef], rows: usize, place: impl Fn(usize) -> Place) -> Result<bool> {
        /// The map's own, for each key.
        const ENTRY_BYTES: usize = 64;
        let (mut bytes, mut differs) = (0, false);
        for (row, key) in self.each_key(keys, rows)?.into_iter().enumerate() {
            let size = key.len() + ENTRY_BYTES;
            let known = self.places.entry(key).or_insert_with(|| {
                bytes += size;
                place(row)
            });
            differs |= *known != place(row);
        }
        Ok(self.reservation.try_grow(bytes).map(|()| differs)?)
    }

    /// Counts `rows` as memory that it keeps.
    pub fn counted(&self, rows: RecordBatch) -> Result<RecordBatch> {
        Ok(self.reservation.try_grow(rows_size(&rows)).map(|()| rows)?)
    }

    /// Whether it has the row whose key is `keys`.
    pub fn contains(self: &Arc<Self>, keys: Vec<Expr>) -> Expr {
        match keys.is_empty() || self.places.is_empty() {
            true => lit(!self.places.is_empty()),
            false => Find::call(self, keys, DataType::Boolean, None),
        }
    }

    /// What `batches` have in the place of that row.
    pub fn value(
        self: &Arc<Self>,
        keys: Vec<Expr>,
        of: DataType,
        mut batches: Vec<ArrayRef>,
    ) -> Result<Expr> {
        Ok(match self.places.first() {
            None => lit(ScalarValue::try_new_null(&of)?),
            Some((_, (batch, row))) if keys.is_empty() => {
                lit(ScalarValue::try_from_array(&batches[*batch], *row)?)
            }
            Some(_) => {
                batches.push(new_null_array(&of, 1));
                Find::call(self, keys, of, Some(batches))
            }
        })
    }
}

struct Find {
    lookup: Arc<Lookup>,
    signature: Signature,
    of: DataType,
    /// The last has one NULL, for a row that is not found.
    batches: Option<Vec<ArrayRef>>,
}

impl Find {
    fn call(lookup: &Arc<Lookup>, keys: Vec<Expr>, of: DataType, batches: Option<Vec<ArrayRef>>) -> Expr {
        let signature = Signature::variadic_any(Volatility::Immutable);
        ScalarUDF::from(Self { lookup: Arc::clone(lookup), signature, of, batches }).call(keys)
    }
}

impl fmt::Debug for Find {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl PartialEq for Find {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Eq for Find {}

impl Hash for Find {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.of.hash(state);
    }
}

impl ScalarUDFImpl for Find {
    fn name(&self) -> &str {
        "find_row"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> DataFusionResult<DataType> {
        Ok(self.of.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> DataFusionResult<ColumnarValue> {
        let keys = call.args.iter().map(|values| values.to_array(call.number_rows));
        let keys = self.lookup.each_key(&keys.collect::<DataFusionResult<Vec<_>>>()?, call.number_rows)?;
        let places = keys.iter().map(|key| self.lookup.places.get(key).copied());
        Ok(ColumnarValue::Array(match &self.batches {
            None => Arc::new(BooleanArray::from(places.map(|place| place.is_some()).collect::<Vec<_>>())),
            Some(batches) => {
                let places: Vec<_> = places.map(|place| place.unwrap_or((batches.len() - 1, 0))).collect();
                interleave(
                    &batches.iter().map(|values| values.as_ref()).collect::<Vec<&dyn Array>>(),
                    &places,
                )?
            }
        }))
    }
}
