//! In ClickHouse an alias holds throughout its `SELECT`, and hides the column of its name.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{Expr, Query, SelectItem, VisitorMut, visit_expressions};

use super::{flow, visit};
use crate::error::{Error, Result, bail};
use crate::functions::is_volatile;
use crate::stack::with_stack;
use crate::syntax::limits::{Copies, MAX_DEPTH, check_shape, too_deep};

pub(super) struct Aliases<'a>(BTreeMap<String, Expr>, &'a Copies);

impl<'a> Aliases<'a> {
    pub fn of(projection: &[SelectItem], copies: &'a Copies) -> Result<Self> {
        let mut aliases = BTreeMap::new();
        for item in projection {
            if let SelectItem::ExprWithAlias { expr, alias } = item
                && aliases.insert(alias.value.clone(), expr.clone()).is_some_and(|earlier| earlier != *expr)
            {
                bail!(Invalid, "the alias {alias} is given to two expressions");
            }
        }
        Ok(Self(aliases, copies))
    }

    /// Replaces the aliases in `expr`. Inside its `own` definition, a name is the column.
    pub fn expand(&self, expr: &mut Expr, own: Option<&str>) -> Result<()> {
        let path = own.into_iter().map(String::from).collect();
        visit(expr, &mut Expand { aliases: self, path, subqueries: 0, is_group_key: false })
    }

    /// A key is computed once and the result shows that value, so it may be random.
    pub fn expand_group_key(&self, key: &mut Expr) -> Result<()> {
        visit(key, &mut Expand { aliases: self, path: vec![], subqueries: 0, is_group_key: true })
    }
}

struct Expand<'a> {
    aliases: &'a Aliases<'a>,
    /// The aliases whose definitions it is inside.
    path: Vec<String>,
    subqueries: usize,
    is_group_key: bool,
}

fn is_random(definition: &Expr) -> bool {
    let find = |expr: &Expr| match expr {
        Expr::Function(call) if is_volatile(&call.name.to_string()) => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    };
    visit_expressions(definition, find).is_break()
}

impl Expand<'_> {
    fn replace(&mut self, expr: &mut Expr) -> Result<()> {
        let Expr::Identifier(name) = expr else { return Ok(()) };
        let is_column = self.subqueries > 0 || self.path.last() == Some(&name.value);
        let Some(definition) = self.aliases.0.get(&name.value).filter(|_| !is_column) else { return Ok(()) };
        if self.path.contains(&name.value) {
            bail!(Invalid, "the aliases {} are defined by each other", self.path.join(" and "));
        }
        if !self.is_group_key && is_random(definition) {
            bail!(Unsupported, "the alias {name} would be random anew at each use: compute it in a subquery");
        }
        if self.path.len() >= MAX_DEPTH {
            return Err(too_deep());
        }
        self.path.push(name.value.clone());
        *expr = self.aliases.1.of(definition)?;
        with_stack(|| visit(expr, self))?;
        check_shape(expr)?;
        self.path.pop();
        Ok(())
    }
}

impl VisitorMut for Expand<'_> {
    type Break = Error;

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<Error> {
        self.subqueries += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<Error> {
        self.subqueries -= 1;
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        flow(self.replace(expr))
    }
}
