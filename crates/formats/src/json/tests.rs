//! Whole files, read as a run reads them.

use datafusion::arrow::datatypes::{DataType, Field};
use kindling_core::source::Format;

use super::*;

fn declared() -> Scan {
    Scan::for_test(Format::Json, vec![Field::new("rate", DataType::Float64, true)])
}

#[test]
fn a_file_with_no_readable_record_is_not_empty() {
    let scan = Scan::for_test(Format::Json, Vec::new());
    scan.check_refused(
        "a.json",
        "\nService Unavailable\n",
        "a.json: line 2: `Service Unavailable` is not a JSON object",
    );
    scan.check_refused("a.json", "[1, 2]", "`1` is not a JSON object");
    assert_eq!(scan.read_test_file("a.json", "[]").unwrap_err().kind(), ErrorKind::Absent);
}

#[test]
fn a_fence_and_comments_at_the_top_are_no_records() {
    declared().check_read("a.json", "```json\n// Rates\n[{\"rate\": 1}]\n```\n", "rate / 1.0", "");
}

#[test]
fn a_key_with_another_sign_does_not_stand_in_for_one_that_the_file_has() {
    declared().check_read("a.json", "{\"rate\": 1}\n{\"rate %\": 2}\n", "rate / 1.0 / -", "");
    declared().check_read("a.json", "{\"rate %\": 2}\n", "rate / 2.0", "");
    declared().check_refused("a.json", "{\"rate %\": 2}\n{\"rate\": 1}\n", "differs in its signs");
}

#[test]
fn a_syntax_error_far_into_a_record_is_shown() {
    let line = format!("{{\"text\": \"{}\", \"rate\": -Infinity}}", "é".repeat(200));
    declared().check_refused("a.json", line, "\"rate\": -Infinity}`; JSON has no NaN or Infinity");
}

#[test]
fn an_exact_key_beats_a_near_one_in_either_order() {
    let lines = "{\"rate %\": 1, \"rate\": 2}\n{\"rate\": 3, \"Rate\": 4}\n";
    declared().check_read("a.json", lines, "rate / 2.0 / 3.0", "");
    declared().check_refused("a.json", "{\"RATE\": 1, \"Rate\": 2}", "second key");
    Scan::for_test(Format::Json, Vec::new()).check_refused("a.json", "{\"a\": 1, \"A\": 2}", "second key");
}
