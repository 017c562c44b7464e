//! Skip indexes and statistics: what a part keeps beside its rows so that a scan can read fewer of them.

use std::sync::Arc;

use bloom::Bloom;
use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr, ExprSchemable, ident};
use min_max::MinMax;
use set::Set;
use text::Text;
use xxhash_rust::xxh3::xxh3_64;

use super::part::GroupShape;
use super::scan::filter_schema;
use crate::environment::Environment;
use crate::error::{Result, bail, error};
use crate::functions::{Tokenizer, evaluate, items_of};
use crate::schema::{ColumnId, Definition, IndexDefinition, Key, TableSchema};
use crate::skip_index::{IndexDeclaration, SkipIndex};
use crate::syntax::Expression;
use crate::types::{ColumnType, Kind, cast, integers, plain_type};

mod bloom;
mod demand;
mod file;
mod min_max;
mod search;
mod set;
mod statistics;
mod stored;
mod text;
#[cfg(feature = "vector")]
mod vector;

pub(crate) use file::{IndexFile, IndexWriter};
pub(crate) use search::{IndexSearch, with_tokenizers};
pub(crate) use statistics::{ColumnEstimate, estimates};
#[cfg(feature = "vector")]
pub(crate) use vector::{Metric, VectorIndex};

#[derive(Clone, Debug)]
pub(crate) enum Role {
    Skip,
    Text(Tokenizer),
    Statistics,
    #[cfg(feature = "vector")]
    Vector(Arc<VectorIndex>),
}

/// An index of a table, or the statistics of one of its columns.
#[derive(Clone, Debug)]
pub(crate) struct TableIndex {
    pub id: ColumnId,
    pub name: String,
    pub exprs: Vec<Expr>,
    pub role: Role,
    granularity: usize,
    kind: Arc<dyn SkipIndex>,
    /// What it is on, if it holds tokens.
    texts: Option<Arc<Elements>>,
}

impl TableIndex {
    fn granule_rows(&self, shape: GroupShape) -> usize {
        shape.granule_rows.saturating_mul(self.granularity).min(shape.rows)
    }

    /// Whether `condition` is of a form that it takes, even if that lets it rule nothing out.
    fn takes(&self, condition: &Expr) -> bool {
        let is_read = |condition: &Expr| {
            self.texts
                .iter()
                .flat_map(|texts| texts.subjects())
                .any(|subject| subject.demand(condition).is_some())
        };
        self.kind.probe(std::slice::from_ref(condition)).is_some()
            || is_read(condition)
            || (matches!(self.role, Role::Skip) && is_read(&search::pushed(condition.clone(), false)))
    }

    /// The segment for a row group, of which `rows` have at least the columns that it needs.
    pub fn build(&self, rows: &RecordBatch, shape: GroupShape) -> Result<Vec<Vec<u8>>> {
        let build = || {
            self.kind.build(
                &self.exprs.iter().map(|expr| evaluate(expr, rows)).collect::<Result<Vec<_>>>()?,
                self.granule_rows(shape),
            )
        };
        build().map_err(|error| error.at(format_args!("index {}", self.name)))
    }
}

fn numbers<const N: usize>(index: &IndexDefinition, form: &str) -> Result<[usize; N]> {
    let given: Option<Vec<usize>> =
        index.arguments.iter().map(|argument| argument.to_string().parse().ok()).collect();
    given
        .and_then(|given| given.try_into().ok())
        .ok_or_else(|| error!(Invalid, "write {}{form}, with whole numbers", index.kind))
}

