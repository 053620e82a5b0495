//! Whole workbooks, read as a run reads them.

use datafusion::arrow::datatypes::{DataType, Field};
use kindling_base::types::TEXT;
use kindling_core::source::Format;

use crate::scan::Scan;
use crate::test_scan::zipped;

/// A workbook of named sheets, with ` / ` between rows and `|` between cells. A cell is a number, `@` and a date's
/// number, an error, a formula without a value, or text. A leading `'` makes text of anything.
fn workbook(sheets: &[(&str, &str)]) -> Vec<u8> {
    const RELATION: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let cell = |cell: &str| match cell.split_at(cell.ceil_char_boundary(1)) {
        ("", _) => "<c></c>".to_owned(),
        ("@", days) => format!("<c s=\"1\"><v>{days}</v></c>"),
        ("#", _) => format!("<c t=\"e\"><v>{cell}</v></c>"),
        ("=", formula) => format!("<c><f>{formula}</f><v></v></c>"),
        _ if cell.parse::<f64>().is_ok() => format!("<c><v>{cell}</v></c>"),
        _ => format!("<c t=\"inlineStr\"><is><t>{}</t></is></c>", cell.trim_start_matches('\'')),
    };
    let mut parts = Vec::new();
    let mut names = String::new();
    let mut targets = String::new();
    for (at, (name, rows)) in sheets.iter().enumerate() {
        let rows: Vec<String> = rows.split(" / ").map(|row| row.split('|').map(cell).collect()).collect();
        let sheet = format!("<worksheet><sheetData><row>{}</row></sheetData></worksheet>", rows.join("</row><row>"));
        parts.push((format!("xl/worksheets/{at}.xml"), sheet));
        names += &format!("<sheet name=\"{name}\" sheetId=\"{at}\" r:id=\"r{at}\"/>");
        targets +=
            &format!("<Relationship Id=\"r{at}\" Type=\"{RELATION}/worksheet\" Target=\"worksheets/{at}.xml\"/>");
    }
    let root = format!("<Relationship Id=\"r\" Type=\"{RELATION}/officeDocument\" Target=\"xl/workbook.xml\"/>");
    let styles = "<styleSheet><cellXfs><xf numFmtId=\"0\"/><xf numFmtId=\"14\"/></cellXfs></styleSheet>";
    parts.extend([
        ("_rels/.rels".into(), format!("<Relationships>{root}</Relationships>")),
        ("xl/workbook.xml".into(), format!("<workbook xmlns:r=\"{RELATION}\"><sheets>{names}</sheets></workbook>")),
        ("xl/_rels/workbook.xml.rels".into(), format!("<Relationships>{targets}</Relationships>")),
        ("xl/styles.xml".into(), styles.into()),
    ]);
    zipped(&parts)
}

fn undeclared(options: &[(&str, &str)]) -> Scan {
    Scan::for_test(Format::Excel, Vec::new()).with(options)
}

fn declared(ty: DataType, options: &[(&str, &str)]) -> Scan {
    Scan::for_test(Format::Excel, vec![Field::new("v", ty, true)]).with(options)
}

fn sheet(rows: &str) -> Vec<u8> {
    workbook(&[("Data", rows)])
}

#[test]
fn the_header_is_found_and_the_cells_give_their_types() {
    let rows = "|Stock list /  / |n|price|day|code / |1|2.5|@45322|'007 /  / |2|3|@45323|'8";
    let expected = "n|price|day|code / 1|2.5|2024-01-31|007 / 2|3.0|2024-02-01|8";
    undeclared(&[]).check_read("a.xlsx", sheet(rows), expected, "taken for a title");
    undeclared(&[("skip_rows", "2")]).check_read("a.xlsx", sheet(rows), expected, "");
    undeclared(&[]).check_refused("a.xlsx", sheet("5|a / 6|b"), "`header = false`");
    undeclared(&[]).check_read("a.xlsx", sheet("n|v / 1|a / n|v / 2|b"), "n|v / 1|a / 2|b", "header comes again");
}

#[test]
fn options_for_text_leave_true_numbers_and_dates_alone() {
    declared(DataType::Float64, &[("decimal", ",")]).check_read(
        "a.xlsx",
        sheet("v / 1.234 / '1.234"),
        "v / 1.234 / 1234.0",
        "",
    );
    let dates = declared(DataType::Date32, &[("date_format", "%Y-%d-%m")]);
    dates.check_read("a.xlsx", sheet("v / @45323 / 2024-02-01"), "v / 2024-02-01 / 2024-01-02", "");
    declared(DataType::Date32, &[]).check_read(
        "a.xlsx",
        sheet("v / 01/02/2024 / 13/02/2024"),
        "v / 2024-02-01 / 2024-02-13",
        "",
    );
}

#[test]
fn a_number_has_the_digits_that_a_spreadsheet_shows() {
    let sum = sheet("v / 0.30000000000000004");
    declared(DataType::Decimal128(5, 2), &[]).check_read("a.xlsx", &sum, "v / 0.30", "");
    declared(DataType::Float64, &[]).check_read("a.xlsx", &sum, "v / 0.30000000000000004", "");
    declared(TEXT, &[]).check_read("a.xlsx", sheet("v / 12 / @45322.5"), "v / 12 / 2024-01-31 12:00:00", "");
    declared(DataType::Int64, &[]).check_refused("a.xlsx", sheet("v / 9007199254740993"), "last digits");
}

#[test]
fn a_cell_without_a_value_is_malformed_at_its_row() {
    declared(TEXT, &[]).check_refused(
        "a.xlsx",
        sheet("v / a /  / #REF!"),
        "line 4: column `v`: `#REF!` is a spreadsheet error",
    );
    declared(DataType::Int64, &[("null", "#REF!")]).check_read("a.xlsx", sheet("v / #REF! / #N/A"), "v / - / -", "");
    declared(DataType::Int64, &[]).check_refused("a.xlsx", sheet("v / =1+1"), "formula whose value was never saved");
}

#[test]
fn a_sheet_is_chosen_only_if_no_other_could_be_meant() {
    let with_notes = workbook(&[("Notes", "Counted by hand"), ("May", "v|w / 1|2"), ("Spare", "")]);
    undeclared(&[]).check_read("a.xlsx", &with_notes, "v|w / 1|2", "`May` is read, and not `Notes`");
    let months = workbook(&[("May", "v|w / 1|2"), ("June", "v|w / 3|4")]);
    declared(DataType::Int64, &[]).check_refused("a.xlsx", &months, "the sheets `May`, `June`; say which");
    undeclared(&[("sheet", "june")]).check_read("a.xlsx", &months, "v|w / 3|4", "");
    undeclared(&[("sheet", "July")]).check_refused("a.xlsx", &months, "unknown sheet `July`");
}

#[test]
fn what_is_no_whole_workbook_or_too_large_is_refused() {
    let whole = sheet(&format!("v / {}", "a".repeat(9000)));
    undeclared(&[]).check_refused("a.xlsx", &whole[..200], "not a whole workbook");
    undeclared(&[]).check_refused("a.xls", "v\tw\n1\t2\n", "`csv = ");
    undeclared(&[("max_unpacked", "5kB")]).check_refused("a.xlsx", &whole, "more than the limit");
}
