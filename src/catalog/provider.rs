//! The catalog in DataFusion's terms.

use std::sync::Arc;

use datafusion::catalog::{CatalogProvider, SchemaProvider, TableProvider};
use datafusion::error::Result as DataFusionResult;
use futures::future::BoxFuture;

use super::database::Database;
use super::name::SYSTEM_DATABASE;
use super::{TableName, system};
use crate::catalog::PlansViews;
use crate::engine::AnyTable;
use crate::error::ErrorKind;

/// Its lists cannot wait for the store, so they are as of the last time that a table was looked up.
#[derive(Debug)]
pub(super) struct Provider(pub Database);

impl CatalogProvider for Provider {
    fn schema_names(&self) -> Vec<String> {
        self.0.0.log.state().database_names()
    }

    fn schema(&self, name: &str) -> Option<Arc<dyn SchemaProvider>> {
        let exists = self.schema_names().iter().any(|known| known == name);
        exists.then(|| Arc::new(Schema { database: self.0.clone(), name: name.into() }) as _)
    }
}

#[derive(Debug)]
struct Schema {
    database: Database,
    name: String,
}

impl SchemaProvider for Schema {
    fn table_names(&self) -> Vec<String> {
        self.database.0.log.state().table_names(&self.name).unwrap_or_default()
    }

    fn table_exist(&self, name: &str) -> bool {
        self.table_names().iter().any(|known| known == name)
    }

    fn table<'a, 'b, 'f>(
        &'a self,
        name: &'b str,
    ) -> BoxFuture<'f, DataFusionResult<Option<Arc<dyn TableProvider>>>>
    where
        'a: 'f,
        'b: 'f,
        Self: 'f,
    {
        self.find(name)
    }
}

impl Schema {
    fn find<'a>(&'a self, name: &'a str) -> BoxFuture<'a, DataFusionResult<Option<Arc<dyn TableProvider>>>> {
        Box::pin(async move {
            let found = match self.name.as_str() {
                SYSTEM_DATABASE => system::table(&self.database, name, vec![]).await,
                database => {
                    let name = TableName::new(database, name);
                    match self.database.table(&name).await {
                        Ok(table) if table.definition().is_view_without_rows() => {
                            Ok(self.database.view_table(&name).await?)
                        }
                        found => found.map(AnyTable::provider),
                    }
                }
            };
            match found {
                Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
                found => Ok(Some(found?)),
            }
        })
    }
}
