//! Finding a program that has a file of a mount open. The daemon cannot tell, as it is spared `open`.

use super::table::Mounted;
use crate::fs::Ino;
use rustix::fs::{AtFlags, CWD, FileType, StatxFlags, statx};
use std::path::Path;

pub struct User {
    pub pid: u32,
    pub program: String,
}

/// Among the other processes that the caller may look at. Directories and snapshots do not count.
pub fn find_user(mounted: &Mounted) -> Option<User> {
    let (major, minor) = mounted.device.split_once(':')?;
    let device = (major.parse().ok()?, minor.parse().ok()?);
    std::fs::read_dir("/proc").ok()?.flatten().find_map(|entry| {
        let pid = entry.file_name().to_str()?.parse().ok().filter(|&pid| pid != std::process::id())?;
        let process = entry.path();
        let program =
            || std::fs::read_to_string(process.join("comm")).unwrap_or_default().trim_end().to_owned();
        (has_open(&process, device) || has_mapped(&process, device)).then(|| User { pid, program: program() })
    })
}

fn has_open(process: &Path, device: (u32, u32)) -> bool {
    // Asks no filesystem, since any of them may hang.
    let look =
        |link: &Path| statx(CWD, link, AtFlags::STATX_DONT_SYNC, StatxFlags::TYPE | StatxFlags::INO).ok();
    let descriptors = std::fs::read_dir(process.join("fd")).into_iter().flatten().flatten();
    descriptors.filter_map(|descriptor| look(&descriptor.path())).any(|file| {
        (file.stx_dev_major, file.stx_dev_minor) == device
            && FileType::from_raw_mode(file.stx_mode.into()) == FileType::RegularFile
            && !Ino(file.stx_ino).is_frozen()
    })
}

fn has_mapped(process: &Path, (major, minor): (u32, u32)) -> bool {
    let (maps, device) =
        (std::fs::read(process.join("maps")).unwrap_or_default(), format!("{major:02x}:{minor:02x}"));
    String::from_utf8_lossy(&maps).lines().any(|line| {
        let mut fields = line.split_ascii_whitespace().skip(3);
        fields.next() == Some(&device)
            && fields.next().and_then(|ino| ino.parse().ok()).is_some_and(|ino| !Ino(ino).is_frozen())
    })
}
