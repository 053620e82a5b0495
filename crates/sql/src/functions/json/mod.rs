//! JSON, which is held as text.

mod document;
mod functions;
mod kernels;
mod operators;
mod path;

use crate::dialect::Dialect;

pub(crate) fn register(dialect: &mut Dialect) {
    kernels::register(dialect);
    functions::register(dialect);
    operators::register(dialect);
}
