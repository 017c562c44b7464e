//! What a filter says about the elements of a key.

use std::cmp::Ordering;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Like, Operator, lit};

use super::composite;
use super::fields::{Place, reads_of, spelled_out};
use super::pattern::Prefixes;
use super::term::Function;
use super::value_set::{Value, ValueSet};
use crate::functions::Kernel;
use crate::types::{ColumnType, check_range, plain_type};

/// An element of the key or a field of one, or a function of that.
#[derive(Debug)]
pub(super) struct Term {
    pub place: Place,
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
        let mut builder = Builder { key: spelled_out(key), schema, terms: vec![] };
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
    key: Vec<(Place, &'a Expr)>,
    schema: &'a DFSchema,
    terms: Vec<Term>,
}

fn text_of(constant: &Expr) -> Option<&str> {
    constant.as_literal()?.try_as_str()?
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
            Expr::BinaryExpr(BinaryExpr {
                left,
                op: op @ (Operator::RegexMatch | Operator::RegexNotMatch),
                right,
            }) => {
                let prefixes = text_of(right).and_then(Prefixes::of_regex);
                prefixes
                    .and_then(|prefixes| self.starts(left, prefixes, wanted == (*op == Operator::RegexMatch)))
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
            _ if let Some((kernel, [x, Expr::Literal(constant, _)])) = Kernel::of(expr)
                && let Some(op) = kernel.comparison =>
            {
                self.composite(x, op, constant, wanted, false)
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
            Value::of(constant).filter(|_| plain_type(&constant.data_type()).equals_datatype(&data_type))
        };
        constants.iter().filter(|constant| !constant.is_null()).map(value).collect()
    }

    fn type_of(&self, x: &Expr) -> Option<ColumnType> {
        Some(ColumnType::of(&x.to_field(self.schema).ok()?.1))
    }

    /// `x` is in `set`, which is bounded by `values`.
    fn bounded(&mut self, x: &Expr, set: ValueSet, values: &[Value]) -> Node {
        let has_zero = values.iter().any(|value| Value::zeros().contains(value));
        self.within(x, if has_zero { set.with(Value::zeros()) } else { set })
    }

    fn comparison(&mut self, x: &Expr, op: Operator, constant: &ScalarValue, wanted: bool) -> Option<Node> {
        if matches!(op, Operator::IsNotDistinctFrom | Operator::IsDistinctFrom) {
            let same =
                if constant.is_null() { x.clone().is_null() } else { x.clone().eq(lit(constant.clone())) };
            return (wanted == (op == Operator::IsNotDistinctFrom)).then(|| self.node(&same, true));
        }
        if constant.data_type().is_nested() {
            let has_nulls = self.type_of(x)?.children().iter().any(|of| of.contains(&|of| of.nullable));
            return self.composite(x, op, constant, wanted, has_nulls);
        }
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

    /// A comparison of arrays, tuples or maps. `nulls_first` is about the NULLs inside them.
    fn composite(
        &mut self,
        x: &Expr,
        op: Operator,
        constant: &ScalarValue,
        wanted: bool,
        nulls_first: bool,
    ) -> Option<Node> {
        let (side, is_strict) = match if wanted { op } else { op.negate()? } {
            op @ (Operator::Eq | Operator::NotEq) => {
                return self.membership(x, &[constant], op == Operator::Eq);
            }
            Operator::Lt => (Ordering::Less, true),
            Operator::LtEq => (Ordering::Less, false),
            Operator::Gt => (Ordering::Greater, true),
            Operator::GtEq => (Ordering::Greater, false),
            _ => return None,
        };
        let values = self.values(x, &[constant])?;
        let beyond = values.iter().flat_map(|value| composite::beyond(value, side, nulls_first));
        let equal = values.iter().filter(|_| !is_strict).flat_map(composite::equal);
        Some(self.within(x, beyond.chain(equal).collect()))
    }

    /// `empty` and `notEmpty` of an array or a map, which test its length.
    fn emptiness(&mut self, x: &Expr, values: &[Value], wanted: bool) -> Option<Node> {
        let ([list], [Value::Integer(0)]) = (Kernel::args_of(x, "length")?, values) else { return None };
        self.type_of(list).filter(|of| of.kind.is_composite())?;
        let empty = ValueSet::from_iter([Value::List([].into()).alone()]);
        Some(self.within(list, if wanted { empty } else { empty.others() }))
    }

    fn membership(&mut self, x: &Expr, constants: &[&ScalarValue], wanted: bool) -> Option<Node> {
        let values = self.values(x, constants)?;
        let emptiness = self.emptiness(x, &values, wanted).unwrap_or(UNKNOWN);
        let is_list = |value: &Value| matches!(value, Value::List(_));
        if !wanted {
            let is_certain = |value: &&Value| !is_list(value) || composite::twins(value).is_none();
            let set: ValueSet = values.iter().filter(is_certain).cloned().map(Value::alone).collect();
            let direct = self.bounded(x, set.others(), &values);
            return Some(Node::All(vec![
                direct,
                emptiness,
                self.implied(
                    x,
                    constants,
                    |function| function.is_injective,
                    |results| results.into_iter().map(Value::alone).collect::<ValueSet>().others(),
                ),
            ]));
        }
        let equal = |value: &Value| {
            if is_list(value) { composite::equal(value) } else { vec![value.clone().alone()] }
        };
        Some(Node::All(vec![
            self.bounded(x, values.iter().flat_map(equal).collect(), &values),
            emptiness,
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
        self.starts(&like.expr, Prefixes::of_like(text_of(&like.pattern)?)?, wanted != like.negated)
    }

    fn starts(&mut self, x: &Expr, prefixes: Prefixes, wanted: bool) -> Option<Node> {
        let Prefixes { strings, is_exact } = prefixes;
        (wanted || is_exact).then(|| self.within(x, if wanted { strings } else { strings.others() }))
    }

    /// `x` is in `set`, as far as any element of the key can tell.
    fn within(&mut self, x: &Expr, set: ValueSet) -> Node {
        let fields = self.key.iter().flat_map(|(place, whole)| {
            reads_of(whole, x, self.schema).into_iter().map(|(path, field)| (place.inside(&path), field))
        });
        let term = |(place, inner): (Place, &Expr)| {
            let function = if inner == x { None } else { Some(Function::new(x, inner, self.schema)?) };
            Some(Term { place, function })
        };
        let terms: Vec<_> = self.key.iter().cloned().chain(fields).filter_map(term).collect();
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
        // Equal floats can differ in their sign.
        let Some(of) = self.type_of(x).filter(|of| !of.contains(&|of| of.kind.is_float())) else {
            return UNKNOWN;
        };
        let implied = |(place, outer): &(Place, &Expr)| {
            let function = Function::new(outer, x, self.schema).filter(|_| *outer != x).filter(is_fit)?;
            let constants =
                ScalarValue::iter_to_array(constants.iter().map(|&constant| constant.clone())).ok()?;
            // A function keeps its order only within the type's range.
            check_range(&constants, &of).ok()?;
            Some((Term { place: place.clone(), function: None }, set(function.apply(&constants)?.results)))
        };
        let tests: Vec<_> = self.key.iter().filter_map(implied).collect();
        Node::All(tests.into_iter().map(|(term, set)| self.test(term, set)).collect())
    }

    fn test(&mut self, term: Term, set: ValueSet) -> Node {
        self.terms.push(term);
        Node::In(self.terms.len() - 1, set)
    }
}
