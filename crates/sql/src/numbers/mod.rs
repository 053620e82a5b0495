//! Numbers: literals are exact, quotients keep their digits, casts round, and nothing wraps around.

mod arithmetic;
mod casts;
mod decimal;
mod functions;
mod literals;
mod sum;

pub use self::decimal::is_quotient;
pub(crate) use self::literals::fold_literal_cast;
pub use self::literals::{number_literal, without_exponent};
use crate::dialect::Dialect;

pub(crate) fn register(dialect: &mut Dialect) {
    literals::register(dialect);
    arithmetic::register(dialect);
    casts::register(dialect);
    sum::register(dialect);
    functions::register(dialect);
}
