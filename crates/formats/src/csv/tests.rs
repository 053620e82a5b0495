//! Whole files, read as a run reads them.

use datafusion::arrow::datatypes::{DataType, Field};
use kindling_core::source::Format;

use crate::scan::Scan;

fn undeclared(options: &[(&str, &str)]) -> Scan {
    Scan::for_test(Format::Csv, Vec::new()).with(options)
}

#[track_caller]
fn check(content: &str, expected: &str, warning: &str) {
    undeclared(&[]).check_read("a.csv", content, expected, warning);
}

#[track_caller]
fn check_settled(content: &str, refusal: &str, option: (&str, &str), expected: &str) {
    undeclared(&[]).check_refused("a.csv", content, refusal);
    undeclared(&[option]).check_read("a.csv", content, expected, "");
}

#[test]
fn the_delimiter_that_explains_the_header_too_is_chosen() {
    check("city;rain\nOslo;2,5\nRome;0,5\n", "city|rain / Oslo|2.5 / Rome|0.5", "");
    check("Rain, by city\ncity;rain\nOslo;2,5\nRome;0,5\n", "city|rain / Oslo|2.5 / Rome|0.5", "taken for a title");
    check("n\tpath\n1\ta,b,c\n2\td,e,f\n", "n|path / 1|a,b,c / 2|d,e,f", "");
    check("word\none\ntwo\nthree,four\n", "word / one / two / three,four", "");
}

#[test]
fn a_file_with_two_readings_is_refused_until_an_option_settles_it() {
    check_settled("city;rain, mm\nOslo;2,5\n", "both `,` and `;`", ("delimiter", ";"), "city|rain, mm / Oslo|2.5");
    check_settled(
        "roles\nread;write\nread;own\n",
        "single column",
        ("skip_rows", "0"),
        "roles / read;write / read;own",
    );
    check_settled("Staff\nname;role\nAda;own\n", "single column", ("skip_rows", "1"), "name|role / Ada|own");
    check_settled("7,Ada\n8,Bo\n", "looks like data (`7`)", ("header", "false"), "column_1|column_2 / 7|Ada / 8|Bo");
    check_settled("size,10\nS,3\n", "looks like data", ("header", "true"), "size|10 / S|3");
    check_settled("n,tool\n1,2\\\" saw\n", "backslash", ("escape", "\\"), "n|tool / 1|2\" saw");
}

#[test]
fn a_broken_table_does_not_become_one_column() {
    undeclared(&[]).check_refused("a.csv", "a,b\n1,2,3\n4,5,6\n", "3 fields where 2");
    undeclared(&[]).check_refused("a.csv", "<!DOCTYPE html>\n<p>Sign in</p>\n", "HTML");
}

#[test]
fn a_markdown_fence_is_no_row() {
    check("```csv\nn,v\n1,a\n```\n", "n|v / 1|a", "");
}

#[test]
fn spaces_after_delimiters_are_padding_only_if_they_are_the_rule() {
    let scan = undeclared(&[("header", "false")]);
    scan.check_read("a.csv", "1, a\n2, b\n", "column_1|column_2 / 1|a / 2|b", "");
    scan.check_read("a.csv", "1, a\n2,b\n", "column_1|column_2 / 1| a / 2|b", "");
}

#[test]
fn a_given_escape_counts_outside_quotes_as_far_as_the_file_shows() {
    let scan = undeclared(&[("escape", "\\")]);
    scan.check_read("a.csv", "v,n\na\\,b,1\nc\\\\d,2\n", "v|n / a,b|1 / c\\d|2", "");
    scan.check_read("a.csv", "v,n\na\\,1\nc\\\\d,2\n", "v|n / a\\|1 / c\\\\d|2", "");
    scan.check_read("a.csv", "v,n\na\\b,1\nc\\\\d,2\n", "v|n / a\\b|1 / c\\\\d|2", "");
    let doubtful = "v,n\nc\\\\d,2\n";
    scan.check_read("a.csv", doubtful, "v|n / c\\d|2", "`escape_unquoted`");
    for (counts, expected) in [("true", "v|n / c\\d|2"), ("false", "v|n / c\\\\d|2")] {
        undeclared(&[("escape", "\\"), ("escape_unquoted", counts)]).check_read("a.csv", doubtful, expected, "");
    }
}

