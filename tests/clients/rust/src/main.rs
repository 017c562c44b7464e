//! The `clickhouse` crate creates a table with each type, inserts rows and reads them back.

use std::net::Ipv6Addr;

use clickhouse::Client;
use serde::{Deserialize, Serialize};

const COLUMNS: &str = "id UInt32, tiny Int8, long Int64, wide Int128, unsigned UInt128, single Float32, double Float64, flag Bool,
    money Decimal(18, 2), text String, fixed FixedString(2), label LowCardinality(String), maybe Nullable(UInt16),
    level Enum8('low' = -1), day Date, old Date32, at DateTime, exact DateTime64(3, 'Asia/Tokyo'), clock Time, v4 IPv4, v6 IPv6,
    items Array(Array(String)), pair Tuple(UInt8, String), map Map(String, Int32), either Variant(String, UInt8)";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Either {
    String(String),
    UInt8(u8),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, clickhouse::Row)]
struct Row {
    id: u32,
    tiny: i8,
    long: i64,
    wide: i128,
    unsigned: u128,
    single: f32,
    double: f64,
    flag: bool,
    money: i64,
    text: String,
    fixed: [u8; 2],
    label: String,
    maybe: Option<u16>,
    level: i8,
    day: u16,
    old: i32,
    at: u32,
    exact: i64,
    clock: i32,
    v4: u32,
    v6: Ipv6Addr,
    items: Vec<Vec<String>>,
    pair: (u8, String),
    map: Vec<(String, i32)>,
    either: Either,
}

fn row(id: u32) -> Row {
    Row {
        id,
        tiny: i8::MIN,
        long: i64::MAX,
        wide: i128::MIN,
        unsigned: u128::MAX,
        single: 0.5,
        double: -1e300,
        flag: true,
        money: -125,
        text: format!("é{id}"),
        fixed: *b"ab",
        label: "a".into(),
        maybe: id.is_multiple_of(2).then_some(7),
        level: -1,
        day: 19_782,
        old: -25_567,
        at: 1_709_202_030,
        exact: 1_709_202_030_123,
        clock: -3600,
        v4: 0xC000_0201,
        v6: Ipv6Addr::LOCALHOST,
        items: vec![vec!["a".into()], vec![]],
        pair: (1, "a".into()),
        map: vec![("a".into(), 1)],
        either: if id.is_multiple_of(3) { Either::UInt8(1) } else { Either::String("a".into()) },
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> clickhouse::error::Result<()> {
    let client = Client::default().with_url(std::env::args().nth(1).expect("the server's URL"));
    client.query(&format!("CREATE TABLE t ({COLUMNS}) ENGINE = MergeTree ORDER BY id")).execute().await?;
    let (rows, mut insert) = (Vec::from_iter((0..10_000).map(row)), client.insert::<Row>("t").await?);
    for row in &rows {
        insert.write(row).await?;
    }
    insert.end().await?;
    assert!(
        client
            .query("SELECT ?fields FROM t WHERE id < ? ORDER BY id")
            .bind(10_000)
            .fetch_all::<Row>()
            .await?
            == rows
    );
    let missing = client.query("SELECT * FROM nowhere").fetch_all::<u8>().await;
    assert!(missing.is_err_and(|error| error.to_string().contains("UNKNOWN_TABLE")));
    let late = client
        .query("SELECT toInt64(if(number = 300000, 'x', '1')) FROM numbers(300001)")
        .fetch_all::<i64>()
        .await;
    assert!(late.is_err());
    Ok(())
}
