//! What the engine needs of files beyond `durable`. Only Linux can allocate room and punch holes.

use std::{
    fs::{File, OpenOptions},
    io,
    ops::Range,
    os::unix::fs::OpenOptionsExt,
};

/// Opens a file to write, and makes it for this user alone if it is not there.
pub fn private_file() -> OpenOptions {
    File::options().write(true).create(true).mode(0o600).clone()
}

/// Gives a file room on the disk, and leaves its length as it is.
pub fn allocate(file: &File, range: Range<u64>) -> io::Result<()> {
    fallocate(file, range, false)
}

/// Makes a range of a file read as zeros, and frees its whole pages.
pub fn punch_hole(file: &File, range: Range<u64>) -> io::Result<()> {
    fallocate(file, range, true)
}

#[cfg(target_os = "linux")]
fn fallocate(file: &File, range: Range<u64>, punches: bool) -> io::Result<()> {
    use rustix::fs::{FallocateFlags, fallocate};

    let (mut flags, len) = (FallocateFlags::KEEP_SIZE, range.end - range.start);
    flags.set(FallocateFlags::PUNCH_HOLE, punches);
    Ok(fallocate(file, flags, range.start, len)?)
}

#[cfg(not(target_os = "linux"))]
fn fallocate(_: &File, _: Range<u64>, _: bool) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