#[test]
fn years_may_be_headers() {
    check("land,2020,2021\nNO,1,2\n", "land|2020|2021 / NO|1|2", "looks like data");
}

#[test]
fn details_and_group_names_above_the_header_are_not_taken_for_it() {
    check("Made by,Ada,\nn,a,b\n1,2,3\n4,5,6\n", "n|a|b / 1|2|3 / 4|5|6", "taken for a title");
    check("Key,,Sums\nn,a,b\n1,2,3\n4,5,6\n", "n|a|b / 1|2|3 / 4|5|6", "taken for a title");
    check(",a\n0,x\n1,y\n", "column_1|a / 0|x / 1|y", "");
}

#[test]
fn a_header_that_comes_again_is_no_row() {
    check("n,v\n1,a\n\u{feff}\"N\",v\n2,b\n", "n|v / 1|a / 2|b", "header comes again");
    check("v\na\nv\n", "v / a / v", "kept as a row");
    undeclared(&[]).check_refused(
        "a.csv",
        "n,v\n1,a\nv,n\nb,2\n",
        "line 3: the header comes again with its columns in another order",
    );
}

#[test]
fn rows_that_may_not_be_data_are_reported() {
    check("k,v\na,1\nTotal,1\n", "k|v / a|1 / Total|1", "starts with `Total`");
    check("k,v\n,kg\na,1\nb,2\n", "k|v / -|kg / a|1 / b|2", "row below the header");
    check("k,v\na,1\n,\n", "k|v / a|1", "all empty");
}

#[test]
fn an_empty_line_in_one_column_is_a_null() {
    check("n\n\n1\r\n\r\n2\n", "n / - / 1 / - / 2", "read as a row");
    check("n\n1\n\n", "n / 1", "left out");
    let required = Scan::for_test(Format::Csv, vec![Field::new("n", DataType::Int64, false)]);
    required.check_read("a.csv", "n\n1\n\n2\n", "n / 1 / 2", "left out");
}

#[test]
fn line_ends_may_be_mixed() {
    for content in
        ["n,v\r1,a\n2,b\r\n3,c\r", "n,v\n1,a\r2,b\r3,c\n", "n,v\n\r1,a\n\r2,b\n\r3,c\n\r", "n,v\r\n1,\"a\"\r2,b\n3,c"]
    {
        check(content, "n|v / 1|a / 2|b / 3|c", "");
    }
    check("v,n\n\ra,1\nb\rc,2\n", "v|n / \\ra|1 / b\\rc|2", "");
    let late = format!("n,v\n{}1,b\r2,c\n", format!("0,{}\n", "a".repeat(70)).repeat(4000));
    assert!(undeclared(&[]).read_test_file("a.csv", late).unwrap().ends_with("a / 1|b / 2|c"));
}

#[test]
fn other_quoting_is_detected_where_the_standard_fails() {
    check("n,v\n1,\"say \\\"hi\\\", Bo\"\n2,C:\\x\n", "n|v / 1|say \"hi\", Bo / 2|C:\\x", "");
    check("n,v\n1,\"C:\\\"\n2,\"D:\\\"\n", "n|v / 1|C:\\ / 2|D:\\", "");
    check("'n','v'\n1,'a, b'\n", "n|v / 1|a, b", "");
    check("n,v\n1,'tis\n2,dogs'\n", "n|v / 1|'tis / 2|dogs'", "single quotes");
    check("n,v\n1,'a'\n", "n|v / 1|'a'", "single quotes");
    undeclared(&[]).check_refused("a.csv", "n,v\n1,\"\\\"a\"\n2,b\\\\c\n", "line 3: a backslash outside quotes");
}

#[test]
fn a_date_format_types_only_the_columns_that_it_suits() {
    let content = "id,day\n20240101,20240101\n20249999,20240102\n";
    let expected = "id|day / 20240101|2024-01-01 / 20249999|2024-01-02";
    undeclared(&[("date_format", "%Y%m%d")]).check_read("a.csv", content, expected, "");
    undeclared(&[("date_format", "epoch_millis")]).check_read("a.csv", "n\n5\n", "n / 5", "only to declared columns");
}
