//! Finds the tables that a query reads, each at one snapshot.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::TableSource;
use datafusion::sql::sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, Ident, ObjectName, Query, TableAlias, TableFactor, TableFunctionArgs,
    VisitorMut,
};

use super::sets::Names;
use super::{array_join, flow, numbers, values, visit};
use crate::catalog::{SYSTEM_DATABASE, TableName, system};
use crate::engine::{Modifiers, Sample, View};
use crate::error::{Error, ErrorKind, Result, bail, error};
use crate::functions::Operand;
use crate::schema::{Columns, Merging};
use crate::sql::execute::Execution;
use crate::syntax::{Expression, FINAL_HINT, SAMPLE_HINT};

#[derive(Clone)]
pub(super) struct Resolved {
    pub source: Arc<dyn TableSource>,
    /// The columns that it shows only because the query names them.
    pub hidden: Vec<String>,
}

/// By the name that the query uses.
pub(super) type Tables = BTreeMap<TableReference, Resolved>;

pub(in crate::sql) fn reference(name: &ObjectName) -> Result<TableReference> {
    let parts: Option<Vec<_>> = name.0.iter().map(|part| Some(part.as_ident()?.value.as_str())).collect();
    match parts.as_deref() {
        Some([table]) => Ok(TableReference::bare(*table)),
        Some([database, table]) => Ok(TableReference::partial(*database, *table)),
        _ => Err(error!(Invalid, "{name} is not a table's name: write table or database.table")),
    }
}

pub(super) fn alias(name: impl Into<String>) -> TableAlias {
    TableAlias { explicit: true, name: Ident::new(name), columns: vec![], at: None }
}

/// Gives each table function and subquery a name, and refuses what DataFusion would silently drop.
#[derive(Default)]
struct Survey {
    /// What the query calls each, what it is, and its FINAL and SAMPLE.
    tables: Vec<(TableReference, TableReference, Modifiers)>,
    functions: Vec<(TableReference, String, TableFunctionArgs)>,
    subqueries: usize,
    /// Whatever might be a column's name.
    words: BTreeSet<String>,
}

impl Survey {
    fn factor(&mut self, factor: &mut TableFactor) -> Result<()> {
        let given = match factor {
            TableFactor::Table { sample: Some(_), .. } | TableFactor::Derived { sample: Some(_), .. } => {
                bail!(Unsupported, "SAMPLE takes a number or a fraction, after the name of a table")
            }
            TableFactor::Table {
                name,
                alias: given,
                args,
                with_hints,
                version: None,
                with_ordinality: false,
                partitions,
                json_path: None,
                index_hints,
                ..
            } if with_hints
                .iter()
                .all(|hint| matches!(hint, Expr::Identifier(word) if word.value == FINAL_HINT || word.value.starts_with(SAMPLE_HINT)))
                && partitions.is_empty()
                && index_hints.is_empty() =>
            {
                if let Some(args) = args.take() {
                    let (function, unique) = (name.to_string(), format!("{name}#{}", self.functions.len()));
                    given.get_or_insert_with(|| alias(&function));
                    *name = vec![Ident::new(&unique)].into();
                    self.functions.push((TableReference::bare(unique), function, args));
                } else {
                    let (table, mut modifiers) = (reference(name)?, Modifiers::default());
for hint in std::mem::take(with_hints).iter().map(|hint| hint.to_string().replace('`', "")) {
 match hint.strip_prefix(SAMPLE_HINT).and_then(|sample| sample.split_once(' ')) {
  Some((size, offset)) => modifiers.sample = Some(Sample::new(size, offset)?),
  None => modifiers.is_final = true,
 }
}
if !modifiers.is_empty() {
                        given.get_or_insert_with(|| alias(table.table()));
                        *name = vec![Ident::new(format!("{table}#{}", self.tables.len()))].into();
                    }
                    self.tables.push((reference(name)?, table, modifiers));
                }
                given
            }
            // DataFusion leaves qualified columns alone where it would take bare ones for aliases.
            TableFactor::Derived { alias: given, lateral: false, .. } => {
                self.subqueries += 1;
                given.get_or_insert_with(|| alias(format!("subquery_{}", self.subqueries)));
                given
            }
            TableFactor::NestedJoin { alias: given, .. } => given, _ if array_join::is_marked(factor) => return Ok(()),
            other => bail!(Unsupported, "FROM {other} is not supported"),
        };
        let is_join_kind =
            |word: &str| ["any", "all", "paste"].iter().any(|kind| word.eq_ignore_ascii_case(kind));
        match given {
            Some(TableAlias { explicit: false, name, .. }) if is_join_kind(&name.value) => {
                bail!(Unsupported, "{name} JOIN is not supported")
            }
            _ => Ok(()),
        }
    }
}

