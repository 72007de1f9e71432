//! When a read moves the access time.

use super::{Flags, Inode, Time};

const DAY_SECONDS: i64 = 24 * 3600;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AtimeRule {
    #[default]
    Never,
    /// If it is no later than the last change, or a day old.
    Relative,
    Strict,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Atime {
    pub rule: AtimeRule,
    pub skips_directories: bool,
}

impl Atime {
    pub fn is_on(self) -> bool {
        self.rule != AtimeRule::Never
    }

    pub fn is_on_for_directories(self) -> bool {
        self.is_on() && !self.skips_directories
    }

    pub fn is_due(self, inode: &Inode, now: Time) -> bool {
        if inode.extra.flags.has(Flags::NO_ATIME) || inode.is_dir() && self.skips_directories {
            return false;
        }
        match self.rule {
            AtimeRule::Never => false,
            AtimeRule::Strict => true,
            AtimeRule::Relative => {
                inode.accessed <= inode.modified.max(inode.changed)
                    || now.seconds.saturating_sub(inode.accessed.seconds) >= DAY_SECONDS
            }
        }
    }
}
