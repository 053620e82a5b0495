//! Rewrites the syntax of times that DataFusion's planner lacks or misreads.

use datafusion::common::{Result, plan_err};
use datafusion::sql::sqlparser::ast::{
    self, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, UnaryOperator, Value,
};

use super::interval::PARTS;
use super::parts::find_field;
use super::unit::Unit;
use crate::define::syntax::{call, take};
use crate::dialect::Dialect;

pub(super) fn register(dialect: &mut Dialect) {
    dialect.expression_syntax.push(rewrite);
}

fn rewrite(expr: &mut Expr) -> Result<()> {
    match expr {
        Expr::AtTimeZone { timestamp, time_zone } => *expr = call("timezone", vec![take(time_zone), take(timestamp)]),
        // DataFusion would put the sign before the text, where it changes only the first part of '1 day 2 hours'.
        Expr::UnaryOp { op: UnaryOperator::Minus, expr: operand } if matches!(**operand, Expr::Interval(_)) => {
            **operand = Expr::Nested(Box::new(take(operand)));
        }
        Expr::Interval(interval) => {
            if let Some(replacement) = rewrite_interval(interval) {
                *expr = replacement;
            }
        }
        Expr::Cast { expr: value, data_type: ast::DataType::Interval { .. }, .. } => spell_out_interval(value),
        Expr::Function(function) => {
            if let FunctionArguments::List(list) = &mut function.args {
                match function.name.to_string().to_lowercase().as_str() {
                    "make_interval" => order_interval_parts(&mut list.args)?,
                    name => quote_bare_unit(name, &mut list.args),
                }
            }
        }
        _ => {}
    }
    Ok(())
}

fn positional(value: Expr) -> FunctionArg {
    FunctionArg::Unnamed(FunctionArgExpr::Expr(value))
}

/// Makes `to_days(n)` of `interval (n) day`. One that DataFusion can read stays a literal, as a window's frame needs.
fn rewrite_interval(interval: &mut ast::Interval) -> Option<Expr> {
    let Some(field) = &interval.leading_field else {
        spell_out_interval(&mut interval.value);
        return None;
    };
    let unit = Unit::find(&field.to_string()).filter(|_| interval.last_field.is_none())?;
    let count = match &*interval.value {
        Expr::Value(literal) => match &literal.value {
            Value::SingleQuotedString(count) | Value::Number(count, _) if unit == Unit::Quarter => {
                Expr::value(Value::Number(count.clone(), false))
            }
            Value::Placeholder(_) | Value::Null => take(&mut interval.value),
            _ => return None,
        },
        Expr::UnaryOp { expr: operand, .. } if unit != Unit::Quarter && matches!(**operand, Expr::Value(_)) => {
            return None;
        }
        _ => take(&mut interval.value),
    };
    Some(call(&format!("to_{}", unit.plural()), vec![count]))
}

/// Writes the quarters and the `02:30:00` in an interval's text with the units that Arrow reads.
fn spell_out_interval(value: &mut Expr) {
    let Expr::Value(ast::ValueWithSpan { value: Value::SingleQuotedString(text), .. }) = value else { return };
    let mut words: Vec<String> = Vec::new();
    for word in text.split_whitespace() {
        let count = words.last().and_then(|count| count.parse::<i32>().ok());
        if let Some(count) = count.filter(|_| Unit::find(word) == Some(Unit::Quarter)) {
            words.pop();
            words.push(format!("{} months", i64::from(count) * 3));
        } else if (1..=2).contains(&word.matches(':').count()) {
            let sign = if word.starts_with('-') { "-" } else { "" };
            let parts = word.trim_start_matches(['+', '-']).split(':').zip(["hours", "minutes", "seconds"]);
            // A number before the clock counts days.
            words.extend(count.map(|_| "days".to_owned()));
            words.extend(parts.map(|(count, unit)| format!("{sign}{count} {unit}")));
        } else {
            words.push(word.to_owned());
        }
    }
    *text = words.join(" ");
}

