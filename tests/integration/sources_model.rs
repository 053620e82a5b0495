//! Random tables come back whole through random dialects.

use chrono::NaiveDate;
use fastrand::Rng;

use crate::sources::gzip;
use crate::support::case;

struct Row {
    id: usize,
    text: Option<String>,
    cents: Option<i64>,
    day: Option<NaiveDate>,
    flag: Option<bool>,
}

fn table(rng: &mut Rng) -> Vec<Row> {
    let pieces = ["a", "NA", "é", "€", " ", ",", ";", "\t", "|", "\"", "\n", "'", "1,5", "\\"];
    let row = |id| Row {
        id,
        text: Some((0..rng.usize(0..5)).map(|_| rng.choice(pieces).unwrap()).collect::<String>())
            .filter(|text| !text.is_empty()),
        cents: Some(rng.i64(-99_999_999..99_999_999) >> rng.u32(0..24)).filter(|_| rng.u8(0..6) > 0),
        // The first row settles the order of day and month.
        day: NaiveDate::from_ymd_opt(rng.i32(1900..2100), rng.u32(1..=12), if id == 0 { 28 } else { rng.u32(0..29) }),
        flag: rng.choice([None, Some(true), Some(false)]).unwrap(),
    };
    (0..20).map(row).collect()
}

fn money(cents: i64, grouping: &str, mark: &str) -> String {
    let whole = grouped(cents.unsigned_abs() / 100).replace('_', grouping);
    format!("{}{whole}{mark}{:02}", if cents < 0 { "-" } else { "" }, cents.unsigned_abs() % 100)
}

fn grouped(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{}_{:03}", grouped(number / 1000), number % 1000) }
}

fn save(rng: &mut Rng, rows: &[Row]) -> Vec<u8> {
    let delimiter = rng.choice([",", ";", "\t", "|"]).unwrap();
    let newline = rng.choice(["\n", "\r\n", "\r"]).unwrap();
    let (grouping, mark) =
        rng.choice([("", "."), ("", ","), (",", "."), (".", ","), ("\u{a0}", ","), ("'", ".")]).unwrap();
    let date = rng.choice(["%F", "%d/%m/%Y", "%-m/%-d/%Y", "%d.%m.%Y", "%-d %b %Y", "%B %-d, %Y"]).unwrap();
    let flags = rng.choice([["false", "true"], ["NO", "YES"], ["n", "y"], ["0", "1"]]).unwrap();
    let null = rng.choice(["", "NA", "NULL", "\\N"]).unwrap();
    let quote_all = rng.bool();
    let ending = rng.choice(["", "", delimiter]).unwrap();
    let blank = rng.choice(["", "", newline]).unwrap();
    let mut order = [0, 1, 2, 3, 4, 5];
    rng.shuffle(&mut order);
    let line = |cells: [String; 6]| {
        let quoted = |cell: &String| {
            if quote_all || cell.contains(delimiter) || cell.contains(['"', '\n']) {
                format!("\"{}\"", cell.replace('"', "\"\""))
            } else {
                cell.clone()
            }
        };
        format!("{}{ending}{newline}{blank}", order.map(|at| quoted(&cells[at])).join(delimiter))
    };
    let mut text =
        rng.choice([String::new(), format!("An export{newline}"), format!("sep={delimiter}{newline}")]).unwrap();
    text += &line(
        rng.choice([
            ["row_id", "text", "amount", "day", "flag", "more"],
            ["Row ID", "TEXT", "Amount", "Day", "Flag?", "Other"],
        ])
        .unwrap()
        .map(str::to_owned),
    );
    for row in rows {
        let or_null = |cell: Option<String>| cell.unwrap_or(null.to_owned());
        text += &line([
            row.id.to_string(),
            row.text.clone().unwrap_or_default(),
            or_null(row.cents.map(|cents| money(cents, grouping, mark))),
            or_null(row.day.map(|day| day.format(date).to_string())),
            or_null(row.flag.map(|flag| flags[usize::from(flag)].to_owned())),
            "ignored".into(),
        ]);
    }
    let bytes = match rng.u8(0..4) {
        0 => text.into_bytes(),
        1 => format!("\u{feff}{text}").into_bytes(),
        2 => format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        _ => encoding_rs::WINDOWS_1252.encode(&text).0.into_owned(),
    };
    if rng.u8(0..4) == 0 { gzip(&bytes) } else { bytes }
}

case!(a_table_survives_any_dialect {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { row_id: i64, text: Option<String>, amount: Option<Decimal<12, 2>>, day: Option<Date>, flag: Option<bool>, #[column(meta = file)] file: String }
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT)]
    fn copy(raw_a: DataFrame) -> DataFrame { raw_a }
} async |lake| {
    let mut expected = Vec::new();
    for seed in 1000..1400 {
        let mut rng = Rng::with_seed(seed);
        let rows = table(&mut rng);
        lake.put(&format!("a/{seed}.csv"), save(&mut rng, &rows));
        expected.extend(rows.into_iter().map(|row| {
            let cells = [row.text, row.cents.map(|cents| money(cents, "", ".")), row.day.map(|day| day.to_string()), row.flag.map(|flag| flag.to_string())];
            format!("{seed}.csv,{},{}", row.id, cells.map(|cell| cell.unwrap_or("-".into())).join(","))
        }));
    }
    lake.run().await;
    let found = lines(lake.pipeline().sql("select right(file, 8), row_id, text, amount, day, flag from out.t order by 1, 2").await.unwrap()).await;
    assert_eq!(found.iter().zip(&expected).find(|(found, expected)| found != expected), None);
    assert_eq!(found.len(), expected.len());
});
