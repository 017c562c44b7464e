//! What the parser makes of a query. As in ClickHouse, an operator is a call: `a + 1` is `plus(a, 1)`.

use std::sync::Arc;

use super::expression::Literal;
use super::lexer::Name;
use super::limits::check_depth;
use super::span::Span;
use crate::error::Result;

/// How deep a tree is, and how many nodes it has, counting a shared one at each use.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Size {
    depth: usize,
    pub terms: usize,
}

impl Size {
    fn above(children: impl IntoIterator<Item = Self>) -> Result<Self> {
        let size = children.into_iter().fold(Self { depth: 1, terms: 1 }, |size, child| Self {
            depth: size.depth.max(child.depth + 1),
            terms: size.terms.saturating_add(child.terms),
        });
        check_depth(size.depth).map(|()| size)
    }
}

/// An expression. Its copies share all that is inside it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Node {
    form: Arc<Form>,
    pub span: Span,
    pub size: Size,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Form {
    Literal(Literal),
    /// With dots between its parts. Only those who know the columns can tell `table.column` from `tuple.element`.
    Name(Vec<Name>),
    /// `{name:Type}`.
    Parameter {
        name: String,
        of: String,
    },
    Call(Call),
    Lambda(Vec<Name>, Node),
    Alias(Node, Name),
    Subquery(Arc<Query>),
    Exists(Arc<Query>),
    Matcher(Matcher),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Call {
    pub name: String,
    /// The `0.5` of `quantile(0.5)(x)`.
    pub parameters: Option<Vec<Node>>,
    pub is_distinct: bool,
    pub args: Vec<Node>,
    pub filter: Option<Node>,
    pub over: Option<Box<Window>>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Window {
    /// The window of the `WINDOW` clause that it adds to.
    pub base: Option<Name>,
    pub partition_by: Vec<Node>,
    pub order_by: Vec<Order>,
    pub frame: Option<Frame>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Frame {
    pub units: Units,
    pub start: Bound,
    pub end: Option<Bound>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Units {
    Rows,
    Range,
    Groups,
}

/// Without an offset it is `UNBOUNDED`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Bound {
    Preceding(Option<Node>),
    CurrentRow,
    Following(Option<Node>),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Order {
    pub key: Node,
    pub is_descending: Option<bool>,
    pub nulls_first: Option<bool>,
    pub fill: Option<Box<Fill>>,
}

/// What follows `WITH FILL`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Fill {
    pub from: Option<Node>,
    pub to: Option<Node>,
    pub step: Option<Node>,
    pub staleness: Option<Node>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Subtotals {
    Rollup,
    Cube,
    /// How many keys of the `GROUP BY` each set has, in turn.
    Sets(Vec<usize>),
}

/// `*` or `COLUMNS(...)`, which stand for several columns.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Matcher {
    pub table: Vec<Name>,
    pub choice: Choice,
    pub transformers: Vec<Transformer>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Choice {
    All,
    Pattern(String),
    Names(Vec<Node>),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Transformer {
    Except(Choice),
    Replace(Vec<(Node, Name)>),
    /// A lambda, or a call that lacks its argument.
    Apply(Node),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Query {
    pub with: With,
    pub body: Body,
    pub span: Span,
    size: Size,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct With {
    pub is_recursive: bool,
    pub queries: Vec<NamedQuery>,
    /// Each is an alias.
    pub values: Vec<Node>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct NamedQuery {
    pub name: Name,
    pub columns: Vec<Name>,
    pub query: Arc<Query>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Body {
    Select(Box<Select>),
    /// Only a union has more than two sides.
    Set(SetOperator, Vec<Arc<Query>>),
    Values(Vec<Vec<Node>>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SetOperator {
    pub kind: SetKind,
    pub is_distinct: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum SetKind {
    Union,
    Intersect,
    Except,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Select {
    pub is_distinct: bool,
    pub distinct_on: Vec<Node>,
    pub items: Vec<Node>,
    pub from: Option<Tables>,
    pub prewhere: Option<Node>,
    pub filter: Option<Node>,
    pub group_by: Vec<Node>,
    pub subtotals: Option<Subtotals>,
    pub with_totals: bool,
    pub having: Option<Node>,
    pub windows: Vec<(Name, Window)>,
    pub qualify: Option<Node>,
    pub order_by: Vec<Order>,
    /// Each column and its value in an added row. An empty list repeats all the columns.
    pub interpolate: Option<Vec<(Name, Node)>>,
    pub limit_by: Option<(Limit, Vec<Node>)>,
    pub limit: Limit,
    pub with_ties: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Limit {
    pub count: Option<Node>,
    pub offset: Option<Node>,
}

/// What follows `FROM`. Each step joins all that is before it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Tables {
    pub first: Table,
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Table {
    pub source: Source,
    pub alias: Option<Name>,
    /// New names for its columns.
    pub columns: Vec<Name>,
    pub as_of: Option<Box<AsOf>>,
    pub is_final: bool,
    /// The size and the offset, each a number or a fraction.
    pub sample: Option<[String; 2]>,
    pub span: Span,
}

/// `VERSION AS OF value`, or `TIMESTAMP AS OF value`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct AsOf {
    pub is_time: bool,
    pub value: Node,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Source {
    Named(Vec<Name>),
    /// A table function, or a view that has parameters.
    Called(Vec<Name>, Vec<Node>),
    Query(Arc<Query>),
    Joined(Box<Tables>),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Step {
    Join(Box<Join>),
    ArrayJoin { is_left: bool, arrays: Vec<Node> },
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Join {
    pub kind: JoinKind,
    pub strictness: Strictness,
    pub table: Table,
    pub constraint: Constraint,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Strictness {
    All,
    Any,
    Asof,
    Semi,
    Anti,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Constraint {
    None,
    On(Node),
    Using(Vec<Node>),
    Natural,
    /// Of a `PASTE JOIN`, which pairs the first rows, the second rows, and so on.
    Position,
}

impl Node {
    pub fn new(form: Form, span: Span) -> Result<Self> {
        let size = match &form {
            Form::Subquery(query) | Form::Exists(query) => Size::above([query.size])?,
            Form::Alias(named, _) => named.size,
            _ => Size::above(form.children().iter().map(|child| child.size))?,
        };
        Ok(Self { form: Arc::new(form), span, size })
    }

    pub fn call(name: &str, args: Vec<Self>, span: Span) -> Result<Self> {
        Self::new(Form::Call(Call { name: name.into(), args, ..Call::default() }), span)
    }

    pub fn leaf(form: Form, span: Span) -> Self {
        debug_assert!(form.children().is_empty());
        Self { form: Arc::new(form), span, size: Size { depth: 1, terms: 1 } }
    }

    pub fn form(&self) -> &Form {
        &self.form
    }

    /// Its name, if it is one without dots.
    pub fn as_name(&self) -> Option<&Name> {
        if let Form::Name(names) = self.form()
            && let [only] = &names[..]
        {
            Some(only)
        } else {
            None
        }
    }

    pub fn as_number(&self) -> Option<&str> {
        if let Form::Literal(Literal::Number(digits)) = self.form() { Some(digits) } else { None }
    }

    /// The name and arguments of `f(a, b)`. `None` for a call with any further clause.
    pub fn as_call(&self) -> Option<(&str, &[Self])> {
        match self.form() {
            Form::Call(Call {
                name,
                args,
                parameters: None,
                is_distinct: false,
                filter: None,
                over: None,
            }) => Some((name, args)),
            _ => None,
        }
    }

    /// Whether it is the bare word `ALL`.
    pub fn is_all(&self) -> bool {
        self.as_name().is_some_and(|name| name.is("ALL"))
    }

    /// Whether it or a node in it passes `test`, outside subqueries.
    pub fn has(&self, test: &impl Fn(&Self) -> bool) -> bool {
        test(self) || self.form.children().iter().any(|child| child.has(test))
    }
}

impl Form {
    /// Those outside subqueries.
    pub fn children(&self) -> Vec<&Node> {
        match self {
            Self::Call(call) => (call.parameters.iter().flatten().chain(&call.args).chain(&call.filter))
                .chain(call.over.iter().flat_map(|window| window.nodes()))
                .collect(),
            Self::Lambda(_, inner) | Self::Alias(inner, _) => vec![inner],
            Self::Matcher(matcher) => matcher.transformers.iter().flat_map(Transformer::nodes).collect(),
            Self::Literal(_)
            | Self::Name(_)
            | Self::Parameter { .. }
            | Self::Subquery(_)
            | Self::Exists(_) => {
                vec![]
            }
        }
    }
}

impl Transformer {
    fn nodes(&self) -> Vec<&Node> {
        match self {
            Self::Except(_) => vec![],
            Self::Replace(values) => values.iter().map(|(value, _)| value).collect(),
            Self::Apply(function) => vec![function],
        }
    }
}

impl Bound {
    pub fn offset(&self) -> Option<&Node> {
        if let Self::Preceding(offset) | Self::Following(offset) = self { offset.as_ref() } else { None }
    }
}

impl Window {
    fn nodes(&self) -> impl Iterator<Item = &Node> {
        let bounds = self.frame.iter().flat_map(|frame| [&frame.start].into_iter().chain(&frame.end));
        (self.partition_by.iter().chain(self.order_by.iter().map(|order| &order.key)))
            .chain(bounds.filter_map(Bound::offset))
    }
}

impl Select {
    /// Whether it has an `ORDER BY` or any limit.
    pub fn is_arranged(&self) -> bool {
        !self.order_by.is_empty() || self.limit_by.is_some() || self.limit != Limit::default()
    }

    /// The expressions of its clauses, but for `FROM`.
    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        let limits = self.limit_by.iter().map(|(limit, _)| limit).chain([&self.limit]);
        (self.items.iter().chain(&self.distinct_on).chain(&self.group_by))
            .chain([&self.prewhere, &self.filter, &self.having, &self.qualify].into_iter().flatten())
            .chain(self.windows.iter().flat_map(|(_, window)| window.nodes()))
            .chain(self.order_by.iter().map(|order| &order.key))
            .chain(
                self.order_by
                    .iter()
                    .flat_map(|order| &order.fill)
                    .flat_map(|fill| [&fill.from, &fill.to, &fill.step, &fill.staleness])
                    .flatten(),
            )
            .chain(self.interpolate.iter().flatten().map(|(_, value)| value))
            .chain(self.limit_by.iter().flat_map(|(_, keys)| keys))
            .chain(limits.flat_map(|limit| limit.count.iter().chain(&limit.offset)))
    }
}

impl Tables {
    /// Those after `ON`.
    pub fn conditions(&self) -> impl Iterator<Item = &Node> {
        self.steps.iter().filter_map(|step| match step {
            Step::Join(join) if let Constraint::On(condition) = &join.constraint => Some(condition),
            _ => None,
        })
    }

    fn sizes(&self) -> Vec<Size> {
        let of_nodes = |nodes: &[Node]| nodes.iter().map(|node| node.size).collect();
        let of_table = |table: &Table| match &table.source {
            Source::Named(_) => table.as_of.iter().map(|as_of| as_of.value.size).collect(),
            Source::Called(_, args) => of_nodes(args),
            Source::Query(query) => vec![query.size],
            Source::Joined(tables) => tables.sizes(),
        };
        let mut sizes = of_table(&self.first);
        for step in &self.steps {
            match step {
                Step::ArrayJoin { arrays, .. } => sizes.extend(of_nodes(arrays)),
                Step::Join(join) => {
                    sizes.extend(of_table(&join.table));
                    sizes.extend(if let Constraint::On(on) = &join.constraint {
                        Some(on.size)
                    } else {
                        None
                    });
                }
            }
        }
        sizes
    }
}

impl Table {
    pub fn new(source: Source, span: Span) -> Self {
        Self { source, alias: None, columns: vec![], as_of: None, is_final: false, sample: None, span }
    }
}

impl Query {
    pub fn new(with: With, body: Body, span: Span) -> Result<Arc<Self>> {
        let mut sizes: Vec<_> = match &body {
            Body::Select(select) => select
                .nodes()
                .map(|node| node.size)
                .chain(select.from.iter().flat_map(Tables::sizes))
                .collect(),
            Body::Set(_, sides) => sides.iter().map(|side| side.size).collect(),
            Body::Values(rows) => rows.iter().flatten().map(|value| value.size).collect(),
        };
        sizes.extend(with.queries.iter().map(|named| named.query.size));
        sizes.extend(with.values.iter().map(|value| value.size));
        Ok(Arc::new(Self { size: Size::above(sizes)?, with, body, span }))
    }

    /// `SELECT * FROM table`.
    pub fn all_of(table: Table) -> Result<Arc<Self>> {
        let span = table.span.clone();
        Self::new(With::default(), Body::Select(Box::new(Select::all_of(table))), span)
    }

    /// It with the columns `names` for its results, if there are any.
    pub fn selecting<'a>(self: Arc<Self>, names: impl Iterator<Item = &'a str>) -> Result<Arc<Self>> {
        let items = Vec::from_iter(
            names.map(|name| Node::leaf(Form::Name(vec![Name::bare(name)]), self.span.clone())),
        );
        let Some(select) = self.as_select().filter(|_| !items.is_empty()) else { return Ok(self) };
        Self::new(
            self.with.clone(),
            Body::Select(Box::new(Select { items, ..select.clone() })),
            self.span.clone(),
        )
    }

    pub fn as_select(&self) -> Option<&Select> {
        if let Body::Select(select) = &self.body { Some(select) } else { None }
    }
}

impl Select {
    pub fn all_of(table: Table) -> Self {
        let star = Matcher { table: vec![], choice: Choice::All, transformers: vec![] };
        Self {
            items: vec![Node::leaf(Form::Matcher(star), table.span.clone())],
            from: Some(Tables { first: table, steps: vec![] }),
            ..Self::default()
        }
    }
}
