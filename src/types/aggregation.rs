//! An aggregate function with the types of its arguments, as inside `AggregateFunction(...)`.
//!
//! The functions themselves are in `aggregates/`, and what their suffixes do is in `combinators/`.

use std::fmt::{self, Debug, Display};
use std::hash::{Hash, Hasher};
use std::ops::RangeInclusive;

use super::column_type::ColumnType;
use super::state_rules::Rules;
use crate::error::{Error, Result, bail, error};
use crate::syntax::{Cursor, Token};
use crate::types::Kind;

/// An aggregate function without combinators, such as `sum`.
#[derive(Clone, Copy)]
pub(crate) struct Reducer {
    pub(super) name: &'static str,
    /// What follows its name in a call, a colon, and what it gives.
    pub description: &'static str,
    pub(super) aliases: &'static [&'static str],
    pub(super) bind: fn(&Inputs) -> Result<Rules>,
    /// Another whose states are the same.
    pub(super) family: Option<&'static Self>,
    pub(super) takes_parameters: bool,
    /// Whether its result is its state, so that `SimpleAggregateFunction` takes it.
    pub(super) is_simple: bool,
    /// Whether its result depends on the order of its rows.
    pub follows_order: bool,
}

impl Reducer {
    pub(super) const fn new(
        name: &'static str,
        description: &'static str,
        bind: fn(&Inputs) -> Result<Rules>,
    ) -> Self {
        Self {
            name,
            description,
            aliases: &[],
            bind,
            family: None,
            takes_parameters: false,
            is_simple: false,
            follows_order: false,
        }
    }

    pub(super) const fn with_parameters(self) -> Self {
        Self { takes_parameters: true, ..self }
    }

    pub fn name(self) -> &'static str {
        self.name
    }

    /// Its name and its aliases.
    pub fn spellings(self) -> impl Iterator<Item = &'static str> {
        std::iter::once(self.name).chain(self.aliases.iter().copied())
    }

    /// The one that stands for all whose states are alike.
    pub fn family(self) -> Self {
        self.family.map_or(self, |family| *family)
    }
}

/// What a [`Reducer`] is called with.
pub(super) struct Inputs<'a> {
    name: &'static str,
    /// As written.
    pub parameters: &'a [String],
    pub args: &'a [ColumnType],
}

impl Inputs<'_> {
    pub fn misuse(&self) -> Error {
        let types: Vec<_> = self.args.iter().map(ColumnType::to_string).collect();
        error!(Invalid, "the function {} does not take ({})", self.name, types.join(", "))
    }

    pub fn require(&self, holds: bool) -> Result<()> {
        if holds { Ok(()) } else { Err(self.misuse()) }
    }

    /// Fails for an Arrow type that ClickHouse lacks, since no state can hold its values.
    pub fn all_kinds(&self) -> Result<Vec<&Kind>> {
        self.require(!self.args.iter().any(ColumnType::has_foreign_values))?;
        Ok(self.args.iter().map(|of| &of.kind).collect())
    }

    pub fn kinds<const N: usize>(&self) -> Result<[&Kind; N]> {
        self.all_kinds()?.try_into().map_err(|_| self.misuse())
    }

    /// The parameter at `position`, which must be a whole number above 0 if it is given.
    pub fn count(&self, position: usize) -> Result<Option<usize>> {
        let read = |text: &String| {
            text.parse()
                .ok()
                .filter(|count| *count > 0)
                .ok_or_else(|| error!(Invalid, "{} needs a whole number above 0, not {text}", self.name))
        };
        self.parameters.get(position).map(read).transpose()
    }

    /// The parameter at `position`, which must be a string if it is given.
    pub fn text(&self, position: usize) -> Result<Option<String>> {
        self.parameters
            .get(position)
            .map(|text| {
                Cursor::parse(text, Cursor::string)
                    .map_err(|_| error!(Invalid, "{} needs a string, not {text}", self.name))
            })
            .transpose()
    }

    pub fn require_parameters(&self, counts: RangeInclusive<usize>) -> Result<()> {
        if counts.contains(&self.parameters.len()) {
            Ok(())
        } else {
            bail!(Invalid, "{} cannot take {} parameters", self.name, self.parameters.len())
        }
    }

    /// `kind`, which is nullable if an argument is.
    pub fn result(&self, kind: &Kind) -> ColumnType {
        kind.clone().nullable_if(self.args.iter().any(|of| of.nullable) && !kind.is_composite())
    }
}

impl ColumnType {
    /// Whether it has an Arrow type that ClickHouse lacks.
    pub fn has_foreign_values(&self) -> bool {
        self.contains(&|of| matches!(of.kind, Kind::Arrow(_)))
    }
}

/// A suffix that makes one aggregate function of another, such as `If`.
#[derive(Clone, Copy)]
pub(crate) struct Combinator {
    pub(super) name: &'static str,
    /// Takes the function inside, and the arguments of the whole.
    pub(super) wrap: fn(&Combined, &[ColumnType]) -> Result<Rules>,
}

macro_rules! known_by_name {
    ($($named:ty),+) => {$(
        impl PartialEq for $named {
            fn eq(&self, other: &Self) -> bool {
                self.name == other.name
            }
        }

        impl Eq for $named {}

        impl Hash for $named {
            fn hash<H: Hasher>(&self, state: &mut H) {
                self.name.hash(state);
            }
        }

        impl Debug for $named {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(self.name)
            }
        }
    )+};
}

