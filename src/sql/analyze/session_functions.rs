//! The functions whose meaning depends on the session, or on the query that they stand in.

use super::analyzer::Analyzer;
use crate::error::{Result, bail};
use crate::functions::{Operand, Term, apply, call};
use crate::sql::execution::Execution;
use crate::syntax::Literal;
use crate::types::{ColumnType, Kind};

impl Analyzer<'_> {
    /// `None` if `name` is not one of them.
    pub async fn session_function(
        &mut self,
        name: &str,
        args: &[Term],
        frame: usize,
    ) -> Result<Option<Operand>> {
        let values = || args.iter().cloned().map(Term::into_value).collect::<Result<Vec<_>>>();
        Ok(Some(match (name.to_ascii_lowercase().as_str(), args) {
            ("currentdatabase" | "database", []) => Operand::string(&self.execution.current_database),
            ("timezone", []) => {
                Operand::string(self.execution.session_zone().and_then(|zone| zone.name()).unwrap_or("UTC"))
            }
            ("version", []) => Operand::string(env!("CARGO_PKG_VERSION")),
            ("getsetting", [Term::Value(setting)]) if let Some(setting) = setting.text() => {
                Operand::literal(&self.execution.settings.value_of(setting)?)?
            }
            ("grouping", [_, ..]) => self.grouping(&values()?, frame)?,
            (name @ ("joinget" | "joingetornull"), _) => {
                self.join_get(&values()?, name.ends_with("null")).await?
            }
            ("untuple", _) => bail!(Invalid, "untuple stands only by itself among the results of a SELECT"),
            _ => return Ok(None),
        }))
    }
}

impl Execution<'_> {
    /// A scalar function, as the settings have it.
    pub(super) fn call(&self, name: &str, args: Vec<Term>) -> Result<Term> {
        let settings = &self.settings.sql;
        match (name, &args[..]) {
            ("in" | "notIn", [x, set]) if settings.transform_null_in => {
                null_in(name, &x.clone().into_value()?, &set.clone().into_value()?).map(Term::Value)
            }
            ("if" | "multiIf" | "array" | "map", _) if settings.use_variant_as_common_type => {
                Term::call(name, args.clone(), self.now)
                    .or_else(|error| with_variant(name, args).map_err(|_| error))
            }
            _ if let Some(zone) = self.session_zone() => self.call_in_zone(name, args, zone),
            _ => Term::call(name, args, self.now),
        }
    }
}

/// `IN` or `NOT IN`, where NULL is a value like any other.
fn null_in(test: &str, x: &Operand, set: &Operand) -> Result<Operand> {
    if x.of.children().iter().any(|element| element.nullable) {
        bail!(Unsupported, "transform_null_in does not apply to the elements of {}", x.of);
    } else if !x.of.nullable {
        return apply(test, [x, set]);
    }
    let has_null = match &set.of.kind {
        Kind::Array(_) => apply("has", [set, &Operand::null()])?,
        Kind::Tuple(elements) => {
            let is_null = |position| {
                apply("isNull", [&apply("tupleElement", [set, &Operand::stored(position, Kind::UINT32)?])?])
            };
            let nulls = (1..).take(elements.len()).map(is_null).collect::<Result<Vec<_>>>()?;
            Operand::stored(nulls.iter().any(|null| null.integer() == Some(1)).into(), Kind::UINT8)?
        }
        _ => apply("isNull", [set])?,
    };
    let is_member =
        apply("ifNull", [&apply("in", [x, set])?, &Operand::literal(&Literal::Number("0".into()))?])?;
    let found = apply("if", [&apply("isNull", [x])?, &has_null, &is_member])?;
    if test == "in" { Ok(found) } else { apply("not", [&found]) }
}

/// The call, with those of its arguments that need one type as a Variant of theirs.
fn with_variant(name: &str, args: Vec<Term>) -> Result<Term> {
    let (count, mut args) = (args.len(), args.into_iter().map(Term::into_value).collect::<Result<Vec<_>>>()?);
    let is_value = |at: &usize| name == "array" || at % 2 == 1 || at + 1 == count;
    let kinds =
        (0..count).filter(is_value).map(|at| &args[at].of.kind).filter(|kind| **kind != Kind::Nothing);
    let names =
        std::collections::BTreeSet::from_iter(kinds.map(|kind| ColumnType::from(kind.clone()).to_string()));
    let variant: ColumnType = format!("Variant({})", Vec::from_iter(names).join(", ")).parse()?;
    for at in (0..count).filter(is_value) {
        args[at] = args[at].cast(&variant)?;
    }
    call(name, args, Default::default()).map(Term::Value)
}
