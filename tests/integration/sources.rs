//! Files as people really save them.

use std::io::Write;

use futures::TryStreamExt;
use kindling::prelude::*;

use crate::support::{Lake, assert_has, csv, lines, rows};

#[entity(id = "raw.people", csv = "people")]
struct RawPeople {
    person_id: i64,
    name: Option<String>,
    owes: Option<Decimal<10, 2>>,
    born: Option<Date>,
}

#[entity(id = "raw.cells", csv = "cells")]
struct RawCells {
    int: Option<i32>,
    float: Option<f64>,
    flag: Option<bool>,
    day: Option<Date>,
    at: Option<Timestamp>,
    text: Option<String>,
    list: Option<Vec<i64>>,
}

#[entity(id = "raw.records", json = "records")]
struct RawRecords {
    person_id: i64,
    owes: Option<Decimal<10, 2>>,
    tags: Option<Vec<String>>,
}

#[entity(id = "raw.any", csv = "any")]
struct RawAny;

#[entity(id = "raw.anything", json = "anything")]
struct RawAnything;

/// Reads one file as the source `name`, with `options` from the settings.
async fn read(name: &str, options: &str, content: impl AsRef<[u8]>, columns: &str) -> Result<String> {
    let lake = Lake::new(module_path!());
    lake.put("the file [1] é.txt", content);
    lake.settings(&format!("entities: {{ raw.{name}: {{ {options} }} }}"));
    let pipeline = lake.pipeline().source(format!("raw.{name}"), lake.path("the file [1] é.txt"));
    let frame = pipeline.sql(&format!("select {columns} from raw.{name}")).await?;
    // The rows are streamed, so they must not depend on the frame staying alive.
    let batches: Vec<_> = frame.execute_stream().await?.try_collect().await?;
    Ok(lines(SessionContext::new().read_batches(batches)?).await.join("; "))
}

