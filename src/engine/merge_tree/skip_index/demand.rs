//! What a condition demands of a row's items, in terms that bloom filters and posting lists can test.

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::functions::string::{contains, ends_with, starts_with};
use datafusion::functions_nested::array_has::{array_has_all_udf, array_has_any_udf, array_has_udf};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, ScalarUDFImpl};
use regex_syntax::hir::{Hir, HirKind};

use super::elements::{Elements, flattened, hashes, text_at};
use crate::engine::merge_tree::prune::fixed_prefix;
use crate::functions::{Kernel, TokenSearch, Tokenizer, strings};
use crate::stack::with_stack;
use crate::types::{ColumnType, Kind, cast, is_lossless, plain_type};

/// Holds for every row that meets the condition.
#[derive(Clone, Debug)]
pub(super) enum Demand {
    All(Vec<Demand>),
    Any(Vec<Demand>),
    /// An item equals one of these.
    Values(ArrayRef),
    /// An item contains this, perhaps at its start and at its end.
    Fragment(Vec<u8>, [bool; 2]),
    /// As `hasToken` looks for.
    Word(Vec<u8>),
    Token(Vec<u8>, Tokenizer),
    NotEmpty,
}

/// Whether rows have things of type `T`.
#[derive(Clone, Debug)]
pub(super) enum Lookup<T> {
    All(Vec<Lookup<T>>),
    Any(Vec<Lookup<T>>),
    Has(T),
}

impl<T> Lookup<T> {
    /// `None`, here and below, is to know nothing.
    pub fn all(known: impl Iterator<Item = Self>) -> Option<Self> {
        Some(known.collect::<Vec<_>>()).filter(|known| !known.is_empty()).map(Self::All)
    }

    pub fn any(cases: impl Iterator<Item = Option<Self>>) -> Option<Self> {
        cases.collect::<Option<_>>().map(Self::Any)
    }

    pub fn leaves(&self) -> Vec<&T> {
        match self {
            Self::All(inner) | Self::Any(inner) => inner.iter().flat_map(Self::leaves).collect(),
            Self::Has(leaf) => vec![leaf],
        }
    }
}

impl Demand {
    pub fn lookup<T>(&self, leaf: &impl Fn(&Self) -> Option<Lookup<T>>) -> Option<Lookup<T>> {
        match self {
            Self::All(all) => Lookup::all(all.iter().filter_map(|demand| demand.lookup(leaf))),
            Self::Any(any) => Lookup::any(any.iter().map(|demand| demand.lookup(leaf))),
            other => leaf(other),
        }
    }

    /// In the tokens of `tokenizer`. The empty token stands for any item that is not empty.
    pub fn tokens<T>(&self, tokenizer: &Tokenizer, has: &impl Fn(&[u8]) -> T) -> Option<Lookup<T>> {
        let within = |text: &[u8], ends| {
            Lookup::all(tokenizer.certain(text, ends).into_iter().map(|token| Lookup::Has(has(token))))
        };
        self.lookup(&|demand| match demand {
            Self::Values(values) => {
                Lookup::any((0..values.len()).map(|at| within(text_at(values, at)?, [true; 2])))
            }
            Self::Fragment(text, ends) => within(text, *ends),
            Self::Word(word) => within(word, [*tokenizer == Tokenizer::NonAlpha; 2]),
            Self::Token(token, own) => (own == tokenizer)
                .then(|| if token.is_empty() { Lookup::Any(vec![]) } else { Lookup::Has(has(token)) }),
            _ => matches!(tokenizer, Tokenizer::SparseGrams { .. }).then(|| Lookup::Has(has(b""))),
        })
    }
}

/// Reads conditions for one element of an index.
pub(super) struct Subject<'a> {
    pub element: &'a Expr,
    pub item: &'a ColumnType,
    pub schema: &'a DFSchema,
}

/// Without the casts that keep distinct values apart, and strings as they are.
pub(super) fn bare<'a>(expr: &'a Expr, schema: &DFSchema) -> &'a Expr {
    let inner = match (expr, Kernel::of(expr)) {
        (Expr::Cast(cast), _) => &cast.expr,
        (_, Some((kernel, [inner]))) if kernel.is_cast() => inner,
        _ => return expr,
    };
    let item = |expr: &Expr| {
        let of = ColumnType::of(&expr.to_field(schema).ok()?.1);
        Some(if let Kind::Array(item) = of.kind { (item.as_ref().clone(), true) } else { (of, false) })
    };
    let keeps = item(inner).zip(item(expr)).is_some_and(|((from, was_array), (to, is_array))| {
        let is_widened = matches!((&from.kind, &to.kind), (Kind::Int(_), Kind::Int(_)))
            && is_lossless(&from.kind, &to.kind);
        was_array == is_array
            && (to.nullable || !from.nullable)
            && (from.kind == to.kind
                || is_widened
                || (from.kind.is_text() && to.kind == Kind::String && Kernel::of(expr).is_some()))
    });
    if keeps { bare(inner, schema) } else { expr }
}