/// `None` if the type is not known here.
fn make(
    index: &IndexDefinition,
    key: &Key,
    schema: &DFSchema,
    environment: &Environment,
) -> Result<Option<(Arc<dyn SkipIndex>, Role)>> {
    let types =
        key.exprs.iter().map(|expr| Ok(plain_type(&expr.get_type(schema)?))).collect::<Result<Vec<_>>>()?;
    let arguments: Vec<_> = index.arguments.iter().map(Expression::to_string).collect();
    let declared = IndexDeclaration { expressions: &key.exprs, types: &types, arguments: &arguments, schema };
    let (elements, bloom) = (Elements::new(key, schema), "size_in_bytes, hash_functions, seed");
    let of_tokens = |tokenizer: Option<Tokenizer>, sizes| {
        Bloom::of_tokens(
            elements.clone(),
            tokenizer.ok_or_else(|| error!(Invalid, "its lengths are out of range"))?,
            sizes,
        )
        .map(Arc::new)
    };
    let kind: Arc<dyn SkipIndex> = match index.kind.to_ascii_lowercase().as_str() {
        "minmax" => Arc::new(numbers::<0>(index, " alone").and_then(|_| MinMax::new(elements))?),
        "set" => Arc::new(Set { max_rows: numbers::<1>(index, "(max_rows)")?[0], elements }),
        "bloom_filter" => Arc::new(Bloom::of_values(elements, &arguments)?),
        "tokenbf_v1" => of_tokens(Some(Tokenizer::NonAlpha), numbers(index, &format!("({bloom})"))?)?,
        "ngrambf_v1" => {
            let [length, sizes @ ..] = numbers::<4>(index, &format!("(n, {bloom})"))?;
            of_tokens((1..=100).contains(&length).then_some(Tokenizer::Ngrams(length)), sizes)?
        }
        "sparse_grams" => {
            let form = format!("(min_length, max_length[, min_cutoff_length], {bloom})");
            let [min, max, cutoff, sizes @ ..] = numbers::<6>(index, &form)
                .or_else(|_| numbers(index, &form).map(|[min, max, a, b, c]| [min, max, 0, a, b, c]))?;
            of_tokens(Tokenizer::sparse(&[min, max, cutoff]), sizes)?
        }
        "text" => {
            let text = Text::new(elements, &index.arguments)?;
            return Ok(Some((Arc::new(text.clone()), Role::Text(text.tokenizer))));
        }
        #[cfg(feature = "vector")]
        "vector_similarity" => {
            let vector = Arc::new(VectorIndex::new(key, &index.arguments)?);
            return Ok(Some((Arc::clone(&vector) as _, Role::Vector(vector))));
        }
        _ => {
            return environment
                .index_types
                .0
                .get(&index.kind)
                .map(|make| Ok((make(declared)?, Role::Skip)))
                .transpose();
        }
    };
    Ok(Some((kind, Role::Skip)))
}

/// Those of a type that is not known here are left out.
pub(crate) fn indexes_of(schema: &TableSchema, environment: &Environment) -> Result<Arc<[TableIndex]>> {
    let (types, mut indexes) = (filter_schema(schema)?, vec![]);
    for (index, key) in schema.definition.indexes.iter().zip(&schema.index_keys) {
        if let Some((kind, role)) = make(index, key, &types, environment)
            .map_err(|error| error.at(format_args!("index {}", index.name)))?
        {
            let has_tokens = ["tokenbf_v1", "ngrambf_v1", "sparse_grams", "text"]
                .contains(&index.kind.to_ascii_lowercase().as_str());
            indexes.push(TableIndex {
                texts: has_tokens.then(|| Arc::new(Elements::new(key, &types))),
                id: index.id,
                name: index.name.clone(),
                exprs: key.exprs.clone(),
                role,
                granularity: index.granularity as usize,
                kind,
            });
        }
    }
    for column in schema.columns().iter().filter(|column| !column.statistics.is_empty()) {
        let kind = Arc::new(statistics::Sketches(column.statistics.clone()));
        indexes.push(TableIndex {
            id: column.id,
            name: column.name.clone(),
            exprs: vec![ident(&column.name)],
            role: Role::Statistics,
            granularity: 1,
            kind,
            texts: None,
        });
    }
    Ok(indexes.into())
}

