//! `s3://bucket/prefix?setting=value`.

use crate::base::{Error, Result};
use std::collections::BTreeMap;
use std::fmt;

const SETTINGS: [&str; 5] = ["endpoint", "region", "profile", "allow_http", "credentials"];

pub struct Address {
    pub bucket: String,
    /// With no slash at either end.
    pub prefix: String,
    pub settings: BTreeMap<String, String>,
}

impl Address {
    /// No error repeats the text, in which a user may have put a secret.
    pub fn parse(text: &str) -> Result<Self> {
        let bad = |why: &str| {
            Error::Usage(format!("a node's address {why}; write it like s3://bucket/prefix?profile=NAME"))
        };
        let rest = text.get(..5).filter(|scheme| scheme.eq_ignore_ascii_case("s3://")).map(|_| &text[5..]);
        let rest = rest.ok_or_else(|| bad("must start with s3://"))?;
        let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (bucket, prefix) = path.split_once('/').unwrap_or((path, ""));
        let mut settings = BTreeMap::new();
        for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
            if !SETTINGS.contains(&&*name) {
                return Err(bad(&format!(
                    "takes only the settings {}, and never a key",
                    SETTINGS.join(", ")
                )));
            }
            settings.insert(name.into_owned(), value.trim_end_matches('/').to_owned());
        }
        if bucket.is_empty() || !bucket.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c)) {
            return Err(bad("must name a bucket, with no user, key or port"));
        }
        if settings.values().any(|value| value.contains(['@', '&', '?', '+', '%'])) {
            return Err(bad("may hold no user, key or query in a setting"));
        }
        if settings.get("credentials").is_some_and(|source| source != "instance") {
            return Err(bad("knows only credentials=instance"));
        }
        let prefix = prefix.split('/').filter(|part| !part.is_empty()).collect::<Vec<_>>().join("/");
        object_store::path::Path::parse(&prefix).map_err(|_| bad("has a prefix that a store cannot take"))?;
        Ok(Self { bucket: bucket.to_owned(), prefix, settings })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "s3://{}{}{}", self.bucket, if self.prefix.is_empty() { "" } else { "/" }, self.prefix)?;
        let mut settings = self.settings.iter().enumerate();
        settings.try_for_each(|(at, (name, value))| {
            write!(f, "{}{name}={value}", if at == 0 { '?' } else { '&' })
        })
    }
}
