//! Searches for words and for several strings.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, StringViewArray};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::kernels::comparison::like;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::utils::conjunction;
use memchr::memmem::Finder;

use super::Nature::Strict;
use super::kernel::Kernel;
use super::operand::Operand;
use super::tokenizer::{Tokenizer, has_word, is_word};
use super::{Call, Family, Term, apply};
use crate::error::{Result, error};
use crate::storage::Millis;
use crate::syntax::{Expression, Literal};
use crate::types::{Kind, cast, disassemble, plain_type};

pub(super) const FUNCTIONS: &[Family] = &[
    (
        "hasToken hasTokenOrNull hasTokenCaseInsensitive
         hasTokenCaseInsensitiveOrNull(text, 'word'): Whether it has the word. Prunes by an index.",
        Strict,
        word,
    ),
    (
        "hasAnyTokens hasAnyToken=hasAnyTokens hasAllTokens
         hasAllToken=hasAllTokens(text, tokens): Whether it has any, or all. Prunes by an index.",
        Strict,
        tokens,
    ),
    (
        "multiSearchAny(text, [wanted, ...]): Whether it has any of them. Prunes by an index.",
        Strict,
        any_string,
    ),
    (
        "mapContainsKeyLike mapContainsValueLike(map, pattern): Whether any is `LIKE` it. Prunes by an index.",
        Strict,
        any_like,
    ),
    ("prewhere(condition): Marks a condition for the scan to test first.", super::Nature::TakesNulls, mark),
    ("indexHint(condition, ...): 1. Prunes as if it were the condition.", super::Nature::TakesNulls, hint),
];

/// Marks a condition for the scan to test first.
pub(crate) const PREWHERE: &str = "prewhere";

fn mark(call: &Call) -> Result<Operand> {
    let [condition] = call.args()?;
    let of = Kind::Bool.nullable_if(condition.of.nullable);
    Kernel::taking_nulls(PREWHERE, of.clone(), |args| Ok(Arc::clone(&args[0])))
        .test([&Operand { expr: condition.condition()?, of }])
}

/// Holds for every row. A scan may skip the granules where its argument does not.
pub(crate) const INDEX_HINT: &str = "indexHint";

fn hint(call: &Call) -> Result<Operand> {
    let conditions: Vec<_> =
        call.args.iter().filter(|arg| arg.value().is_none() && arg.of.kind.is_number()).collect();
    let of = Kind::Bool.nullable_if(conditions.iter().any(|arg| arg.of.nullable));
    let Some(expr) = conjunction(conditions.into_iter().map(Operand::condition).collect::<Result<Vec<_>>>()?)
    else {
        return Operand::stored(1, Kind::UINT8);
    };
    let holds = |args: &[ArrayRef]| Ok(Arc::new(BooleanArray::from(vec![true; args[0].len()])) as _);
    Kernel::taking_nulls(INDEX_HINT, Kind::Bool.into(), holds).test([&Operand { expr, of }])
}

/// A constant string, or the strings of a constant array.
pub(crate) fn strings(constant: &Expr) -> Option<Vec<String>> {
    let value = constant.as_literal()?;
    let items = if let ScalarValue::List(list) = value { list.value(0) } else { value.to_array().ok()? };
    let items = Some(&items)
        .filter(|items| items.is_empty() || plain_type(items.data_type()) == DataType::Utf8View)?;
    Some(cast(items, &DataType::Utf8View).ok()?.as_string_view().iter().flatten().map(String::from).collect())
}

fn text_of(call: &Call, x: &Operand) -> Result<Operand> {
    call.require(x.of.kind.is_text()).and_then(|()| x.to(&Kind::String))
}

fn on_text(name: &str, holds: impl Fn(&[u8]) -> bool + Send + Sync + 'static) -> Kernel {
    Kernel::new(name, Kind::Bool, move |args| {
        Ok(Arc::new(BooleanArray::from_unary(args[0].as_string_view(), |text| holds(text.as_bytes()))))
    })
}

fn word(call: &Call) -> Result<Operand> {
    let [text, word] = call.args()?;
    let (mut text, mut word) = (text_of(call, text)?, call.constant_text(word)?.to_owned());
    if !is_word(&word) {
        return if call.name.ends_with("OrNull") {
            Operand::null().cast(&Kind::UINT8.nullable_if(true))
        } else {
            Err(error!(Invalid, "{} takes one word, and '{word}' has a separator", call.name))
        };
    }
    if call.name.contains("CaseInsensitive") {
        (text, word) = (apply("lower", [&text])?, word.to_ascii_lowercase());
    }
    let finder = Finder::new(&word).into_owned();
    on_text("hasToken", move |text| !finder.needle().is_empty() && has_word(text, &finder))
        .test([&text, &Operand::string(word)])
}

fn any_string(call: &Call) -> Result<Operand> {
    let [text, needles] = call.args()?;
    let finders: Vec<_> = strings(&needles.expr)
        .filter(|_| matches!(needles.of.kind, Kind::Array(_)))
        .ok_or_else(|| call.misuse())?
        .iter()
        .map(|needle| Finder::new(needle).into_owned())
        .collect();
    on_text(call.name, move |text| finders.iter().any(|finder| finder.find(text).is_some()))
        .test([&text_of(call, text)?, needles])
}

