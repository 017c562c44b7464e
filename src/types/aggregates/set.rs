//! `uniqExact`, `groupUniqArray` and their like. The state is the distinct items, in order.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};

use crate::error::Result;
use crate::types::aggregation::{Inputs, Reducer};
use crate::types::datum::Datum;
use crate::types::state_rules::{Rules, State, tree_bytes};
use crate::types::{AnyInt, ColumnType, Kind, cast};

pub(super) const REDUCERS: &[Reducer] = &[
    Reducer::UNIQ_EXACT,
    Reducer::GROUP_UNIQ_ARRAY,
    Reducer::GROUP_BITMAP,
    Reducer::new("distinctJSONPaths", "(json): The paths that any document has.", paths),
    Reducer::new(
        "uniqUpTo",
        "[(n)](x, ...): The number of distinct values, or `n` + 1 if there are more than `n`.",
        up_to,
    )
    .with_parameters(),
    Reducer {
        is_simple: true,
        takes_parameters: true,
        ..Reducer::new(
            "groupUniqArrayArray",
            "[(n)](array): The distinct items of all the arrays.",
            of_arrays,
        )
    },
];

impl Reducer {
    pub const UNIQ_EXACT: Self = Self::new("uniqExact", "(x, ...): The number of distinct values.", count);
    pub const GROUP_UNIQ_ARRAY: Self =
        Self::new("groupUniqArray", "[(n)](x): The distinct values as an array, or `n` of them.", of_values)
            .with_parameters();
    pub const GROUP_BITMAP: Self =
        Self::new("groupBitmap", "(x): The number of distinct integers. Its state is a bitmap.", |inputs| {
            inputs.require(matches!(inputs.kinds()?, [Kind::Int(_)])).and_then(|()| count(inputs))
        });
}

fn count(inputs: &Inputs) -> Result<Rules> {
    inputs.require(!inputs.all_kinds()?.is_empty())?;
    let count = |set: &Set| Some(Datum::Integer(set.items.len() as AnyInt));
    Ok(Rules::new(Kind::UINT64.into(), Set::default(), count).of_no_rows(Datum::Integer(0)))
}

fn of_values(inputs: &Inputs) -> Result<Rules> {
    let [x] = inputs.kinds()?;
    Ok(Rules::of_state(Kind::array(x.clone().into()).into(), Set::limited(inputs)?))
}

fn of_arrays(inputs: &Inputs) -> Result<Rules> {
    let [x @ Kind::Array(_)] = inputs.kinds()? else { return Err(inputs.misuse()) };
    Ok(Rules::of_state(inputs.result(x), Set { takes_arrays: true, ..Set::limited(inputs)? }))
}

fn up_to(inputs: &Inputs) -> Result<Rules> {
    inputs.require(!inputs.all_kinds()?.is_empty())?;
    let empty =
        Set { limit: Some(Set::limited(inputs)?.limit.unwrap_or(5).saturating_add(1)), ..Set::default() };
    Ok(Rules::new(Kind::UINT64.into(), empty, |set| Some(Datum::Integer(set.items.len() as AnyInt)))
        .of_no_rows(Datum::Integer(0)))
}

fn paths(inputs: &Inputs) -> Result<Rules> {
    let [Kind::Json(json)] = inputs.kinds()? else { return Err(inputs.misuse()) };
    let (result, json) = (ColumnType::from(Kind::array(Kind::String.into())), Arc::clone(json));
    let rules = Rules::of_state(result.clone(), Set { takes_arrays: true, ..Set::default() });
    let read = rules.read;
    let of_documents = move |args: &[ArrayRef]| {
        let paths = |document: Option<&str>| {
            Ok(Datum::List(json.paths(document.unwrap_or("{}"))?.into_keys().map(Datum::bytes).collect()))
        };
        let paths = cast(&args[0], &Kind::String.data_type())?
            .as_string_view()
            .iter()
            .map(paths)
            .collect::<Result<Vec<_>>>()?;
        read(&[Datum::build(&Vec::from_iter(&paths), &result)?])
    };
    Ok(Rules { read: Arc::new(of_documents), ..rules })
}

#[derive(Clone, Default)]
struct Set {
    items: BTreeSet<Datum>,
    takes_arrays: bool,
    limit: Option<usize>,
    /// Of the items' own contents.
    heap_bytes: usize,
}

impl Set {
    fn limited(inputs: &Inputs) -> Result<Self> {
        inputs.require_parameters(0..=1).and(Ok(Self { limit: inputs.count(0)?, ..Self::default() }))
    }

    fn insert(&mut self, item: Datum) {
        let bytes = item.heap_bytes();
        if self.limit.is_none_or(|limit| self.items.len() < limit) && self.items.insert(item) {
            self.heap_bytes += bytes;
        }
    }
}

impl State for Set {
    fn add(&mut self, row: Datum) -> Option<()> {
        if self.takes_arrays {
            return self.merge(row);
        }
        self.insert(row);
        Some(())
    }

    fn merge(&mut self, stored: Datum) -> Option<()> {
        let Datum::List(items) = stored else { return None };
        if self.items.is_empty() && self.limit.is_none() {
            // Sorted items make a tree without a search for each.
            self.items = items.into_iter().collect();
            self.heap_bytes = self.items.iter().map(Datum::heap_bytes).sum();
        } else {
            items.into_iter().for_each(|item| self.insert(item));
        }
        Some(())
    }

    fn stored(&self) -> Cow<'_, Datum> {
        Cow::Owned(Datum::List(self.items.iter().cloned().collect()))
    }

    fn heap_bytes(&self) -> usize {
        tree_bytes::<Datum>(self.items.len()) + self.heap_bytes
    }
}
