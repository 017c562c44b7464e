//! A hot local tier with a cold one in S3.
//!
//! ```sh
//! AWS_ACCESS_KEY_ID=... AWS_SECRET_ACCESS_KEY=... cargo run --example tiers -- ./data s3://bucket/cold
//! ```
//!
//! Any URL that `Disk::from_url` takes will do, such as `file:///mnt/archive`.

use std::path::Path;

use datafusion_mergetree::{Database, Disk, Environment, StoragePolicy, Volume, statements};

const SCRIPT: &str = "
    CREATE OR REPLACE TABLE readings (day Date, sensor UInt32, value Float64)
    ENGINE = MergeTree PARTITION BY toYYYYMM(day) ORDER BY (sensor, day)
    TTL day + INTERVAL 1 MONTH TO VOLUME 'cold', day + INTERVAL 5 YEAR DELETE
    SETTINGS storage_policy = 'tiered';

    INSERT INTO readings SELECT today() - number % 120, number % 50, number / 7 FROM numbers(100000)";

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, folder, url] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("give a local folder and the cold tier's URL".into());
    };
    let cold = Disk::from_url(url)?.with_cache(Path::new(folder).join("cache"), 1 << 30)?;
    let policy = StoragePolicy::new([Volume::new("hot", ["default"]), Volume::new("cold", ["s3"])]);
    let environment = Environment::default().with_disk("s3", cold).with_storage_policy("tiered", policy);
    let database = Database::builder().environment(environment).open(folder).await?;

    let session = database.session();
    for statement in statements(SCRIPT) {
        session.sql(statement).await?;
    }
    // Months that are already old went straight to S3. The others follow in the background when their time comes.
    session
        .sql("SELECT partition, disk_name, rows FROM system.parts WHERE active ORDER BY partition")
        .await?
        .show()
        .await?;
    Ok(database.close().await?)
}
