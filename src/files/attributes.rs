//! What is kept about a file besides its bytes, and its form in an object's metadata.

use std::{collections::BTreeMap, fs::Metadata, os::unix::fs::MetadataExt, sync::LazyLock};

use keyroll_proto::owner_api::{METADATA_HEADER_PREFIX, ObjectInfo};
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use rustix::fs::{FileType, Mode, Timespec};

const LINK_TYPE: &str = "inode/symlink";
/// How s3fs marks a directory's object.
const S3FS_DIRECTORY_TYPE: &str = "application/x-directory";
const NANOS: i128 = 1_000_000_000;
/// With the sticky bit. Set-id bits are never stored or restored: any writer could ask for them.
pub const PERMISSION_BITS: u32 = 0o1777;
/// The unit in which a file's status counts its room on the disk.
const STAT_BLOCK_LEN: u64 = 512;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    /// The object is a symbolic link, and holds the link's target.
    pub is_link: bool,
    /// The file had holes.
    pub is_sparse: bool,
    pub mode: Option<u32>,
    pub owner: Option<Owner>,
    pub modified: Option<Timespec>,
    pub origin: Option<Origin>,
    /// Where a file has taken a directory's place or the other way round, the digest of the
    /// objects that it took over from. See [`super::listing`].
    pub supersedes: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    pub user: u32,
    pub group: u32,
}

/// Which file an object was read from. It shows a change that kept the size and the mtime.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    pub inode: u64,
    /// The ctime, which every change moves and no program can set.
    pub changed: Timespec,
}

impl Attributes {
    /// The most that attributes take as JSON.
    pub const MAX_LEN: usize = 320;

    pub fn of(metadata: &Metadata) -> Self {
        let time = |tv_sec, nanos: i64| Timespec {
            tv_sec,
            tv_nsec: nanos as _,
        };
        let room = metadata.blocks().saturating_mul(STAT_BLOCK_LEN);
        Self {
            is_link: metadata.is_symlink(),
            is_sparse: metadata.is_file() && room < metadata.len(),
            mode: Some(metadata.mode() & PERMISSION_BITS),
            owner: Some(Owner {
                user: metadata.uid(),
                group: metadata.gid(),
            }),
            modified: Some(time(metadata.mtime(), metadata.mtime_nsec())),
            origin: (!metadata.is_dir()).then(|| Origin {
                inode: metadata.ino(),
                changed: time(metadata.ctime(), metadata.ctime_nsec()),
            }),
            supersedes: None,
        }
    }

    pub fn of_object(object: &ObjectInfo) -> Self {
        let value = |key: &str| object.metadata.get(key).map(String::as_str);
        Self::parse(&object.content_type, value)
    }

    pub fn from_headers(headers: &HeaderMap) -> Self {
        let content_type = headers.get(CONTENT_TYPE).and_then(|it| it.to_str().ok());
        Self::parse(content_type.unwrap_or_default(), |key| {
            headers.get(metadata_header(key))?.to_str().ok()
        })
    }

    /// Applications may use the same keys, so a value of another form is ignored.
    fn parse<'a>(content_type: &str, value: impl Fn(&str) -> Option<&'a str>) -> Self {
        let s3fs_mode = value("mode").and_then(|mode| decimal_mode(mode, content_type));
        let mode = s3fs_mode.or_else(|| u32::from_str_radix(value("mode")?, 8).ok());
        // To the system, the highest id means "leave it as it is".
        let id = |key| value(key)?.parse().ok().filter(|id| *id != u32::MAX);
        let origin = |text: &str| {
            let (inode, changed) = text.split_once('@')?;
            Some(Origin {
                inode: inode.parse().ok()?,
                changed: parse_time(changed)?,
            })
        };
        Self {
            is_link: content_type == LINK_TYPE
                || s3fs_mode.is_some_and(|mode| file_type(mode) == FileType::Symlink),
            is_sparse: value("sparse") == Some("1"),
            mode: mode.map(|mode| mode & PERMISSION_BITS),
            owner: id("uid")
                .zip(id("gid"))
                .map(|(user, group)| Owner { user, group }),
            modified: value("mtime").and_then(parse_time),
            origin: value("origin").and_then(origin),
            supersedes: value("supersedes").and_then(|hex| u64::from_str_radix(hex, 16).ok()),
        }
    }

    pub fn content_type(self) -> Option<&'static str> {
        self.is_link.then_some(LINK_TYPE)
    }

    pub fn to_metadata(self) -> BTreeMap<String, String> {
        let origin = |origin: Origin| format!("{}@{}", origin.inode, format_time(origin.changed));
        let entries = [
            ("mode", self.mode.map(|mode| format!("{mode:o}"))),
            ("uid", self.owner.map(|owner| owner.user.to_string())),
            ("gid", self.owner.map(|owner| owner.group.to_string())),
            ("mtime", self.modified.map(format_time)),
            ("origin", self.origin.map(origin)),
            ("sparse", self.is_sparse.then(|| "1".into())),
            ("supersedes", self.supersedes.map(|sum| format!("{sum:x}"))),
        ];
        let entries = entries.into_iter();
        entries
            .filter_map(|(key, value)| Some((key.into(), value?)))
            .collect()
    }

    pub fn to_headers(self) -> HeaderMap {
        let mut headers = HeaderMap::new();
        for (key, value) in self.to_metadata() {
            let value = value.try_into().expect("a number is a valid header value");
            headers.insert(metadata_header(&key), value);
        }
        if let Some(content_type) = self.content_type() {
            headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        }
        headers
    }

    /// Whether these are the attributes of the very file that `stored` was read from, unchanged.
    /// Equal sizes and mtimes are no proof: files that are written within milliseconds of each
    /// other share their times, and programs can set an mtime. Older objects name no file.
    pub fn has_origin_of(self, stored: Self) -> bool {
        stored.origin.is_none() || self.origin == stored.origin
    }
}

