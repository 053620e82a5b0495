//! Connects to a bucket in Google Cloud Storage.

use std::sync::Arc;

use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey as Key};

use super::{Options, Store};
use crate::error::{ErrorKind, Result};

pub(super) fn key(name: &str) -> Option<Key> {
    name.to_ascii_lowercase().parse().ok().filter(|key| *key != Key::Bucket)
}

pub(super) fn connect(bucket: &str, options: &Options) -> Result<Store> {
    let given = options.iter().filter_map(|(name, value)| Some((key(name)?, value)));
    let builder = GoogleCloudStorageBuilder::from_env().with_bucket_name(bucket);
    let store = given.fold(builder, |builder, (key, value)| builder.with_config(key, value)).build().map_err(|error| {
        ErrorKind::Usage.error(format!(
            "{error}; give `service_account_path` under `storage` in the settings, or set GOOGLE_APPLICATION_CREDENTIALS"
        ))
    })?;
    Ok(Arc::new(store))
}
