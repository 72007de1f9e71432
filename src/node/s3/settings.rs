//! A client for one node, from its address, its profile and the environment.

use super::address::Address;
use super::profile;
use crate::base::{Error, Result};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::{BackoffConfig, ClientOptions, RetryConfig};
use std::time::Duration;

/// Also returns the endpoint, or for AWS itself the region. Makes no request.
pub fn connect(address: &Address) -> Result<(AmazonS3, String)> {
    let refuse = |why: &str| Error::Refused(format!("cannot use {address}: {why}"));
    let variable = |name: &str| {
        std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
    };
    let own = address.settings.get("profile");
    let name = own.cloned().or_else(|| variable("AWS_PROFILE"));
    let profile = profile::load(name.as_deref().unwrap_or("default"))?;
    if let Some(name) = name.filter(|_| profile.is_empty()) {
        return Err(refuse(&format!("there is no profile {name:?}; add it to ~/.aws/credentials")));
    }
    // What is said of this node alone comes before what is said of all.
    let setting = |in_address: &str, in_profile: &str, variables: &[&str]| {
        let (in_profile, shared) =
            (profile.get(in_profile).cloned(), variables.iter().find_map(|name| variable(name)));
        address.settings.get(in_address).cloned().or(if own.is_some() {
            in_profile.or(shared)
        } else {
            shared.or(in_profile)
        })
    };

    let from_instance = address.settings.contains_key("credentials");
    let mut builder = if from_instance { AmazonS3Builder::from_env() } else { AmazonS3Builder::new() };
    if !from_instance {
        // Without keys the crate would ask the instance metadata service.
        let keys = ["aws_access_key_id", "aws_secret_access_key", "aws_session_token"];
        let sources =
            [keys.map(|key| variable(&key.to_uppercase())), keys.map(|key| profile.get(key).cloned())];
        let found = sources
            .into_iter()
            .skip(own.is_some().into())
            .find(|[id, secret, _]| id.is_some() || secret.is_some());
        let Some([Some(id), Some(secret), token]) = found else {
            return Err(refuse(
                "it has no credentials. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or put both in a profile and \
                 add ?profile=NAME, or add ?credentials=instance to use this machine's cloud role",
            ));
        };
        if ![&id, &secret]
            .into_iter()
            .chain(&token)
            .all(|key| key.bytes().all(|byte| byte.is_ascii_graphic()))
        {
            return Err(refuse(
                "its credentials hold a blank or a character that is not ASCII; type them again",
            ));
        }
        builder = builder.with_access_key_id(id).with_secret_access_key(secret);
        builder = token.into_iter().fold(builder, AmazonS3Builder::with_token);
    }

    let region = setting("region", "region", &["AWS_REGION", "AWS_DEFAULT_REGION"])
        .unwrap_or_else(|| "us-east-1".to_owned());
    if !region.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)) {
        return Err(refuse("its region is not a plain name; write it like us-east-1"));
    }
    let endpoint =
        setting("endpoint", "endpoint_url", &["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"]);
    let mut options = ClientOptions::new()
        .with_connect_timeout(Duration::from_secs(3))
        .with_timeout(Duration::from_secs(45))
        .with_pool_max_idle_per_host(16);
    let mut store = region.clone();
    if let Some(endpoint) = endpoint {
        let plain = |url: &url::Url| {
            url.scheme().starts_with("http")
                && url.has_host()
                && url.username().is_empty()
                && url.password().is_none()
                && url.query().is_none()
        };
        let url = url::Url::parse(&endpoint).ok().filter(plain);
        let url =
            url.ok_or_else(|| refuse("its endpoint is not a plain URL; write it like https://host:9000"))?;
        if url.scheme() == "http" {
            let allowed =
                setting("allow_http", "allow_http", &["AWS_ALLOW_HTTP"]).unwrap_or_default().to_lowercase();
            if !["1", "true", "yes", "on"].contains(&&*allowed) {
                return Err(refuse("its endpoint is not encrypted; use https, or set AWS_ALLOW_HTTP=true"));
            }
            options = options.with_allow_http(true).with_no_system_certificates(true);
        }
        store = url.to_string();
        builder = builder.with_endpoint(&store);
    }
    // Throttling and lost replies are retried for a while. After that the node is set aside, and caught up later.
    let backoff = BackoffConfig {
        init_backoff: Duration::from_millis(50),
        max_backoff: Duration::from_secs(1),
        base: 2.0,
    };
    let retry = RetryConfig { backoff, max_retries: 5, retry_timeout: Duration::from_secs(5) };
    #[allow(deprecated)] // Only for lacking post-quantum key exchange.
    let _ = rustls::crypto::ring::default_provider().install_default();
    let builder = builder
        .with_bucket_name(&address.bucket)
        .with_region(region)
        .with_client_options(options)
        .with_retry(retry);
    Ok((builder.with_disable_bulk_delete(true).build().map_err(|error| refuse(&error.to_string()))?, store))
}
