//! The catalog in DataFusion's terms.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{CatalogProvider, SchemaProvider, TableProvider};
use datafusion::error::Result as DataFusionResult;

use super::{Database, SYSTEM_DATABASE, TableName, system};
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

#[async_trait]
impl SchemaProvider for Schema {
    fn table_names(&self) -> Vec<String> {
        self.database.0.log.state().table_names(&self.name).unwrap_or_default()
    }

    fn table_exist(&self, name: &str) -> bool {
        self.table_names().iter().any(|known| known == name)
    }

    async fn table(&self, name: &str) -> DataFusionResult<Option<Arc<dyn TableProvider>>> {
        let found = match self.name.as_str() {
            SYSTEM_DATABASE => system::table(&self.database, name, vec![]).await,
            database => self.database.table(&TableName::new(database, name)).await.map(AnyTable::provider),
        };
        match found {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            found => Ok(Some(found?)),
        }
    }
}
