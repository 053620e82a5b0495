//! The names of functions: which there are, and what to say of one that there is not.

mod calls;
mod list;
mod unknown;

pub(crate) use self::calls::rewrite_calls;
pub use self::list::functions;
pub(crate) use self::list::plan_show_functions;
