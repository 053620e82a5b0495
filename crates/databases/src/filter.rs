//! Writes filters as SQL for the server. A filter that the server might judge in another way is not written.

use chrono::{DateTime, Datelike, NaiveDate};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, Operator};
use kindling_base::types;

use crate::selection::Selection;
use crate::server::{Column, Dialect};

/// Writes filters over the fields of a [`Selection`].
pub struct FilterWriter<'a> {
    pub selection: &'a Selection,
    pub dialect: &'a dyn Dialect,
}

impl FilterWriter<'_> {
    /// A condition that holds for every row that passes `filter`. For an order or a test for null, it holds for no other.
    pub fn write(&self, filter: &Expr) -> Option<String> {
        use Operator::{And, Eq, Gt, GtEq, Lt, LtEq, NotEq, Or};
        Some(match filter {
            Expr::BinaryExpr(both) if matches!(both.op, And | Or) => {
                format!("({} {} {})", self.write(&both.left)?, both.op, self.write(&both.right)?)
            }
            Expr::BinaryExpr(test) if matches!(test.op, Eq | NotEq | Gt | GtEq | Lt | LtEq) => {
                let column = self.compared(&test.left, test.op == Eq)?;
                format!("{column} {} {}", test.op, self.literal(&test.right)?)
            }
            Expr::InList(test) if !test.list.is_empty() => {
                let column = self.compared(&test.expr, !test.negated)?;
                let list = test.list.iter().map(|item| self.literal(item)).collect::<Option<Vec<_>>>()?;
                format!("{column} {}IN ({})", if test.negated { "NOT " } else { "" }, list.join(", "))
            }
            Expr::IsNull(value) => format!("({}) IS NULL", self.compared(value, true)?),
            Expr::IsNotNull(value) => format!("({}) IS NOT NULL", self.compared(value, true)?),
            Expr::Column(_) => self.compared(filter, true)?.to_owned(),
            Expr::Not(flag) => format!("NOT {}", self.compared(flag, true)?),
            _ => return None,
        })
    }

    /// The server's expression for `value`, if that is a column whose field has the server's values.
    fn compared(&self, value: &Expr, is_equality: bool) -> Option<&str> {
        let (field, column) = self.selection.find(&value.try_as_col()?.name)?;
        let indexed = column.indexed.as_deref().filter(|_| is_equality);
        indexed.or(column.ordered.as_deref()).filter(|_| has_same_values(field, column))
    }

    fn literal(&self, value: &Expr) -> Option<String> {
        let value = match value {
            Expr::Cast(cast) => cast.expr.as_literal()?.cast_to(cast.field.data_type()).ok()?,
            other => other.as_literal()?.clone(),
        };
        let is_in_range = |date: &NaiveDate| (1..=9999).contains(&date.year());
        match &value {
            _ if value.is_null() => None,
            ScalarValue::Boolean(Some(flag)) => Some(flag.to_string()),
            ScalarValue::Date32(Some(days)) => {
                let date = DateTime::from_timestamp(i64::from(*days) * 86_400, 0)?.date_naive();
                is_in_range(&date).then(|| format!("DATE '{date}'"))
            }
            ScalarValue::TimestampMicrosecond(Some(micros), _) => {
                let time = DateTime::from_timestamp_micros(*micros).filter(|time| is_in_range(&time.date_naive()))?;
                Some(self.dialect.timestamp(&time.format("%Y-%m-%d %H:%M:%S%.6f").to_string()))
            }
            _ if is_exact_number(&value.data_type()) => {
                Some(value.cast_to(&DataType::Utf8).ok()?.try_as_str()??.to_owned())
            }
            _ => value.try_as_str()?.filter(|text| !text.contains('\0')).map(|text| self.dialect.text(text)),
        }
    }
}

fn is_exact_number(ty: &DataType) -> bool {
    ty.is_integer() || matches!(ty, DataType::Decimal128(..))
}

/// Whether the field's values are ordered as the column's are. A number that is declared as text is not.
fn has_same_values(field: &Field, column: &Column) -> bool {
    let declared = field.data_type();
    *declared == column.ty
        || (is_exact_number(declared) && is_exact_number(&column.ty))
        || (*declared == types::timestamp() && column.ty == DataType::Date32)
}
