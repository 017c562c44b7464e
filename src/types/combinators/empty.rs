//! `OrNull` and `OrDefault` say what no rows give. They leave no trace in the state.

use std::sync::Arc;

use crate::error::Result;
use crate::types::ColumnType;
use crate::types::aggregation::{Combinator, Combined};
use crate::types::datum::Datum;
use crate::types::state_rules::Rules;

impl Combinator {
    pub const OR_NULL: Self = Self { name: "OrNull", wrap: or_null };
    pub const OR_DEFAULT: Self = Self { name: "OrDefault", wrap: or_default };
}

fn or_default(inner: &Combined, args: &[ColumnType]) -> Result<Rules> {
    let rules = inner.rules(args)?;
    let own = rules.clone();
    let finish =
        Arc::new(
            move |group: &Option<_>| {
                if group.is_some() { own.finished(group, own.result.nullable) } else { Some(Datum::Null) }
            },
        );
    Ok(Rules { finish, default: Datum::Null, ..rules })
}

fn or_null(inner: &Combined, args: &[ColumnType]) -> Result<Rules> {
    or_default(inner, args).map(|rules| Rules { result: rules.result.as_element(), ..rules })
}
