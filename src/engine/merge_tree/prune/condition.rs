//! What a filter says about the elements of a key.

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Like, Operator};

use super::term::Function;
use super::value_set::{Value, ValueSet};
use crate::functions::Kernel;
use crate::types::{ColumnType, check_range, plain_type};

/// An element of the key, or a function of one.
#[derive(Debug)]
pub(super) struct Term {
    pub element: usize,
    pub function: Option<Function>,
}

/// Holds for every row that passes the filter, and perhaps for others. It has no negation, so that
/// what is unknown can simply hold.
#[derive(Debug)]
pub(super) enum Node {
    /// Holds if it has no children.
    All(Vec<Node>),
    Any(Vec<Node>),
    /// The term with this number is in the set.
    In(usize, ValueSet),
}

const UNKNOWN: Node = Node::All(vec![]);
const NEVER: Node = Node::Any(vec![]);

#[derive(Debug)]
pub(crate) struct Condition {
    pub(super) root: Node,
    pub(super) terms: Vec<Term>,
}

impl Condition {
    /// `filters` must all hold. They and `key` are over `schema`.
    pub fn new(filters: &[Expr], key: &[Expr], schema: &DFSchema) -> Self {
        let mut builder = Builder { key, schema, terms: vec![] };
        let nodes = filters.iter().filter(|_| !key.is_empty()).map(|filter| builder.node(filter, true));
        Self { root: Node::All(nodes.collect()), terms: builder.terms }
    }

    /// Whether it can rule out a range of keys, as `force_primary_key` demands.
    pub fn is_selective(&self) -> bool {
        self.rules_out(&self.root, &|term| term.function.as_ref().is_none_or(Function::has_order))
    }

    /// Whether it holds whatever the key is.
    pub fn is_vacuous(&self) -> bool {
        !self.rules_out(&self.root, &|_| true)
    }

    fn rules_out(&self, node: &Node, counts: &impl Fn(&Term) -> bool) -> bool {
        match node {
            Node::All(nodes) => nodes.iter().any(|node| self.rules_out(node, counts)),
            Node::Any(nodes) => nodes.iter().all(|node| self.rules_out(node, counts)),
            Node::In(term, _) => counts(&self.terms[*term]),
        }
    }
}

struct Builder<'a> {
    key: &'a [Expr],
    schema: &'a DFSchema,
    terms: Vec<Term>,
}