/// Refuses an index of `new` that is not in `old`, unless its type is known here.
pub(crate) fn check_types(
    new: &Definition,
    old: Option<&Definition>,
    environment: &Environment,
) -> Result<()> {
    if new.indexes.is_empty() {
        return Ok(());
    }
    let known = indexes_of(&TableSchema::new(Arc::new(new.clone()))?, environment)?;
    let is_known = |id| {
        known.iter().any(|index| index.id == id)
            || old.is_some_and(|old| old.indexes.iter().any(|index| index.id == id))
    };
    match new.indexes.iter().find(|index| !is_known(index.id)) {
        Some(IndexDefinition { name, kind, .. }) if kind == "vector_similarity" => {
            bail!(Unsupported, "index {name} needs this crate's feature `vector`")
        }
        Some(IndexDefinition { name, kind, .. }) => bail!(
            Invalid,
            "index {name}: there is no type {kind}: use minmax, set, bloom_filter, tokenbf_v1, ngrambf_v1, sparse_grams, text or vector_similarity"
        ),
        None => Ok(()),
    }
}

/// What an index is on.
#[derive(Clone, Debug)]
struct Elements {
    exprs: Vec<Expr>,
    types: Vec<ColumnType>,
    schema: DFSchema,
}

impl Elements {
    fn new(key: &Key, schema: &DFSchema) -> Self {
        Self { exprs: key.exprs.clone(), types: key.types.clone(), schema: schema.clone() }
    }

    /// The type of each, or of its items.
    fn items(&self) -> impl Iterator<Item = &ColumnType> {
        self.types.iter().map(|of| if let Kind::Array(item) = &of.kind { item } else { of })
    }

    fn require(&self, what: &str, fits: impl Fn(&Kind) -> bool) -> Result<()> {
        self.items()
            .find(|of| !fits(&of.kind))
            .map_or(Ok(()), |of| bail!(Invalid, "it takes {what}, and not {of}"))
    }
}

/// The items of each row, where a value that is no array is its row's one item.
fn flattened(values: &ArrayRef) -> Result<(ArrayRef, OffsetBuffer<i32>)> {
    match values.data_type() {
        DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            Ok(items_of(&cast(values, &DataType::List(Arc::clone(item)))?))
        }
        _ => Ok(items_of(values)),
    }
}

/// The bytes of a string that is not NULL. A `FixedString` loses its padding.
fn text_at(items: &dyn Array, at: usize) -> Option<&[u8]> {
    match (items.is_valid(at), items.as_string_view_opt()) {
        (false, _) => None,
        (_, Some(strings)) => Some(strings.value(at).as_bytes()),
        _ => items
            .as_fixed_size_binary_opt()
            .map(|fixed| fixed.value(at))
            .map(|bytes| &bytes[..bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)]),
    }
}

/// XXH3-64 of a string's bytes, of an integer's 16, or of a float's 8. `None` for NULL.
fn hashes(items: &ArrayRef) -> Result<Vec<Option<u64>>> {
    let valid = |(at, hash)| items.is_valid(at).then_some(hash);
    Ok(match items.data_type() {
        DataType::Utf8View | DataType::FixedSizeBinary(_) => {
            (0..items.len()).map(|at| text_at(items, at).map(xxh3_64)).collect()
        }
        floats if floats.is_floating() => {
            // Values that compare equal must hash alike.
            let hash =
                |float: &f64| xxh3_64(&if float.is_nan() { f64::NAN } else { float + 0.0 }.to_le_bytes());
            cast(items, &DataType::Float64)?
                .as_primitive::<Float64Type>()
                .values()
                .iter()
                .map(hash)
                .enumerate()
                .map(valid)
                .collect()
        }
        _ => integers::read(items)?
            .into_iter()
            .map(|integer| xxh3_64(&integer.to_le_bytes()))
            .enumerate()
            .map(valid)
            .collect(),
    })
}

/// A number below `count` that the high bits of `hash` choose.
fn scaled(hash: u64, count: usize) -> usize {
    ((u128::from(hash) * count as u128) >> 64) as usize
}

/// A lookup reads about this much of a segment for each value.
const BLOCK_BYTES: usize = 16 << 10;
