//! A running maximum, which serde can send between processes.

use datafusion::arrow::array::ArrayRef;
use datafusion::common::ScalarValue;
use datafusion::functions_aggregate::min_max::MaxAccumulator;
use datafusion::logical_expr::Accumulator;
use kindling_base::error::Result;
use kindling_base::exec::wire::Values;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

/// The greatest of the values that it has been given, if any was not null.
#[derive(Debug, Clone, Default)]
pub(crate) struct Greatest(pub(crate) Option<ScalarValue>);

impl Greatest {
    pub(super) fn update(&mut self, values: ArrayRef) -> Result<()> {
        let mut max = MaxAccumulator::try_new(values.data_type())?;
        max.update_batch(&[values])?;
        self.update_with(max.evaluate()?);
        Ok(())
    }

    pub(super) fn update_with(&mut self, value: ScalarValue) {
        if !value.is_null() && self.0.as_ref().is_none_or(|greatest| value > *greatest) {
            self.0 = Some(value);
        }
    }
}

impl Serialize for Greatest {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let array = self.0.as_ref().map(ScalarValue::to_array).transpose().map_err(ser::Error::custom)?;
        array.map(Values).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Greatest {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = Option::<Values>::deserialize(deserializer)?.map(|array| ScalarValue::try_from_array(&array.0, 0));
        value.transpose().map(Self).map_err(de::Error::custom)
    }
}
