//! Values that DataFusion borrows for as long as a provider lives, though an `ALTER` can change them.

use std::sync::OnceLock;

/// Every value that has been lent. None can be let go.
#[derive(Debug)]
pub(super) struct Lent<T>(OnceLock<Box<(T, Lent<T>)>>);

impl<T> Default for Lent<T> {
    fn default() -> Self {
        Self(OnceLock::new())
    }
}

impl<T: Clone + PartialEq> Lent<T> {
    pub fn lend(&self, value: &T) -> &T {
        let mut list = self;
        loop {
            let (known, rest) = &**list.0.get_or_init(|| Box::new((value.clone(), Self::default())));
            if known == value {
                return known;
            }
            list = rest;
        }
    }
}
