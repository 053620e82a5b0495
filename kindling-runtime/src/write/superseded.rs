//! The keys whose stored rows a write takes away.

use datafusion::arrow::array::Array;
use datafusion::common::ScalarValue;
use datafusion::functions_aggregate::expr_fn::{count, max, min};
use datafusion::prelude::{DataFrame, Expr, JoinType, SessionContext, ident, lit};
use kindling_base::error::Result;
use kindling_base::exec::frames;
use kindling_base::exec::spool::Spool;

/// Up to this many values of a column are looked for one by one. Of more, only the range is.
const MAX_LISTED_VALUES: usize = 1_000;

/// Stored rows that are superseded, whether or not new ones take their place.
#[derive(Clone)]
pub(crate) struct SupersededKeys {
    pub(crate) columns: Vec<String>,
    /// The values of those columns in the stale rows.
    pub(crate) keys: DataFrame,
}

impl SupersededKeys {
    /// Computes the values that `rows` have in `columns`, once.
    pub(crate) async fn of(rows: DataFrame, columns: Vec<String>, session: &SessionContext) -> Result<Self> {
        let keys = frames::project(rows, frames::idents(&columns))?.distinct()?;
        Ok(Self { keys: Spool::of(keys).await?.frame(session)?, columns })
    }

    /// Those of `rows` that have one of the keys. Filters on the keys' values let their scans pass over other files.
    pub(crate) async fn select(&self, mut rows: DataFrame) -> Result<DataFrame> {
        for column in &self.columns {
            if let Some(filter) = self.filter_on(column).await? {
                rows = rows.filter(filter)?;
            }
        }
        frames::semi_or_anti_join(rows, JoinType::LeftSemi, self.keys.clone(), &self.columns, None)
    }

    /// Those of `rows` that have none of the keys.
    pub(crate) fn reject(&self, rows: DataFrame) -> Result<DataFrame> {
        frames::semi_or_anti_join(rows, JoinType::LeftAnti, self.keys.clone(), &self.columns, None)
    }

    /// A filter that every key passes, unless one has a null in `column`.
    async fn filter_on(&self, column: &str) -> Result<Option<Expr>> {
        let ty = frames::type_of(&self.keys, column)?;
        if ty.is_floating() || ty.is_nested() || ty.is_null() {
            return Ok(None);
        }
        let values = frames::project(self.keys.clone(), vec![ident(column)])?;
        let measures = vec![min(ident(column)), max(ident(column)), count(ident(column)), count(lit(1)).alias("all")];
        let Some(summary) = frames::first_row(values.clone().aggregate(Vec::new(), measures)?).await? else {
            return Ok(None);
        };
        let measure = |at: usize| ScalarValue::try_from_array(summary.column(at), 0);
        if measure(2)? != measure(3)? {
            return Ok(None);
        }
        if summary.column(0).is_null(0) {
            return Ok(Some(lit(false)));
        }
        let range = ident(column).gt_eq(lit(measure(0)?)).and(ident(column).lt_eq(lit(measure(1)?)));
        let mut listed = Vec::new();
        for batch in values.distinct()?.limit(0, Some(MAX_LISTED_VALUES + 1))?.collect().await? {
            for row in 0..batch.num_rows() {
                listed.push(lit(ScalarValue::try_from_array(batch.column(0), row)?));
            }
        }
        Ok(Some(if listed.len() > MAX_LISTED_VALUES { range } else { range.and(ident(column).in_list(listed, false)) }))
    }
}
