//! The patterns of `nodes=`, which find nodes without naming their disks.

use super::location;
use crate::base::{Error, Result};
use std::path::{Path, PathBuf};

const WILDCARDS: [char; 3] = ['*', '?', '['];
/// As in the shell.
const RULES: glob::MatchOptions = glob::MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: true,
};

/// A path with wildcards, or one location.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern {
    /// All before the first part with a wildcard, normalised.
    base: String,
    parts: Vec<glob::Pattern>,
}

fn has_wildcard(text: &str) -> bool {
    text.contains(WILDCARDS)
}

impl Pattern {
    pub fn parse(text: &str) -> Result<Self> {
        if text.is_empty() {
            return Err(Error::Usage("write nodes=PATTERN, like nodes=/srv/disk*/regenfs".to_owned()));
        }
        let Some(first_wildcard) = text.find(WILDCARDS).filter(|_| !location::is_url(text)) else {
            return Ok(Self { base: location::normalise(text)?, parts: Vec::new() });
        };
        let (base, rest) = text.split_at(text[..first_wildcard].rfind('/').map_or(0, |slash| slash + 1));
        let part = |part: &str| match glob::Pattern::new(part) {
            Ok(_) if part == "**" || part == ".." => Err(format!("{part} cannot be used there")),
            result => result.map_err(|error| error.msg.to_owned()),
        };
        let parts: Result<_, String> =
            rest.split('/').filter(|part| !["", "."].contains(part)).map(part).collect();
        let parts = parts.map_err(|why| {
            Error::Usage(format!("{text:?} is not a pattern: {why}; write it like /srv/disk*/regenfs"))
        })?;
        Ok(Self { base: location::normalise(if base.is_empty() { "." } else { base })?, parts })
    }

    pub fn is_url(&self) -> bool {
        location::is_url(&self.base)
    }

    pub fn matches(&self, location: &str) -> bool {
        let Ok(rest) = Path::new(location).strip_prefix(&self.base) else { return false };
        rest.iter().count() == self.parts.len() && self.begins_like(rest)
    }

    /// Whether a match could lie at or below `folder`.
    pub fn may_lie_in(&self, folder: &Path) -> bool {
        match folder.strip_prefix(&self.base) {
            Ok(rest) => rest.iter().count() <= self.parts.len() && self.begins_like(rest),
            Err(_) => Path::new(&self.base).starts_with(folder),
        }
    }

    fn begins_like(&self, rest: &Path) -> bool {
        self.parts.iter().zip(rest).all(|(part, name)| part.matches_path_with(Path::new(name), RULES))
    }

    /// Lists only the directories in which a wildcard is matched, and adds the rest unseen. So the place of
    /// a disk that is late is found too, and one that hangs is not waited for.
    pub fn expand(&self) -> Result<Vec<String>> {
        let mut paths = vec![PathBuf::from(&self.base)];
        for part in &self.parts {
            paths = paths.iter().flat_map(|folder| children(folder, part)).collect();
        }
        paths.sort();
        paths.iter().filter_map(|path| path.to_str()).map(location::normalise).collect()
    }
}

fn children(folder: &Path, part: &glob::Pattern) -> Vec<PathBuf> {
    if !has_wildcard(part.as_str()) {
        return vec![folder.join(part.as_str())];
    }
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    let matching = entries.filter(|entry| part.matches_path_with(Path::new(&entry.file_name()), RULES));
    matching
        .filter(|entry| !entry.file_type().is_ok_and(|kind| kind.is_file()))
        .map(|entry| entry.path())
        .collect()
}

impl std::fmt::Display for Pattern {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let path: PathBuf =
            [&self.base[..]].into_iter().chain(self.parts.iter().map(glob::Pattern::as_str)).collect();
        write!(f, "{}", path.display())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_finds_the_places_of_absent_disks_too() {
        let top = tempfile::tempdir().unwrap();
        let top = top.path().canonicalize().unwrap().display().to_string();
        for folder in ["disk1/node", "disk2", "other/node"] {
            std::fs::create_dir_all(format!("{top}/{folder}")).unwrap();
        }
        std::fs::write(format!("{top}/disk1.img"), "").unwrap();

        let pattern = Pattern::parse(&format!("{top}//disk*/./node/")).unwrap();
        assert_eq!(pattern.expand().unwrap(), [format!("{top}/disk1/node"), format!("{top}/disk2/node")]);
        assert!(pattern.matches(&format!("{top}/disk9/node")) && !pattern.matches(&format!("{top}/disk9")));
        let may_lie_in = |folder| pattern.may_lie_in(Path::new(&format!("{top}/{folder}")));
        assert_eq!(
            ["", "disk9", "disk9/node", "disk9/node/x", "other"].map(may_lie_in),
            [true, true, true, false, false]
        );
        for text in ["", "/a/[", "/a/**/b", "/a*/../b"] {
            assert!(matches!(Pattern::parse(text), Err(Error::Usage(_))), "{text}");
        }
    }
}
