//! The built-in connectors. A connector implements [`Connector`] and has one arm in [`registration`].

use std::sync::Arc;

use kindling_base::error::{ErrorKind, Result, needs_feature};
use kindling_core::entity::Entity;
use kindling_core::source::{self, Format};

use crate::Source;

/// A [`Source`] that is made from an entity's declaration.
pub(crate) trait Connector: Source + Sized {
    /// Makes the connector. It must not connect before it is first read.
    fn new(entity: &Entity, source: &source::Source) -> Self;

    /// Finds a mistake in the declaration that only the connector can see, without connecting.
    fn check(_source: &source::Source) -> Result<()> {
        Ok(())
    }
}

/// What this build has for a format.
enum Registration {
    Connector {
        check: fn(&source::Source) -> Result<()>,
        create: fn(&Entity, &source::Source) -> Arc<dyn Source>,
    },
    /// The connector needs the Cargo feature that is named after the format.
    #[allow(dead_code, reason = "a build may have every feature")]
    FeatureOff,
    /// The format is read as files, as a table, from a database or by the user's own code.
    NoConnector,
}

fn registration(format: Format) -> Registration {
    match format {
        #[cfg(feature = "kafka")]
        Format::Kafka => register::<crate::kafka::Kafka>(),
        #[cfg(not(feature = "kafka"))]
        Format::Kafka => Registration::FeatureOff,
        #[cfg(feature = "kinesis")]
        Format::Kinesis => register::<crate::kinesis::Kinesis>(),
        #[cfg(not(feature = "kinesis"))]
        Format::Kinesis => Registration::FeatureOff,
        Format::Rate => register::<crate::rate::Rate>(),
        Format::Socket => register::<crate::socket::Socket>(),
        Format::Csv
        | Format::Json
        | Format::Parquet
        | Format::Excel
        | Format::Delta
        | Format::Postgres
        | Format::Mysql
        | Format::Custom => Registration::NoConnector,
    }
}

fn register<C: Connector>() -> Registration {
    Registration::Connector { check: C::check, create: |entity, source| Arc::new(C::new(entity, source)) }
}

/// Refuses a source that this build cannot read, or whose connector finds a mistake in its options.
pub fn check(source: &source::Source) -> Result<()> {
    match registration(source.format) {
        Registration::Connector { check, .. } => check(source),
        Registration::FeatureOff => Err(needs_feature(source.format)),
        Registration::NoConnector => Ok(()),
    }
}

/// The built-in connector of `entity`. It connects when it is first read.
pub fn built_in(entity: &Entity, source: &source::Source) -> Result<Arc<dyn Source>> {
    match registration(source.format) {
        Registration::Connector { create, .. } => Ok(create(entity, source)),
        Registration::FeatureOff | Registration::NoConnector => {
            Err(ErrorKind::Usage.error(format!("there is no connector for `{}`", source.format)))
        }
    }
}
