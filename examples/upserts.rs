//! Keeps the latest price of each product, and changes it from Rust and from DataFusion's SQL.

use std::sync::Arc;

use datafusion_mergetree::datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion_mergetree::datafusion::arrow::error::ArrowError;
use datafusion_mergetree::datafusion::prelude::SessionContext;
use datafusion_mergetree::{LocalStore, MergeTree, install};

fn rows(products: &[u32], cents: &[u32]) -> Result<RecordBatch, ArrowError> {
    let column = |values: &[u32]| Arc::new(UInt32Array::from(values.to_vec())) as ArrayRef;
    RecordBatch::try_from_iter([("product", column(products)), ("cents", column(cents))])
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let first = rows(&[1, 2, 3], &[100, 250, 990])?;
    let prices = MergeTree::builder(first.schema())
        .engine("ReplacingMergeTree")
        .order_by(["product"])
        .open(Arc::new(LocalStore::new(folder.path())?), "prices")
        .await?;

    // An upsert is an insert: the newest row of each key wins.
    prices.insert(first).await?;
    prices.insert(rows(&[2, 4], &[199, 50])?).await?;
    prices.delete_where("product = 3").await?;

    let context = SessionContext::new();
    install(&context)?;
    context.register_table("price_rows", prices.clone())?;
    context.register_table("prices", prices.with_final()?)?;
    context.sql("UPDATE price_rows SET cents = cents + 10 WHERE product = 4").await?.collect().await?;
    context.sql("SELECT * FROM prices ORDER BY product").await?.show().await?;
    Ok(prices.close().await?)
}
