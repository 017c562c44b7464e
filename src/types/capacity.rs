//! How many rows one array of a type can hold.

use datafusion::arrow::datatypes::DataType;

/// The most rows that are sure to fit a dictionary with narrow keys, or runs with narrow ends.
pub(crate) fn dictionary_capacity(data_type: &DataType) -> Option<usize> {
    match data_type {
        DataType::Dictionary(key, _) => {
            key.primitive_width().filter(|bytes| *bytes <= 2).map(|bytes| (1 << (8 * bytes - 1)) - 1)
        }
        DataType::RunEndEncoded(ends, values) => {
            let own = (*ends.data_type() == DataType::Int16).then_some(i16::MAX as usize);
            own.into_iter().chain(dictionary_capacity(values.data_type())).min()
        }
        DataType::Struct(fields) => {
            fields.iter().filter_map(|field| dictionary_capacity(field.data_type())).min()
        }
        DataType::List(item)
        | DataType::LargeList(item)
        | DataType::ListView(item)
        | DataType::LargeListView(item)
        | DataType::FixedSizeList(item, _)
        | DataType::Map(item, _) => dictionary_capacity(item.data_type()).map(|_| 1),
        _ => None,
    }
}