/// The permissions that this process's umask lets a new file or directory have.
#[allow(clippy::unnecessary_cast, reason = "the types differ between systems")]
pub fn allowed_permissions() -> u32 {
    static ALLOWED: LazyLock<u32> = LazyLock::new(|| {
        // The only way to read the umask is to set it.
        let umask = rustix::process::umask(Mode::RWXG | Mode::RWXO);
        rustix::process::umask(umask);
        PERMISSION_BITS & !(umask.bits() as u32)
    });
    *ALLOWED
}

/// The permissions of a directory that needs no object to keep them.
pub fn usual_directory_mode() -> u32 {
    0o755 | allowed_permissions() & 0o777
}

/// keyroll and rclone write a mode in octal, and s3fs in decimal with the file's type. No octal
/// mode of a file or a directory has a type when it is read as decimal, bar a link's with odd bits.
fn decimal_mode(text: &str, content_type: &str) -> Option<u32> {
    let mode = text
        .parse::<u16>()
        .ok()
        .filter(|_| !text.starts_with('0'))?
        .into();
    let is_decimal = match file_type(mode) {
        FileType::RegularFile | FileType::Directory => true,
        FileType::Symlink => matches!(mode & 0o7777, 0o777 | 0o755),
        // s3fs leaves the type out for a directory that it has just made.
        _ => content_type == S3FS_DIRECTORY_TYPE && mode <= 0o7777,
    };
    is_decimal.then_some(mode)
}

fn file_type(mode: u32) -> FileType {
    FileType::from_raw_mode(mode as _)
}

fn metadata_header(key: &str) -> HeaderName {
    let name = format!("{METADATA_HEADER_PREFIX}{key}");
    name.try_into().expect("the keys are lower-case words")
}

/// Seconds since 1970 as a decimal number, which also holds times before it.
fn format_time(time: Timespec) -> String {
    let nanos = i128::from(time.tv_sec) * NANOS + i128::from(time.tv_nsec);
    let sign = if nanos < 0 { "-" } else { "" };
    format!("{sign}{}.{:09}", nanos.abs() / NANOS, nanos.abs() % NANOS)
}

fn parse_time(text: &str) -> Option<Timespec> {
    let (seconds, fraction) = text.split_once('.').unwrap_or((text, ""));
    seconds.parse::<i64>().ok()?;
    let nanos: i128 = format!("{seconds}{fraction:0<9.9}").parse().ok()?;
    Some(Timespec {
        tv_sec: nanos.div_euclid(NANOS).try_into().ok()?,
        tv_nsec: nanos.rem_euclid(NANOS) as _,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_exact_on_both_sides_of_1970() {
        for (tv_sec, tv_nsec, text) in [
            (1_700_000_000, 5, "1700000000.000000005"),
            (0, 0, "0.000000000"),
            (-1, 750_000_000, "-0.250000000"),
            (-86_400, 0, "-86400.000000000"),
        ] {
            let time = Timespec { tv_sec, tv_nsec };
            assert_eq!(format_time(time), text);
            assert_eq!(parse_time(text), Some(time));
        }
        assert_eq!(parse_time("12.5").unwrap().tv_nsec, 500_000_000);
        for text in ["", ".", "yesterday", "1.x", "99999999999999999999"] {
            assert_eq!(parse_time(text), None, "{text}");
        }
    }

    #[test]
    fn modes_are_read_as_their_writers_meant_them() {
        for (text, content_type, mode, is_link) in [
            ("600", "", 0o600, false),
            ("1777", "", 0o1777, false),
            // s3fs
            ("33152", "", 0o600, false),
            ("33188", "", 0o644, false),
            ("17407", S3FS_DIRECTORY_TYPE, 0o1777, false),
            ("511", S3FS_DIRECTORY_TYPE, 0o777, false),
            ("41471", "", 0o777, true),
            // rclone
            ("100600", "", 0o600, false),
            ("40755", "", 0o755, false),
            ("41777", "", 0o1777, false),
        ] {
            let read = Attributes::parse(content_type, |key| (key == "mode").then_some(text));
            assert_eq!((read.mode, read.is_link), (Some(mode), is_link), "{text}");
        }
    }

    #[test]
    fn headers_carry_everything_but_set_id_bits() {
        let link = Attributes {
            is_link: true,
            mode: Some(0o1750),
            owner: Some(Owner { user: 7, group: 8 }),
            modified: parse_time("1.5"),
            is_sparse: true,
            origin: parse_time("2.5").map(|changed| Origin { inode: 7, changed }),
            supersedes: Some(u64::MAX),
        };
        let mut headers = link.to_headers();
        assert_eq!(Attributes::from_headers(&headers), link);
        headers.insert("x-keyroll-meta-mode", HeaderValue::from_static("6755"));
        assert_eq!(Attributes::from_headers(&headers).mode, Some(0o755));
        let none = Attributes::from_headers(&HeaderMap::new());
        assert_eq!(none, Attributes::default());
    }
}
