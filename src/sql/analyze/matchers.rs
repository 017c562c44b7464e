//! The columns that `*` and `COLUMNS(...)` stand for.

use super::analyzer::{Analyzer, Place};
use crate::error::{Result, bail, error};
use crate::functions::{Term, elements, translated};
use crate::types::Kind;

use crate::syntax::tree::{Call, Choice, Form, Matcher, Node, Transformer};
use crate::syntax::{Name, Span};

pub(super) struct Matched {
    /// The column's own name.
    column: String,
    /// What it would be if it were written out, which gives the result its name.
    pub written: Node,
    pub term: Term,
    /// Whether no transformer has changed it.
    pub is_column: bool,
}

fn named(name: &str, span: &Span) -> Node {
    Node::leaf(Form::Name(vec![Name::bare(name)]), span.clone())
}

fn pattern(text: &str) -> Result<regex::Regex> {
    regex::Regex::new(&translated(text))
        .map_err(|cause| error!(Invalid, "'{text}' is not a regular expression: {cause}"))
}

/// `body` with `value` for `parameter`, as far as a name needs it.
fn substituted(body: &Node, parameter: &Name, value: &Node) -> Result<Node> {
    match body.form() {
        Form::Name(names) if names.len() == 1 && names[0].text == parameter.text => Ok(value.clone()),
        Form::Call(call) => {
            let args =
                call.args.iter().map(|arg| substituted(arg, parameter, value)).collect::<Result<_>>()?;
            Node::new(Form::Call(Call { args, ..call.clone() }), body.span.clone())
        }
        _ => Ok(body.clone()),
    }
}

impl Analyzer<'_> {
    pub async fn matched(&mut self, matcher: &Matcher, span: &Span, place: &Place) -> Result<Vec<Matched>> {
        let is_table =
            matcher.table.is_empty() || !self.frames[place.frame].scope.star(&matcher.table).is_empty();
        let columns = match !is_table
            && matcher.choice == Choice::All
            && self.meaning(&matcher.table, place)?.is_some()
        {
            true => self.elements_of(&matcher.table, span, place).await,
            false => self.chosen(matcher, span, place.frame),
        };
        let mut columns = columns.map_err(|error| span.mark(error))?;
        for transformer in &matcher.transformers {
            self.transform(&mut columns, transformer, place).await.map_err(|error| span.mark(error))?;
        }
        Ok(columns)
    }

    /// `tuple.*`.
    async fn elements_of(&mut self, names: &[Name], span: &Span, place: &Place) -> Result<Vec<Matched>> {
        let (tuple, whole) = (self.name(names, place).await?.into_value()?, Name::joined(names));
        let Kind::Tuple(fields) = &tuple.of.kind else {
            bail!(Invalid, "{whole} is neither a table nor a tuple")
        };
        let matched =
            fields.iter().zip(elements(&tuple)?).zip(1..).map(|((field, value), number): (_, usize)| {
                let column = field.name.clone().unwrap_or_else(|| number.to_string());
                Matched {
                    written: named(&format!("{whole}.{column}"), span),
                    column,
                    term: Term::Value(value),
                    is_column: false,
                }
            });
        Ok(matched.collect())
    }

    fn chosen(&self, matcher: &Matcher, span: &Span, frame: usize) -> Result<Vec<Matched>> {
        let scope = &self.frames[frame].scope;
        let mut entries = scope.star(&matcher.table);
        match (&matcher.choice, entries.is_empty(), &matcher.table[..]) {
            (_, true, []) => bail!(Invalid, "{matcher} needs a FROM to take its columns from"),
            (_, true, table) => bail!(Invalid, "the FROM has no table {}", Name::joined(table)),
            (Choice::All, ..) => {}
            (Choice::Pattern(text), ..) => {
                let pattern = pattern(text)?;
                entries.retain(|(_, entry)| pattern.is_match(&entry.name));
            }
            (Choice::Names(nodes), _, table) => {
                entries.clear();
                for node in nodes {
                    let Form::Name(own) = node.form() else { continue };
                    let names = [table, own].concat();
                    let Some((entry, [])) = scope.find(&names, true)? else {
                        return Err(node.span.mark(self.unknown_column(&names, frame)));
                    };
                    entries.push((entry.name.clone(), entry));
                }
            }
        }
        let matched = entries.into_iter().map(|(name, entry)| Matched {
            column: entry.name.clone(),
            written: named(&name, span),
            term: Term::Value(entry.operand()),
            is_column: true,
        });
        Ok(matched.collect())
    }

    async fn transform(
        &mut self,
        columns: &mut Vec<Matched>,
        transformer: &Transformer,
        place: &Place,
    ) -> Result<()> {
        match transformer {
            Transformer::Except(Choice::All) => columns.clear(),
            Transformer::Except(Choice::Pattern(text)) => {
                let pattern = pattern(text)?;
                columns.retain(|matched| !pattern.is_match(&matched.column));
            }
            // As in ClickHouse, a name that is not among them is passed over.
            Transformer::Except(Choice::Names(nodes)) => {
                let names = nodes
                    .iter()
                    .filter_map(|node| if let Form::Name(names) = node.form() { Some(names) } else { None });
                let names = Vec::from_iter(names.map(|names| Name::joined(names)));
                columns.retain(|matched| !names.contains(&matched.column));
            }
            Transformer::Replace(values) => {
                for (value, name) in values {
                    let term = self.term(value, place).await?;
                    for matched in columns.iter_mut().filter(|matched| matched.column == name.text) {
                        (matched.term, matched.is_column) = (term.clone(), false);
                    }
                }
            }
            Transformer::Apply(function) => {
                for matched in columns {
                    let (args, span) = (vec![matched.term.clone()], function.span.clone());
                    (matched.term, matched.written) = match function.form() {
                        Form::Lambda(names, body) => (
                            self.applied(names, body, args, place.clone()).await?,
                            substituted(body, &names[0], &matched.written)?,
                        ),
                        Form::Call(call) => (
                            self.call_with(call, args, place).await.map_err(|error| span.mark(error))?,
                            Node::new(
                                Form::Call(Call { args: vec![matched.written.clone()], ..call.clone() }),
                                span,
                            )?,
                        ),
                        _ => bail!(Invalid, "APPLY takes the name of a function, or a lambda"),
                    };
                    self.growth.add(matched.written.size.terms)?;
                    matched.is_column = false;
                }
            }
        }
        Ok(())
    }
}
