//! Declared columns and their types, as constants that the compiler can search.

/// The type of a declared column.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Type {
    /// `bool`.
    Bool,
    /// A signed integer of this many bits.
    Int(u8),
    /// A floating-point number of this many bits.
    Float(u8),
    /// A precision and a scale.
    Decimal(u8, u8),
    /// `String`.
    Text,
    /// `Vec<u8>`.
    Binary,
    /// A day.
    Date,
    /// An instant, in microseconds.
    Timestamp,
    /// `Vec<T>`.
    List {
        /// The type of each item.
        item: &'static Type,
        /// Whether an item may be null.
        optional: bool,
    },
    /// A nested record.
    Record(&'static [Column]),
}

/// A declared field of an entity or a record.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Column {
    /// The field's name.
    pub name: &'static str,
    /// The field's type.
    pub ty: Type,
    /// Whether it may be null.
    pub optional: bool,
    /// Where a source finds it.
    pub origin: Origin,
}

/// Where a source finds a column's values.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// Under this name in the data.
    Named(&'static str),
    /// In the path of the file that holds the row.
    File,
    /// In a part of the message other than its value.
    Message(Meta),
}

crate::words::keywords! {
    /// What is known of a record besides its content.
    Meta, "meta" {
        /// The path of the record's file.
        File = "file",
        /// A message's key.
        Key = "key",
        /// A message's topic or stream.
        Topic = "topic",
        /// The number of a message's partition or shard.
        Partition = "partition",
        /// A message's offset in its partition, or its sequence number in its shard.
        Offset = "offset",
        /// When a message was sent, or when it arrived.
        Timestamp = "timestamp",
        /// A message's headers.
        Headers = "headers",
    }
}

impl Meta {
    /// The types of field that can hold it.
    pub const fn accepted_types(self) -> AcceptedTypes {
        match self {
            Self::File | Self::Topic => AcceptedTypes { families: &[Family::Text], reason: "this needs a `String`" },
            Self::Key => AcceptedTypes {
                families: &[Family::Text, Family::Binary],
                reason: "a key needs a `String` or a `Vec<u8>`",
            },
            Self::Partition | Self::Offset => {
                AcceptedTypes { families: &[Family::Number, Family::Text], reason: "this needs an `i64` or a `String`" }
            }
            Self::Timestamp => AcceptedTypes { families: &[Family::Timestamp], reason: "this needs a `Timestamp`" },
            Self::Headers => AcceptedTypes {
                families: &[Family::List],
                reason: "headers need a `Vec` of records with `key` and `value`",
            },
        }
    }
}

/// A Rust type that can be an entity's field.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be the type of a column",
    label = "not a column type",
    note = "use bool, i8 to i64, f32, f64, String, Vec<u8>, Decimal<P, S>, Date, Timestamp, Vec<T>, Option<T>, or a struct with #[derive(Record)]"
)]
pub trait ColumnType {
    /// The column's type.
    const TYPE: Type;
    /// Whether the column may be null.
    const OPTIONAL: bool = false;
}

/// The field type of an exact number with `P` digits, `S` of them after the point.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Decimal<const P: u8, const S: u8>(i128);

impl<const P: u8, const S: u8> Decimal<P, S> {
    /// The number with these digits: 1250 is 12.50 in a `Decimal<P, 2>`.
    pub const fn from_unscaled(unscaled: i128) -> Self {
        Self(unscaled)
    }

    /// Its digits, without the point.
    pub const fn unscaled(self) -> i128 {
        self.0
    }
}

/// The field type of a calendar day.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Date(i32);

impl Date {
    /// The day that is `days` after 1 January 1970.
    pub const fn from_days(days: i32) -> Self {
        Self(days)
    }

    /// The days since 1 January 1970.
    pub const fn days(self) -> i32 {
        self.0
    }
}

/// The field type of an instant, kept in microseconds and in UTC.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Timestamp(i64);

