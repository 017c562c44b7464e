//! The `ENGINE` of a `CREATE TABLE`, and the clauses that go with it.

use crate::catalog::TableName;
use crate::error::{Result, bail, error};
use crate::functions::Operand;
use crate::schema::{
    BufferLimits, Column, Columns, Definition, EngineKind, Extent, Merging, SettingsChange, TableSettings,
    ViewQuery,
};
use crate::sql::execution::Execution;
use crate::sql::parse::Engine;
use crate::syntax::{Expression, Literal, Name};
use crate::types::{Kind, Overflow};

/// Every table is shared, so all that is left of a `Replicated` or `Shared` engine is that it knows a retried insert.
fn shared(args: &mut Vec<Expression>, engine: &mut Engine) {
    const WINDOW: &str = "non_replicated_deduplication_window";
    const DEFAULT_WINDOW: &str = "1000";
    // They name a place in ZooKeeper and a replica.
    args.drain(
        ..args
            .iter()
            .take(2)
            .take_while(|arg| matches!(arg, Expression::Literal(Literal::String(_))))
            .count(),
    );
    let settings = engine.settings.get_or_insert_default();
    let given = settings
        .extract_if(.., |(name, _)| name == "replicated_deduplication_window" || name == WINDOW)
        .last();
    settings
        .push((WINDOW.into(), given.map_or(Literal::Number(DEFAULT_WINDOW.into()), |(_, window)| window)));
}

/// With `database` in place of each call that asks for the current one.
fn in_database(expression: &Expression, database: &str) -> Expression {
    match expression {
        Expression::Call(name, args)
            if args.is_empty()
                && ["currentDatabase", "database"].iter().any(|known| known.eq_ignore_ascii_case(name)) =>
        {
            Expression::Literal(Literal::String(database.into()))
        }
        Expression::Call(name, args) => {
            Expression::Call(name.clone(), args.iter().map(|arg| in_database(arg, database)).collect())
        }
        other => other.clone(),
    }
}

fn check_no_clauses(name: &str, clauses: &Engine) -> Result<()> {
    if *clauses != Engine::default() {
        bail!(Invalid, "the engine {name} takes no keys, indexes, constraints, TTL or SETTINGS");
    }
    Ok(())
}

/// A Set or a Join. Its rows are parts, sorted by what they are looked up by.
fn lookup(
    name: &str,
    args: &[Expression],
    columns: Columns,
    comment: String,
    clauses: &Engine,
) -> Result<Definition> {
    check_no_clauses(name, clauses)?;
    let word = |arg: &Expression| if let Expression::Column(word) = arg { Some(word.clone()) } else { None };
    let is_among = |word: &String, known: &str| Name::bare(word).is_among(known);
    let (merging, keys) = match (name, args.iter().map(word).collect::<Option<Vec<_>>>().as_deref()) {
        ("Set", Some([])) => (
            Merging::Set,
            columns.iter().filter(|column| column.is_stored()).map(|column| column.name.clone()).collect(),
        ),
        ("Join", Some([strictness, kind, keys @ ..]))
            if !keys.is_empty()
                && is_among(strictness, "ALL ANY SEMI ANTI")
                && is_among(
                    kind,
                    if is_among(strictness, "ALL") { "INNER LEFT RIGHT FULL" } else { "INNER LEFT" },
                ) =>
        {
            let [strictness, kind] = [strictness, kind].map(|word| word.to_ascii_uppercase());
            (Merging::Join { strictness, kind, keys: keys.to_vec() }, keys.to_vec())
        }
        _ => bail!(Invalid, "write ENGINE = Set, or ENGINE = Join(ANY or ALL, LEFT or INNER, key, ...)"),
    };
    let settings = vec![("allow_nullable_key".into(), Literal::Number("1".into()))];
    Ok(Definition {
        merging,
        order_by: keys.into_iter().map(Expression::Column).collect(),
        settings,
        columns,
        comment,
        ..Definition::default()
    })
}

