//! Named profiles, from the credentials and config files that AWS tools share.

use crate::base::error::Context;
use crate::base::{Error, Result};
use std::collections::BTreeMap;
use std::path::PathBuf;

/// A setting that is nested under `s3 =` is called `s3.NAME`.
pub type Profile = BTreeMap<String, String>;

/// A profile, and the files to read it from. They stay the same in any working directory.
#[derive(Debug)]
pub struct ProfileSource {
    name: String,
    files: Vec<PathBuf>,
}

impl ProfileSource {
    pub fn new(name: &str) -> Self {
        let path = |(variable, file): (&str, &str)| {
            let usual = || Some(std::env::home_dir()?.join(".aws").join(file));
            std::path::absolute(std::env::var_os(variable).map(PathBuf::from).or_else(usual)?).ok()
        };
        let files = [("AWS_CONFIG_FILE", "config"), ("AWS_SHARED_CREDENTIALS_FILE", "credentials")];
        Self { name: name.to_owned(), files: files.into_iter().filter_map(path).collect() }
    }

    /// Empty if neither file has the profile.
    pub fn load(&self) -> Result<Profile> {
        let mut text = String::new();
        for path in &self.files {
            let bytes = crate::node::found(std::fs::read(path))
                .context(format_args!("cannot read {}", path.display()))?;
            let own = decode(&bytes.unwrap_or_default());
            if own.contains('\0') {
                return Err(Error::Refused(format!("{} is not text; save it as UTF-8", path.display())));
            }
            // The empty heading ends the last section of the file before.
            text.extend(["\n[]\n", &own]);
        }
        resolve(&text, &self.name)
    }
}

/// The profile, with the endpoint that it has for S3 as its `endpoint_url`.
fn resolve(text: &str, name: &str) -> Result<Profile> {
    let mut profile = section(text, "profile", name);
    let mut endpoint = profile.get("s3.endpoint_url").cloned();
    if let Some(services_name) = profile.get("services") {
        let services = section(text, "services", services_name);
        if services.is_empty() {
            return Err(Error::Refused(format!(
                "the profile {name:?} needs a section [services {services_name}]; add it to ~/.aws/config"
            )));
        }
        endpoint = services.get("s3.endpoint_url").cloned().or(endpoint);
    }
    profile.extend(endpoint.map(|url| ("endpoint_url".to_owned(), url)));
    Ok(profile)
}

/// Editors on Windows write a byte-order mark, and sometimes UTF-16.
fn decode(bytes: &[u8]) -> String {
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&rest.as_chunks().0.iter().map(|pair| unit(*pair)).collect::<Vec<_>>())
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8_lossy(rest).into_owned(),
    }
}

/// The settings under `[KIND NAME]`. A heading without a kind is that of a profile.
fn section(text: &str, kind: &str, name: &str) -> Profile {
    let (mut settings, mut is_inside) = (Profile::new(), false);
    // The key without a value that further lines are nested under, and its indentation.
    let mut parent: Option<(String, usize)> = None;
    for whole_line in text.split(['\n', '\r']) {
        let (line, indent) = (whole_line.trim(), whole_line.len() - whole_line.trim_start().len());
        if line.starts_with(['#', ';']) {
            continue;
        }
        if let Some((heading, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            let with_kind = heading
                .trim()
                .split_once(' ')
                .filter(|(kind, _)| ["profile", "services", "sso-session"].contains(kind));
            let (own_kind, own_name) = with_kind.unwrap_or(("profile", heading));
            is_inside = own_kind == kind && own_name.trim().trim_matches('"') == name;
            parent = None;
        } else if let Some((key, value)) = line.split_once('=').filter(|_| is_inside) {
            let key = key.trim().to_lowercase();
            let value = plain_value(&key, value);
            parent.take_if(|(_, parent_indent)| indent <= *parent_indent);
            match &parent {
                None if value.is_empty() => parent = Some((key, indent)),
                _ if value.is_empty() => {}
                None => drop(settings.insert(key, value.to_owned())),
                Some((parent, _)) => drop(settings.insert(format!("{parent}.{key}"), value.to_owned())),
            }
        }
    }
    settings
}

fn plain_value<'a>(key: &str, value: &'a str) -> &'a str {
    match key {
        "credential_process" => value.trim(),
        "ca_bundle" => value.split(" #").next().unwrap_or_default().trim().trim_matches(['"', '\'']),
        // No other value has a blank in it, so what follows one is a comment.
        _ => value
            .split_whitespace()
            .next()
            .filter(|word| !word.starts_with('#'))
            .unwrap_or_default()
            .trim_matches(['"', '\'']),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn profiles_are_read_however_they_were_saved() {
        let text = "[default]\r\nregion=x\r\n[profile b] ; mine\r\n# region = y\r\nRegion = eu # note\r\ns3 =\r\n  endpoint_url = \"http://h\"";
        let wide: Vec<u8> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.into(), format!("\u{feff}{text}").into_bytes(), wide] {
            let profile = resolve(&decode(&bytes), "b").unwrap();
            assert_eq!([&profile["endpoint_url"], &profile["region"]], ["http://h", "eu"]);
            assert_eq!(resolve(&decode(&bytes), "default").unwrap()["region"], "x");
        }
    }

    #[test]
    fn only_the_endpoint_for_s3_is_taken() {
        let text = "[profile a]\nendpoint_url = general\nservices = x\n\
                    [profile b]\nendpoint_url = general\ndynamodb =\n  endpoint_url = wrong\nregion = eu\n\
                    [profile c]\nservices = none\n\
                    [services x]\ns3 =\n  endpoint_url = own\nsts =\n  endpoint_url = wrong\n";
        assert_eq!(resolve(text, "a").unwrap()["endpoint_url"], "own");
        let other = resolve(text, "b").unwrap();
        assert_eq!([&other["endpoint_url"], &other["region"]], ["general", "eu"]);
        assert!(resolve(text, "c").is_err() && resolve(text, "x").unwrap().is_empty());
    }
}
