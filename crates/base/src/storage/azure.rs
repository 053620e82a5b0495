//! Connects to a container in Azure Blob Storage or Data Lake Storage.

use std::sync::Arc;

use object_store::ClientConfigKey;
use object_store::azure::{AzureConfigKey as Key, MicrosoftAzureBuilder};

use super::{Options, Store};
use crate::error::{ErrorKind, Result};
use crate::secrets;

const CONNECTION_STRING: &str = "connection_string";

pub(super) fn takes_option(name: &str) -> bool {
    name == CONNECTION_STRING || key(name).is_some()
}

fn key(name: &str) -> Option<Key> {
    name.to_ascii_lowercase().parse().ok().filter(|key| *key != Key::ContainerName)
}

/// `bucket` is `container`, or `container@account.dfs.core.windows.net`.
pub(super) fn connect(bucket: &str, options: &Options) -> Result<Store> {
    let mut builder = MicrosoftAzureBuilder::from_env().with_url(format!("az://{bucket}"));
    let connection = options.get(CONNECTION_STRING).cloned().or(std::env::var("AZURE_STORAGE_CONNECTION_STRING").ok());
    for (name, value) in connection.iter().flat_map(|all| all.split(';')).filter_map(|part| part.split_once('=')) {
        builder = match name {
            "AccountName" => builder.with_account(value),
            "AccountKey" => builder.with_access_key(value),
            "SharedAccessSignature" => builder.with_config(Key::SasKey, value),
            "BlobEndpoint" => builder.with_endpoint(value.trim_end_matches('/').to_owned()),
            "UseDevelopmentStorage" => builder.with_config(Key::UseEmulator, value),
            _ => builder,
        };
    }
    // `azure_endpoint` goes before `endpoint`, which may be meant for another cloud.
    let (own, general): (Vec<_>, Vec<_>) = options.iter().partition(|(name, _)| name.starts_with("azure_"));
    for (key, value) in general.into_iter().chain(own).filter_map(|(name, value)| Some((key(name)?, value))) {
        builder = builder.with_config(key, value);
    }
    for secret in
        [Key::AccessKey, Key::SasKey, Key::ClientSecret].iter().filter_map(|key| builder.get_config_value(key))
    {
        secrets::register_if_secret("secret", &secret);
    }
    // Whoever writes `http://` means it.
    if builder.get_config_value(&Key::Endpoint).is_some_and(|endpoint| endpoint.starts_with("http://")) {
        builder = builder.with_config(Key::Client(ClientConfigKey::AllowHttp), "true");
    }
    let store = builder.build().map_err(|error| {
        ErrorKind::Usage.error(format!(
            "{error}; give `account_name` and `account_key` under `storage` in the settings, or in the AZURE variables"
        ))
    })?;
    Ok(Arc::new(store))
}
