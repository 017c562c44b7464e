//! From the tree to text that parses to the same tree.
//!
//! With `{:#}` an expression prints as the name of its result. Those names are a promise, so that form cannot change.

use std::fmt::{self, Display, Formatter};

use super::expression::Literal;
use super::lexer::Name;
use super::quote;
use super::tree::{
    Body, Bound, Call, Choice, Constraint, Form, Frame, Join, JoinKind, Limit, Matcher, NamedQuery, Node,
    Order, Query, Select, SetKind, SetOperator, Source, Step, Strictness, Subtotals, Table, Tables,
    Transformer, Units, Window, With,
};

/// As names, these could be misread once they stand first in a bracket or a list.
const STARTING_KEYWORDS: &str =
    "CASE COLUMNS DISTINCT EXISTS FALSE FROM INTERVAL NULL SELECT TOP TRUE VALUES WITH";

/// Writes each piece with the formatter's own flags, which `write!` would drop.
macro_rules! put {
    ($f:expr, $($piece:expr),+) => {{
        $(Display::fmt(&$piece, $f)?;)+
    }};
}

/// `items` after `before` and with `between` between them. Nothing if there are none.
fn several<T: Display>(
    f: &mut Formatter<'_>,
    before: &str,
    between: &str,
    items: impl IntoIterator<Item = T>,
) -> fmt::Result {
    for (position, item) in items.into_iter().enumerate() {
        put!(f, if position == 0 { before } else { between }, item);
    }
    Ok(())
}

fn list<T: Display>(f: &mut Formatter<'_>, before: &str, items: impl IntoIterator<Item = T>) -> fmt::Result {
    several(f, before, ", ", items)
}

fn bracketed<T: Display>(f: &mut Formatter<'_>, items: impl IntoIterator<Item = T>) -> fmt::Result {
    f.write_str("(")?;
    list(f, "", items)?;
    f.write_str(")")
}

/// Two things with words between them.
struct Pair<A, B>(A, &'static str, B);

impl<A: Display, B: Display> Display for Pair<A, B> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        put!(f, self.0, self.1, self.2);
        Ok(())
    }
}

/// An expression whose alias needs no brackets.
struct Item<'a>(&'a Node);

impl Display for Item<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.0.form() {
            Form::Alias(named, alias) => Pair(named, " AS ", alias).fmt(f),
            _ => self.0.fmt(f),
        }
    }
}

/// As a result's name has it: a quote is doubled, unless it is escaped or doubled already.
fn loosely_quoted(f: &mut Formatter<'_>, text: &str, quote: char) -> fmt::Result {
    let (mut spelled, mut letters) = (String::from(quote), text.chars().peekable());
    while let Some(letter) = letters.next() {
        if letter == quote && !spelled.ends_with('\\') {
            letters.next_if_eq(&quote);
            spelled.push(quote);
        }
        spelled.push(letter);
    }
    write!(f, "{spelled}{quote}")
}

impl Display for Name {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.quote {
            None if !f.alternate() && self.is_among(STARTING_KEYWORDS) => {
                f.write_str(&quote::backquoted(&self.text))
            }
            None => f.write_str(&self.text),
            Some(quote) if f.alternate() => loosely_quoted(f, &self.text, quote.into()),
            Some(mark) => f.write_str(&quote::quoted(&self.text, mark)),
        }
    }
}

impl Display for Node {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.form() {
            Form::Literal(Literal::String(text)) if f.alternate() => loosely_quoted(f, text, '\'')?,
            Form::Literal(Literal::Number(digits))
                if f.alternate() && self.span.text().replace('_', "") == *digits =>
            {
                put!(f, self.span.text());
            }
            Form::Literal(literal) => put!(f, literal),
            Form::Name(names) => several(f, "", ".", names)?,
            Form::Parameter { name, of } => put!(f, "{", quote::identifier(name), ":", of, "}"),
            Form::Call(call) => put!(f, call),
            Form::Lambda(names, body) if names.len() == 1 => put!(f, names[0], " -> ", body),
            Form::Lambda(names, body) => {
                bracketed(f, names)?;
                put!(f, " -> ", body);
            }
            Form::Alias(_, alias) if f.alternate() => put!(f, alias),
            Form::Alias(named, alias) => put!(f, "(", named, " AS ", alias, ")"),
            Form::Subquery(query) => put!(f, "(", query, ")"),
            Form::Exists(query) => put!(f, "EXISTS (", query, ")"),
            Form::Matcher(matcher) => put!(f, matcher),
        }
        Ok(())
    }
}

fn is_word(name: &str) -> bool {
    name.starts_with(|c: char| c.is_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_alphanumeric() || c == '_')
}

