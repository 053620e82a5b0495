//! Other engines' names for the types of numbers, text and bytes.

use datafusion::common::{Result, plan_err};
use datafusion::sql::sqlparser::ast::{self, ArrayElemTypeDef, DataType, ExactNumberInfo};

use crate::define::syntax;
use crate::dialect::Dialect;

const WIDEST_INTEGER: DataType = DataType::Decimal(ExactNumberInfo::PrecisionAndScale(38, 0));

pub(crate) fn register(dialect: &mut Dialect) {
    dialect.expression_syntax.push(|expr| match expr {
        ast::Expr::Cast { data_type, .. } => rename(data_type),
        _ => Ok(()),
    });
}

fn rename(ty: &mut DataType) -> Result<()> {
    *ty = match ty {
        DataType::Array(ArrayElemTypeDef::AngleBracket(item) | ArrayElemTypeDef::SquareBracket(item, _)) => {
            return rename(item);
        }
        DataType::Int16 => DataType::SmallInt(None),
        DataType::Int32 => DataType::Int(None),
        DataType::Int64 | DataType::Signed => DataType::BigInt(None),
        DataType::HugeInt => WIDEST_INTEGER,
        DataType::Float32 => DataType::Real,
        DataType::Float64 => DataType::DoublePrecision,
        DataType::Dec(digits) | DataType::BigNumeric(digits) | DataType::BigDecimal(digits) => {
            DataType::Decimal(*digits)
        }
        DataType::CharacterVarying(_) | DataType::CharVarying(_) | DataType::Character(_) | DataType::Nvarchar(_) => {
            DataType::Text
        }
        DataType::Binary(_) | DataType::Varbinary(_) | DataType::Blob(_) | DataType::Bytes(_) => DataType::Bytea,
        DataType::Custom(name, modifiers) => match syntax::lookup_name(name).as_str() {
            "number" => number(modifiers)?,
            "long" => DataType::BigInt(None),
            "short" => DataType::SmallInt(None),
            "varchar2" | "nchar" => DataType::Text,
            _ => return Ok(()),
        },
        _ => return Ok(()),
    };
    Ok(())
}

/// Snowflake's `number(precision, scale)`.
fn number(modifiers: &[String]) -> Result<DataType> {
    match modifiers.iter().map(|digits| digits.parse::<u8>()).collect::<Result<Vec<_>, _>>().as_deref() {
        Ok([]) => Ok(WIDEST_INTEGER),
        Ok(&[precision]) => Ok(DataType::Decimal(ExactNumberInfo::PrecisionAndScale(precision.into(), 0))),
        Ok(&[precision, scale]) => {
            Ok(DataType::Decimal(ExactNumberInfo::PrecisionAndScale(precision.into(), scale.into())))
        }
        Ok(_) | Err(_) => plan_err!("the type `number` takes a precision and a scale, as in `number(10, 2)`"),
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error};

    #[test]
    fn other_names_give_our_types() {
        check("d::number(5, 1)", "4.6: Decimal128(5, 1)");
        check("cast(d as NUMBER)", "5: Decimal128(38, 0)");
        check("safe_cast(s as int64)", "null: Int64");
        check("cast(i as float64)", "7.0: Float64");
        check("cast(j as long)", "3: Int64");
        check("i::character varying(9)", "7: Utf8View");
        check("i::string", "7: Utf8View");
        check_error("select 1::number(1, 2, 3)", "takes a precision and a scale");
    }

    #[test]
    fn names_that_engines_disagree_on_keep_their_meaning() {
        check("i::decimal", "7.0000000000: Decimal128(38, 10)");
        check("i::float", "7.0: Float32");
    }
}
