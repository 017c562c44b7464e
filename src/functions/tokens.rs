//! The tokens of a text as an array, as an index would cut them.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, StringViewBuilder};
use datafusion::arrow::buffer::OffsetBuffer;

use super::Nature::Strict;
use super::{Call, Family, Kernel, Operand, Tokenizer, strings};
use crate::error::{Result, error};
use crate::syntax::{Expression, Literal};
use crate::types::Kind;

pub(super) const FUNCTIONS: &[Family] = &[(
    "tokens(text[, tokenizer, ...]): Its tokens, as a text index would cut them.
         ngrams sparseGrams sparseGramsUTF8=sparseGrams(text, ...): Its pieces of some characters.",
    Strict,
    tokens,
)];

/// A tokenizer's argument, as an index would declare it.
fn declared(call: &Call, arg: &Operand) -> Result<Expression> {
    match strings(&arg.expr).filter(|_| matches!(arg.of.kind, Kind::Array(_))) {
        Some(texts) => Ok(Expression::Call(
            "array".into(),
            texts.into_iter().map(Literal::String).map(Expression::Literal).collect(),
        )),
        None => Ok(Expression::Literal(Literal::Number(call.constant_integer(arg)?.to_string()))),
    }
}

fn tokens(call: &Call) -> Result<Operand> {
    let (text, rest) =
        call.args.split_first().filter(|(text, _)| text.of.kind.is_text()).ok_or_else(|| call.misuse())?;
    let (name, args) = match (call.name, rest) {
        ("tokens", []) => ("splitByNonAlpha", rest),
        ("tokens", [name, args @ ..]) => (call.constant_text(name)?, args),
        own => own,
    };
    let tokenizer = Tokenizer::new(&match args {
        [] => Expression::Literal(Literal::String(name.into())),
        _ => {
            Expression::Call(name.into(), args.iter().map(|arg| declared(call, arg)).collect::<Result<_>>()?)
        }
    })?;
    let result = Kind::array(Kind::String.into());
    // An array cannot be NULL, so NULL has no tokens.
    let kernel = Kernel::taking_nulls(format!("tokens<{tokenizer}>"), result.clone().into(), move |args| {
        let (mut all, mut lengths) = (StringViewBuilder::new(), vec![]);
        for text in args[0].as_string_view() {
            let mut found = vec![];
            tokenizer.tokens(text.unwrap_or_default().as_bytes(), |token| found.push(token));
            for token in &found {
                all.append_value(str::from_utf8(token).map_err(|_| error!(Invalid, "a token is not UTF-8"))?);
            }
            lengths.push(found.len());
        }
        result.assemble(
            vec![Arc::new(all.finish())],
            OffsetBuffer::from_lengths(lengths),
            args[0].len(),
            None,
        )
    });
    kernel.call([&text.to(&Kind::String)?])
}
