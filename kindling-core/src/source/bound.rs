//! Where in a topic or a stream reading starts or ends.

use chrono::{DateTime, NaiveDate, NaiveTime};

/// A place in every partition.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Bound {
    /// The first message with this time or a later one, in milliseconds since 1970.
    Time(i64),
    /// These offsets. A partition that is not named has no bound.
    Offsets(Vec<PartitionOffset>),
}

/// An offset in one partition.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PartitionOffset {
    /// The topic, unless it is meant for every topic that is read.
    pub topic: Option<String>,
    /// The partition's number.
    pub partition: i32,
    /// The offset.
    pub offset: i64,
}

impl Bound {
    /// Parses one time, or items such as `clicks:0=42` and `0=42`.
    pub(super) fn parse(values: &[String]) -> Option<Self> {
        if let [text] = values
            && let Some(time) = time(text)
        {
            return Some(Self::Time(time));
        }
        let offsets = values.iter().map(|text| PartitionOffset::parse(text)).collect::<Option<Vec<_>>>()?;
        (!offsets.is_empty()).then_some(Self::Offsets(offsets))
    }

    /// The time, if it is one.
    pub fn time(&self) -> Option<i64> {
        if let Self::Time(time) = self { Some(*time) } else { None }
    }

    /// The offsets that it names.
    pub fn offsets(&self) -> &[PartitionOffset] {
        if let Self::Offsets(offsets) = self { offsets } else { &[] }
    }

    /// The offset that it names in a partition.
    pub fn offset(&self, topic: &str, partition: i32) -> Option<i64> {
        let named = self.offsets().iter().filter(|named| named.is_in(topic, partition));
        named.max_by_key(|named| named.topic.is_some()).map(|named| named.offset)
    }
}

impl PartitionOffset {
    fn parse(text: &str) -> Option<Self> {
        let (place, offset) = text.split_once('=')?;
        let (topic, partition) = place.rsplit_once(':').unzip();
        Some(Self {
            topic: topic.map(str::to_owned),
            partition: partition.unwrap_or(place).trim().parse::<u16>().ok()?.into(),
            offset: offset.trim().parse().ok().filter(|offset| *offset >= 0)?,
        })
    }

    /// Whether it is meant for that partition.
    pub fn is_in(&self, topic: &str, partition: i32) -> bool {
        self.partition == partition && self.topic.as_ref().is_none_or(|own| own == topic)
    }
}

/// A time with its offset from UTC, or the start of a day in UTC.
fn time(text: &str) -> Option<i64> {
    let day = || Some(text.parse::<NaiveDate>().ok()?.and_time(NaiveTime::MIN).and_utc().timestamp_millis());
    DateTime::parse_from_rfc3339(text).ok().map(|time| time.timestamp_millis()).or_else(day).map(|time| time.max(0))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(values: &[&str]) -> Option<Bound> {
        Bound::parse(&values.iter().map(|value| (*value).to_owned()).collect::<Vec<_>>())
    }

    #[test]
    fn a_time_has_its_offset_or_is_a_day() {
        assert_eq!(parse(&["1970-01-01T02:00:01+02:00"]), Some(Bound::Time(1000)));
        assert_eq!(parse(&["1970-01-02"]), Some(Bound::Time(86_400_000)));
        assert_eq!(parse(&["1970-01-01T02:00:01"]), None);
    }

    #[test]
    fn an_offset_with_a_topic_goes_before_one_without() {
        let bound = parse(&["a:0=7", "0=3"]).unwrap();
        assert_eq!([bound.offset("a", 0), bound.offset("b", 0), bound.offset("a", 1)], [Some(7), Some(3), None]);
        assert_eq!((parse(&["a:0=-1"]), parse(&["7"]), parse(&[])), (None, None, None));
    }
}