impl Timestamp {
    /// The instant that is `micros` microseconds after the start of 1970 in UTC.
    pub const fn from_micros(micros: i64) -> Self {
        Self(micros)
    }

    /// The microseconds since the start of 1970 in UTC.
    pub const fn micros(self) -> i64 {
        self.0
    }
}

macro_rules! column_types {
    ($($rust:ty => $ty:expr,)*) => {$(
        #[diagnostic::do_not_recommend]
        impl ColumnType for $rust {
            const TYPE: Type = $ty;
        }
    )*};
}

column_types! {
    bool => Type::Bool,
    i8 => Type::Int(8),
    i16 => Type::Int(16),
    i32 => Type::Int(32),
    i64 => Type::Int(64),
    f32 => Type::Float(32),
    f64 => Type::Float(64),
    String => Type::Text,
    Vec<u8> => Type::Binary,
    Date => Type::Date,
    Timestamp => Type::Timestamp,
}

#[diagnostic::do_not_recommend]
impl<const P: u8, const S: u8> ColumnType for Decimal<P, S> {
    const TYPE: Type = Type::Decimal(P, S);
}

#[diagnostic::do_not_recommend]
impl<T: ColumnType> ColumnType for Option<T> {
    const TYPE: Type = T::TYPE;
    const OPTIONAL: bool = true;
}

#[diagnostic::do_not_recommend]
impl<T: ColumnType> ColumnType for Vec<T> {
    const TYPE: Type = Type::List { item: &T::TYPE, optional: T::OPTIONAL };
}

/// A column's type without its width or its items, which is all that a rule or a key needs to know.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[expect(missing_docs, reason = "the names say it all")]
pub enum Family {
    Bool,
    Number,
    Text,
    Binary,
    Date,
    Timestamp,
    List,
    Record,
}

impl Type {
    /// The family this type belongs to.
    pub const fn family(self) -> Family {
        match self {
            Self::Bool => Family::Bool,
            Self::Int(_) | Self::Float(_) | Self::Decimal(..) => Family::Number,
            Self::Text => Family::Text,
            Self::Binary => Family::Binary,
            Self::Date => Family::Date,
            Self::Timestamp => Family::Timestamp,
            Self::List { .. } => Family::List,
            Self::Record(_) => Family::Record,
        }
    }
}

impl Family {
    /// What a column of this family holds, for messages.
    pub const fn plural(self) -> &'static str {
        match self {
            Self::Bool => "booleans",
            Self::Number => "numbers",
            Self::Text => "text",
            Self::Binary => "bytes",
            Self::Date => "dates",
            Self::Timestamp => "timestamps",
            Self::List => "lists",
            Self::Record => "records",
        }
    }
}

/// The families of column that a rule or a key accepts, and how to say so.
#[derive(Debug, Clone, Copy)]
pub struct AcceptedTypes {
    /// The families that are accepted. An empty list accepts any.
    pub families: &'static [Family],
    /// Completes "`a` holds text, but …".
    pub reason: &'static str,
}

impl AcceptedTypes {
    /// Accepts every column.
    pub const ANY: Self = Self { families: &[], reason: "" };

    /// Accepts what can be a key, a partition or a sequence.
    pub const KEY: Self = Self {
        families: &[Family::Bool, Family::Number, Family::Text, Family::Binary, Family::Date, Family::Timestamp],
        reason: "a key must hold single values",
    };

    /// Accepts what a watermark can follow.
    pub const WATERMARK: Self = Self { families: &[Family::Timestamp], reason: "a watermark needs timestamps" };

    /// Accepts what a `lookback` can be subtracted from.
    pub const LOOKBACK: Self =
        Self { families: &[Family::Date, Family::Timestamp], reason: "a `lookback` needs dates or timestamps" };

    /// Whether a column of `family` is accepted.
    pub const fn accepts(self, family: Family) -> bool {
        let mut at = 0;
        while at < self.families.len() {
            if self.families[at] as u8 == family as u8 {
                return true;
            }
            at += 1;
        }
        self.families.is_empty()
    }
}
