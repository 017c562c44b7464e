use datafusion::arrow::array::{Array, ArrayRef, RecordBatch};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::concat;
use datafusion::arrow::datatypes::{DataType, Schema, TimeUnit};
use parquet::arrow::ArrowWriter;
use parquet::basic::Encoding;
use parquet::file::properties::WriterProperties;
use rand::prelude::*;

use super::*;
use crate::types::{AnyInt, cast, integers};

const BLOCK_ROWS: usize = 600;

/// A column as Parquet's writer stores it. Without an `encoding` it has a dictionary.
struct Written {
    field: Field,
    parquet: TypePtr,
    pages: Bytes,
    rows: usize,
}

impl Written {
    fn new(values: &ArrayRef, is_nullable: bool, encoding: Option<Encoding>) -> Self {
        let field = Field::new("c", values.data_type().clone(), is_nullable);
        let schema = Arc::new(Schema::new(vec![field.clone()]));
        let properties = WriterProperties::builder()
            .set_data_page_row_count_limit(BLOCK_ROWS)
            .set_write_batch_size(BLOCK_ROWS)
            .set_dictionary_enabled(encoding.is_none())
            .set_encoding(encoding.unwrap_or(Encoding::PLAIN));
        let mut writer = ArrowWriter::try_new(vec![], schema.clone(), Some(properties.build())).unwrap();
        writer.write(&RecordBatch::try_new(schema, vec![values.clone()]).unwrap()).unwrap();
        let metadata = writer.finish().unwrap();
        let chunk = metadata.row_group(0).column(0);
        let (start, length) = chunk.byte_range();
        let pages = Bytes::copy_from_slice(&writer.inner()[start as usize..][..length as usize]);
        Self { field, parquet: chunk.column_descr().self_type_ptr(), pages, rows: values.len() }
    }

    fn decode(&self, pages: Bytes, stored: &Field) -> Result<ArrayRef> {
        let leaves = vec![Leaf { pages, compressor: Compressor::None }];
        let blocks = Inner::whole(self.parquet.clone()).decode(stored, leaves, self.rows, BLOCK_ROWS)?;
        let blocks = blocks.map(|block| block?.plain()).collect::<Result<Vec<_>>>()?;
        Ok(concat(&blocks.iter().map(AsRef::as_ref).collect::<Vec<_>>())?)
    }
}

/// Runs and scattered values of `bits` bits, around zero.
fn numbers(random: &mut StdRng, data_type: &DataType, bits: u32, null_share: f64) -> ArrayRef {
    let rows = *[1, 2, 33, 129, BLOCK_ROWS, 1500].choose(random).unwrap();
    let (mut values, longest) = (vec![], *[1, 12, 200].choose(random).unwrap());
    while values.len() < rows {
        let value = random.random::<i64>().checked_shr(64 - bits).unwrap_or(0);
        values.extend(vec![AnyInt::from(value); random.random_range(1..=longest)]);
    }
    let nulls = NullBuffer::from_iter((0..rows).map(|_| !random.random_bool(null_share)));
    integers::make(data_type, &values[..rows], Some(nulls).filter(|nulls| nulls.null_count() > 0)).unwrap()
}

#[test]
fn integers_of_every_width_come_back() {
    use DataType::*;
    let random = &mut StdRng::seed_from_u64(0);
    let time = Timestamp(TimeUnit::Millisecond, Some("UTC".into()));
    let plain =
        [Int8, Int16, Int32, Int64, UInt8, UInt16, UInt32, UInt64, Date32, Date64, time].map(|of| (of, 64));
    for (data_type, most) in plain.into_iter().chain([(Decimal128(9, 2), 30), (Decimal128(18, 0), 60)]) {
        for bits in 0..=most {
            for encoding in [None, Some(Encoding::PLAIN), Some(Encoding::DELTA_BINARY_PACKED)] {
                let null_share = *[0.0, 0.0, 0.3, 1.0].choose(random).unwrap();
                let values = numbers(random, &data_type, bits, null_share);
                let written = Written::new(&values, null_share > 0.0 || random.random(), encoding);
                let decoded = written.decode(written.pages.clone(), &written.field).unwrap();
                assert_eq!(&decoded, &values, "{bits} bits as {encoding:?}");
            }
        }
    }
}

#[test]
fn dictionaries_of_other_types_come_back() {
    let random = &mut StdRng::seed_from_u64(1);
    for data_type in [DataType::Utf8View, DataType::Float32, DataType::Float64, DataType::Decimal128(30, 4)] {
        for (bits, null_share) in
            [0, 1, 5, 9, 60].into_iter().flat_map(|bits| [0.0, 0.3, 1.0].map(|share| (bits, share)))
        {
            let values = cast(&numbers(random, &DataType::Int64, bits, null_share), &data_type).unwrap();
            let written = Written::new(&values, null_share > 0.0, None);
            assert_eq!(&written.decode(written.pages.clone(), &written.field).unwrap(), &values);
        }
    }
}

#[test]
fn a_part_of_another_type_is_not_taken_for_the_one_asked_for() {
    let values = integers::make(&DataType::UInt32, &[1, 4_000_000_000], None).unwrap();
    let written = Written::new(&values, false, Some(Encoding::DELTA_BINARY_PACKED));
    let decoded = written.decode(written.pages.clone(), &Field::new("c", DataType::Int32, false));
    assert!(decoded.is_err() || integers::read(&decoded.unwrap()).unwrap() == [1, 4_000_000_000]);
}

/// Checksums stop such pages first.
#[test]
fn unsound_encodings_are_errors() {
    let random = &mut StdRng::seed_from_u64(2);
    for _ in 0..3000 {
        let mut bytes = vec![128, 1, 4, 100];
        bytes.extend(
            (0..random.random_range(0..400)).map(|_| random.random::<u8>() >> random.random_range(0..6)),
        );
        assert!(packed::deltas::<i64>(&bytes, 100).map_or(true, |values| values.len() == 100));
        assert!(
            packed::runs(&bytes[4..], random.random_range(0..40), 100, 8, |key| key)
                .map_or(true, |keys| keys.len() == 100)
        );
    }
    assert_eq!(
        packed::runs(&[6, 5, 3, 0b1000_1000, 0b1100_0110, 0b1111_1010], 3, 7, 8, |key| key).unwrap(),
        [5, 5, 5, 0, 1, 2, 3]
    );
    assert!(packed::runs(&[6, 5], 3, 3, 5, |key| key).is_err(), "a key beyond the dictionary");
    assert!(packed::runs(&[6, 5, 3, 0b1000_1000], 3, 7, 8, |key| key).is_err());
    assert_eq!(packed::deltas::<i32>(&[128, 1, 4, 3, 14, 3, 0, 0, 0, 0], 3).unwrap(), [7, 5, 3]);
    assert!(packed::deltas::<i32>(&[128, 1, 4, 3, 14, 3, 1, 0, 0, 0], 3).is_err());
    assert!(packed::deltas::<i32>(&[128, 1, 0, 3, 14], 3).is_err());
}