/// Reads `cells`, parted by bars, as the only column of a file.
async fn column(name: &str, options: &str, cells: &str) -> Result<String> {
    read("cells", options, csv(&format!("{name}\tother"), cells.split('|'), |cell| format!("{cell}\t.")), name).await
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[tokio::test]
async fn each_form_gives_the_rows_of_the_clean_file() {
    let clean = "person_id,name,owes,born\n1,\"Zoë, \"\"Z\"\"\",1234.50,1990-03-25\n2,NA,,2001-02-03\n";
    let (header, body) = clean.split_once('\n').unwrap();
    let with = |separator: &str| clean.replace(',', separator).replace(&format!("ë{separator}"), "ë,");
    let texts = [
        clean.to_owned(),
        format!("\u{feff}{clean}"),
        clean.replace('\n', "\r\n"),
        clean.replace('\n', "\r\r\n"),
        clean.replace('\n', "\r"),
        clean.trim_end().to_owned(),
        format!("{clean}\u{1a}"),
        with(";"),
        with("\t"),
        with("|"),
        with(", "),
        format!("sep=:\n{}", with(":")),
        format!("People, by name\nExported today,,,\n\n{clean}"),
        format!("\n{}", clean.replace('\n', "\n\n,,,\n  \n")),
        clean.replace('\n', ",\n"),
        format!("{header},\n{body}"),
        format!("{header}\n{}", body.replace('\n', ",\n")),
        "Born,,\" Owes \",NAME,Person ID,extra\n25.03.1990,0,\"1.234,5\",\"Zoë, \"\"Z\"\"\", 1.0 ,x\n\"03.02.2001\",1,N/A,\"NA\",2e0,\"\"\n".into(),
    ];
    let marked = format!("\u{feff}{clean}");
    let bytes = [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(clean, u16::to_le_bytes),
        encoding_rs::WINDOWS_1252.encode(clean).0.into_owned(),
        [gzip(format!("{header}\n").as_bytes()), gzip(body.as_bytes())].concat(),
        zstd::encode_all(marked.as_bytes(), 1).unwrap(),
    ];
    let expected = "1,Zoë, \"Z\",1234.50,1990-03-25; 2,NA,-,2001-02-03";
    for form in texts.map(String::into_bytes).into_iter().chain(bytes) {
        let shown = String::from_utf8_lossy(&form).into_owned();
        assert_eq!(
            read("people", "", form, "*").await.unwrap_or_else(|error| error.to_string()),
            expected,
            "{shown:?}"
        );
    }
    assert_eq!(read("people", "header: false", body, "*").await.unwrap(), expected);
    assert_eq!(read("people", "skip_rows: 1", format!("{header}\n{clean}"), "*").await.unwrap(), expected);
}

#[tokio::test]
async fn each_spelling_gives_its_value() {
    for (name, options, cells, expected) in [
        (
            "int",
            "",
            " 7 |+7|007|12.0|1e3|1 234|1'234|1,234,567|−5|NA|n/a|NULL|\\N",
            "7; 7; 7; 12; 1000; 1234; 1234; 1234567; -5; -; -; -; -",
        ),
        ("int", "", "1,234|1,234,567", "1234; 1234567"),
        ("float", "", "(7.50)|7.50-", "-7.5; -7.5"),
        ("float", "", "1,234|2,5", "1.234; 2.5"),
        ("float", "", "1.234|9.876,5", "1234.0; 9876.5"),
        ("float", "", "1.234|1.5E-3|.5|1,23,456.5|NaN", "1.234; 0.0015; 0.5; 123456.5; NaN"),
        ("float", "decimal: ','", "1,234|1.234", "1.234; 1234.0"),
        ("flag", "", "true|FALSE|Yes|no|y|N|1|0", "true; false; true; false; true; false; true; false"),
        ("day", "", "01/02/2024|13/02/2024", "2024-02-01; 2024-02-13"),
        ("day", "", "1-2-2024|2-13-2024", "2024-01-02; 2024-02-13"),
        (
            "day",
            "",
            "5 Jan 2024|January 5th, 2024|05-JAN-2024|2024/1/5|20240105|2024-01-05 00:00:00",
            &["2024-01-05"; 6].join("; "),
        ),
        ("day", "date_format: '%m/%d/%y'", "01/02/24|2024-03-04", "2024-01-02; 2024-03-04"),
        (
            "at",
            "",
            "2024-01-05 13:00|2024-01-05T14:00:00+0100|1/15/2024 1:00 PM|2024-01-05 13:00:00 UTC",
            "2024-01-05T13:00:00Z; 2024-01-05T13:00:00Z; 2024-01-15T13:00:00Z; 2024-01-05T13:00:00Z",
        ),
        (
            "at",
            "timezone: Europe/Paris",
            "2024-07-01 12:00:00.5|2024-01-01|2024-07-01T12:00:00Z",
            "2024-07-01T10:00:00.500Z; 2023-12-31T23:00:00Z; 2024-07-01T12:00:00Z",
        ),
        ("text", "", "NA|NULL| a |5\" nail||\"\"", "NA; NULL;  a ; 5\" nail; -; -"),
        ("text", "null: [NA]", "NA|NULL", "-; NULL"),
        ("list", "null: ['-']", "-|[1]", "-; [1]"),
        ("list", "", "[1, \"2\"]|NA", "[1, 2]; -"),
    ] {
        assert_eq!(column(name, options, cells).await.unwrap_or_else(|error| error.to_string()), expected, "{cells}");
    }
}

#[tokio::test]
async fn what_is_ambiguous_or_wrong_is_refused_with_its_place() {
    let lenient = "on_malformed: drop";
    for (name, options, cells, parts) in [
        ("float", lenient, "7|1,234", &["line 3", "`1,234`", "decimal = "][..]),
        ("int", lenient, "1.000", &["`1.000`", "decimal = "]),
        ("day", lenient, "01/02/2024|03/04/2024", &["line 2", "`01/02/2024`", "date_format"]),
        ("day", "", &format!("01/13/2024|{}01/02/2024", "13/01/2024|".repeat(9)), &["line 2", "day first"]),
        ("day", lenient, "13/01/2024|01/13/2024|01/02/2024", &["does not settle", "date_format"]),
        ("day", "date_format: '%d/%m/%Y'", "01/02/24", &["is not a date of the form"]),
        ("float", lenient, "3,5|1.25|1.234", &["`1.234`", "decimal = "]),
        ("float", lenient, "1.234|1,234", &["`1,234`", "decimal = "]),
        ("text", lenient, "\"Ann|Bob|\"Zed\"", &["line 2", "never closed"]),
        ("at", "date_format: '%F %R %Z'", "2024-01-05 12:00 PST", &["`%Z`", "`timezone`"]),
        ("day", "", "2024-02-30", &["is not a date"]),
        ("day", "", "2024-01-05 10:00", &["has a time"]),
        ("at", "timezone: Europe/Paris", "2024-03-31 02:30", &["clocks went forward"]),
        ("int", "", "1|1.5", &["the file [1] é.txt, line 3", "column `int`", "`1.5` is not a whole number"]),
        ("int", "", "3000000000", &["does not fit in i32"]),
        ("int", "", "1e999999999", &["does not fit"]),
        ("float", "", "1e999", &["does not fit"]),
        ("float", "", "1,2,3", &["is not a number"]),
        ("float", "", "$5", &["`$5` is not a number"]),
        ("flag", "", "maybe", &["`maybe`"]),
        ("text", "", "\"a\"b", &["closing quote"]),
        ("text", lenient, "a|\"open|b", &["line 3", "never closed"]),
    ] {
        assert_has(column(name, options, cells).await.unwrap_err(), parts);
    }
    let cyrillic = encoding_rs::WINDOWS_1251.encode("person_id,name\n1,Александра\n").0;
    assert_eq!(read("people", "encoding: windows-1251", &cyrillic, "name").await.unwrap(), "Александра");
    for (content, parts) in [
        (&b"person_id,owes\n1,1.2345\n"[..], &["more decimal places than Decimal<10, 2>"][..]),
        (b"person_id;owes\n1;1.230\n", &["decimal = "]),
        (b"person_id,Name,name \n1,a,b\n", &["`Name`, `name` both match"]),
        (b"person_id,name\n1,a\nperson_id,name,owes\n2,b,3\n", &["line 3", "3 fields where 2"]),
        (b"id,name\n1,a\n", &["no column `person_id`", "`id`, `name`"]),
        (b"person_id,name\n1,\"two\nlines\"\n2\n", &["line 4", "1 field where 2"]),
        (b"person_id,name\n1,Zo\xc3\xab\n2,Zo\xeb\n", &["line 3", "encoding"]),
        (&cyrillic, &["neither UTF-8 nor Windows-1252", "encoding = "]),
        (&gzip(b"person_id\n1\n")[..20], &["the file [1]"]),
        (b"PK\x03\x04workbook", &["save it as CSV"]),
    ] {
        assert_has(read("people", "", content, "*").await.unwrap_err(), parts);
    }
}

#[tokio::test]
async fn what_settles_a_file_may_lie_many_chunks_down() {
    let padding = "x".repeat(500);
    let mut content =
        csv("person_id;name;owes;born", 0..10_000, |id| format!("{id};\"{padding}\n;\"\"\";1.500;01/02/2024"))
            .into_bytes();
    content.extend(b"10000;Zo\xeb;0,5;28/02/2024\n");
    let totals = "count(distinct person_id), sum(owes), min(born), max(name), min(name)";
    assert_eq!(
        read("people", "", &content, totals).await.unwrap(),
        format!("10001,15000000.50,2024-02-01,{padding}\n;\",Zoë")
    );
    content.extend(b"oops;;;\n");
    assert_has(read("people", "", content, totals).await.unwrap_err(), &["line 20003"]);
}

#[tokio::test]
async fn a_stray_value_at_the_top_is_outvoted_from_further_down() {
    let padding = "x".repeat(1000);
    let cells = |id| match id {
        0 => "1,5|01/13/2024",
        1..3000 => "1,230|01/02/2024",
        _ => "1,234.50|25/02/2024",
    };
    let content = csv("person_id|name|owes|born", 0..3300, |id| format!("{id}|{padding}|{}", cells(id)));
    let found = read("people", "on_malformed: drop", content, "count(*), min(owes), min(born)").await.unwrap();
    assert_eq!(found, "3299,1230.00,2024-02-01");
}

#[tokio::test]
async fn rows_above_the_header_get_a_warning_if_they_could_be_data() {
    for (above, warnings) in [("People", 0), ("1,a,2,2024-01-01", 1)] {
        let lake = Lake::new(module_path!());
        lake.put("1.csv", format!("{above}\nperson_id,name,owes,born\n2,b,3,2024-01-01\n"));
        let report = lake.pipeline().source("raw.people", lake.path("1.csv")).run(Run::all()).await.unwrap();
        assert_eq!(report.pipes[0].warnings.concat().matches("taken for a title").count(), warnings);
    }
}

#[tokio::test]
async fn an_unclosed_quote_is_refused_at_the_limit_of_a_record() {
    // 4 GiB if it were all read.
    let endless = [gzip(b"person_id,name\n1,\"open\n"), gzip(&b"2,b\n".repeat(1 << 18)).repeat(4096)].concat();
    assert_has(read("people", "", endless, "*").await.unwrap_err(), &["line 2", "longer than 64 MiB", "quote"]);
}

#[tokio::test]
async fn with_no_declaration_nothing_is_lost() {
    let header = "zip,id,late,big,phone,flag,day,at,country,n";
    let mut content =
        csv(header, 0..3000, |row| format!("7,{row},1,9007199254740993,+33123,true,2024-01-01,2024-01-01,NA,NA"));
    content += "007,12345678901234567890,0.5,0.5,1,FALSE,,2024-01-01T10:00:00Z,FR,3\n";
    let types = header.split(',').map(|name| format!("arrow_typeof({name})")).collect::<Vec<_>>().join(", ");
    assert_eq!(
        read("any", "", &content, &format!("distinct {types}")).await.unwrap(),
        "Utf8View,Utf8View,Float64,Utf8View,Utf8View,Boolean,Date32,Timestamp(µs, \"UTC\"),Utf8View,Int64"
    );
    assert_eq!(read("any", "", content, "min(zip), count(country), count(n)").await.unwrap(), "007,3001,1");
    for (number, ty) in [
        ("9007199254740993.0", "Utf8View"),
        ("1e-400", "Utf8View"),
        ("0.10000000000000001", "Float64"),
        ("5e-324", "Float64"),
        ("-0.0", "Float64"),
    ] {
        assert_eq!(read("any", "", format!("n\n{number}\n"), "arrow_typeof(n)").await.unwrap(), ty, "{number}");
        assert_eq!(
            read("anything", "", format!("{{\"n\": {number}}}"), "arrow_typeof(n)").await.unwrap(),
            ty,
            "{number}"
        );
    }
    assert_eq!(read("any", "", "Report\n\na;b;c\n1,5;x;\n", "*").await.unwrap(), "1.5,x,-");
    assert_eq!(read("any", "", "id,name,,,,\n1,a,,,,\n2,b,,,note,\n3,c,,,,\n", "id").await.unwrap(), "1; 2; 3");
    assert_eq!(read("any", "", "Price,Price %\n1,2\n", "*").await.unwrap(), "1,2");
    assert_eq!(read("any", "", "only\nSmith\n\"\"\n", "*").await.unwrap(), "Smith; -");

    let records =
        "{\"id\": 1, \"v\": 1}\n".repeat(3000) + r#"{"ID": 2, "v": {"a": 1}, "deep": [{"x": 12345678901234567890}]}"#;
    assert!(
        read("anything", "", records, "*").await.unwrap().ends_with(r#"1,1,-; 2,{"a": 1},[{x: 12345678901234567890}]"#)
    );
    let nested = format!("{{\"a\": {}{}}}", "[".repeat(100_000), "]".repeat(100_000));
    assert_has(read("anything", "", nested, "*").await.unwrap_err(), &["nested more than 32 deep"]);
}

#[tokio::test]
async fn json_is_read_however_it_is_laid_out() {
    let (first, second) = (
        r#"{"person_id": 1, "owes": 1234.5, "tags": ["a]", "\"}"]}"#,
        r#"{"_person_id": {}, "PersonId": "2", "owes": null}"#,
    );
    let pretty = |record: &str| format!("{:#}", serde_json::from_str::<serde_json::Value>(record).unwrap());
    for form in [
        format!("{first}\n{second}"),
        format!("\u{feff}\r\n{first}\r\n\r\n{second}\r\n"),
        format!("[{first},{second}]"),
        format!("\n[\n{first},\n{second}\n]\n"),
        format!("[{},\n{}]", pretty(first), pretty(second)),
        format!("{}\n{}", pretty(first), pretty(second)),
        format!("{first}{second}"),
        format!("{}\n{second}", first.replace("1234.5", "\"1,234.50\"").replace(": 1,", ": 1.0,")),
    ] {
        assert_eq!(
            read("records", "", &form, "*").await.unwrap_or_else(|error| error.to_string()),
            "1,1234.50,[a], \"}]; 2,-,-",
            "{form}"
        );
    }
    assert_eq!(read("records", "null: ['?']", r#"{"person_id": 1, "tags": "?"}"#, "*").await.unwrap(), "1,-,-");
    assert_eq!(read("records", "", "[ ]", "*").await.unwrap(), "");
    let long = format!("[{}{second}]", format!("{first},").repeat(50_000));
    assert_eq!(read("records", "", long, "count(*), sum(person_id)").await.unwrap(), "50001,50002");

    let broken =
        format!("{{\"person_id\": 7,\n{second}\n{{\"person_id\": 1.5}}\n[1]\n{{\"person_id\": 3, \"tags\": 1}}\n");
    assert_eq!(read("records", "on_malformed: drop", &broken, "person_id").await.unwrap(), "2");
    for (content, parts) in [
        (broken, &["line 1", "not a JSON object"][..]),
        (format!("{first}\n{{\"person_id\": 1.5}}"), &["line 2", "`1.5` is not a whole number"]),
        (r#"{"person_id": 1, "Person ID": 2}"#.into(), &["second key"]),
        (format!("[{first},{second}"), &["cut short"]),
        (format!("{{\n\"person_id\": 1\n{}", pretty(second)), &["never ends"]),
    ] {
        assert_has(read("records", "", content, "*").await.unwrap_err(), parts);
    }
}

/// A pipeline needs a pipe.
#[entity(id = "out.people")]
struct OutPeople;

#[pipe(output = OutPeople)]
fn people(raw_people: DataFrame) -> DataFrame {
    raw_people
}

#[tokio::test]
async fn one_folder_may_hold_many_forms_and_give_columns_by_its_names() {
    let lake = Lake::new(module_path!());
    lake.put("in/born=1990-03-25/name=a%2Fb/1.csv.gz", gzip(b"person_id;owes\n1;0,5\n"));
    lake.put("in/born=__HIVE_DEFAULT_PARTITION__/2.TSV", "Person ID\tname\n2\tb\n");
    lake.put("in/notes.md", "not data");
    let report = lake.pipeline().source("raw.people", lake.path("in")).run(Run::all()).await.unwrap();
    assert_eq!(lake.stored("out/people", "*").await, "1,a/b,0.50,1990-03-25 2,b,-,-");
    assert_has(report.pipes[0].warnings.concat(), &["2.TSV", "no column `owes`"]);
    lake.put("bare/person_id=7/1.csv", "a,0.5,2024-01-01\n");
    lake.settings("entities: { raw.people: { header: false } }");
    let bare = lake.pipeline().source("raw.people", lake.path("bare"));
    assert_eq!(rows(bare.sql("select * from raw.people").await.unwrap()).await, "7,a,0.50,2024-01-01");
    let globbed = lake.pipeline().source("raw.any", lake.path("in/**/*.TSV"));
    assert_eq!(rows(globbed.sql("select * from raw.any").await.unwrap()).await, "2,b,-");
}
