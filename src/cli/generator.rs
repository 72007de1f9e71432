//! The systemd generator, which orders each volume after its disks without making it require one.
//!
//! So a boot waits for all of them, and a shutdown takes them away only after the volume.

use super::args::split_list;
use crate::base::Result;
use crate::base::error::Context;
use crate::daemon::options;
use crate::fuse::table::unescape;
use crate::node::location;
use crate::node::pattern::Pattern;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// The link to the program that systemd runs.
pub const NAME: &str = "regenfs-generator";
/// The types that systemd mounts only once the network is up.
const NETWORK_TYPES: [&str; 10] =
    ["nfs", "nfs4", "cifs", "smb3", "ceph", "glusterfs", "sshfs", "davfs", "afs", "lustre"];

struct FstabLine {
    source: String,
    mountpoint: PathBuf,
    kind: String,
    options: Vec<String>,
}

impl FstabLine {
    fn parse(line: &str) -> Option<Self> {
        let text = |field: &str| {
            unescape(field.as_bytes())
                .map_or_else(|| field.to_owned(), |text| text.to_string_lossy().into_owned())
        };
        let mut fields = line.split_whitespace().map(text);
        let source = fields.next().filter(|source| !source.starts_with('#'))?;
        let (mountpoint, kind) = (fields.next()?, fields.next()?);
        // systemd names the unit after the resolved path.
        let mountpoint =
            mountpoint.starts_with('/').then(|| location::resolve(Path::new(&mountpoint)).ok())??;
        Some(Self { source, mountpoint, kind, options: options::split(&Vec::from_iter(fields.next())) })
    }

    fn has(&self, option: &str) -> bool {
        self.options.iter().any(|own| own == option)
    }

    fn needs_network(&self) -> bool {
        self.has("_netdev") || NETWORK_TYPES.contains(&self.kind.trim_start_matches("fuse."))
    }
}

struct VolumeUnit {
    name: String,
    mountpoint: Option<PathBuf>,
    places: Vec<Pattern>,
    /// One that `local-fs.target` waits for cannot wait for the network, which comes after that.
    may_await_network: bool,
}

/// Writes a drop-in for each volume into `folder`.
pub fn run(folder: &Path) -> Result<()> {
    let path_from =
        |variable, default: &str| std::env::var_os(variable).map_or_else(|| default.into(), PathBuf::from);
    let fstab: Vec<_> =
        read(&path_from("SYSTEMD_FSTAB", "/etc/fstab")).lines().filter_map(FstabLine::parse).collect();
    let in_fstab = fstab.iter().filter(|line| line.kind == "fuse.regenfs").map(|line| VolumeUnit {
        name: mount_unit(&line.mountpoint),
        mountpoint: Some(line.mountpoint.clone()),
        places: places(split_list(&line.source), &line.options),
        may_await_network: line.has("nofail") || line.has("_netdev"),
    });
    let files =
        std::fs::read_dir(path_from("REGENFS_CONFIG_DIR", "/etc/regenfs")).into_iter().flatten().flatten();

    for unit in in_fstab.chain(files.filter_map(|file| service(&file.path()))) {
        let drop_ins = folder.join(format!("{}.d", unit.name));
        std::fs::create_dir_all(&drop_ins)
            .and_then(|()| std::fs::write(drop_ins.join("regenfs.conf"), drop_in(&unit, &fstab)))
            .context(format_args!("cannot write to {}", drop_ins.display()))?;
    }
    Ok(())
}

fn read(path: &Path) -> String {
    String::from_utf8_lossy(&std::fs::read(path).unwrap_or_default()).into_owned()
}

fn service(file: &Path) -> Option<VolumeUnit> {
    let instance = file.file_name()?.to_str()?.strip_suffix(".conf")?;
    let text = read(file).replace("\\\n", "");
    let value = |key: &str| {
        let assigned =
            text.lines().filter_map(|line| line.split_once('=')).rfind(|(name, _)| name.trim() == key);
        assigned.map_or("", |(_, value)| value.trim().trim_matches(['"', '\'']))
    };
    let places =
        places(value("NODES").split_whitespace().collect(), &options::split(&[value("OPTIONS").to_owned()]));
    Some(VolumeUnit {
        name: format!("regenfs@{instance}.service"),
        mountpoint: location::resolve(Path::new(value("MOUNTPOINT"))).ok(),
        places,
        may_await_network: true,
    })
}

/// Where a volume's nodes, spares and key file may be. What is malformed is left for the mount to complain of.
fn places(listed: Vec<&str>, options: &[String]) -> Vec<Pattern> {
    let in_options = options.iter().filter_map(|option| {
        option.strip_prefix("nodes=").or(option.strip_prefix("spare=")).or(option.strip_prefix("key_file="))
    });
    let texts =
        listed.into_iter().chain(in_options).filter(|text| text.starts_with('/') || location::is_url(text));
    texts.filter_map(|text| Pattern::parse(text).ok()).collect()
}

fn drop_in(unit: &VolumeUnit, fstab: &[FstabLine]) -> String {
    let mut text = format!("# Made by {NAME}\n[Unit]\n");
    for disk in fstab {
        // Those come after the volume.
        let is_within_volume = unit
            .mountpoint
            .as_ref()
            .is_some_and(|own| disk.mountpoint.starts_with(own) || Path::new(&disk.source).starts_with(own));
        let holds_a_node = unit.places.iter().any(|place| place.may_lie_in(&disk.mountpoint));
        let is_root = disk.mountpoint.parent().is_none();
        if holds_a_node
            && !is_root
            && !is_within_volume
            && disk.kind != "fuse.regenfs"
            && (unit.may_await_network || !disk.needs_network())
        {
            let _ = writeln!(text, "After={}", mount_unit(&disk.mountpoint));
        }
    }
    if unit.may_await_network && unit.places.iter().any(Pattern::is_url) {
        text += "Wants=network-online.target\nAfter=network-online.target\n";
    }
    text
}

/// As `systemd-escape --path --suffix=mount`.
fn mount_unit(path: &Path) -> String {
    let bytes = path.strip_prefix("/").unwrap_or(path).as_os_str().as_bytes();
    let escape = |(at, &byte): (usize, &u8)| match byte {
        b'/' => "-".to_owned(),
        b'.' if at > 0 => ".".to_owned(),
        _ if byte.is_ascii_alphanumeric() || b":_".contains(&byte) => char::from(byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    };
    let name: String = bytes.iter().enumerate().map(escape).collect();
    format!("{}.mount", if name.is_empty() { "-" } else { &name })
}
