//! The names of types, the one type that a mixture of values gets, and the fields of records.

mod common;
mod names;
mod records;

pub(crate) use self::common::COALESCE;
use crate::dialect::Dialect;

pub(crate) fn register(dialect: &mut Dialect) {
    common::register(dialect);
    names::register(dialect);
    records::register(dialect);
}
