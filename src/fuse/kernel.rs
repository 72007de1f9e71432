//! What depends on the release of Linux, where FUSE has no capability for it.

/// Major, minor and patch level.
type Release = [u32; 3];

fn parse(text: &str) -> Release {
    let mut numbers = text.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
    std::array::from_fn(|_| numbers.next().unwrap_or(0))
}

fn running() -> Release {
    parse(&rustix::system::uname().release().to_string_lossy())
}

/// Without `open`, an earlier kernel may drop the last reference to an inode on one of the daemon's
/// threads, which then waits for itself. Commit bd5603eaae0a mended that.
pub fn is_safe_without_open() -> bool {
    running() >= [6, 18, 3]
}

/// An earlier one passes `FS_IOC_SETFLAGS` on without checking who may make a file immutable.
pub fn guards_flags() -> bool {
    running() >= [5, 13, 0]
}

pub fn sends_syncfs_to_fuseblk() -> bool {
    running() >= [6, 18, 0]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn releases_are_read_as_distributions_write_them() {
        assert_eq!(parse("6.1.0-37-amd64"), [6, 1, 0]);
        assert_eq!(parse("6.18.44+deb13"), [6, 18, 44]);
        assert_eq!(parse("6.18-rc7"), [6, 18, 0]);
        assert_eq!(parse("odd"), [0, 0, 0]);
    }
}
