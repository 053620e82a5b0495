//! The object stores. Nothing outside this file and theirs knows one from another.

use kindling_core::words::unknown;

use super::{Options, Store};
use crate::error::{Result, needs_feature};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Cloud {
    S3,
    Azure,
    Gcs,
}

impl Cloud {
    const ALL: [Self; 3] = [Self::S3, Self::Azure, Self::Gcs];

    /// The cloud of URLs with `scheme`, and the scheme that its paths are spelled with.
    pub(super) fn of_scheme(scheme: &str) -> Option<(Self, &'static str)> {
        match scheme {
            "s3" | "s3a" | "s3n" => Some((Self::S3, "s3")),
            "az" | "azure" => Some((Self::Azure, "az")),
            "abfss" | "abfs" => Some((Self::Azure, "abfss")),
            "gs" => Some((Self::Gcs, "gs")),
            _ => None,
        }
    }

    /// The Cargo feature that it needs.
    pub(super) fn feature(self) -> &'static str {
        match self {
            Self::S3 => "s3",
            Self::Azure => "azure",
            Self::Gcs => "gcs",
        }
    }

    pub(super) fn is_built(self) -> bool {
        match self {
            Self::S3 => cfg!(feature = "s3"),
            Self::Azure => cfg!(feature = "azure"),
            Self::Gcs => cfg!(feature = "gcs"),
        }
    }

    /// What the names of its environment variables start with.
    pub(super) fn variables(self) -> &'static str {
        match self {
            Self::S3 => "AWS",
            Self::Azure => "AZURE",
            Self::Gcs => "GOOGLE",
        }
    }

    fn usual_options(self) -> &'static [&'static str] {
        match self {
            Self::S3 => &["region", "endpoint", "profile", "access_key_id", "secret_access_key", "session_token"],
            Self::Azure => &["account_name", "account_key", "sas_token", "connection_string"],
            Self::Gcs => &["service_account_path", "service_account_key"],
        }
    }

    #[allow(unused_variables, unreachable_patterns, reason = "a build has any of the features")]
    fn takes_option(self, name: &str) -> bool {
        match self {
            #[cfg(feature = "s3")]
            Self::S3 => super::s3::takes_option(name),
            #[cfg(feature = "azure")]
            Self::Azure => super::azure::takes_option(name),
            #[cfg(feature = "gcs")]
            Self::Gcs => super::gcs::key(name).is_some(),
            Self::S3 | Self::Azure | Self::Gcs => false,
        }
    }

    /// Connects to `bucket`, with those of the `options` that are for this cloud.
    #[allow(unused_variables, unreachable_patterns, reason = "a build has any of the features")]
    pub(super) async fn connect(self, bucket: &str, options: &Options) -> Result<Store> {
        match self {
            #[cfg(feature = "s3")]
            Self::S3 => super::s3::connect(bucket, options).await,
            #[cfg(feature = "azure")]
            Self::Azure => super::azure::connect(bucket, options),
            #[cfg(feature = "gcs")]
            Self::Gcs => super::gcs::connect(bucket, options),
            Self::S3 | Self::Azure | Self::Gcs => Err(needs_feature(self.feature())),
        }
    }
}

/// Whether this build has the feature of any cloud.
pub fn has_clouds() -> bool {
    Cloud::ALL.into_iter().any(Cloud::is_built)
}

/// Checks that `name` is a `storage` option of a cloud that this build has.
pub fn check_option(name: &str) -> Result<(), String> {
    if Cloud::ALL.into_iter().any(|cloud| cloud.takes_option(name)) {
        return Ok(());
    }
    let usual = Cloud::ALL.into_iter().filter(|cloud| cloud.is_built()).flat_map(Cloud::usual_options);
    Err(match Cloud::ALL.into_iter().find(|cloud| cloud.usual_options().contains(&name)) {
        Some(cloud) => needs_feature(cloud.feature()).to_string(),
        None => unknown("storage option", name, usual),
    })
}
