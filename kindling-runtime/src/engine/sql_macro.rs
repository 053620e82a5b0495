//! What `sql!` expands to: a query with the tables and values that it has captured.

use datafusion::common::{ScalarValue, TableReference};
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::prelude::{DataFrame, Expr, SessionContext};
use kindling_base::error::Result;
use kindling_core::schema::{Date, Timestamp};

use super::captured::{Captured, Captures};
use super::function;
use super::sql::{self, SESSION};
use super::sql_place::SqlPlace;

/// What `sql!` makes of a captured variable.
pub enum Bound {
    /// A table.
    Table(Box<DataFrame>),
    /// A parameter.
    Value(ScalarValue),
    /// A list or an expression.
    Captured(Box<Captured>),
}

/// A value that `sql!` can capture.
#[diagnostic::on_unimplemented(
    message = "SQL cannot capture a `{Self}`",
    label = "neither a table nor a SQL value",
    note = "it takes a DataFrame, a bool, a number, a string, a chrono date or time, a ScalarValue, an Expr, or an Option, a slice or a Vec of values"
)]
pub trait SqlArgument {
    /// The table or parameter that stands for the value.
    fn bind(&self) -> Bound;
}

/// A value that `sql!` binds as a parameter.
pub trait SqlValue {
    /// The value, or else a null of its type.
    fn scalar(value: Option<&Self>) -> ScalarValue;
}

/// A value that a captured list can hold. A `u8` is none, since a `Vec<u8>` is one value.
pub trait SqlItem {
    /// The value, or else a null of its type.
    fn item(value: Option<&Self>) -> ScalarValue;
}

macro_rules! sql_items {
    ($($ty:ty),*) => {$(
        impl SqlItem for $ty {
            fn item(value: Option<&Self>) -> ScalarValue {
                SqlValue::scalar(value)
            }
        }
    )*};
}

sql_items!(bool, i8, i16, i32, i64, isize, u16, u32, u64, usize, f32, f64, str, String, Vec<u8>);
sql_items!(Date, Timestamp, chrono::NaiveDate, chrono::DateTime<chrono::Utc>);

impl<T: SqlItem + ?Sized> SqlItem for &T {
    fn item(value: Option<&Self>) -> ScalarValue {
        T::item(value.copied())
    }
}

impl<T: SqlItem> SqlItem for Option<T> {
    fn item(value: Option<&Self>) -> ScalarValue {
        T::item(value.and_then(Option::as_ref))
    }
}

#[diagnostic::do_not_recommend]
impl<T: SqlItem> SqlArgument for [T] {
    fn bind(&self) -> Bound {
        Bound::Captured(Box::new(Captured::List(self.iter().map(Some).map(T::item).collect(), T::item(None))))
    }
}

#[diagnostic::do_not_recommend]
impl<T: SqlItem, const N: usize> SqlArgument for [T; N] {
    fn bind(&self) -> Bound {
        self[..].bind()
    }
}

#[diagnostic::do_not_recommend]
impl<T: SqlItem> SqlArgument for Vec<T> {
    fn bind(&self) -> Bound {
        self[..].bind()
    }
}

#[diagnostic::do_not_recommend]
impl SqlArgument for Expr {
    fn bind(&self) -> Bound {
        Bound::Captured(Box::new(Captured::Expression(self.clone())))
    }
}

macro_rules! sql_values {
    ($($ty:ty => $variant:ident($convert:expr $(, $rest:expr)*),)*) => {$(
        impl SqlValue for $ty {
            fn scalar(value: Option<&Self>) -> ScalarValue {
                ScalarValue::$variant(value.map($convert) $(, $rest)*)
            }
        }

        #[diagnostic::do_not_recommend]
        impl SqlArgument for $ty {
            fn bind(&self) -> Bound {
                Bound::Value(SqlValue::scalar(Some(self)))
            }
        }
    )*};
}

