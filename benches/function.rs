//! Times a `#[function]` against a hand-written Arrow kernel, on 10 million rows in memory.
//!
//! ```sh
//! cargo bench --bench function
//! ```

use std::sync::Arc;
use std::time::Instant;

use kindling::arrow::array::{ArrayRef, AsArray, Float64Array, StringViewBuilder};
use kindling::arrow::compute::binary;
use kindling::arrow::datatypes::{DataType, Float64Type};
use kindling::datafusion::logical_expr::{ColumnarValue, ScalarUDF, Volatility, create_udf};
use kindling::prelude::*;

const RUNS: usize = 15;

#[function]
fn gross(net: f64, rate: f64) -> f64 {
    net * (1.0 + rate)
}

fn gross_kernel(columns: &[ArrayRef]) -> Result<ArrayRef> {
    let [net, rate] = [0, 1].map(|at| columns[at].as_primitive::<Float64Type>());
    let gross: Float64Array = binary(net, rate, |net, rate| net * (1.0 + rate))?;
    Ok(Arc::new(gross))
}

#[function]
fn domain(email: &str) -> Option<String> {
    email.rsplit_once('@').map(|(_, domain)| domain.to_lowercase())
}

fn domain_kernel(columns: &[ArrayRef]) -> Result<ArrayRef> {
    let mut domains = StringViewBuilder::with_capacity(columns[0].len());
    for email in columns[0].as_string_view() {
        domains.append_option(email.and_then(|email| email.rsplit_once('@')).map(|(_, domain)| domain.to_lowercase()));
    }
    Ok(Arc::new(domains.finish()))
}

fn by_hand(name: &str, takes: Vec<DataType>, kernel: fn(&[ArrayRef]) -> Result<ArrayRef>) -> ScalarUDF {
    let gives = takes[0].clone();
    let call =
        move |values: &[ColumnarValue]| Ok(ColumnarValue::Array(kernel(&ColumnarValue::values_to_arrays(values)?)?));
    create_udf(name, takes, gives, Volatility::Immutable, Arc::new(call))
}

async fn seconds(frame: Result<DataFrame>) -> Result<f64> {
    let start = Instant::now();
    frame?.collect().await?;
    Ok(start.elapsed().as_secs_f64())
}

fn median(mut times: Vec<f64>) -> f64 {
    times.sort_by(f64::total_cmp);
    times[times.len() / 2]
}

#[tokio::main]
async fn main() -> Result<()> {
    let warehouse = tempfile::tempdir()?;
    let pipeline = Pipeline::discover()?
        .warehouse(warehouse.path())
        .udf(by_hand("gross_by_hand", vec![DataType::Float64; 2], gross_kernel))
        .udf(by_hand("domain_by_hand", vec![DataType::Utf8View], domain_kernel));
    let rows = "select cast(value as double) as net, cast(value % 20 as double) / 100 as rate,
                       arrow_cast('user' || value || '@Shop' || value % 100 || '.example', 'Utf8View') as email
                from range(10000000)";
    let rows = pipeline.sql(rows).await?.cache().await?;
    let (mut numbers, mut texts) = ([vec![], vec![]], [vec![], vec![]]);
    for _ in 0..RUNS {
        numbers[0].push(seconds(sql!("select count(gross(net, rate)) from {rows}")).await?);
        numbers[1].push(seconds(sql!("select count(gross_by_hand(net, rate)) from {rows}")).await?);
        texts[0].push(seconds(sql!("select count(domain(email)) from {rows}")).await?);
        texts[1].push(seconds(sql!("select count(domain_by_hand(email)) from {rows}")).await?);
    }
    for (name, [function, kernel]) in [("numbers", numbers.map(median)), ("text", texts.map(median))] {
        println!("{name:8} #[function] {function:.3} s, kernel {kernel:.3} s, ratio {:.2}", function / kernel);
    }
    Ok(())
}
