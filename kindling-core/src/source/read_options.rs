//! How the text of a source is parsed.

use super::one_value;

/// The parsing options that the user gave. Any that is not given is detected for each file.
#[derive(Debug, Clone, Default, serde::Serialize, serde::Deserialize)]
pub struct ReadOptions {
    /// The byte between fields.
    pub delimiter: Option<u8>,
    /// The character around a field that holds a delimiter or a line break.
    pub quote: Option<Character>,
    /// The character that takes the special meaning from the one after it.
    pub escape: Option<Character>,
    /// Whether `escape` counts in fields without quotes too.
    pub escape_unquoted: Option<bool>,
    /// The name of the text encoding.
    pub encoding: Option<String>,
    /// Cells that stand for null, in text columns too.
    pub null: Vec<String>,
    /// A `strftime` pattern, or the name of an epoch unit.
    pub date_format: Option<String>,
    /// The decimal mark.
    pub decimal: Option<u8>,
    /// The zone of timestamps that give no offset.
    pub timezone: Option<String>,
    /// Whether the files start straight with data.
    pub headerless: bool,
    /// Whether the user said that there is a header, so that one which looks like data is not questioned.
    pub states_header: bool,
    /// How many lines come before the header.
    pub skip_rows: Option<u64>,
    /// The keys that lead to the list of records in a JSON document, with dots between them.
    pub records: Option<String>,
    /// The name of a workbook's sheet.
    pub sheet: Option<String>,
    /// The size that one packed file may unpack to, such as `20GB`.
    pub max_unpacked: Option<String>,
}

/// The value of `quote` or `escape`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Character {
    /// The files have no such character. It is written `""`.
    Unused,
    /// An ASCII character.
    Byte(u8),
}

impl Character {
    /// The character, unless it is unused.
    pub fn byte(self) -> Option<u8> {
        match self {
            Self::Unused => None,
            Self::Byte(byte) => Some(byte),
        }
    }

    fn parse(key: &str, value: &str) -> Result<Self, String> {
        match value.as_bytes() {
            [] => Ok(Self::Unused),
            [byte] if byte.is_ascii_punctuation() => Ok(Self::Byte(*byte)),
            _ => Err(format!("`{key}` is one ASCII punctuation mark, or \"\" if the files have none")),
        }
    }
}

/// The values of `date_format` that mean a count since 1970, each with its units in a second.
const EPOCH_FORMATS: [(&str, i64); 5] = [
    ("%s", 1),
    ("epoch_seconds", 1),
    ("epoch_millis", 1_000),
    ("epoch_micros", 1_000_000),
    ("epoch_nanos", 1_000_000_000),
];

impl ReadOptions {
    /// The units in a second, if `date_format` is a plain count since 1970.
    pub fn epoch_units(&self) -> Option<i64> {
        let format = self.date_format.as_deref()?;
        EPOCH_FORMATS.iter().find(|(name, _)| *name == format).map(|(_, units)| *units)
    }

    /// Whether `date_format` would take any number for a time.
    pub fn has_epoch_format(&self) -> bool {
        self.epoch_units().is_some() || self.date_format.as_ref().is_some_and(|format| format.starts_with("%s"))
    }

    /// Sets the option `key` from the text of its value, or of each item if it is a list.
    pub(super) fn set(&mut self, key: &str, values: &[String]) -> Result<(), String> {
        if key == "null" {
            self.null = values.to_vec();
            return Ok(());
        }
        let value = one_value(key, values)?;
        match (key, value.as_bytes()) {
            ("delimiter", [byte]) if !b"\"\r\n".contains(byte) => self.delimiter = Some(*byte),
            ("delimiter", _) => {
                return Err("the delimiter is one ASCII character, such as \";\" or \"\\t\"".into());
            }
            ("decimal", [byte @ (b'.' | b',')]) => self.decimal = Some(*byte),
            ("decimal", _) => return Err("the decimal mark is \".\" or \",\"".into()),
            ("quote", _) => self.quote = Some(Character::parse(key, value)?),
            ("escape", _) => self.escape = Some(Character::parse(key, value)?),
            ("escape_unquoted", _) => {
                self.escape_unquoted = Some(value.parse().map_err(|_| "`escape_unquoted` is true or false")?);
            }
            ("header", _) => {
                self.states_header = value.parse().map_err(|_| "`header` is true or false")?;
                self.headerless = !self.states_header;
            }
            ("records", _) if value.split('.').any(str::is_empty) => {
                return Err("`records` is the keys that lead to the list of records, such as \"data.items\"".into());
            }
            ("records", _) => self.records = Some(value.clone()),
            ("sheet", []) => return Err("`sheet` is the name of a sheet".into()),
            ("sheet", _) => self.sheet = Some(value.clone()),
            ("max_unpacked", _) => self.max_unpacked = Some(value.clone()),
            ("date_format", _) if EPOCH_FORMATS.iter().any(|(name, _)| name == value) => {
                self.date_format = Some(value.clone());
            }
            ("skip_rows", _) => self.skip_rows = Some(value.parse().map_err(|_| "`skip_rows` is a number of lines")?),
            ("date_format", _) => {
                if !value.contains('%') || chrono::format::StrftimeItems::new(value).parse().is_err() {
                    return Err(format!(
                        "`{value}` is not a date format; write one such as \"%d/%m/%Y\" or \"epoch_millis\""
                    ));
                }
                if value.replace("%%", "").contains("%Z") {
                    return Err("`%Z` would pass over the zone's name; read an offset with `%z`, or write the name out and give `timezone`".into());
                }
                self.date_format = Some(value.clone());
            }
            ("encoding", _) => self.encoding = Some(value.clone()),
            ("timezone", _) => self.timezone = Some(value.clone()),
            _ => return Err(format!("`{key}` is no option of a source")),
        }
        if let Some(delimiter) = self.delimiter
            && [self.quote, self.escape].contains(&Some(Character::Byte(delimiter)))
        {
            return Err("the delimiter cannot also be the quote or the escape".into());
        }
        Ok(())
    }
}
