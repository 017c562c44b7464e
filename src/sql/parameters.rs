//! The values of query parameters, such as `{id:UInt64}`. None is ever read as SQL.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::Field;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::lit;

use crate::error::{Result, bail, error};
use crate::functions::Operand;
use crate::syntax::{Literal, Placeholders, quote};
use crate::types::{ColumnType, Kind, Overflow};

#[derive(Clone, Debug)]
pub(super) enum Argument {
    /// As TSV spells a value.
    Text(String),
    Value(Operand),
}

impl From<&Literal> for Argument {
    fn from(literal: &Literal) -> Self {
        if *literal == Literal::Null { Self::Value(Operand::null()) } else { Self::Text(literal.plain()) }
    }
}

impl From<ScalarValue> for Argument {
    fn from(value: ScalarValue) -> Self {
        let field = Field::new("", value.data_type(), value.is_null());
        Self::Value(Operand::from_field(lit(value), &field))
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Parameters(Arc<BTreeMap<String, Argument>>);

impl Parameters {
    pub fn set(&mut self, name: &str, argument: Argument) {
        Arc::make_mut(&mut self.0).insert(name.into(), argument);
    }

    /// Those of `later` take the place of its own.
    pub fn with(&self, later: &Self) -> Self {
        let mut all = self.clone();
        later.0.iter().for_each(|(name, argument)| all.set(name, argument.clone()));
        all
    }

    /// The parameter `name`, as a constant of the type `of`.
    pub fn value(&self, name: &str, of: &str) -> Result<Operand> {
        let missing =
            || error!(Invalid, "the query parameter {name} has no value").named("UNKNOWN_QUERY_PARAMETER");
        let argument = self.0.get(name).ok_or_else(missing)?;
        let read = of.parse().and_then(|of| read(argument, &of));
        read.map_err(|error| error.at(format_args!("query parameter {name}")))
    }

    /// For the statements that keep their expressions as text, and for names.
    pub fn placeholders(&self) -> Placeholders {
        let parameters = self.clone();
        Placeholders::new(move |name, of| {
            let value = parameters.value(name, of)?.to(&Kind::String)?;
            Ok(value.text().map_or(Literal::Null, |text| Literal::String(text.into())))
        })
    }
}

fn read(argument: &Argument, of: &ColumnType) -> Result<Operand> {
    let given = match argument {
        Argument::Text(text) if text == "\\N" => Operand::null(),
        Argument::Text(text) if of.kind.is_composite() => Operand::string(text),
        Argument::Text(text) => Operand::string(quote::unescape(text, None)?),
        Argument::Value(value) => value.clone().evaluated()?,
    };
    if given.value().is_some_and(ScalarValue::is_null) {
        if !of.nullable {
            bail!(Invalid, "{of} cannot be NULL");
        }
        return Ok(Operand::constant(of.default_value()?, of.clone()));
    }
    // A conversion to a Nullable would make NULL of what it cannot read.
    given.converted(&ColumnType { nullable: false, ..of.clone() }, Overflow::Refuse)?.cast(of)
}
