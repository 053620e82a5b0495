//! What CSV files and workbooks share: a header somewhere near the top, and rows of cells below it.

pub(crate) mod column_types;
pub(crate) mod header;
pub(crate) mod stray_rows;