known_by_name!(Reducer, Combinator);

/// An aggregate function as it is written before its arguments, such as `quantileIf(0.9)`.
#[derive(Clone, Debug)]
pub(crate) struct Combined {
    pub reducer: Reducer,
    /// From the innermost, as in the name.
    pub combinators: Vec<Combinator>,
    /// As written.
    pub parameters: Vec<String>,
}

impl Combined {
    /// The function inside, if `combinator` is the outermost.
    pub fn inside(&self, combinator: Combinator) -> Option<Self> {
        let mut inner = self.clone();
        (inner.combinators.pop()? == combinator).then_some(inner)
    }

    /// Whether it gives NULL if an argument is the constant NULL. One that counts gives 0, and a state stays a state.
    pub fn is_null_for_null(&self) -> bool {
        !matches!(self.reducer.name, "count" | "uniq" | "uniqExact" | "uniqUpTo")
            && !self.combinators.iter().any(|each| [Combinator::STATE, Combinator::IF].contains(each))
    }

    /// Without its parameters.
    pub fn name(&self) -> String {
        std::iter::once(self.reducer.name).chain(self.combinators.iter().map(|each| each.name)).collect()
    }

    pub(super) fn inputs<'a>(&'a self, args: &'a [ColumnType]) -> Inputs<'a> {
        Inputs { name: self.reducer.name, parameters: &self.parameters, args }
    }

    pub(super) fn rules(&self, args: &[ColumnType]) -> Result<Rules> {
        let mut inner = self.clone();
        match inner.combinators.pop() {
            Some(outermost) => (outermost.wrap)(&inner, args),
            None if !self.parameters.is_empty() && !self.reducer.takes_parameters => {
                bail!(Unsupported, "{} with parameters is not supported", self.reducer.name)
            }
            None => (self.reducer.bind)(&self.inputs(args)),
        }
    }

    pub fn bind(&self, args: &[ColumnType]) -> Result<Aggregation> {
        // In a type's name, the condition of an `If` stays as it is given.
        let (mut args, conditions) = (args.to_vec(), self.conditions());
        for of in args.iter_mut().rev().skip(conditions) {
            *of = of.mapped(&|of| ColumnType { low_cardinality: false, ..of });
        }
        let (Self { reducer, combinators, parameters }, rules) = (self.clone(), self.rules(&args)?);
        Ok(Aggregation { reducer, combinators, parameters, args, result: rules.result.clone(), rules })
    }
}

/// A [`Combined`] for certain types of arguments.
#[derive(Clone)]
pub(crate) struct Aggregation {
    pub reducer: Reducer,
    pub(super) combinators: Vec<Combinator>,
    parameters: Vec<String>,
    pub(super) args: Vec<ColumnType>,
    /// What it gives in the end.
    pub result: ColumnType,
    pub(super) rules: Rules,
}

impl Aggregation {
    pub fn new(reducer: Reducer, parameters: Vec<String>, args: &[ColumnType]) -> Result<Self> {
        Combined { reducer, combinators: vec![], parameters }.bind(args)
    }

    pub(super) fn function(&self) -> Combined {
        let (combinators, parameters) = (self.combinators.clone(), self.parameters.clone());
        Combined { reducer: self.reducer, combinators, parameters }
    }

    pub(super) fn unfit(&self) -> Error {
        error!(Invalid, "a value is not a state of AggregateFunction({self})")
    }

    fn identity(&self) -> (Reducer, &[Combinator], &[String], &[ColumnType]) {
        (self.reducer, &self.combinators, &self.parameters, &self.args)
    }

    /// What follows `AggregateFunction`.
    pub(super) fn parse(
        cursor: &mut Cursor,
        mut argument: impl FnMut(&mut Cursor) -> Result<ColumnType>,
    ) -> Result<Self> {
        cursor.expect_token(Token::LParen)?;
        // ClickHouse prints the version of its own encoding first.
        if matches!(cursor.peek(0), Token::Number(_)) {
            cursor.integer().and_then(|_| cursor.expect_token(Token::Comma))?;
        }
        let (name, parameters) = (cursor.name()?, cursor.arguments(Cursor::expression)?);
        let args = if cursor.eat_token(Token::Comma) { cursor.list(&mut argument)? } else { vec![] };
        cursor.expect_token(Token::RParen)?;
        Self::named(&name, parameters.iter().map(ToString::to_string).collect(), &args)
    }

    /// `name` may have combinators.
    pub fn named(name: &str, parameters: Vec<String>, args: &[ColumnType]) -> Result<Self> {
        let function =
            Combined::find(name).ok_or_else(|| error!(Unsupported, "states of {name} are not supported"))?;
        Combined { parameters, ..function }.bind(args)
    }
}

impl PartialEq for Aggregation {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Aggregation {}

impl Hash for Aggregation {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}

impl Debug for Aggregation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Display::fmt(self, f)
    }
}

impl Display for Aggregation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.function().name())?;
        if !self.parameters.is_empty() {
            write!(f, "({})", self.parameters.join(", "))?;
        }
        self.args.iter().try_for_each(|of| write!(f, ", {of}"))
    }
}