fn constants<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> Option<ArrayRef> {
    ScalarValue::iter_to_array(
        exprs.into_iter().map(|expr| expr.as_literal().cloned()).collect::<Option<Vec<_>>>()?,
    )
    .ok()
}

fn like(pattern: &str) -> Demand {
    let (mut fragments, mut rest, mut is_first) = (vec![], pattern, true);
    loop {
        let (fixed, after) = fixed_prefix(rest);
        fragments.extend(
            (!fixed.is_empty()).then(|| Demand::Fragment(fixed.into_bytes(), [is_first, after.is_empty()])),
        );
        // What follows a backslash that escapes nothing special is taken as unknown.
        let mut characters = after.chars();
        match characters.next() {
            None => return Demand::All(fragments),
            Some('\\') => _ = characters.next(),
            Some(_) => {}
        }
        (rest, is_first) = (characters.as_str(), false);
    }
}

fn regex(hir: &Hir) -> Demand {
    match hir.kind() {
        HirKind::Literal(literal) => Demand::Fragment(literal.0.to_vec(), [false; 2]),
        HirKind::Concat(all) => Demand::All(all.iter().map(regex).collect()),
        HirKind::Alternation(any) => Demand::Any(any.iter().map(regex).collect()),
        HirKind::Capture(group) => regex(&group.sub),
        HirKind::Repetition(repetition) if repetition.min > 0 => regex(&repetition.sub),
        _ => Demand::All(vec![]),
    }
}