impl VisitorMut for Survey {
    type Break = Error;

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<Error> {
        flow(self.factor(factor))
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        match expr {
            Expr::Identifier(name) => _ = self.words.insert(name.value.clone()),
            Expr::CompoundIdentifier(names) => {
                let names: Vec<_> = names.iter().map(|name| name.value.clone()).collect();
                self.words
                    .extend((0..names.len()).map(|start| names[start..].join(".")).chain(names.clone()));
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }
}

impl Execution<'_> {
    pub(super) async fn resolve_tables(&self, query: &mut Query) -> Result<Tables> {
        let (mut survey, mut tables, mut by_name) = (Survey::default(), Tables::new(), BTreeMap::new());
        visit(query, &mut survey)?;
        let name_of = |reference: &TableReference| {
            let unqualified =
                if self.temporary.contains_key(reference.table()) { "" } else { &self.current_database };
            TableName::new(reference.schema().unwrap_or(unqualified), reference.table())
        };
        for (called, reference, modifiers) in survey.tables {
            tables.insert(
                called,
                self.resolve(&name_of(&reference), modifiers, &survey.words, &mut by_name).await?,
            );
        }
        for (reference, function, args) in survey.functions {
            let table = match function.to_ascii_lowercase().as_str() {
                "numbers" | "numbers_mt" => numbers::table(&self.constants(&args)?)?,
                "values" => values::table(&self.constants(&args)?)?,
                name @ ("file" | "s3") => self.file(&self.constants(&args)?, name == "s3").await?,
                _ => {
                    bail!(
                        Unsupported,
                        "the table function {function} is not supported: use numbers, values, file or s3"
                    )
                }
            };
            tables.insert(reference, Resolved { source: provider_as_source(table), hidden: vec![] });
        }
        let names = Names::of(query, &tables);
        for set in names.set_tables() {
            match self.resolve(&name_of(&set), Modifiers::default(), &survey.words, &mut by_name).await {
                // It is then reported as an unknown column.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                table => _ = tables.insert(set, table?),
            }
        }
        names.rewrite(query, &tables).map(|()| tables)
    }

    /// With FINAL if the query says so, or if the setting does and the table takes it.
    pub(in crate::sql) fn modified(&self, table: View, modifiers: Modifiers) -> Result<View> {
        let has_rule = table.storage.definition().merging != Merging::Ordinary;
        table.modified(Modifiers {
            is_final: modifiers.is_final || (self.settings.sql.r#final && has_rule),
            ..modifiers
        })
    }

    /// `pinned` has the tables that the query has named before.
    async fn resolve(
        &self,
        name: &TableName,
        modifiers: Modifiers,
        words: &BTreeSet<String>,
        pinned: &mut BTreeMap<TableName, (View, usize)>,
    ) -> Result<Resolved> {
        let in_table = |error: Error| error.at(format_args!("table {name}"));
        if name.database == SYSTEM_DATABASE {
            if !modifiers.is_empty() {
                bail!(Invalid, "a system table takes no FINAL or SAMPLE");
            }
            let table = if name.table == "numbers" {
                numbers::table(&[])?
            } else {
                system::table(self.database, &name.table, self.temporary_tables()).await?
            };
            return Ok(Resolved { source: provider_as_source(table), hidden: vec![] });
        }
        if !pinned.contains_key(name) {
            let table = self.table(name).await?;
            if let Some(view) = table.definition().view.as_ref().filter(|view| !view.has_engine()) {
                let rows = self.read_view(table.definition(), view, modifiers).await.map_err(in_table)?;
                return Ok(Resolved { source: provider_as_source(rows), hidden: vec![] });
            }
            let view =
                self.pinned(table.view().showing(|column| words.contains(column))).await.map_err(in_table)?;
            pinned.insert(name.clone(), (view, table.view().schema().fields().len()));
        }
        let (view, ordinary) = pinned[name].clone();
        let hidden = view.schema().fields().iter().skip(ordinary).map(|field| field.name().clone()).collect();
        Ok(Resolved {
            source: provider_as_source(Arc::new(self.modified(view, modifiers).map_err(in_table)?)),
            hidden,
        })
    }

    /// A bare word, such as a format's name, is a string.
    pub(super) fn constants(&self, args: &TableFunctionArgs) -> Result<Vec<Operand>> {
        if args.settings.is_some() {
            bail!(
                Unsupported,
                "SETTINGS inside a table function are not supported: put them at the end of the statement"
            );
        }
        let constant = |arg: &FunctionArg| match arg {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => match Expression::try_from(expr)? {
                Expression::Column(word) => Ok(Operand::string(word)),
                expression => Columns::default().bind(&expression, self.now)?.evaluated(),
            },
            _ => bail!(Unsupported, "a table function takes its arguments by position"),
        };
        args.args.iter().map(constant).collect()
    }
}
