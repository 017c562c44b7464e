//! `vector_similarity`: one block for each row group, which is a USearch HNSW graph of its rows.

use std::fmt::Display;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::datatypes::{DataType, Float32Type};
use datafusion::logical_expr::Expr;
use usearch::{Index as Graph, IndexOptions, MetricKind, ScalarKind};

use super::elements::flattened;
use crate::error::{Error, Result, bail, error};
use crate::schema::Key;
use crate::skip_index::{Probe, SkipIndex};
use crate::syntax::Expression;
use crate::types::{ColumnType, Kind, cast};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Metric {
    L2,
    Cosine,
}

#[derive(Debug)]
pub(crate) struct VectorIndex {
    pub metric: Metric,
    options: IndexOptions,
}

pub(super) fn failed(cause: impl Display) -> Error {
    error!(Limit, "the vector index failed: {cause}")
}

impl VectorIndex {
    pub(super) fn new(key: &Key, arguments: &[Expression]) -> Result<Self> {
        if !matches!(&key.types[..], [ColumnType { kind: Kind::Array(item), .. }] if item.kind.is_float()) {
            bail!(Invalid, "it takes one array of floats");
        }
        let words: Vec<_> =
            arguments.iter().map(|argument| argument.to_string().trim_matches('\'').to_owned()).collect();
        let parse = || {
            let ([method, metric, dimensions], more) =
                words.split_first_chunk().filter(|(_, more)| more.len() <= 3)?;
            let metric = [("L2Distance", Metric::L2), ("cosineDistance", Metric::Cosine)]
                .into_iter()
                .find(|(name, _)| name == metric && method == "hnsw")?
                .1;
            let kinds = [
                ("f64", ScalarKind::F64),
                ("f32", ScalarKind::F32),
                ("f16", ScalarKind::F16),
                ("bf16", ScalarKind::BF16),
                ("i8", ScalarKind::I8),
            ];
            let quantization =
                kinds.into_iter().find(|(name, _)| *name == more.first().map_or("bf16", String::as_str))?.1;
            let number = |at: usize, default| {
                more.get(at)
                    .map_or(Some(0), |word| word.parse().ok())
                    .map(|number| if number == 0 { default } else { number })
            };
            let options = IndexOptions {
                dimensions: dimensions
                    .parse()
                    .ok()
                    .filter(|dimensions| (1..=1 << 16).contains(dimensions))?,
                metric: if metric == Metric::L2 { MetricKind::L2sq } else { MetricKind::Cos },
                connectivity: number(1, 32).filter(|links| (2..=1024).contains(links))?,
                expansion_add: number(2, 128).filter(|candidates| *candidates <= 1 << 16)?,
                expansion_search: 0,
                multi: false,
                quantization,
            };
            // Eight bits hold only a direction.
            (quantization != ScalarKind::I8 || metric == Metric::Cosine).then_some(Self { metric, options })
        };
        parse().ok_or_else(|| error!(Invalid, "write vector_similarity('hnsw', 'L2Distance' or 'cosineDistance', dimensions[, 'f64', 'f32', 'f16', 'bf16' or with cosines 'i8'[, connections[, candidates]]])"))
    }

    /// A vector of zeros has no direction.
    fn has_distance(&self, vector: &[f32]) -> bool {
        self.metric == Metric::L2 || vector.iter().any(|number| *number != 0.0)
    }

    pub fn takes(&self, vector: &[f32]) -> bool {
        vector.len() == self.options.dimensions
            && vector.iter().all(|number| number.is_finite())
            && self.has_distance(vector)
    }
}

impl SkipIndex for VectorIndex {
    fn build(&self, values: &[ArrayRef], _: usize) -> Result<Vec<Vec<u8>>> {
        let ((items, offsets), graph) = (flattened(&values[0])?, Graph::new(&self.options).map_err(failed)?);
        let items = cast(&items, &DataType::Float32)?;
        graph.reserve_capacity_and_threads(values[0].len(), 1).map_err(failed)?;
        for (row, bounds) in offsets.windows(2).enumerate().filter(|(row, _)| values[0].is_valid(*row)) {
            let vector = items
                .as_primitive::<Float32Type>()
                .slice(bounds[0] as usize, (bounds[1] - bounds[0]) as usize);
            if vector.len() != self.options.dimensions
                || vector.null_count() > 0
                || !vector.values().iter().all(|number| number.is_finite())
            {
                bail!(
                    Invalid,
                    "a vector needs {} finite numbers, and one has {} items, or is not finite",
                    self.options.dimensions,
                    vector.len()
                );
            }
            if self.has_distance(vector.values()) {
                graph.add(row as u64, vector.values()).map_err(failed)?;
            }
        }
        let mut bytes = vec![0; graph.serialized_length()];
        graph.save_to_buffer(&mut bytes).map_err(failed)?;
        Ok(vec![bytes])
    }

    fn probe(&self, _: &[Expr]) -> Option<Box<dyn Probe>> {
        None
    }
}
