//! The `Range` header, as RFC 9110 has it.

use std::ops::Range;

#[derive(Debug, PartialEq, Eq)]
pub enum Selection {
    /// Also for a header that is malformed or asks for several ranges: a server may ignore those.
    Whole,
    Part(Range<u64>),
    Unsatisfiable,
}

/// A number past `u64` is still a number, and lies beyond any object.
fn number(digits: &str) -> Option<u64> {
    (!digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()))
        .then(|| digits.parse().unwrap_or(u64::MAX))
}

pub fn select(header: &str, size: u64) -> Selection {
    let spec = header
        .split_once('=')
        .filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"));
    let Some((first, last)) = spec.and_then(|(_, spec)| spec.trim().split_once('-')) else {
        return Selection::Whole;
    };
    let range = match (number(first), number(last)) {
        (Some(first), Some(last)) if first <= last => first..last.saturating_add(1).min(size),
        (Some(first), None) if last.is_empty() => first..size,
        // No `Content-Range` can describe the end of an empty object.
        (None, Some(1..)) if size == 0 => return Selection::Whole,
        (None, Some(len)) if first.is_empty() => size.saturating_sub(len)..size,
        _ => return Selection::Whole,
    };
    if range.is_empty() {
        Selection::Unsatisfiable
    } else {
        Selection::Part(range)
    }
}

#[cfg(test)]
mod tests {
    use super::{Selection::*, *};

    #[test]
    fn selects_what_rfc_9110_says() {
        for (header, size, expected) in [
            ("bytes=0-0", 10, Part(0..1)),
            ("Bytes=2-99", 10, Part(2..10)),
            ("bytes=9-", 10, Part(9..10)),
            ("bytes=-3", 10, Part(7..10)),
            ("bytes=-30", 10, Part(0..10)),
            ("bytes=1-99999999999999999999999", 10, Part(1..10)),
            ("bytes=10-", 10, Unsatisfiable),
            ("bytes=-0", 10, Unsatisfiable),
            ("bytes=0-", 0, Unsatisfiable),
            ("bytes=-1", 0, Whole),
            ("bytes=5-2", 10, Whole),
            ("bytes=0-1,4-5", 10, Whole),
            ("bytes=+1-2", 10, Whole),
            ("bytes=-", 10, Whole),
            ("lines=0-1", 10, Whole),
        ] {
            assert_eq!(select(header, size), expected, "{header} of {size}");
        }
    }
}
