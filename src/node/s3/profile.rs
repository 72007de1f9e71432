//! Named profiles, from the credentials and config files that AWS tools share.

use crate::base::error::Context;
use crate::base::{Error, Result};
use std::collections::BTreeMap;
use std::path::PathBuf;

pub type Profile = BTreeMap<String, String>;

/// Empty if neither file has the profile.
pub fn load(name: &str) -> Result<Profile> {
    let mut profile = Profile::new();
    for (variable, file) in [("AWS_CONFIG_FILE", "config"), ("AWS_SHARED_CREDENTIALS_FILE", "credentials")] {
        let usual = || Some(std::env::home_dir()?.join(".aws").join(file));
        let Some(path) = std::env::var_os(variable).map(PathBuf::from).or_else(usual) else { continue };
        let bytes = crate::node::found(std::fs::read(&path))
            .context(format_args!("cannot read {}", path.display()))?;
        let text = decode(&bytes.unwrap_or_default());
        if text.contains('\0') {
            return Err(Error::Refused(format!("{} is not text; save it as UTF-8", path.display())));
        }
        profile.extend(parse(&text, name));
    }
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

fn parse(text: &str, name: &str) -> Profile {
    let (mut profile, mut inside) = (Profile::new(), false);
    for line in text.split(['\n', '\r']).map(str::trim).filter(|line| !line.starts_with(['#', ';'])) {
        if let Some((section, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            let section = section.trim();
            inside = section.strip_prefix("profile ").unwrap_or(section).trim().trim_matches('"') == name;
        } else if let Some((key, value)) = line.split_once('=').filter(|_| inside) {
            // No value has a blank in it, so what follows one is a comment.
            let value = value.split_whitespace().next().unwrap_or_default().trim_matches(['"', '\'']);
            profile.extend((!value.is_empty()).then(|| (key.trim().to_lowercase(), value.to_owned())));
        }
    }
    profile
}

#[test]
fn profiles_are_read_however_they_were_saved() {
    let text = "[default]\r\nregion=x\r\n[profile b] ; mine\r\n# region = y\r\nRegion = eu # note\r\ns3 =\r\n  endpoint_url = \"http://h\"";
    let wide: Vec<u8> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.into(), format!("\u{feff}{text}").into_bytes(), wide] {
        let expected = [("endpoint_url", "http://h"), ("region", "eu")]
            .map(|(key, value)| (key.to_owned(), value.to_owned()));
        assert_eq!(parse(&decode(&bytes), "b"), Profile::from(expected));
        assert_eq!(parse(&decode(&bytes), "default")["region"], "x");
    }
}
