//! What the engines' builders share: columns from an Arrow schema, their expressions, and settings.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;

use crate::environment::Environment;
use crate::error::{Result, error};
use crate::schema::{Column, Columns, DefaultKind, Definition, EngineKind, Statistic};
use crate::syntax::{Cursor, Expression, Literal};

#[derive(Clone, Debug)]
pub(crate) struct Draft {
    schema: SchemaRef,
    pub expressions: Vec<(String, DefaultKind, String)>,
    pub codecs: Vec<(String, String)>,
    pub functions: Vec<(String, String)>,
    pub statistics: Vec<(String, String)>,
    pub ttls: Vec<(String, String)>,
    settings: Vec<(String, Literal)>,
    pub environment: Option<Environment>,
    pub evolves_schema: bool,
}

impl Draft {
    pub fn new(schema: impl Into<SchemaRef>) -> Self {
        Self {
            schema: schema.into(),
            expressions: vec![],
            codecs: vec![],
            functions: vec![],
            statistics: vec![],
            ttls: vec![],
            settings: vec![],
            environment: None,
            evolves_schema: false,
        }
    }

    pub fn set(&mut self, name: String, value: String) {
        self.settings.retain(|(earlier, _)| *earlier != name);
        self.settings.push((
            name,
            if value.parse::<u64>().is_ok() { Literal::Number(value) } else { Literal::String(value) },
        ));
    }

    fn position(&self, name: &str) -> Result<usize> {
        self.schema.index_of(name).map_err(|_| error!(Invalid, "there is no column {name}"))
    }

    /// A column's name needs no quotes when it stands alone.
    pub fn parse(&self, text: &str) -> Result<Expression> {
        match self.position(text) {
            Ok(_) => Ok(Expression::Column(text.into())),
            Err(_) => text.parse::<Expression>().map_err(|error| error.at(format_args!("'{text}'"))),
        }
    }

    pub fn definition(&self, engine: EngineKind) -> Result<Arc<Definition>> {
        let mut columns: Vec<Column> = self.schema.fields().iter().map(Column::from_arrow).collect();
        for (name, kind, expression) in &self.expressions {
            let column = &mut columns[self.position(name)?];
            (column.default_kind, column.default) = (Some(*kind), Some(self.parse(expression)?));
        }
        for (name, function) in &self.functions {
            columns[self.position(name)?].function = Some(function.clone());
        }
        for (name, kinds) in &self.statistics {
            columns[self.position(name)?].statistics =
                Cursor::parse(kinds, |cursor| cursor.list(Statistic::parse))?;
        }
        for (name, expiry) in &self.ttls {
            columns[self.position(name)?].ttl = Some(self.parse(expiry)?);
        }
        for (name, codec) in &self.codecs {
            columns[self.position(name)?].codec =
                Cursor::parse(codec, |cursor| cursor.list(Cursor::expression))?;
        }
        let (columns, metadata) =
            (Columns::new(columns)?, self.schema.metadata().clone().into_iter().collect());
        Ok(Arc::new(Definition {
            engine,
            columns,
            settings: self.settings.clone(),
            metadata,
            ..Definition::default()
        }))
    }
}

/// The methods of a builder that has a `draft`.
macro_rules! draft_methods {
    () => {
        /// Computes `column` for the inserts that leave it out.
        pub fn default(mut self, column: impl Into<String>, expression: impl Into<String>) -> Self {
            self.draft.expressions.push((
                column.into(),
                $crate::schema::DefaultKind::Default,
                expression.into(),
            ));
            self
        }

        /// Computes `column` on every insert and stores it. It shows only in `with_hidden_columns`.
        pub fn materialized(mut self, column: impl Into<String>, expression: impl Into<String>) -> Self {
            self.draft.expressions.push((
                column.into(),
                $crate::schema::DefaultKind::Materialized,
                expression.into(),
            ));
            self
        }

        /// Computes `column` whenever it is read. It shows only in `with_hidden_columns`.
        pub fn alias(mut self, column: impl Into<String>, expression: impl Into<String>) -> Self {
            self.draft.expressions.push((
                column.into(),
                $crate::schema::DefaultKind::Alias,
                expression.into(),
            ));
            self
        }

        /// Uses the cache, merge slots and clock of `environment`. It is not part of the definition.
        pub fn environment(mut self, environment: $crate::Environment) -> Self {
            self.draft.environment = Some(environment);
            self
        }
    };
    (with settings) => {
        $crate::engine::provider::draft_methods!();

        /// One of the engine's `SETTINGS`.
        pub fn setting(mut self, name: impl Into<String>, value: impl ToString) -> Self {
            self.draft.set(name.into(), value.to_string());
            self
        }
    };
}

pub(crate) use draft_methods;
