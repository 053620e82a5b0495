//! Connects to a bucket in S3.
//!
//! `object_store` reads neither profiles nor single sign-on, so the AWS SDK finds the credentials.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use aws_config::profile::ProfileFileCredentialsProvider;
use aws_config::provider_config::ProviderConfig;
use aws_config::{BehaviorVersion, Region};
use aws_credential_types::Credentials;
use aws_credential_types::provider::{ProvideCredentials, SharedCredentialsProvider};
use datafusion::object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key, AwsCredential};
use datafusion::object_store::{self, ClientConfigKey, CredentialProvider};
use futures::future::BoxFuture;

use tokio::sync::Mutex;

use super::{Options, Store};
use crate::error::{self, Error, ErrorKind, Result};

const PROFILE: &str = "profile";

/// Credentials are fetched again this long before they expire.
const EXPIRY_MARGIN: Duration = Duration::from_secs(120);

pub(super) fn takes_option(name: &str) -> bool {
    name == PROFILE || key(name).is_some()
}

/// The `object_store` key of the option `name`. The profile has none, since only the SDK reads it.
fn key(name: &str) -> Option<Key> {
    name.to_ascii_lowercase().parse().ok().filter(|key| !matches!(key, Key::ConditionalPut | Key::Bucket))
}

pub(super) fn connect<'a>(bucket: &'a str, options: &'a Options) -> BoxFuture<'a, Result<Store>> {
    Box::pin(async move {
        let given: Vec<_> = options.iter().filter_map(|(name, value)| Some((key(name)?, value))).collect();
        let option = |wanted: Key| given.iter().find(|(key, _)| *key == wanted).map(|(_, value)| value.to_string());

        let mut loader = aws_config::defaults(BehaviorVersion::latest());
        loader = options.get(PROFILE).into_iter().fold(loader, |loader, name| loader.profile_name(name));
        loader = option(Key::Region).into_iter().fold(loader, |loader, name| loader.region(Region::new(name)));
        let config = loader.load().await;

        let mut builder = AmazonS3Builder::from_env().with_bucket_name(bucket);
        builder = config.region().into_iter().fold(builder, |builder, region| builder.with_region(region.as_ref()));
        let endpoint = option(Key::Endpoint).or(std::env::var("AWS_ENDPOINT_URL_S3").ok());
        let endpoint = endpoint.or(config.endpoint_url().map(str::to_owned));
        if let Some(endpoint) = endpoint.or(builder.get_config_value(&Key::Endpoint)) {
            // Whoever writes `http://` means it.
            let allows_http = endpoint.starts_with("http://").to_string();
            builder = builder.with_config(Key::Client(ClientConfigKey::AllowHttp), allows_http);
            builder = builder.with_config(Key::S3Endpoint, &endpoint).with_endpoint(endpoint);
        }
        builder = given.iter().fold(builder, |builder, (key, value)| builder.with_config(*key, *value));

        let (chain, remedy) = match (option(Key::AccessKeyId), option(Key::SecretAccessKey), options.get(PROFILE)) {
            (Some(id), Some(secret), _) => {
                let keys = Credentials::new(id, secret, option(Key::Token), None, "settings");
                (Some(SharedCredentialsProvider::new(keys)), GIVE_KEYS)
            }
            // The SDK's own chain would let keys in the environment win.
            (None, None, Some(name)) => {
                let place = ProviderConfig::without_region().with_region(config.region().cloned());
                let profile = ProfileFileCredentialsProvider::builder().configure(&place).profile_name(name).build();
                (Some(SharedCredentialsProvider::new(profile)), CORRECT_PROFILE)
            }
            (None, None, None) => (config.credentials_provider(), GIVE_KEYS),
            _ => {
                return Err(
                    ErrorKind::Usage.error("`storage` needs both `access_key_id` and `secret_access_key`, or neither")
                );
            }
        };
        let chain = chain.ok_or_else(|| Error::msg(format!("{NO_CREDENTIALS}; {remedy}")))?;
        Ok(Arc::new(
            builder.with_credentials(Arc::new(CachedCredentials { chain, remedy, last: Mutex::default() })).build()?,
        ) as Store)
    })
}

const NO_CREDENTIALS: &str = "found no credentials for S3";
const GIVE_KEYS: &str =
    "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, or give them under `storage` in the settings";
const CORRECT_PROFILE: &str = "correct the `profile` under `storage` in the settings, or leave it out";

/// The SDK's credentials, which are kept until shortly before they expire.
#[derive(Debug)]
struct CachedCredentials {
    chain: SharedCredentialsProvider,
    remedy: &'static str,
    last: Mutex<Option<Credentials>>,
}

#[async_trait]
impl CredentialProvider for CachedCredentials {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let mut last = self.last.lock().await;
        last.take_if(|keys| keys.expiry().is_some_and(|expiry| expiry < SystemTime::now() + EXPIRY_MARGIN));
        let keys = match &mut *last {
            Some(keys) => keys,
            none => none.insert(self.chain.provide_credentials().await.map_err(|error| {
                let source =
                    Error::msg(format!("{NO_CREDENTIALS} ({}); {}", error::with_causes(&error), self.remedy)).into();
                object_store::Error::Generic { store: "S3", source }
            })?),
        };
        crate::secrets::register_if_secret("secret_access_key", keys.secret_access_key());
        Ok(Arc::new(AwsCredential {
            key_id: keys.access_key_id().into(),
            secret_key: keys.secret_access_key().into(),
            token: keys.session_token().map(str::to_owned),
        }))
    }
}
