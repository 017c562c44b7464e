//! How far an order that a query wants is that of the sorting key.

use datafusion::logical_expr::{Expr, Operator};
use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_expr::expressions::Column;

use super::scan::Scan;

pub(super) struct AlongKey {
    /// So many of the order's first elements hold for the rows of each part.
    pub elements: usize,
    /// Whether they do so when it is read from its end.
    pub is_reversed: bool,
}

impl Scan {
    /// Whether its filters leave `column` just one value. The two zeros of a float are equal, but not in a key's order.
    fn fixes(&self, column: &str) -> bool {
        self.filters.iter().any(|filter| {
            matches!(filter, Expr::BinaryExpr(binary) if binary.op == Operator::Eq
                && binary.left.try_as_col().is_some_and(|left| left.name == column)
                && binary.right.as_literal().map(|value| value.data_type()).is_some_and(|of| !of.is_floating() && !of.is_nested()))
        })
    }

    /// A column that has one value counts neither in the key nor in the order.
    pub(super) fn along_key(&self, order: &[PhysicalSortExpr]) -> AlongKey {
        let key = &self.reading.schema.sorting_key;
        let names = key.exprs.iter().map(|element| element.try_as_col().map(|column| column.name.as_str()));
        let mut elements =
            names.zip(&key.descends).filter(|(name, _)| !name.is_some_and(|name| self.fixes(name)));
        let mut direction = None;
        let follows = |wanted: &PhysicalSortExpr| {
            let field = self.reading.output.field(wanted.expr.downcast_ref::<Column>()?.index());
            if self.fixes(field.name()) {
                return Some(());
            }
            let (_, descends) = elements.next().filter(|(name, _)| *name == Some(field.name()))?;
            let nulls_fit = !field.is_nullable() || wanted.options.nulls_first == wanted.options.descending;
            let is_reversed = wanted.options.descending != *descends;
            (nulls_fit && *direction.get_or_insert(is_reversed) == is_reversed).then_some(())
        };
        let elements = order.iter().map_while(follows).count();
        AlongKey { elements, is_reversed: direction == Some(true) }
    }
}
