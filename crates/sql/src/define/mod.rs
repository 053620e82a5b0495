//! What the topics are written with: the two ways to define a scalar function, and helpers for syntax and plans.

mod kernel;
mod macro_function;
pub(crate) mod steps;
pub(crate) mod syntax;
pub(crate) mod texts;

pub(crate) use self::kernel::{Arguments, Kernel};
pub(crate) use self::macro_function::{Call, Macro, expand_macro};
