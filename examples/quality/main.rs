//! Rules and a function of your own, an interceptor and a listener.
//!
//! ```sh
//! cargo run --example quality
//! cargo run --example quality -- quarantine show clean_customers
//! cargo run --example quality -- --param min_countries=9
//! ```

use kindling::prelude::*;

#[entity(id = "raw.customers", csv = "examples/quality/customers.csv", on_malformed = quarantine)]
struct RawCustomers {
    id: i64,
    name: String,
    email: Option<String>,
    country: String,
    signed_up: Date,
}

#[entity(id = "silver.customers")]
#[validate(length(country, min = 2, max = 2), constraint)]
#[validate(min_rows = 1, custom = sells_abroad)]
struct SilverCustomers;

#[pipe(output = SilverCustomers)]
#[validate(unique = id, rule = signed_up_already, on_fail = quarantine)]
#[validate(matches(email, "^[^@]+@[^@]+$"), on_fail = tag)]
#[post_transform(quality(fail_below = 80), audit)]
fn clean_customers(raw_customers: DataFrame) -> DataFrame {
    raw_customers
}

/// The part after the last `@`. All SQL can call it: `cargo run --example quality -- sql "select domain('a@b.org')"`.
#[function]
fn domain(email: &str) -> Option<String> {
    email.rsplit_once('@').map(|(_, domain)| domain.to_lowercase())
}

/// A row rule is an expression that must be true.
fn signed_up_already() -> Expr {
    RawCustomers::signed_up().lt_eq(current_date())
}

/// A table rule may run any query. This one sees the rows that are about to be published.
async fn sells_abroad(customers: DataFrame, cx: &PipeContext) -> Result<Outcome> {
    let wanted = cx.param_or("min_countries", 2)?;
    let countries = query!("select distinct country from {customers}")?.count().await?;
    Ok(if countries < wanted { Outcome::failed(format!("only {countries} countries")) } else { Outcome::passed() })
}

/// Replaces a column with its hash, in whichever output has it.
struct Mask(&'static str);

#[async_trait]
impl Interceptor for Mask {
    async fn post_transform(&self, cx: &mut PipeContext) -> Result<Action> {
        let output = cx.output()?;
        if output.schema().has_column_with_unqualified_name(self.0) {
            cx.set_output(output.with_column(self.0, encode(sha256(ident(self.0)), lit("hex")))?);
        }
        Ok(Action::Continue)
    }
}

fn print_nulls(signal: &Signal) {
    if let Signal::QualityMetrics(metrics) = signal {
        eprintln!("nulls in each column: {:?}", metrics.null_counts);
    }
}

kindling::main!(|pipeline| pipeline.interceptor("silver.*", Mask("email")).listener(print_nulls));

/// `cargo test --example quality` runs these.
#[cfg(test)]
mod tests {
    use kindling::{CheckStatus, testing};

    const CUSTOMERS: &str = "
        id | name | email         | country | signed_up
        1  | A    | a@example.com | FR      | 2024-01-05
        2  | B    | nonsense      | DE      | 2024-01-06
        3  | C    | null          | DE      | 2999-01-01";

    #[test]
    fn bad_rows_are_tagged_or_moved_aside() {
        testing::pipe("clean_customers")
            .given("raw_customers", CUSTOMERS)
            .run()
            .assert_output("id | _is_valid \n 1 | true \n 2 | false")
            .assert_quarantined("raw_customers", "id \n 3")
            .assert_check("matches(email)", CheckStatus::Warning, 1);
    }

    #[test]
    fn too_few_countries_stop_it() {
        let test = testing::pipe("clean_customers").given("raw_customers", CUSTOMERS).param("min_countries", 3);
        test.run().assert_failed("only 2 countries");
    }
}