impl Builder<'_> {
    /// Holds where `expr` gives `wanted`, which NULL never is.
    fn node(&mut self, expr: &Expr, wanted: bool) -> Node {
        let known = match expr {
            Expr::Literal(ScalarValue::Boolean(value), _) => {
                Some(if *value == Some(wanted) { UNKNOWN } else { NEVER })
            }
            Expr::Not(inner) => Some(self.node(inner, !wanted)),
            Expr::IsTrue(inner) | Expr::IsFalse(inner) if wanted => {
                Some(self.node(inner, matches!(expr, Expr::IsTrue(_))))
            }
            Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right }) => {
                let nodes = vec![self.node(left, wanted), self.node(right, wanted)];
                Some(if (*op == Operator::And) == wanted { Node::All(nodes) } else { Node::Any(nodes) })
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => match (left.as_literal(), right.as_literal())
            {
                (_, Some(constant)) => self.comparison(left, *op, constant, wanted),
                (Some(constant), _) => op.swap().and_then(|op| self.comparison(right, op, constant, wanted)),
                _ => None,
            },
            Expr::Between(between) => {
                let x = || between.expr.as_ref().clone();
                let both = x().gt_eq(*between.low.clone()).and(x().lt_eq(*between.high.clone()));
                Some(self.node(&both, wanted != between.negated))
            }
            Expr::InList(list) => {
                let constants = list.list.iter().map(Expr::as_literal).collect::<Option<Vec<_>>>();
                constants
                    .and_then(|constants| self.membership(&list.expr, &constants, wanted != list.negated))
            }
            Expr::IsNull(x) | Expr::IsNotNull(x) => {
                let is_null = matches!(expr, Expr::IsNull(_)) == wanted;
                let range = if is_null { Value::Null.alone() } else { Value::Least..Value::Null };
                Some(self.within(x, ValueSet::from_iter([range])))
            }
            Expr::Like(like) => self.like(like, wanted),
            _ if let Some((kernel, [x])) = Kernel::of(expr)
                && let Some(members) = &kernel.members =>
            {
                self.among(x, members, wanted)
            }
            _ => None,
        };
        known.unwrap_or_else(|| {
            self.within(expr, ValueSet::from_iter([Value::Integer(wanted.into()).alone()]))
        })
    }

    /// The constants without their NULLs. `None` unless they are of the type of `x`.
    fn values(&self, x: &Expr, constants: &[&ScalarValue]) -> Option<Vec<Value>> {
        let data_type = plain_type(&x.get_type(self.schema).ok()?);
        let value = |constant: &&ScalarValue| {
            Value::of(constant).filter(|_| plain_type(&constant.data_type()) == data_type)
        };
        constants.iter().filter(|constant| !constant.is_null()).map(value).collect()
    }

    fn is_float(&self, x: &Expr) -> bool {
        x.get_type(self.schema).is_ok_and(|data_type| plain_type(&data_type).is_floating())
    }

    /// `x` is in `set`, which is bounded by `values`.
    fn bounded(&mut self, x: &Expr, set: ValueSet, values: &[Value]) -> Node {
        let has_zero = self.is_float(x) && values.iter().any(|value| Value::zeros().contains(value));
        self.within(x, if has_zero { set.with(Value::zeros()) } else { set })
    }

    fn comparison(&mut self, x: &Expr, op: Operator, constant: &ScalarValue, wanted: bool) -> Option<Node> {
        let (is_below, is_strict) = match op {
            Operator::Eq | Operator::NotEq => {
                return self.membership(x, &[constant], wanted == (op == Operator::Eq));
            }
            Operator::Lt => (wanted, wanted),
            Operator::LtEq => (wanted, !wanted),
            Operator::Gt => (!wanted, wanted),
            Operator::GtEq => (!wanted, !wanted),
            _ => return None,
        };
        let side = |value: &Value, is_strict| match (is_below, is_strict) {
            (true, true) => Value::Least..value.clone(),
            (true, false) => Value::Least..value.next(),
            (false, true) => value.next()..Value::Null,
            (false, false) => value.clone()..Value::Null,
        };
        let values = self.values(x, &[constant])?;
        let direct = self.bounded(x, values.iter().map(|value| side(value, is_strict)).collect(), &values);
        Some(Node::All(vec![
            direct,
            self.implied(
                x,
                &[constant],
                |function| function.is_monotonic,
                |results| results.iter().map(|value| side(value, false)).collect(),
            ),
        ]))
    }

    fn membership(&mut self, x: &Expr, constants: &[&ScalarValue], wanted: bool) -> Option<Node> {
        let values = self.values(x, constants)?;
        let set: ValueSet = values.iter().cloned().map(Value::alone).collect();
        if !wanted {
            let direct = self.bounded(x, set.others(), &values);
            return Some(Node::All(vec![
                direct,
                self.implied(
                    x,
                    constants,
                    |function| function.is_injective,
                    |results| results.into_iter().map(Value::alone).collect::<ValueSet>().others(),
                ),
            ]));
        }
        Some(Node::All(vec![
            self.bounded(x, set, &values),
            self.implied(x, constants, |_| true, |results| results.into_iter().map(Value::alone).collect()),
        ]))
    }

    /// For a set that is too large to list. Of tuples it knows only what each element can be.
    fn among(&mut self, x: &Expr, members: &ArrayRef, wanted: bool) -> Option<Node> {
        if let (Some(elements), Some(tuples)) =
            (Kernel::args_of(x, "tuple").filter(|_| wanted), members.as_struct_opt())
        {
            return Some(Node::All(
                elements
                    .iter()
                    .zip(tuples.columns())
                    .filter_map(|(x, members)| self.among(x, members, true))
                    .collect(),
            ));
        }
        let constants = (0..members.len())
            .map(|row| ScalarValue::try_from_array(members, row).ok())
            .collect::<Option<Vec<_>>>()?;
        self.membership(x, &Vec::from_iter(&constants), wanted)
    }

    fn like(&mut self, like: &Like, wanted: bool) -> Option<Node> {
        if like.case_insensitive || like.escape_char.is_some_and(|escape| escape != '\\') {
            return None;
        }
        let pattern = like.pattern.as_literal()?.try_as_str()??;
        let (prefix, rest) = fixed_prefix(pattern);
        let set = ValueSet::from_iter([Value::starting_with(&prefix)]);
        match (wanted != like.negated, rest) {
            _ if prefix.is_empty() => None,
            (true, _) => Some(self.within(&like.expr, set)),
            (false, "%") => Some(self.within(&like.expr, set.others())),
            (false, _) => None,
        }
    }

    /// `x` is in `set`, as far as any element of the key can tell.
    fn within(&mut self, x: &Expr, set: ValueSet) -> Node {
        let term = |(element, inner): (usize, &Expr)| {
            let function = if inner == x { None } else { Some(Function::new(x, inner, self.schema)?) };
            Some(Term { element, function })
        };
        let terms: Vec<_> = self.key.iter().enumerate().filter_map(term).collect();
        Node::All(terms.into_iter().map(|term| self.test(term, set.clone())).collect())
    }

    /// What follows for the elements that are functions of `x`: `n = 42` gives `n % 4 = 2`.
    fn implied(
        &mut self,
        x: &Expr,
        constants: &[&ScalarValue],
        is_fit: fn(&Function) -> bool,
        set: impl Fn(Vec<Value>) -> ValueSet,
    ) -> Node {
        let implied = |(element, outer): (usize, &Expr)| {
            // Equal floats can differ in their sign.
            let function = Function::new(outer, x, self.schema)
                .filter(|_| outer != x && !self.is_float(x))
                .filter(is_fit)?;
            let constants =
                ScalarValue::iter_to_array(constants.iter().map(|&constant| constant.clone())).ok()?;
            // A function keeps its order only within the type's range.
            check_range(&constants, &ColumnType::of(&x.to_field(self.schema).ok()?.1)).ok()?;

            Some((Term { element, function: None }, set(function.apply(&constants)?.results)))
        };
        let tests: Vec<_> = self.key.iter().enumerate().filter_map(implied).collect();
        Node::All(tests.into_iter().map(|(term, set)| self.test(term, set)).collect())
    }

    fn test(&mut self, term: Term, set: ValueSet) -> Node {
        self.terms.push(term);
        Node::In(self.terms.len() - 1, set)
    }
}

/// The text that a LIKE pattern must start with, and the rest of the pattern.
pub(crate) fn fixed_prefix(pattern: &str) -> (String, &str) {
    let (mut prefix, mut characters) = (String::new(), pattern.char_indices());
    while let Some((at, character)) = characters.next() {
        match character {
            '\\' if let Some((_, escaped @ ('%' | '_' | '\\'))) = characters.next() => prefix.push(escaped),
            '%' | '_' | '\\' => return (prefix, &pattern[at..]),
            _ => prefix.push(character),
        }
    }
    (prefix, "")
}
