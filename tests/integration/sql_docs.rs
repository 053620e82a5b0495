//! The expressions in `docs/sql.md` give what the page says, and the functions that it lists exist.

use kindling::prelude::*;

use crate::support::{Lake, checkout};

#[entity(id = "raw.a", csv = "a")]
struct RawA;

/// The cells of each row of the page's tables whose first heading is `heading`.
fn table_rows(heading: &str) -> Vec<Vec<String>> {
    let page = std::fs::read_to_string(checkout().join("docs/sql.md")).unwrap();
    let tables = page.split("\n\n").filter(|block| block.starts_with(&format!("| {heading} |")));
    let cells = |line: &str| line.split(" | ").map(|cell| cell.trim_matches(['|', ' ']).to_owned()).collect();
    tables.flat_map(|table| table.lines().skip(2)).map(cells).collect()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn each_expression_gives_its_value() {
    let lake = Lake::new(module_path!());
    let examples = table_rows("Expression");
    assert!(examples.len() > 10);
    for row in examples {
        let query = format!("select coalesce(cast({} as varchar), 'null')", row[0].trim_matches('`'));
        assert_eq!(lake.query(&query).await, row[1].trim_matches('`'), "{query}");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn each_listed_function_exists() {
    let known = format!(" {}", Lake::new(module_path!()).query("show functions").await);
    let listed = table_rows("For").into_iter().filter(|row| row[0] != "Tables").map(|row| row[1].clone());
    let listed = listed.collect::<Vec<_>>().join(" ");
    let is_name = |word: &&str| word.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    let names: Vec<_> = listed.split('`').skip(1).step_by(2).filter(is_name).collect();
    assert!(names.len() > 50);
    for name in names {
        assert!(known.contains(&format!(" {name},")), "`{name}` is no function");
    }
}
