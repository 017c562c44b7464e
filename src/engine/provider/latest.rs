//! A table under its latest definition.

use std::sync::Arc;

use parking_lot::RwLock;

use super::storage::Storage;
use super::view::View;
use crate::error::Result;
use crate::exec::Pin;

/// A [`Storage`] has one definition for good, so an `ALTER` gives a table a new one. All the handles and providers of a
/// table find it here.
#[derive(Debug)]
pub(crate) struct Latest {
    view: RwLock<Arc<View>>,
    /// The table's background work, which goes on while any of them is left.
    _background: Option<Pin>,
}

impl Latest {
    pub fn new(view: View, background: Option<Pin>) -> Arc<Self> {
        Arc::new(Self { view: RwLock::new(Arc::new(view)), _background: background })
    }

    /// With every `ALTER` that this process has seen. If one cannot be followed, reading and writing will say why.
    pub fn view(&self) -> Arc<View> {
        let known = Arc::clone(&self.view.read());
        let successor = Arc::clone(&known.storage).successor().and_then(|storage| known.over(storage).ok());
        let Some(successor) = successor else { return known };
        let mut view = self.view.write();
        if Arc::ptr_eq(&view, &known) {
            *view = Arc::new(successor);
        }
        Arc::clone(&view)
    }

    /// With every `ALTER` of any process.
    pub async fn refreshed(&self) -> Result<Arc<View>> {
        self.view().storage.refresh(true).await.map(|()| self.view())
    }

    /// For an engine that does not keep its own definition, and so must be told.
    pub fn replace(&self, storage: Arc<dyn Storage>) -> Result<View> {
        let view = self.view().over(storage)?;
        *self.view.write() = Arc::new(view.clone());
        Ok(view)
    }
}
