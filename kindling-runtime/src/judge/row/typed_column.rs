//! A judged column, and how a rule's literals are compared with it.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::prelude::{Expr, abs, lit, when};
use kindling_base::error::Result;
use kindling_base::types;
use kindling_core::rules::Literal;
use kindling_core::schema::Family;

/// A column of the judged rows, with its type.
pub(super) struct TypedColumn<'a> {
    pub(super) expr: Expr,
    pub(super) ty: &'a DataType,
}

impl TypedColumn<'_> {
    /// The column with 0.0 in place of -0.0, which Arrow orders below it.
    pub(super) fn comparable(&self) -> Result<Expr> {
        if !self.ty.is_floating() {
            return Ok(self.expr.clone());
        }
        let magnitude = abs(self.expr.clone());
        let is_zero = magnitude.clone().eq(self.literal(&Literal::Number("0".into()))?);
        Ok(when(is_zero, magnitude).otherwise(self.expr.clone())?)
    }

    /// A rule's value, in a type that compares exactly with the column.
    pub(super) fn literal(&self, value: &Literal) -> Result<Expr> {
        let ty = self.ty;
        let parsed = |text: &str, ty: &DataType| Ok(lit(ScalarValue::try_from_string(text.to_owned(), ty)?));
        match (value, value.instant().filter(|_| ty.is_temporal())) {
            (Literal::Bool(value), _) => Ok(lit(*value)),
            (_, Some(instant))
                if types::family(ty) == Some(Family::Date) && instant.time() == chrono::NaiveTime::MIN =>
            {
                Ok(lit(ScalarValue::Date32(Some(instant.date().to_epoch_days()))))
            }
            (_, Some(instant)) => Ok(lit(ScalarValue::TimestampMicrosecond(
                Some(instant.and_utc().timestamp_micros()),
                Some("UTC".into()),
            ))),
            (Literal::Text(text), _) => Ok(lit(text)),
            (Literal::Number(digits), _) if ty.is_floating() => parsed(digits, ty),
            (Literal::Number(digits), _) => {
                let places = digits.split_once('.').map_or(0, |(_, fraction)| fraction.len());
                match digits.parse::<i64>() {
                    Ok(whole) => Ok(lit(whole)),
                    Err(_) if digits.contains(['e', 'E']) || digits.len() > 38 => parsed(digits, &DataType::Float64),
                    Err(_) => parsed(digits, &DataType::Decimal128(digits.len() as u8, places as i8)),
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn literal(value: Literal, ty: DataType) -> Expr {
        TypedColumn { expr: lit(0), ty: &ty }.literal(&value).unwrap()
    }

    #[test]
    fn a_number_is_rounded_only_as_its_column_is() {
        let number = |digits: &str| Literal::Number(digits.into());
        assert_eq!(literal(number("0.1"), DataType::Float32), lit(0.1_f32));
        assert_eq!(literal(number("300"), DataType::Int8), lit(300_i64));
        assert_eq!(literal(number("0.10"), DataType::Int64), lit(ScalarValue::Decimal128(Some(10), 4, 2)));
    }

    #[test]
    fn a_date_is_text_unless_its_column_is_temporal() {
        let day = || Literal::Text("1970-01-02".into());
        assert_eq!(literal(day(), DataType::Date32), lit(ScalarValue::Date32(Some(1))));
        assert_eq!(literal(day(), types::TEXT), lit("1970-01-02"));
    }
}
