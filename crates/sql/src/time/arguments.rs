//! The types of times, and the checks that macros make of their arguments.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, IntervalUnit, TimeUnit};
use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::logical_expr::{Expr, ExprSchemable, ScalarUDF, cast};

use crate::define::Call;

pub(super) const LOCAL_TIME: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);
pub(super) const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);
/// The type of the difference of two timestamps.
pub(super) const DURATION: DataType = DataType::Duration(TimeUnit::Microsecond);

pub(super) fn instant_type() -> DataType {
    DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))
}

/// The timestamp in microseconds that has the zone of `ty`, if that has one.
pub(super) fn timestamp_like(ty: &DataType) -> DataType {
    match ty {
        DataType::Timestamp(_, zone) => DataType::Timestamp(TimeUnit::Microsecond, zone.clone()),
        _ => LOCAL_TIME,
    }
}

pub(super) fn is_date(ty: &DataType) -> bool {
    matches!(ty, DataType::Date32 | DataType::Date64)
}

pub(super) fn is_date_or_timestamp(ty: &DataType) -> bool {
    is_date(ty) || matches!(ty, DataType::Timestamp(..))
}

pub(super) fn is_instant(ty: &DataType) -> bool {
    matches!(ty, DataType::Timestamp(_, Some(_)))
}

/// Whether `ty` names a zone other than UTC, as `arrow_cast` or a frame built in Rust can.
pub(super) fn has_other_zone(ty: &DataType) -> bool {
    matches!(ty, DataType::Timestamp(_, Some(zone)) if !matches!(&**zone, "UTC" | "+00:00"))
}

pub(super) fn is_time_of_day(ty: &DataType) -> bool {
    matches!(ty, DataType::Time32(_) | DataType::Time64(_))
}

/// Whether SQL calls `ty` an interval. That includes the difference of two timestamps.
pub(super) fn is_interval(ty: &DataType) -> bool {
    matches!(ty, DataType::Interval(_) | DataType::Duration(_))
}

pub(super) fn is_text(ty: &DataType) -> bool {
    ty.is_string() || matches!(ty, DataType::Dictionary(_, values) if values.is_string())
}

/// The argument at `at`, which must be null or have a type that `accepts`. `kind` names such types in the error.
pub(super) fn argument(call: &Call, at: usize, kind: &str, accepts: impl Fn(&DataType) -> bool) -> Result<Expr> {
    let ty = &call.types[at];
    if !ty.is_null() && !accepts(ty) {
        return plan_err!("argument {} of `{}` must be {kind}, and is {ty}", at + 1, call.name);
    }
    Ok(call.arguments[at].clone())
}

/// A date or a timestamp. Text is read as a local time, which is that of UTC if it has an offset.
pub(super) fn time_argument(call: &Call, at: usize) -> Result<Expr> {
    let time = argument(call, at, "a date or a timestamp", |ty| is_date_or_timestamp(ty) || is_text(ty))?;
    Ok(if is_date_or_timestamp(&call.types[at]) { time } else { cast(cast(time, instant_type()), LOCAL_TIME) })
}

/// The same, or a time of day.
pub(super) fn clock_argument(call: &Call, at: usize) -> Result<Expr> {
    if is_time_of_day(&call.types[at]) { Ok(call.arguments[at].clone()) } else { time_argument(call, at) }
}

pub(super) fn date_argument(call: &Call, at: usize) -> Result<Expr> {
    let time = argument(call, at, "a date", |ty| is_date_or_timestamp(ty) || is_text(ty))?;
    Ok(cast(time, DataType::Date32))
}

pub(super) fn interval_argument(call: &Call, at: usize) -> Result<Expr> {
    let interval = argument(call, at, "an interval", |ty| is_interval(ty) || is_text(ty))?;
    Ok(if call.types[at] == INTERVAL { interval } else { cast(interval, INTERVAL) })
}

pub(super) fn number_argument(call: &Call, at: usize) -> Result<Expr> {
    argument(call, at, "a number", DataType::is_numeric)
}

pub(super) fn text_argument(call: &Call, at: usize) -> Result<Expr> {
    argument(call, at, "text", is_text)
}

/// Gives a call of DataFusion's `function`, as a frame built in Rust has it, the meaning of the macro that hides it.
pub(super) fn expand_datafusion_call(
    expr: &Expr,
    schema: &DFSchema,
    name: &'static str,
    function: fn() -> Arc<ScalarUDF>,
    expand: fn(Call) -> Result<Expr>,
) -> Result<Option<Expr>> {
    let is_call =
        |expr: &Expr| matches!(expr, Expr::ScalarFunction(call) if call.name() == name && call.func == function());
    match expr {
        Expr::ScalarFunction(call) if is_call(expr) && call.args.len() >= 2 => {
            let types = call.args.iter().map(|argument| argument.get_type(schema)).collect::<Result<_>>()?;
            let expanded = expand(Call { name, arguments: call.args.clone(), types })?;
            Ok((!is_call(&expanded)).then_some(expanded))
        }
        _ => Ok(None),
    }
}