impl Display for Call {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        put!(f, Name { text: self.name.clone(), quote: (!is_word(&self.name)).then_some(b'`') });
        self.parameters.iter().try_for_each(|parameters| bracketed(f, parameters))?;
        f.write_str(if self.is_distinct { "(DISTINCT " } else { "(" })?;
        list(f, "", &self.args)?;
        f.write_str(")")?;
        if let Some(filter) = &self.filter {
            put!(f, " FILTER (WHERE ", filter, ")");
        }
        list(f, " OVER ", &self.over)
    }
}

impl Display for Window {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let has = [
            self.base.is_some(),
            !self.partition_by.is_empty(),
            !self.order_by.is_empty(),
            self.frame.is_some(),
        ];
        if let (Some(base), [true, false, false, false]) = (&self.base, has) {
            return base.fmt(f);
        }
        let after = |parts: usize, words: &'static str| {
            if has[..parts].contains(&true) { words } else { &words[1..] }
        };
        f.write_str("(")?;
        list(f, "", &self.base)?;
        list(f, after(1, " PARTITION BY "), &self.partition_by)?;
        list(f, after(2, " ORDER BY "), &self.order_by)?;
        list(f, after(3, " "), &self.frame)?;
        f.write_str(")")
    }
}

impl Display for Frame {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(match self.units {
            Units::Rows => "ROWS ",
            Units::Range => "RANGE ",
            Units::Groups => "GROUPS ",
        })?;
        put!(f, if self.end.is_some() { "BETWEEN " } else { "" }, self.start);
        list(f, " AND ", &self.end)
    }
}

impl Display for Bound {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let side = match self {
            Self::CurrentRow => return f.write_str("CURRENT ROW"),
            Self::Preceding(_) => " PRECEDING",
            Self::Following(_) => " FOLLOWING",
        };
        match self.offset() {
            Some(offset) => put!(f, offset, side),
            None => put!(f, "UNBOUNDED", side),
        }
        Ok(())
    }
}

impl Display for Order {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        put!(f, self.key);
        list(f, " ", self.is_descending.map(|descends| if descends { "DESC" } else { "ASC" }))?;
        list(f, " NULLS ", self.nulls_first.map(|first| if first { "FIRST" } else { "LAST" }))?;
        let Some(fill) = &self.fill else { return Ok(()) };
        f.write_str(" WITH FILL")?;
        list(f, " FROM ", &fill.from)?;
        list(f, " TO ", &fill.to)?;
        list(f, " STEP ", &fill.step)?;
        list(f, " STALENESS ", &fill.staleness)
    }
}

impl Display for Choice {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::All => f.write_str("*"),
            Self::Pattern(pattern) => bracketed(f, [quote::string(pattern)]),
            Self::Names(names) => bracketed(f, names),
        }
    }
}

impl Display for Matcher {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        for name in &self.table {
            put!(f, name, ".");
        }
        put!(f, if self.choice == Choice::All { "" } else { "COLUMNS" }, self.choice);
        for transformer in &self.transformers {
            match transformer {
                Transformer::Except(choice) => put!(f, " EXCEPT ", choice),
                Transformer::Replace(values) => {
                    f.write_str(" REPLACE ")?;
                    bracketed(f, values.iter().map(|(value, name)| Pair(value, " AS ", name)))?;
                }
                Transformer::Apply(function) if let Form::Call(call) = function.form() => {
                    put!(f, " APPLY (", quote::identifier(&call.name));
                    call.parameters.iter().try_for_each(|parameters| bracketed(f, parameters))?;
                    f.write_str(")")?;
                }
                Transformer::Apply(lambda) => put!(f, " APPLY (", lambda, ")"),
            }
        }
        Ok(())
    }
}

impl Display for NamedQuery {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        put!(f, self.name);
        if !self.columns.is_empty() {
            bracketed(f, &self.columns)?;
        }
        put!(f, " AS (", self.query, ")");
        Ok(())
    }
}

impl Display for SetOperator {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let kind = match self.kind {
            SetKind::Union => "UNION",
            SetKind::Intersect => "INTERSECT",
            SetKind::Except => "EXCEPT",
        };
        write!(f, "{kind} {}", if self.is_distinct { "DISTINCT" } else { "ALL" })
    }
}

/// Whether a side of a set operation has clauses that could be taken for those of the whole.
fn needs_brackets(side: &Query) -> bool {
    side.with != With::default() || side.as_select().is_none_or(Select::is_arranged)
}

impl Display for Query {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (queries, values) = (&self.with.queries, &self.with.values);
        let start = if self.with.is_recursive { "WITH RECURSIVE " } else { "WITH " };
        list(f, start, queries)?;
        list(f, if queries.is_empty() { start } else { ", " }, values.iter().map(Item))?;
        f.write_str(if queries.is_empty() && values.is_empty() { "" } else { " " })?;
        match &self.body {
            Body::Select(select) => put!(f, select),
            Body::Set(operator, sides) => {
                for (position, side) in sides.iter().enumerate() {
                    if position > 0 {
                        put!(f, " ", operator, " ");
                    }
                    if needs_brackets(side) { put!(f, "(", side, ")") } else { put!(f, side) }
                }
            }
            Body::Values(rows) => {
                for (position, row) in rows.iter().enumerate() {
                    f.write_str(if position == 0 { "VALUES " } else { ", " })?;
                    bracketed(f, row)?;
                }
            }
        }
        Ok(())
    }
}

