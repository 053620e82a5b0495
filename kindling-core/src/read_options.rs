//! The form of the text that a source holds.

use crate::source::Format;

/// What the user said of a source's form. Whatever is not said is detected for each file.
#[derive(Debug, Clone, Default, serde::Serialize, serde::Deserialize)]
pub struct ReadOptions {
    /// The byte between fields.
    pub delimiter: Option<u8>,
    /// The name of the text encoding.
    pub encoding: Option<String>,
    /// Cells that stand for null, in text columns too.
    pub null: Vec<String>,
    /// A `strftime` pattern.
    pub date_format: Option<String>,
    /// The decimal mark.
    pub decimal: Option<u8>,
    /// The zone of timestamps that give no offset.
    pub timezone: Option<String>,
    /// Whether the files start straight with data.
    pub headerless: bool,
    /// How many lines come before the header.
    pub skip_rows: Option<u64>,
}

impl ReadOptions {
    /// The options that `format` takes.
    pub(crate) fn keys(format: Format) -> &'static [&'static str] {
        const ALL: [&str; 8] =
            ["encoding", "timezone", "null", "date_format", "decimal", "delimiter", "header", "skip_rows"];
        match format {
            Format::Csv => &ALL,
            Format::Json => &ALL[..5],
            Format::Kafka | Format::Kinesis | Format::Socket => &ALL[1..5],
            Format::Parquet => &ALL[1..2],
            Format::Delta | Format::Rate | Format::Custom => &[],
        }
    }

    /// Sets the option `key` from the text of its value, or of each item if it is a list.
    pub(crate) fn set(&mut self, key: &str, values: &[String]) -> Result<(), String> {
        let value = match values {
            _ if key == "null" => {
                self.null = values.to_vec();
                return Ok(());
            }
            [value] => value,
            _ => return Err(format!("`{key}` takes one value")),
        };
        match (key, value.as_bytes()) {
            ("delimiter", [byte]) if !b"\"\r\n".contains(byte) => self.delimiter = Some(*byte),
            ("delimiter", _) => {
                return Err("the delimiter is one ASCII character, such as \";\" or \"\\t\"".into());
            }
            ("decimal", [byte @ (b'.' | b',')]) => self.decimal = Some(*byte),
            ("decimal", _) => return Err("the decimal mark is \".\" or \",\"".into()),
            ("header", _) => self.headerless = !value.parse::<bool>().map_err(|_| "`header` is true or false")?,
            ("skip_rows", _) => self.skip_rows = Some(value.parse().map_err(|_| "`skip_rows` is a number of lines")?),
            ("date_format", _) => {
                if !value.contains('%') || chrono::format::StrftimeItems::new(value).parse().is_err() {
                    return Err(format!("`{value}` is not a date format; write one such as \"%d/%m/%Y\""));
                }
                if value.replace("%%", "").contains("%Z") {
                    return Err("`%Z` would pass over the zone's name; read an offset with `%z`, or write the name out and give `timezone`".into());
                }
                self.date_format = Some(value.clone());
            }
            ("encoding", _) => self.encoding = Some(value.clone()),
            _ => self.timezone = Some(value.clone()),
        }
        Ok(())
    }
}
