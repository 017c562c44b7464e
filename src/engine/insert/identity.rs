//! What tells a retried insert from a new one.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::DataType;
use parking_lot::Mutex;
use xxhash_rust::xxh3::Xxh3;

use crate::error::Result;
use crate::types::{Datum, cast};

/// The token, or a hash for each column, so that it does not matter how the rows are cut into batches.
#[derive(Clone, Default)]
pub(crate) struct Identity(Arc<Mutex<BTreeMap<String, Xxh3>>>);

impl Identity {
    pub fn token(token: &str) -> Self {
        let identity = Self::default();
        identity.0.lock().entry(String::new()).or_default().update(token.as_bytes());
        identity
    }

    /// Defaults are not yet filled in, since `now()` would make each try differ.
    pub fn add(&self, rows: &RecordBatch) -> Result<()> {
        for (field, values) in rows.schema_ref().fields().iter().zip(rows.columns()) {
            let mut bytes = vec![];
            // These have always counted by their text, and a retry must match across an upgrade.
            let is_spelled = matches!(values.data_type(), DataType::Decimal256(..) | DataType::Duration(_));
            let values = if is_spelled { &cast(values, &DataType::Utf8View)? } else { values };
            Datum::read(values)?.iter().for_each(|value| value.encode(&mut bytes));
            self.0.lock().entry(field.name().clone()).or_default().update(&bytes);
        }
        Ok(())
    }

    /// XXH3-128, once all the rows have been added.
    pub fn finish(&self) -> String {
        let mut whole = Xxh3::new();
        for (name, hash) in self.0.lock().iter() {
            whole.update(name.as_bytes());
            whole.update(&hash.digest128().to_le_bytes());
        }
        format!("{:032x}", whole.digest128())
    }
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::Int32Array;

    use super::*;

    #[test]
    fn identities_never_change() -> Result<()> {
        let (content, rows) = (
            Identity::default(),
            RecordBatch::try_from_iter([("k", Arc::new(Int32Array::from(vec![1, 2, 3])) as _)])?,
        );
        content.add(&rows.slice(0, 1)).and_then(|()| content.add(&rows.slice(1, 2)))?;
        assert_eq!(
            [content.finish(), Identity::token("a").finish()],
            ["5e242bb633a48940243c2e737e77795a", "e6a00937e56c6a9f50c9a62c3b1c4a46"]
        );
        Ok(())
    }
}
