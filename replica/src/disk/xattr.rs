//! The calls on extended attributes behind the real disk.

use rustix::fs::{self, XattrFlags};
use rustix::io::Errno;
use std::fs::File;
use std::io::{ErrorKind, Result};
use std::os::fd::AsRawFd;

/// No attribute, and no list of their names, is longer.
const MAX_ATTRIBUTE: usize = 64 * 1024;

/// What `call` puts in a buffer. `None` if there is no such attribute, or no attributes at all.
fn read(call: impl Fn(&mut [u8]) -> rustix::io::Result<usize>) -> Result<Option<Vec<u8>>> {
    let mut buffer = vec![0; 512];
    let mut length = call(&mut buffer);
    if length == Err(Errno::RANGE) {
        buffer.resize(MAX_ATTRIBUTE, 0);
        length = call(&mut buffer);
    }
    match length {
        Err(Errno::NODATA | Errno::NOTSUP | Errno::NOSYS) => Ok(None),
        length => {
            buffer.truncate(length?);
            Ok(Some(buffer))
        }
    }
}

pub(super) fn list(file: &File) -> Result<Vec<Vec<u8>>> {
    let names = read(|buffer| fs::flistxattr(file, buffer))?.unwrap_or_default();
    Ok(names.split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(Vec::from).collect())
}

pub(super) fn get(file: &File, key: &[u8]) -> Result<Option<Vec<u8>>> {
    read(|buffer| fs::fgetxattr(file, key, buffer))
}

/// The call takes no folder handle, but `/proc` lends it one, and spares opening the file.
pub(super) fn get_at(folder: &File, name: &[u8], key: &[u8]) -> Result<Option<Vec<u8>>> {
    let path = [format!("/proc/self/fd/{}/", folder.as_raw_fd()).as_bytes(), name].concat();
    read(|buffer| fs::lgetxattr(&path[..], key, buffer))
}

pub(super) fn set(file: &File, key: &[u8], value: Option<&[u8]>) -> Result<()> {
    let result = match value {
        Some(value) => fs::fsetxattr(file, key, value, XattrFlags::empty()),
        None => fs::fremovexattr(file, key),
    };
    match result {
        Err(Errno::NODATA) => Ok(()),
        Err(Errno::NOTSUP | Errno::NOSYS) => Err(ErrorKind::Unsupported.into()),
        result => Ok(result?),
    }
}

pub(super) fn is_shown(file: &File, key: &[u8]) -> bool {
    let is_supported = matches!(fs::fgetxattr(file, key, &mut [0u8; 0]), Ok(_) | Err(Errno::NODATA));
    // Only setting one tells whether these are hidden from us. Replacing what is not there sets nothing.
    let is_trusted = || fs::fsetxattr(file, key, b"", XattrFlags::REPLACE) == Err(Errno::NODATA);
    is_supported && (!key.starts_with(b"trusted.") || is_trusted())
}