/// Puts arguments such as `days => 3` in their places, with zeros between them.
fn order_interval_parts(arguments: &mut Vec<FunctionArg>) -> Result<()> {
    for argument in std::mem::take(arguments) {
        let (name, value) = match argument {
            FunctionArg::Named { name, arg, .. } => (name.value, arg),
            FunctionArg::ExprNamed { name, arg, .. } => (name.to_string(), arg),
            FunctionArg::Unnamed(_) => {
                arguments.push(argument);
                continue;
            }
        };
        let Some(at) = PARTS.iter().position(|unit| Unit::find(&name) == Some(*unit)) else {
            return plan_err!(
                "`make_interval` has no argument `{name}`; choose from: {}",
                PARTS.map(Unit::plural).join(", ")
            );
        };
        arguments.resize(arguments.len().max(at + 1), positional(Expr::value(Value::Number("0".into(), false))));
        arguments[at] = FunctionArg::Unnamed(value);
    }
    Ok(())
}

/// Makes text of a unit that is written as a bare word, in the forms of a function that take a unit there.
///
/// So `day` is a column in `datediff(day, ordered)`, and a unit in `datediff(day, ordered, shipped)`.
fn quote_bare_unit(function: &str, arguments: &mut [FunctionArg]) {
    match (function, arguments.len()) {
        ("dateadd" | "date_add" | "timestampadd" | "timestamp_add" | "timeadd", 3)
        | ("date_sub" | "datesub" | "datediff" | "timestampdiff", 3) => {
            quote(&mut arguments[0], 1);
        }
        // BigQuery writes the same arguments backwards, with the unit last.
        ("date_diff" | "timestamp_diff", 3) => {
            let is_unit_first = is_literal(&arguments[0]) || quote(&mut arguments[0], 3);
            if !is_unit_first && quote(&mut arguments[2], 3) {
                arguments.reverse();
            }
        }
        ("date_trunc" | "datetrunc" | "date_part" | "datepart", 2) => {
            quote(&mut arguments[0], 3);
        }
        ("last_day", 2) => {
            quote(&mut arguments[1], 3);
        }
        _ => {}
    }
}

fn is_literal(argument: &FunctionArg) -> bool {
    matches!(argument, FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::Value(_))))
}

/// Quotes `argument` if it is a bare unit, and tells whether it was. A word of fewer than `letters` is a column.
fn quote(argument: &mut FunctionArg, letters: usize) -> bool {
    let FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::Identifier(word))) = argument else { return false };
    let is_unit = word.quote_style.is_none() && word.value.len() >= letters && find_field(&word.value).is_some();
    if is_unit {
        *argument = positional(Expr::value(Value::SingleQuotedString(word.value.clone())));
    }
    is_unit
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error, check_query};

    #[test]
    fn an_interval_may_count_a_column() {
        check("day + interval (i) day", "2024-02-07: Date32");
        check("day - interval (j - 1) month", "2023-11-30: Date32");
        check("day + interval j hour", "2024-01-31T03:00:00: Timestamp(µs)");
        check("day + make_interval(days => j, months => 1)", "2024-03-03: Date32");
        check_error("select make_interval(fortnights => 1)", "no argument `fortnights`");
        check_query("select count(*) over (order by ts range interval '1' day preceding) from t", "1");
    }

    #[test]
    fn an_interval_may_have_quarters_a_clock_or_a_sign() {
        check("day + interval '1 quarter' + interval 2 quarter", "2024-10-30: Date32");
        check("day + interval '1 day 02:03:04.5'", "2024-02-01T02:03:04.500: Timestamp(µs)");
        check("day + '-01:30'::interval", "2024-01-30T22:30:00: Timestamp(µs)");
        check("day + -interval '1 day 2 hours'", "2024-01-29T22:00:00: Timestamp(µs)");
    }

    #[test]
    fn a_bare_unit_hides_no_column() {
        check("date_trunc(month, day)", "2024-01-01T00:00:00: Timestamp(µs)");
        check("date_trunc('month', day)", "2024-01-01T00:00:00: Timestamp(µs)");
        check("date_part(day, day)", "31: Int32");
        check("dateadd(day, 1)", "2024-02-01: Date32");
        check_query("select date_trunc(s, day) from (select 'year' as s, day from t)", "2024-01-01T00:00:00");
    }
}
