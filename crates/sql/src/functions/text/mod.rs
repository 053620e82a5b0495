//! Text: patterns, regular expressions, other engines' names for functions, and casts to and from numbers.

mod casts;
mod functions;
mod patterns;
mod regexp;

use crate::dialect::Dialect;

pub(crate) fn register(dialect: &mut Dialect) {
    casts::register(dialect);
    functions::register(dialect);
    patterns::register(dialect);
    regexp::register(dialect);
}
