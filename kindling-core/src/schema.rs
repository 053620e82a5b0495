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
        /// The path of its file.
        File = "file",
        /// A message's key.
        Key = "key",
        /// Its topic or stream.
        Topic = "topic",
        /// The number of its partition or shard.
        Partition = "partition",
        /// Its place there.
        Offset = "offset",
        /// When it was sent, or arrived.
        Timestamp = "timestamp",
        /// Its headers.
        Headers = "headers",
    }
}

impl Meta {
    /// The types of field that can hold it.
    pub const fn need(self) -> Need {
        match self {
            Self::File | Self::Topic => Need { families: &[Family::Text], but: "this needs a `String`" },
            Self::Key => {
                Need { families: &[Family::Text, Family::Binary], but: "a key needs a `String` or a `Vec<u8>`" }
            }
            Self::Partition | Self::Offset => {
                Need { families: &[Family::Number, Family::Text], but: "this needs an `i64` or a `String`" }
            }
            Self::Timestamp => Need { families: &[Family::Timestamp], but: "this needs a `Timestamp`" },
            Self::Headers => {
                Need { families: &[Family::List], but: "headers need a `Vec` of records with `key` and `value`" }
            }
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
pub struct Decimal<const P: u8, const S: u8>;

/// The field type of a calendar day.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Date;

/// The field type of an instant, kept in microseconds and in UTC.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Timestamp;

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

/// What a rule or a key needs to know of a column's type.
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
pub struct Need {
    /// The families accepted. None at all means any.
    pub families: &'static [Family],
    /// Completes "`a` holds text, but …".
    pub but: &'static str,
}

impl Need {
    /// Accepts every column.
    pub const ANY: Self = Self { families: &[], but: "" };

    /// Accepts what can be a key, a partition or a sequence.
    pub const KEY: Self = Self {
        families: &[Family::Bool, Family::Number, Family::Text, Family::Binary, Family::Date, Family::Timestamp],
        but: "a key must hold single values",
    };

    /// Accepts what a watermark can follow.
    pub const WATERMARK: Self = Self { families: &[Family::Timestamp], but: "a watermark needs timestamps" };

    /// Whether a column of `family` will do.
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