sql_values! {
    bool => Boolean(|v| *v),
    i8 => Int8(|v| *v),
    i16 => Int16(|v| *v),
    i32 => Int32(|v| *v),
    i64 => Int64(|v| *v),
    isize => Int64(|v| *v as i64),
    u8 => UInt8(|v| *v),
    u16 => UInt16(|v| *v),
    u32 => UInt32(|v| *v),
    u64 => UInt64(|v| *v),
    usize => UInt64(|v| *v as u64),
    f32 => Float32(|v| *v),
    f64 => Float64(|v| *v),
    str => Utf8(str::to_owned),
    String => Utf8(String::clone),
    Vec<u8> => Binary(Vec::clone),
    Date => Date32(|v| v.days()),
    Timestamp => TimestampMicrosecond(|v| v.micros(), Some("UTC".into())),
    chrono::NaiveDate => Date32(chrono::NaiveDate::to_epoch_days),
    chrono::DateTime<chrono::Utc> => TimestampMicrosecond(chrono::DateTime::timestamp_micros, Some("UTC".into())),
}

impl<T: SqlValue + ?Sized> SqlValue for &T {
    fn scalar(value: Option<&Self>) -> ScalarValue {
        T::scalar(value.copied())
    }
}

#[diagnostic::do_not_recommend]
impl<T: SqlValue> SqlArgument for Option<T> {
    fn bind(&self) -> Bound {
        Bound::Value(T::scalar(self.as_ref()))
    }
}

#[diagnostic::do_not_recommend]
impl<T: SqlArgument + ?Sized> SqlArgument for &T {
    fn bind(&self) -> Bound {
        T::bind(self)
    }
}

#[diagnostic::do_not_recommend]
impl SqlArgument for ScalarValue {
    fn bind(&self) -> Bound {
        Bound::Value(self.clone())
    }
}

#[diagnostic::do_not_recommend]
impl SqlArgument for DataFrame {
    fn bind(&self) -> Bound {
        Bound::Table(Box::new(self.clone()))
    }
}

/// Plans `pieces`, with the argument at each of `slots` between them. The text starts at `line` of `file`.
pub fn sql(
    file: &str,
    line: u32,
    pieces: &[&str],
    slots: &[usize],
    arguments: Vec<(&str, Bound)>,
) -> Result<DataFrame> {
    let mut tables = Vec::new();
    let mut values = Vec::new();
    let mut captures = Captures::default();
    let mut spellings = Vec::new();
    for (name, argument) in arguments {
        spellings.push(match argument {
            Bound::Table(frame) => {
                tables.push((TableReference::bare(name), *frame));
                format!("\"{name}\"")
            }
            Bound::Value(value) => {
                values.push(value);
                format!("${}", values.len())
            }
            Bound::Captured(captured) => captures.add(*captured),
        });
    }
    let mut query = String::new();
    for (at, piece) in pieces.iter().enumerate() {
        query.extend([*piece, slots.get(at).map_or("", |&slot| &spellings[slot])]);
    }
    let state = SESSION.try_with(SessionContext::state).or_else(|_| state_outside_a_run(&tables))?;
    let place = SqlPlace { file: file.into(), line: line.into() };
    let bind = |frame: DataFrame| Ok(if values.is_empty() { frame } else { frame.with_param_values(values)? });
    sql::plan_of_pipe(state, &query, &place, tables, captures, bind)
}

/// A pipe is an ordinary function too. Called so, it uses the session of its first frame, with every `#[function]`.
fn state_outside_a_run(tables: &[(TableReference, DataFrame)]) -> Result<SessionState> {
    let mut state =
        tables.first().map_or_else(|| SessionContext::new().state(), |(_, frame)| frame.clone().into_parts().0);
    for function in function::discover(|_| true, &mut Vec::new()) {
        state.register_udf(function.into())?;
    }
    Ok(state)
}

/// Gives `frame`. The first argument is a place for the items that check its query.
pub fn after((): (), frame: Result<DataFrame>) -> Result<DataFrame> {
    frame
}
