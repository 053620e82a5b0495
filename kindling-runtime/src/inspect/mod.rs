//! Shows a pipeline to people: what each entity is, how they connect, and how their runs went.

mod description;
pub(crate) mod diagram;
pub(crate) mod page;
pub(crate) mod query;

pub(crate) use self::description::{Description, Listing, Rule, describe};