impl Display for Limit {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        list(f, " LIMIT ", &self.count)?;
        list(f, " OFFSET ", &self.offset)
    }
}

impl Display for Select {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(if self.is_distinct { "SELECT DISTINCT " } else { "SELECT " })?;
        if !self.distinct_on.is_empty() {
            list(f, "DISTINCT ON (", &self.distinct_on)?;
            f.write_str(") ")?;
        }
        list(f, "", self.items.iter().map(Item))?;
        list(f, " FROM ", &self.from)?;
        list(f, " PREWHERE ", &self.prewhere)?;
        list(f, " WHERE ", &self.filter)?;
        match &self.subtotals {
            None => list(f, " GROUP BY ", &self.group_by)?,
            Some(Subtotals::Rollup) => {
                f.write_str(" GROUP BY ROLLUP ").and_then(|()| bracketed(f, &self.group_by))?
            }
            Some(Subtotals::Cube) => {
                f.write_str(" GROUP BY CUBE ").and_then(|()| bracketed(f, &self.group_by))?
            }
            Some(Subtotals::Sets(lengths)) => {
                let mut keys = self.group_by.iter();
                for (position, length) in lengths.iter().enumerate() {
                    f.write_str(if position == 0 { " GROUP BY GROUPING SETS (" } else { ", " })?;
                    bracketed(f, keys.by_ref().take(*length))?;
                }
                f.write_str(")")?;
            }
        }
        f.write_str(if self.with_totals { " WITH TOTALS" } else { "" })?;
        list(f, " HAVING ", &self.having)?;
        list(f, " WINDOW ", self.windows.iter().map(|(name, window)| Pair(name, " AS ", window)))?;
        list(f, " QUALIFY ", &self.qualify)?;
        list(f, " ORDER BY ", &self.order_by)?;
        if let Some(values) = &self.interpolate {
            f.write_str(" INTERPOLATE ")?;
            bracketed(f, values.iter().map(|(name, value)| Pair(name, " AS ", value)))?;
        }
        if let Some((limit, keys)) = &self.limit_by {
            put!(f, limit);
            list(f, " BY ", keys)?;
        }
        put!(f, self.limit, if self.with_ties { " WITH TIES" } else { "" });
        Ok(())
    }
}

impl Display for Tables {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        put!(f, self.first);
        self.steps.iter().try_for_each(|step| match step {
            Step::Join(join) => join.fmt(f),
            Step::ArrayJoin { is_left, arrays } => {
                list(f, if *is_left { " LEFT ARRAY JOIN " } else { " ARRAY JOIN " }, arrays.iter().map(Item))
            }
        })
    }
}

impl Display for Join {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let form = match self.constraint {
            Constraint::None => " CROSS",
            Constraint::Natural => " NATURAL",
            Constraint::Position => " PASTE",
            Constraint::On(_) | Constraint::Using(_) => "",
        };
        let kind = match self.kind {
            JoinKind::Inner => "",
            JoinKind::Left => " LEFT",
            JoinKind::Right => " RIGHT",
            JoinKind::Full => " FULL",
        };
        let strictness = match self.strictness {
            Strictness::All => "",
            Strictness::Any => " ANY",
            Strictness::Asof => " ASOF",
            Strictness::Semi => " SEMI",
            Strictness::Anti => " ANTI",
        };
        put!(f, form, kind, strictness, " JOIN ", self.table);
        match &self.constraint {
            Constraint::On(condition) => list(f, " ON ", [condition]),
            Constraint::Using(columns) => f.write_str(" USING ").and_then(|()| bracketed(f, columns)),
            Constraint::None | Constraint::Natural | Constraint::Position => Ok(()),
        }
    }
}

impl Display for Table {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match &self.source {
            Source::Named(name) => several(f, "", ".", name)?,
            Source::Called(name, args) => several(f, "", ".", name).and_then(|()| bracketed(f, args))?,
            Source::Query(query) => put!(f, "(", query, ")"),
            Source::Joined(tables) => put!(f, "(", tables, ")"),
        }
        if let Some(as_of) = &self.as_of {
            put!(f, if as_of.is_time { " TIMESTAMP" } else { " VERSION" }, " AS OF ", as_of.value);
        }
        list(f, " AS ", &self.alias)?;
        if !self.columns.is_empty() {
            f.write_str(" ").and_then(|()| bracketed(f, &self.columns))?;
        }
        f.write_str(if self.is_final { " FINAL" } else { "" })?;
        list(f, " SAMPLE ", self.sample.iter().map(|[size, offset]| Pair(size, " OFFSET ", offset)))
    }
}