impl Subject<'_> {
    pub fn is(&self, expr: &Expr) -> bool {
        bare(expr, self.schema) == bare(self.element, self.schema)
    }

    /// Whether `x` is an item, or else the type's default.
    fn picks(&self, x: &Expr) -> bool {
        Kernel::args_of(bare(x, self.schema), "arrayElement").is_some_and(|args| self.is(&args[0]))
    }

    fn values(&self, values: &ArrayRef) -> Option<Demand> {
        let values =
            cast(values, &plain_type(values.data_type())).ok().filter(|values| values.null_count() == 0)?;
        let own = plain_type(&self.element.get_type(self.schema).ok()?);
        let own = if let DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) =
            &own
        {
            item.data_type()
        } else {
            &own
        };
        let fits = values.data_type() == own
            || (self.item.kind.is_text() && *values.data_type() == DataType::Utf8View)
            || (own.is_integer() && values.data_type().is_integer());
        fits.then_some(Demand::Values(values))
    }

    /// `x` is one of `values`.
    fn among(&self, x: &Expr, values: &ArrayRef) -> Option<Demand> {
        if self.is(x) {
            return self.values(values);
        }
        if let (Some(elements), Some(tuples)) = (Kernel::args_of(x, "tuple"), values.as_struct_opt()) {
            return elements.iter().zip(tuples.columns()).find_map(|(x, values)| self.among(x, values));
        }
        // What is not there reads as the default, which an Enum has as a name.
        let of = ColumnType::of(&x.to_field(self.schema).ok()?.1);
        let default =
            hashes(&of.kind.clone().nullable_if(false).default_value().ok()?.to_array().ok()?).ok()?.pop()?;
        let is_present = !matches!(self.item.kind, Kind::Enum(_))
            && !hashes(&cast(values, &plain_type(values.data_type())).ok()?).ok()?.contains(&default);
        if self.picks(x) {
            self.values(values).filter(|_| is_present)
        } else {
            self.key_of(x).filter(|_| is_present && !matches!(of.kind, Kind::Enum(_)))
        }
    }

    /// For `map[key]`, if the element is the map's keys.
    fn key_of(&self, x: &Expr) -> Option<Demand> {
        let [keys, key] = Kernel::args_of(Kernel::args_of(x, "arrayElement")?.get(1)?, "indexOf")? else {
            return None;
        };
        self.values(&constants([key]).filter(|_| self.is(keys))?)
    }

    fn overlap(&self, array: &Expr, wanted: &Expr, needs_all: bool) -> Option<Demand> {
        let (items, _) = flattened(&constants([wanted]).filter(|_| self.is(array))?).ok()?;
        if needs_all {
            Some(Demand::All((0..items.len()).filter_map(|at| self.values(&items.slice(at, 1))).collect()))
        } else {
            self.values(&items)
        }
    }

    pub fn demand(&self, condition: &Expr) -> Option<Demand> {
        let text = |x: &Expr, constant: &Expr| {
            strings(constant).filter(|_| self.item.kind.is_text() && (self.is(x) || self.picks(x)))
        };
        let one = |x: &Expr, constant: &Expr| text(x, constant)?.pop();
        let fragment = |text: String, ends| {
            if text.is_empty() { Demand::All(vec![]) } else { Demand::Fragment(text.into_bytes(), ends) }
        };
        match condition {
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
                Operator::Eq if left.as_literal().is_some() => self.among(right, &constants([&**left])?),
                Operator::Eq => self.among(left, &constants([&**right])?),
                Operator::NotEq => one(left, right).filter(String::is_empty).map(|_| Demand::NotEmpty),
                Operator::RegexMatch => Some(regex(&regex_syntax::parse(&one(left, right)?).ok()?)),
                _ => None,
            },
            Expr::InList(list) if !list.negated => self.among(&list.expr, &constants(&list.list)?),
            Expr::Like(test)
                if !test.negated
                    && !test.case_insensitive
                    && test.escape_char.is_none_or(|escape| escape == '\\') =>
            {
                Some(like(&one(&test.expr, &test.pattern)?))
            }
            _ if let Some(search) = TokenSearch::of(condition).filter(|search| self.is(search.text)) => {
                let (tokenizer, needles) =
                    (search.tokenizer.clone().unwrap_or(Tokenizer::NonAlpha), search.needles());
                let tokens: Vec<_> =
                    needles.into_iter().map(|token| Demand::Token(token, tokenizer.clone())).collect();
                Some(if search.needs_all && !tokens.is_empty() {
                    Demand::All(tokens)
                } else {
                    Demand::Any(tokens)
                })
            }
            _ if let Some((kernel, args)) = Kernel::of(condition) => match (kernel.name(), args) {
                (name @ ("hasAny" | "hasAll"), [array, wanted]) => {
                    self.overlap(array, wanted, name == "hasAll")
                }
                ("hasToken", [x, word]) => Some(Demand::Word(one(x, word)?.into_bytes())),
                ("anyLike", [items, pattern]) => Some(like(&one(items, pattern)?)),
                ("multiSearchAny", [x, needles]) => Some(Demand::Any(
                    text(x, needles)?.into_iter().map(|needle| fragment(needle, [false; 2])).collect(),
                )),
                (_, [x]) => self.among(x, kernel.members.as_ref()?),
                _ => None,
            },
            Expr::ScalarFunction(call) if let [x, wanted] = &call.args[..] => {
                let searches =
                    [(starts_with(), [true, false]), (ends_with(), [false, true]), (contains(), [false; 2])];
                match searches.into_iter().find(|(function, _)| call.func == *function) {
                    Some((_, ends)) => Some(fragment(one(x, wanted)?, ends)),
                    None if [array_has_udf(), array_has_any_udf()].contains(&call.func) => {
                        self.overlap(x, wanted, false)
                    }
                    None => self.overlap(x, wanted, true).filter(|_| call.func == array_has_all_udf()),
                }
            }
            _ => None,
        }
    }
}

impl Elements {
    pub(super) fn subjects(&self) -> impl Iterator<Item = Subject<'_>> {
        self.exprs.iter().zip(self.items()).map(|(element, item)| Subject {
            element,
            item,
            schema: &self.schema,
        })
    }
}

/// The values that `element` can have in the rows that meet `condition`, if that lists them.
pub(crate) fn listed_values(
    element: &Expr,
    item: &ColumnType,
    schema: &DFSchema,
    condition: &Expr,
) -> Option<Vec<ArrayRef>> {
    let inner = |condition| with_stack(|| listed_values(element, item, schema, condition));
    match condition {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => {
            inner(left).or_else(|| inner(right))
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
            Some([inner(left)?, inner(right)?].concat())
        }
        _ => match (Subject { element, item, schema }).demand(condition)? {
            Demand::Values(values) => Some(vec![values]),
            _ => None,
        },
    }
}