fn any_like(call: &Call) -> Result<Operand> {
    let [map, pattern] = call.args()?;
    let items = super::composite::side(call, map, usize::from(call.name.contains("Value")))?;
    call.require(items.of.children()[0].kind == Kind::String)?;
    let Some(pattern) = pattern.text().map(super::text::explicit_backslashes) else {
        let test = Term::Call("like".into(), vec![Term::Parameter(0), Term::Value(pattern.clone())]);
        return Term::call(
            "arrayExists",
            vec![Term::Lambda(0..1, Box::new(test)), Term::Value(items)],
            call.now,
        )?
        .into_value();
    };
    let scalar = StringViewArray::new_scalar(&pattern);
    let kernel = Kernel::new("anyLike", Kind::Bool, move |args| {
        let (items, offsets) = disassemble(&args[0]);
        let found = like(&items[0], &scalar)?;
        let any = |mut row: Range<usize>| row.any(|item| found.is_valid(item) && found.value(item));
        Ok(Arc::new(BooleanArray::new(
            super::array::rows(&offsets).map(any).collect(),
            args[0].nulls().cloned(),
        )))
    });
    kernel.test([&items, &Operand::string(pattern)])
}

/// A call of `hasAnyTokens` or `hasAllTokens`.
pub(crate) struct TokenSearch<'a> {
    pub text: &'a Expr,
    needles: &'a Expr,
    pub needs_all: bool,
    /// `None` leaves it to the text's index.
    pub tokenizer: Option<Tokenizer>,
}

impl<'a> TokenSearch<'a> {
    pub fn of(expr: &'a Expr) -> Option<Self> {
        let all = Kernel::args_of(expr, "hasAllTokens");
        let [text, needles, rest @ ..] = all.or_else(|| Kernel::args_of(expr, "hasAnyTokens"))? else {
            return None;
        };
        let tokenizer = rest.first().and_then(|name| {
            Tokenizer::new(&Expression::Literal(Literal::String(strings(name)?.pop()?))).ok()
        });
        Some(Self { text, needles, needs_all: all.is_some(), tokenizer })
    }

    /// An array is taken as it is, and a string is cut up.
    pub fn needles(&self) -> Vec<Vec<u8>> {
        let (given, mut tokens) = (strings(self.needles).unwrap_or_default(), vec![]);
        match (self.needles.as_literal(), self.tokenizer.as_ref().unwrap_or(&Tokenizer::NonAlpha)) {
            (Some(ScalarValue::List(_)), _) => tokens.extend(given.into_iter().map(String::into_bytes)),
            (_, tokenizer) => given
                .iter()
                .for_each(|text| tokenizer.tokens(text.as_bytes(), |token| tokens.push(token.to_vec()))),
        }
        tokens.sort();
        tokens.dedup();
        tokens
    }

    pub fn with(&self, tokenizer: &Tokenizer, schema: &DFSchema) -> Result<Expr> {
        let args = vec![
            Operand::from_expr(self.text.clone(), schema)?,
            Operand::from_expr(self.needles.clone(), schema)?,
            Operand::string(tokenizer.to_string()),
        ];
        super::call(if self.needs_all { "hasAllTokens" } else { "hasAnyTokens" }, args, Millis::default())?
            .condition()
    }
}

fn tokens(call: &Call) -> Result<Operand> {
    let ([text, needles], tokenizer) = call.args_and_optional()?;
    let text = match &text.of.kind {
        Kind::Array(item) if item.kind.is_text() => {
            text.to(&Kind::array(Kind::String.nullable_if(item.nullable)))?
        }
        _ => text_of(call, text)?,
    };
    call.require(strings(&needles.expr).is_some())?;
    let named = tokenizer
        .map(|name| Tokenizer::new(&Expression::Literal(Literal::String(call.constant_text(name)?.into()))))
        .transpose()?;
    let search = TokenSearch {
        text: &text.expr,
        needles: &needles.expr,
        needs_all: call.name == "hasAllTokens",
        tokenizer: named,
    };
    let (wanted, cutter) = (search.needles(), search.tokenizer.clone().unwrap_or(Tokenizer::NonAlpha));
    let enough = if search.needs_all { wanted.len().max(1) } else { 1 };
    let kernel = Kernel::new(call.name, Kind::Bool, move |args| {
        let (items, offsets) = items_of(&args[0]);
        let (items, mut found) = (items.as_string_view(), vec![false; wanted.len()]);
        let test = |row: Range<usize>| {
            found.fill(false);
            for item in row.filter(|item| items.is_valid(*item)) {
                cutter.tokens(items.value(item).as_bytes(), |token| {
                    wanted.iter().zip(&mut found).for_each(|(wanted, found)| *found |= wanted == token)
                });
            }
            found.iter().filter(|found| **found).count() >= enough
        };
        Ok(Arc::new(BooleanArray::new(
            super::array::rows(&offsets).map(test).collect(),
            args[0].nulls().cloned(),
        )))
    });
    kernel.test([&text, needles].into_iter().chain(tokenizer))
}

/// The items of arrays and where each row's start. Any other value is its row's one item.
pub(crate) fn items_of(values: &ArrayRef) -> (ArrayRef, OffsetBuffer<i32>) {
    if values.as_list_opt::<i32>().is_none() {
        return (Arc::clone(values), OffsetBuffer::from_repeated_length(1, values.len()));
    }
    let (mut items, offsets) = disassemble(values);
    (items.remove(0), offsets)
}
