//! Skip indexes and statistics: what a part keeps beside its rows so that a scan can read fewer of them.

mod bloom;
mod demand;
mod elements;
mod min_max;
#[cfg(feature = "vector")]
mod nearest;
mod search;
mod segments;
mod set;
mod statistics;
mod table_index;
mod text;
#[cfg(feature = "vector")]
mod vector;

use std::sync::Arc;

use datafusion::common::DFSchema;
use datafusion::logical_expr::{ExprSchemable, ident};

use super::part::filter_schema;
use crate::environment::Environment;
use crate::error::{Result, bail, error};
use crate::functions::Tokenizer;
use crate::schema::{Definition, IndexDefinition, Key, TableSchema};
use crate::skip_index::{IndexDeclaration, SkipIndex};
use crate::syntax::Expression;
use crate::types::plain_type;
use bloom::Bloom;
use elements::Elements;
use min_max::MinMax;
use set::Set;
use text::Text;
#[cfg(feature = "vector")]
use vector::VectorIndex;

pub(crate) use demand::listed_values;
pub(crate) use search::{IndexSearch, with_tokenizers};
pub(crate) use statistics::{ColumnEstimate, estimates};
pub(crate) use table_index::{Role, TableIndex};
#[cfg(feature = "vector")]
pub(crate) use vector::Metric;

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
