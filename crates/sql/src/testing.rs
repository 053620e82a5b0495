//! Runs SQL for the unit tests.

use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::{DataFrame, SessionConfig, SessionContext};

/// The one row of the table `t`, in the types that Kindling's tables have. `n` is a null integer.
const ROW: &str = "select 7 as i, cast(3 as int) as j, cast(4.55 as decimal(10, 2)) as d, 2.5e0 as f, date '2024-01-31' as day,
    arrow_cast('2024-01-31T23:30:00Z', 'Timestamp(Microsecond, Some(\"UTC\"))') as ts, arrow_cast('abc', 'Utf8View') as s,
    cast(null as bigint) as n";

/// Asserts the value and type of an expression over `t`, written as `4.55: Decimal128(10, 2)`.
#[track_caller]
pub(crate) fn check(expression: &str, expected: &str) {
    let (rows, types) =
        run(&format!("select {expression} as result from t")).unwrap_or_else(|error| panic!("{expression}: {error}"));
    assert_eq!(format!("{rows}: {types}"), expected, "{expression}");
}

/// Asserts the rows of a query in their order, written as `1,a | 2,null`.
#[track_caller]
pub(crate) fn check_query(query: &str, expected: &str) {
    assert_eq!(run(query).unwrap_or_else(|error| panic!("{query}: {error}")).0, expected, "{query}");
}

/// Asserts that a query fails, with `words` in its message.
#[track_caller]
pub(crate) fn check_error(query: &str, words: &str) {
    match run(query) {
        Ok((rows, _)) => panic!("{query} gave {rows}"),
        Err(error) => assert!(error.to_string().contains(words), "{query}: {error}"),
    }
}

/// Asserts the rows of a query in any order, with hash joins and with the settings of low memory and of a cluster.
#[track_caller]
pub(crate) fn check_joins(query: &str, expected: &str) {
    for is_default in [true, false] {
        let config = SessionConfig::new()
            .with_target_partitions(2)
            .set_bool("datafusion.optimizer.prefer_hash_join", is_default)
            .set_bool("datafusion.optimizer.enable_physical_uncorrelated_scalar_subquery", is_default);
        let (rows, _) = run_with(config, query).unwrap_or_else(|error| panic!("{query}: {error}"));
        let mut rows: Vec<_> = rows.split(" | ").collect();
        rows.sort();
        assert_eq!(rows.join(" | "), expected, "{query} (default settings: {is_default})");
    }
}

pub(crate) fn frame(session: &SessionContext, query: &str) -> Result<DataFrame> {
    let state = session.state();
    let plan = crate::resolve(crate::plan(&state, crate::parse(query)?)?)?;
    Ok(DataFrame::new(state, plan))
}

/// The rows and the types of a query. It also asserts that the resolved plan had those types already.
fn run(query: &str) -> Result<(String, String)> {
    run_with(SessionConfig::new(), query)
}

fn run_with(config: SessionConfig, query: &str) -> Result<(String, String)> {
    tokio::runtime::Builder::new_current_thread().build()?.block_on(async {
        let builder = SessionStateBuilder::new().with_config(config).with_default_features();
        let session = SessionContext::from(crate::install(builder).build());
        session.register_table("t", frame(&session, ROW)?.cache().await?.into_view())?;
        let rows = frame(&session, query)?;
        crate::checker_tests::assert_agrees(&session, query, &rows).await;
        let types: Vec<_> = rows.schema().fields().iter().map(|field| field.data_type().to_string()).collect();
        let options = FormatOptions::new().with_null("null");
        let mut lines = Vec::new();
        for batch in rows.collect().await? {
            assert_eq!(
                batch.columns().iter().map(|column| column.data_type().to_string()).collect::<Vec<_>>(),
                types,
                "{query}"
            );
            let columns = batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &options));
            let columns = columns.collect::<Result<Vec<_>, _>>()?;
            let line = |row| columns.iter().map(|column| column.value(row).to_string()).collect::<Vec<_>>().join(",");
            lines.extend((0..batch.num_rows()).map(line));
        }
        Ok((lines.join(" | "), types.join(", ")))
    })
}
