//! The requests of `chattr` and `lsattr`, in both of the forms that the kernel sends.

use super::kernel;
use crate::fs::Flags;

/// The size of `struct fsxattr`, which begins with its flags.
const FSXATTR_BYTES: usize = 28;
const GET_FLAGS: u32 = libc::FS_IOC_GETFLAGS as u32;
const SET_FLAGS: u32 = libc::FS_IOC_SETFLAGS as u32;
const GET_FSXATTR: u32 = libc::_IOR::<[u8; FSXATTR_BYTES]>(b'X' as u32, 31) as u32;
const SET_FSXATTR: u32 = libc::_IOW::<[u8; FSXATTR_BYTES]>(b'X' as u32, 32) as u32;

/// Each flag with its bit in `struct fsxattr`.
const FSXATTR_BITS: [(Flags, u32); 4] =
    [(Flags::IMMUTABLE, 0x8), (Flags::APPEND_ONLY, 0x10), (Flags::NO_ATIME, 0x40), (Flags::NO_DUMP, 0x80)];

pub enum Ioctl {
    /// With the function that makes the reply.
    Get(fn(Flags) -> Vec<u8>),
    Set(Flags),
}

impl Ioctl {
    /// The error is an errno.
    pub fn parse(command: u32, input: &[u8]) -> Result<Self, i32> {
        let given = || {
            input
                .split_first_chunk()
                .map(|(bits, rest)| (u32::from_ne_bytes(*bits), rest))
                .ok_or(libc::EINVAL)
        };
        match command {
            GET_FLAGS => Ok(Self::Get(|flags| flags.0.to_ne_bytes().into())),
            GET_FSXATTR => Ok(Self::Get(to_fsxattr)),
            SET_FLAGS if kernel::guards_flags() => Ok(Self::Set(Flags(given()?.0))),
            SET_FSXATTR if kernel::guards_flags() => {
                let (bits, other_fields) = given()?;
                let known = FSXATTR_BITS.iter().filter(|(_, bit)| bits & bit != 0);
                let is_supported = known.clone().map(|(_, bit)| bit).sum::<u32>() == bits
                    && other_fields.iter().all(|&byte| byte == 0);
                is_supported
                    .then(|| Self::Set(Flags(known.map(|(flag, _)| flag.0).sum())))
                    .ok_or(libc::EOPNOTSUPP)
            }
            _ => Err(libc::ENOTTY),
        }
    }
}

fn to_fsxattr(flags: Flags) -> Vec<u8> {
    let bits: u32 = FSXATTR_BITS.iter().filter(|(flag, _)| flags.has(*flag)).map(|(_, bit)| bit).sum();
    let mut reply = Vec::from(bits.to_ne_bytes());
    reply.resize(FSXATTR_BYTES, 0);
    reply
}
