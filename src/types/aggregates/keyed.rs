//! `sumMap`, `minMap` and `maxMap`, which take a map, or an array of keys and arrays of values.

use datafusion::arrow::array::ArrayRef;

use crate::error::Result;
use crate::types::aggregation::{Combinator, Combined, Inputs, Reducer};
use crate::types::combinators::elements::items;
use crate::types::datum::Datum;
use crate::types::keyed_state::{Entries, Keyed};
use crate::types::state_rules::Rules;
use crate::types::{ColumnType, Kind, disassemble};

pub(super) const REDUCERS: &[Reducer] = &[
    Reducer {
        is_simple: true,
        aliases: &["sumMappedArrays"],
        ..Reducer::new("sumMap", "(map | keys, values, ...): The sum for each key.", |inputs| {
            rules(inputs, Reducer::SUM)
        })
    },
    Reducer {
        is_simple: true,
        aliases: &["minMappedArrays"],
        ..Reducer::new("minMap", "(map | keys, values, ...): The least value for each key.", |inputs| {
            rules(inputs, Reducer::MIN)
        })
    },
    Reducer {
        is_simple: true,
        aliases: &["maxMappedArrays"],
        ..Reducer::new("maxMap", "(map | keys, values, ...): The greatest value for each key.", |inputs| {
            rules(inputs, Reducer::MAX)
        })
    },
];

fn rules(inputs: &Inputs, reducer: Reducer) -> Result<Rules> {
    let function = |reducer, combinators| Combined { reducer, combinators, parameters: vec![] };
    let (arrays, is_tuple) = match inputs.all_kinds()?[..] {
        [Kind::Map(_)] => return function(reducer, vec![Combinator::MAP]).rules(inputs.args),
        [Kind::Tuple(elements)] => (Vec::from_iter(elements.iter().map(|element| element.of.clone())), true),
        _ => (inputs.args.to_vec(), false),
    };
    inputs.require(arrays.len() >= 2 && arrays.iter().all(|of| matches!(of.kind, Kind::Array(_))))?;
    let of_values = |array: &ColumnType| {
        let item = array.children()[0];
        let reducer = if reducer == Reducer::SUM && item.kind.is_decimal() {
            Reducer::SUM_WITH_OVERFLOW
        } else {
            reducer
        };
        function(reducer, vec![]).rules(std::slice::from_ref(item))
    };
    let inner = arrays[1..].iter().map(of_values).collect::<Result<Vec<_>>>()?;
    let result = Kind::tuple(
        [arrays[0].clone()]
            .into_iter()
            .chain(inner.iter().map(|rules| Kind::array(rules.result.clone()).into())),
    );
    let count = inner.len();
    let entries = move |args: &[ArrayRef]| {
        let (mut items, offsets) =
            items(&if is_tuple { disassemble(&args[0]).0 } else { args.into() }, &arrays)?;
        Ok(Entries {
            keys: Datum::read(&items.remove(0))?,
            args: items.into_iter().map(|values| vec![values]).collect(),
            offsets,
        })
    };
    let finish = move |state: &Keyed| {
        let mut columns = vec![vec![]; count + 1];
        for key in state.groups.keys() {
            let values =
                (0..count).map(|function| state.result(key, function)).collect::<Option<Vec<_>>>()?;
            // As in ClickHouse, a key whose sums are all zero is left out.
            if reducer != Reducer::SUM || values.iter().any(|value| value.as_float() != Some(0.0)) {
                columns
                    .iter_mut()
                    .zip([key.clone()].into_iter().chain(values))
                    .for_each(|(column, value)| column.push(value));
            }
        }
        Some(Datum::List(columns.into_iter().map(Datum::List).collect()))
    };
    Ok(Keyed::rules(inner, result.into(), entries, finish))
}
