//! Binds an `ARRAY JOIN`.

use super::analyzer::Analyzer;

use super::scope::{Entry, Visibility};
use super::tables::Relation;
use crate::error::{Result, bail};
use crate::functions::Operand;
use crate::sql::plan::{Source, elements_type};
use crate::syntax::tree::{Form, Node};

/// An array, and where its elements go.
struct Joined {
    array: Operand,
    name: String,
    /// The column whose place they take.
    replaced: Option<Entry>,
}

impl Analyzer<'_> {
    pub async fn array_join(
        &mut self,
        (input, scope): Relation,
        nodes: &[Node],
        is_left: bool,
        at: usize,
    ) -> Result<Relation> {
        let (outer, mut all) = (self.swap_scope(scope, at), vec![]);
        for node in nodes {
            for joined in self.arrays(node, at).await.map_err(|error| node.span.mark(error))? {
                self.check_in_from(&joined.array.expr, at, "ARRAY JOIN", &node.span)?;
                all.push((elements_type(&joined.array.of).map_err(|error| node.span.mark(error))?, joined));
            }
        }
        let (mut scope, mut arrays) = (self.swap_scope(outer, at), vec![]);
        for (of, Joined { array, name, replaced }) in all {
            let column = self.plan_name("__element");
            scope = scope
                .with_element(Entry::computed(&name, Visibility::Hidden, &column, &of), replaced.as_ref());
            arrays.push((array, column));
        }
        Ok((Source::ArrayJoin { input: Box::new(input), arrays, is_left }, scope))
    }

    /// A Nested is an array for each of its fields.
    async fn arrays(&mut self, node: &Node, at: usize) -> Result<Vec<Joined>> {
        let (array, alias) = if let Form::Alias(array, alias) = node.form() {
            (array, Some(&alias.text))
        } else {
            (node, None)
        };
        if let Form::Name(names) = array.form() {
            let scope = &self.frames[at].scope;
            let whole = scope.find(names, true)?.filter(|(_, elements)| elements.is_empty());
            if let (Some((entry, _)), None) = (whole, alias) {
                return Ok(vec![Joined {
                    array: entry.operand(),
                    name: entry.name.clone(),
                    replaced: Some(entry.clone()),
                }]);
            }
            let fields = if whole.is_none() { scope.nested(names) } else { vec![] };
            let field = |(own, entry): (String, Entry)| match alias {
                Some(alias) => {
                    Joined { array: entry.operand(), name: format!("{alias}.{own}"), replaced: None }
                }
                None => Joined { array: entry.operand(), name: entry.name.clone(), replaced: Some(entry) },
            };
            if !fields.is_empty() {
                return Ok(fields.into_iter().map(field).collect());
            }
        }
        let name = match (alias, array.as_name()) {
            (Some(alias), _) => alias,
            (None, Some(name)) => &name.text,
            (None, None) => bail!(Invalid, "ARRAY JOIN {} needs AS and a name", node.span.text()),
        };
        // As in any alias, its own name is the column.
        self.frames[at].expanding.extend(alias.cloned());
        let array = self.value(array, at).await?;
        self.frames[at].expanding.clear();
        // From here on a bare alias is the element.
        if alias.is_none() {
            self.frames[at].aliases.remove(name);
            self.frames[at].bound.remove(name);
        }
        Ok(vec![Joined { array, name: name.clone(), replaced: None }])
    }
}
