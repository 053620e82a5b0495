//! The formats of sources, one row each.

use crate::schema::Meta;
use crate::words::keywords;

/// What is known of a format without reading from it.
struct FormatSpec {
    category: Category,
    /// The key that says where the source is.
    place: Option<&'static str>,
    /// The keys that set its `ReadOptions`.
    read_options: &'static [&'static str],
    /// The keys that set its `FetchOptions`.
    fetch_options: &'static [&'static str],
    /// What `#[column(meta = …)]` can ask of it.
    metas: &'static [Meta],
}

#[derive(PartialEq, Eq)]
enum Category {
    /// Files or a table, which the runtime reads from storage.
    Stored,
    /// Messages, which a built-in connector receives.
    Messages,
    /// A table or a query on a server.
    Database,
    /// Whatever a user's connector gives.
    Custom,
}

/// Declares `Format` with a variant for each row.
macro_rules! formats {
    ($($(#[$doc:meta])* $name:ident = $word:literal => $spec:expr,)*) => {
        keywords! {
            /// What a source is.
            Format, "format" { $($(#[$doc])* $name = $word,)* }
        }

        impl Format {
            /// Every format, in the order in which messages list them.
            pub const ALL: &[Self] = &[$(Self::$name),*];

            fn spec(self) -> FormatSpec {
                match self { $(Self::$name => $spec,)* }
            }
        }
    };
}

const JSON_MESSAGE_OPTIONS: &[&str] = &["timezone", "null", "date_format", "decimal"];
const FILE_METAS: &[Meta] = &[Meta::File];
const MESSAGE_METAS: &[Meta] = &[Meta::Key, Meta::Topic, Meta::Partition, Meta::Offset, Meta::Timestamp, Meta::Headers];

formats! {
    /// Delimited text.
    Csv = "csv" => FormatSpec {
        category: Category::Stored,
        place: Some("path"),
        read_options: &[
            "encoding", "timezone", "null", "date_format", "decimal", "delimiter", "quote", "escape",
            "escape_unquoted", "header", "skip_rows", "max_unpacked",
        ],
        fetch_options: &["max_files_per_batch"],
        metas: FILE_METAS,
    },
    /// JSON lines, or one array.
    Json = "json" => FormatSpec {
        category: Category::Stored,
        place: Some("path"),
        read_options: &["encoding", "timezone", "null", "date_format", "decimal", "records", "max_unpacked"],
        fetch_options: &["max_files_per_batch"],
        metas: FILE_METAS,
    },
    /// Parquet files.
    Parquet = "parquet" => FormatSpec {
        category: Category::Stored,
        place: Some("path"),
        read_options: &["timezone"],
        fetch_options: &["max_files_per_batch"],
        metas: FILE_METAS,
    },
    /// One sheet of each workbook.
    Excel = "excel" => FormatSpec {
        category: Category::Stored,
        place: Some("path"),
        read_options: &["sheet", "timezone", "null", "date_format", "decimal", "header", "skip_rows", "max_unpacked"],
        fetch_options: &["max_files_per_batch"],
        metas: FILE_METAS,
    },
    /// A Delta table.
    Delta = "delta" => FormatSpec {
        category: Category::Stored,
        place: Some("path"),
        read_options: &[],
        fetch_options: &["start", "changes", "skip_change_commits", "max_files_per_batch", "max_rows_per_batch"],
        metas: &[],
    },
    /// A table or a query in PostgreSQL, or a table's log.
    Postgres = "postgres" => FormatSpec {
        category: Category::Database,
        place: Some("url"),
        read_options: &[],
        fetch_options: &["table", "query", "changes", "slot", "publication", "max_rows_per_batch"],
        metas: &[],
    },
    /// A table or a query in MySQL or MariaDB.
    Mysql = "mysql" => FormatSpec {
        category: Category::Database,
        place: Some("url"),
        read_options: &[],
        fetch_options: &["table", "query"],
        metas: &[],
    },
    /// Kafka topics.
    Kafka = "kafka" => FormatSpec {
        category: Category::Messages,
        place: Some("brokers"),
        read_options: JSON_MESSAGE_OPTIONS,
        fetch_options: &[
            "topic", "pattern", "assign", "start", "end", "on_data_loss", "format", "registry", "envelope",
            "tombstones", "options", "max_rows_per_batch",
        ],
        metas: MESSAGE_METAS,
    },
    /// A Kinesis stream.
    Kinesis = "kinesis" => FormatSpec {
        category: Category::Messages,
        place: Some("stream"),
        read_options: JSON_MESSAGE_OPTIONS,
        fetch_options: &[
            "region", "endpoint", "start", "end", "on_data_loss", "format", "registry", "envelope",
            "max_rows_per_batch",
        ],
        metas: MESSAGE_METAS,
    },
    /// Made-up messages, at a steady rate.
    Rate = "rate" => FormatSpec {
        category: Category::Messages,
        place: None,
        read_options: &[],
        fetch_options: &["rows_per_second", "ramp_up", "max_rows_per_batch"],
        metas: MESSAGE_METAS,
    },
    /// Lines from a TCP server.
    Socket = "socket" => FormatSpec {
        category: Category::Messages,
        place: Some("address"),
        read_options: JSON_MESSAGE_OPTIONS,
        fetch_options: &["format", "max_rows_per_batch"],
        metas: MESSAGE_METAS,
    },
    /// A user's `Source`.
    Custom = "source" => FormatSpec {
        category: Category::Custom,
        place: None,
        read_options: &[],
        fetch_options: &["max_rows_per_batch"],
        metas: &[],
    },
}

impl Format {
    /// The formats that need no code of the user's, and so can be declared in the settings.
    pub fn built_in() -> impl Iterator<Item = Self> {
        Self::ALL.iter().copied().filter(|format| format.spec().category != Category::Custom)
    }

    /// Whether it gives messages, which cannot be counted on to be there a second time.
    pub fn is_messages(self) -> bool {
        self.spec().category == Category::Messages
    }

    /// Whether its messages come in partitions, which keep their order but may be read at different paces.
    pub fn has_partitions(self) -> bool {
        matches!(self, Self::Kafka | Self::Kinesis)
    }

    /// Whether an implementation of the `Source` trait reads it.
    pub fn is_connected(self) -> bool {
        matches!(self.spec().category, Category::Messages | Category::Custom)
    }

    /// Whether it is a table or a query on a server.
    pub fn is_database(self) -> bool {
        self.spec().category == Category::Database
    }

    /// Whether it is files or a Delta table, at a path.
    pub fn is_stored(self) -> bool {
        self.spec().category == Category::Stored
    }

    /// The key that says where a source of this format is.
    pub fn place(self) -> Option<&'static str> {
        self.spec().place
    }

    /// All the keys that a source of this format takes.
    pub fn keys(self) -> Vec<&'static str> {
        let spec = self.spec();
        spec.place.iter().chain(spec.read_options).chain(spec.fetch_options).copied().collect()
    }

    /// Whether `key` sets one of its `ReadOptions`.
    pub(super) fn is_read_option(self, key: &str) -> bool {
        self.spec().read_options.contains(&key)
    }

    /// What `#[column(meta = …)]` can ask of a source of this format.
    pub fn metas(self) -> &'static [Meta] {
        self.spec().metas
    }
}
