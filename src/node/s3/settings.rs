//! A client for one node, from its address, its profile and the environment.

use super::address::Address;
use super::keys::Keys;
use super::profile::ProfileSource;
use super::transport::{Link, Transport};
use crate::base::{Error, Result};
use object_store::RetryConfig;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use std::sync::Arc;

/// The variables that say where a cloud role is to be had. Keys and the store's endpoint are not among them.
const ROLE_VARIABLES: [&str; 9] = [
    "AWS_METADATA_ENDPOINT",
    "AWS_IMDSV1_FALLBACK",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_ROLE_ARN",
    "AWS_ROLE_SESSION_NAME",
    "AWS_ENDPOINT_URL_STS",
];

pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

fn with_cloud_role() -> AmazonS3Builder {
    let settings =
        ROLE_VARIABLES.iter().filter_map(|name| Some((name.to_lowercase().parse().ok()?, variable(name)?)));
    settings.fold(AmazonS3Builder::new(), |builder, (key, value)| builder.with_config(key, value))
}

fn read_authorities(path: &str) -> Result<Vec<reqwest::Certificate>, String> {
    let pem = std::fs::read(path).map_err(|error| format!("its CA bundle {path} cannot be read: {error}"))?;
    let authorities = reqwest::Certificate::from_pem_bundle(&pem).ok().filter(|all| !all.is_empty());
    authorities.ok_or_else(|| format!("its CA bundle {path} holds no certificate; save it as PEM"))
}

/// Also returns the endpoint, or for AWS itself the region. Makes no request.
pub fn connect(address: &Address, link: &Arc<Link>) -> Result<(AmazonS3, String)> {
    let refuse = |why: &str| Error::Refused(format!("cannot use {address}: {why}"));

    let own = address.settings.get("profile");
    let name = own.cloned().or_else(|| variable("AWS_PROFILE"));
    let source = ProfileSource::new(name.as_deref().unwrap_or("default"));
    let profile = source.load()?;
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

    let mut builder = if address.settings.contains_key("credentials") {
        with_cloud_role()
    } else {
        // Without keys the crate would ask the instance metadata service.
        let keys = Keys::new(source, own.is_none(), link).map_err(|why| refuse(&why))?;
        AmazonS3Builder::new().with_credentials(Arc::new(keys))
    };

    let region = setting("region", "region", &["AWS_REGION", "AWS_DEFAULT_REGION"])
        .unwrap_or_else(|| "us-east-1".to_owned());
    if !region.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)) {
        return Err(refuse("its region is not a plain name; write it like us-east-1"));
    }
    let endpoint =
        setting("endpoint", "endpoint_url", &["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"]);
    let mut is_encrypted = true;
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
            is_encrypted = false;
        }
        store = url.to_string();
        builder = builder.with_endpoint(&store);
    }

    let authorities = match setting("ca_bundle", "ca_bundle", &["AWS_CA_BUNDLE"]) {
        // Loading the system's takes time, and fails where it has none.
        _ if !is_encrypted => Some(Vec::new()),
        Some(path) => Some(read_authorities(&path).map_err(|why| refuse(&why))?),
        None => None,
    };
    let transport = Transport::new(link, authorities).map_err(|error| {
        refuse(&format!("{error}; install the package ca-certificates, or check AWS_CA_BUNDLE"))
    })?;
    let builder = builder
        .with_bucket_name(&address.bucket)
        .with_region(region)
        .with_http_connector(transport)
        // The transport repeats requests itself.
        .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() });
    Ok((builder.with_disable_bulk_delete(true).build().map_err(|error| refuse(&error.to_string()))?, store))
}
