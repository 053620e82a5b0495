//! Files as people really save them.

use std::io::Write;

use futures::TryStreamExt;
use kindling::prelude::*;

use crate::support::{Lake, assert_has, csv, lines};

#[entity(id = "raw.people", csv = "people")]
struct RawPeople {
    person_id: i64,
    name: Option<String>,
    owes: Option<Decimal<10, 2>>,
    born: Option<Date>,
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

#[entity(id = "raw.sheet", excel(path = "sheet", sheet = "May", header = true))]
struct RawSheet;

#[entity(id = "raw.quoted", csv(path = "quoted", quote = "'", escape = "\\"))]
struct RawQuoted;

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
async fn attributes_take_the_options_that_settings_do() {
    assert_eq!(read("quoted", "", "n,v\n1,'a,\\'b'\n", "*").await.unwrap(), "1,a,'b");
    assert_has(read("sheet", "", "n,v\n", "*").await.unwrap_err(), &["not a workbook"]);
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
    let first = r#"{"person_id": 1, "owes": 1234.5, "tags": ["a]", "\"}"]}"#;
    let second = r#"{"_person_id": {}, "PersonId": "2", "owes": null}"#;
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
    let nested = format!("{{\"data\": {{\"items\": {long}}}}}");
    assert_eq!(read("records", "records: data.items", nested, "count(*)").await.unwrap(), "50001");
    assert_eq!(read("records", "", long, "count(*), sum(person_id)").await.unwrap(), "50001,50002");

    let broken =
        format!("{{\"person_id\": 7,\n{second}\n{{\"person_id\": 1.5}}\n[1]\n{{\"person_id\": 3, \"tags\": 1}}\n");
    assert_eq!(read("records", "on_malformed: drop", &broken, "person_id").await.unwrap(), "2");
    for (content, parts) in [
        (broken, &["line 1", "not a JSON object"][..]),
        (format!("{first}\n{{\"person_id\": 1.5}}"), &["line 2", "`1.5` is not a whole number"]),
        (r#"{"personId": 1, "Person ID": 2}"#.into(), &["second key"]),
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
