//! Checks a prefix that decides what a credential reaches, or what a command changes.

/// A prefix is matched letter by letter, so a URL, a path or a pattern would not mean what it seems to.
pub fn parse_prefix(text: &str) -> Result<String, String> {
    let scheme = text
        .split_once("://")
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("s3"));
    let name = scheme
        .map_or(text, |(_, rest)| rest)
        .trim_start_matches('/');
    let mut meant = name.trim_end_matches('*').to_owned();
    if meant.trim().is_empty() {
        return Err("that would mean the whole store, and may come from a variable that is not set. If you do mean it, leave --prefix out".into());
    }
    if scheme.is_some() && !meant.contains('/') {
        meant.push('/');
    }
    match meant == text {
        true => Ok(meant),
        false => Err(format!(
            "a prefix is just how names start, with no s3://, no slash in front and no *: did you mean '{}'?",
            keyroll_runtime::text::printable(&meant)
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_that_would_mislead_is_refused_with_what_was_meant() {
        for text in ["", " ", "/", "*", "s3://"] {
            assert!(parse_prefix(text).unwrap_err().contains("whole store"));
        }
        for text in ["s3://b/", "S3://b", "/b/", "b/*", "s3://b/**"] {
            assert!(parse_prefix(text).unwrap_err().ends_with("mean 'b/'?"));
        }
        for text in ["b/", "b", "b/2026-", "a*b/", "cache/https://x/"] {
            assert_eq!(parse_prefix(text).as_deref(), Ok(text));
        }
    }
}
