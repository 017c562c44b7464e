//! The reference page of functions is made from their descriptions.

use crate::support::{run, session};

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/functions.md");
const LISTS: &str = "\n## Scalar functions\n";

#[tokio::test]
async fn the_page_lists_every_function() {
    let (session, page) = (session().await, std::fs::read_to_string(PAGE).unwrap());
    let mut wanted = page.split(LISTS).next().unwrap().to_owned();
    for kind in ["Scalar", "Aggregate", "Window"] {
        let rows = format!(
            "SELECT concat('| `', arrayStringConcat(arraySort(groupArray(name)), '`, `'), '` | `', arguments, '` | ', description, ' |')
             FROM system.functions WHERE categories = '{kind}'
             GROUP BY substring(syntax, length(name) + 1) AS arguments, description ORDER BY min(lower(name)) FORMAT TSVRaw"
        );
        wanted += &format!(
            "\n## {kind} functions\n\n| Names | Arguments | Gives |\n|---|---|---|\n{}",
            run(&session, &rows).await
        );
    }
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(PAGE, wanted).unwrap();
    } else {
        assert!(page == wanted, "docs/functions.md is out of date: run this test with UPDATE_DOCS=1");
    }
}