impl Execution<'_> {
    /// The table whose columns a Buffer takes if it is given none.
    pub(super) fn destination_of(&self, engine: &Engine) -> Result<Option<TableName>> {
        let buffer = engine.name.as_ref().filter(|(name, _)| name == "Buffer");
        Ok(match buffer.map(|(_, args)| self.buffer(args)).transpose()? {
            Some(EngineKind::Buffer { destination, .. }) => destination.as_ref().map(Into::into),
            _ => None,
        })
    }

    /// A copy keeps the keys that it is not given, and the settings too unless it names an engine.
    pub(super) fn with_engine(
        &self,
        mut base: Definition,
        mut engine: Engine,
        is_copy: bool,
    ) -> Result<Definition> {
        if let Some((name, mut args)) = engine.name.take() {
            base.settings.clear();
            let name = match name
                .strip_prefix("Replicated")
                .or(name.strip_prefix("Shared"))
                .filter(|own| own.ends_with("MergeTree"))
            {
                Some(own) => {
                    shared(&mut args, &mut engine);
                    own.to_owned()
                }
                None => name,
            };
            if name == "Set" || name == "Join" {
                return lookup(&name, &args, base.columns, base.comment, &engine);
            } else if name == "Merge" {
                return self.merge(&args, base.columns, base.comment, &engine);
            }
            // The old form puts the keys first, and its granularity is the only number.
            if let Some(last) = args
                .iter()
                .position(|arg| matches!(arg, Expression::Literal(_)))
                .filter(|last| *last > 1 && name.ends_with("MergeTree"))
            {
                engine = self.deprecated_form(&base.columns, args.drain(..=last).collect(), &engine)?;
            }
            let merging = Merging::new(&name, &args).transpose()?;
            base.merging = merging.clone().unwrap_or_default();
            base.engine = match EngineKind::WITHOUT_ARGUMENTS.into_iter().find(|known| known.name() == name) {
                _ if merging.is_some() => EngineKind::MergeTree,
                Some(known) if args.is_empty() => known,
                Some(_) => bail!(Invalid, "the engine {name} takes no arguments"),
                None if name == "Buffer" => self.buffer(&args)?,
                None if name.ends_with("MergeTree") || name == "Distributed" => {
                    bail!(Unsupported, "the engine {name} is not supported")
                }
                None => return Err(error!(Invalid, "there is no engine {name}").named("UNKNOWN_STORAGE")),
            };
        }
        if engine.settings.iter().flatten().any(|(name, _)| name == "disk" || name == "storage_policy") {
            base.settings.retain(|(name, _)| name != "disk" && name != "storage_policy");
        }
        SettingsChange::Modify(engine.settings.unwrap_or_default()).apply(&mut base.settings);
        if base.engine != EngineKind::MergeTree && is_copy {
            let columns = base.columns.iter().map(|column| {
                let mut column = column.clone();
                column.statistics.clear();
                column
            });
            base = Definition {
                columns: Columns::new(columns.collect())?,
                indexes: vec![],
                projections: vec![],
                sample_by: None,
                unique_key: vec![],
                ..base
            }
            .without_ttl()?;
        }
        base.constraints.extend(engine.constraints);
        base.ttl = engine.ttl.unwrap_or(base.ttl);
        base.unique_key = engine.unique_key.unwrap_or(base.unique_key);
        base.sample_by = engine.sample_by.or(base.sample_by.filter(|_| engine.order_by.is_none()));
        base = base.with_derived(engine.indexes, engine.projections)?;
        if base.engine != EngineKind::MergeTree {
            if engine.partition_by.or(engine.order_by).or(engine.primary_key).is_some() {
                bail!(
                    Invalid,
                    "the engine {} takes no PARTITION BY, ORDER BY or PRIMARY KEY",
                    base.engine.name()
                );
            }
            return Ok(Definition { partition_by: vec![], order_by: vec![], primary_key: None, ..base });
        }
        base.partition_by = engine.partition_by.unwrap_or(base.partition_by);
        match engine.order_by.or_else(|| engine.primary_key.clone()) {
            Some(order_by) => (base.order_by, base.primary_key) = (order_by, engine.primary_key),
            None if is_copy && (!base.folds() || !base.order_by.is_empty()) => {}
            // Without a key, the other members of the family would fold all rows into one.
            None if self.settings.sql.create_table_empty_primary_key_by_default && !base.folds() => {}
            None => bail!(
                Invalid,
                "a MergeTree needs ORDER BY or PRIMARY KEY; ORDER BY tuple() keeps rows unsorted"
            ),
        }
        if base.settings.iter().all(|(name, _)| name != "index_granularity") {
            let default = TableSettings::default().index_granularity;
            base.settings.push(("index_granularity".into(), Literal::Number(default.to_string())));
        }
        Ok(base)
    }

    fn constants_of_engine(&self, args: &[Expression]) -> Result<Vec<Operand>> {
        let constant = |arg: &Expression| match arg {
            Expression::Column(word) => Ok(Operand::string(word)),
            _ => Columns::default().bind(&in_database(arg, &self.current_database), self.now),
        };
        args.iter().map(constant).collect()
    }

    /// The columns of the tables that a Merge table reads, for one that is given none.
    pub(super) async fn merged_columns(&self, engine: &Engine) -> Result<Option<Vec<Column>>> {
        let Some((_, args)) = engine.name.as_ref().filter(|(name, _)| name == "Merge") else {
            return Ok(None);
        };
        let (database, pattern) = self.merge_arguments(&self.constants_of_engine(args)?)?;
        self.columns_to_merge(&database, &pattern).await.map(Some)
    }

    fn merge(
        &self,
        args: &[Expression],
        columns: Columns,
        comment: String,
        clauses: &Engine,
    ) -> Result<Definition> {
        check_no_clauses("Merge", clauses)?;
        let (database, pattern) = self.merge_arguments(&self.constants_of_engine(args)?)?;
        let view = Some(ViewQuery { database: database.clone(), ..ViewQuery::default() });
        Ok(Definition {
            engine: EngineKind::Merge { database, pattern },
            view,
            columns,
            comment,
            ..Definition::default()
        })
    }

    fn buffer(&self, args: &[Expression]) -> Result<EngineKind> {
        const FORM: &str = "Buffer(database, table, num_layers, min_time, max_time, min_rows, max_rows, min_bytes, \
            max_bytes[, flush_time[, flush_rows[, flush_bytes]]])";
        let misuse = || error!(Invalid, "write {FORM}, with two names and then whole numbers");
        let args = self.constants_of_engine(args)?;
        let ([database, table, numbers @ ..], 9..=12) = (&args[..], args.len()) else { return Err(misuse()) };
        let whole = |arg: &Operand| {
            let is_exact = arg.of.kind.as_int().is_some() || arg.of.kind.is_float();
            let number = arg.converted(&Kind::UINT64.nullable_if(true), Overflow::Refuse).ok()?.integer();
            u64::try_from(number.filter(|_| is_exact)?).ok()
        };
        let numbers: Vec<u64> = numbers.iter().map(whole).collect::<Option<_>>().ok_or_else(misuse)?;
        let extent = |positions: [usize; 3]| {
            let [seconds, rows, bytes] =
                positions.map(|position| numbers.get(position).copied().unwrap_or(0));
            Extent { millis: seconds.saturating_mul(1000), rows, bytes }
        };
        let destination = match database.text().zip(table.text()).ok_or_else(misuse)? {
            (_, "") => None,
            ("", table) => Some([self.current_database.clone(), table.into()]),
            (database, table) => Some([database.into(), table.into()]),
        };
        let limits = BufferLimits {
            layers: numbers[0],
            min: extent([1, 3, 5]),
            max: extent([2, 4, 6]),
            flush: extent([7, 8, 9]),
        };
        Ok(EngineKind::Buffer { destination, limits })
    }

    /// `MergeTree(date, key, index_granularity)`.
    fn deprecated_form(
        &self,
        columns: &Columns,
        mut args: Vec<Expression>,
        clauses: &Engine,
    ) -> Result<Engine> {
        let sample_by = (args.len() == 4).then(|| args.remove(1));
        let has_clauses =
            clauses.order_by.is_some() || clauses.primary_key.is_some() || clauses.partition_by.is_some();
        if has_clauses
            || clauses.settings.is_some()
            || !self.settings.sql.allow_deprecated_syntax_for_merge_tree
        {
            bail!(
                Invalid,
                "MergeTree takes no arguments, except alone under allow_deprecated_syntax_for_merge_tree = 1"
            );
        }
        match &args[..] {
            [date @ Expression::Column(name), key, Expression::Literal(granularity)]
                if columns.find(name)?.of() == Kind::Date.into() =>
            {
                Ok(Engine {
                    partition_by: Some(vec![Expression::Call("toYYYYMM".into(), vec![date.clone()])]),
                    order_by: Some(key.clone().into_elements()),
                    settings: Some(vec![("index_granularity".into(), granularity.clone())]),
                    sample_by,
                    unique_key: clauses.unique_key.clone(),
                    indexes: clauses.indexes.clone(),
                    ttl: clauses.ttl.clone(),
                    projections: clauses.projections.clone(),
                    constraints: clauses.constraints.clone(),
                    ..Engine::default()
                })
            }

            _ => bail!(
                Invalid,
                "the old form is MergeTree(Date column, [sampling key,] sorting key, index_granularity)"
            ),
        }
    }
}
