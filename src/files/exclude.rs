//! The patterns of `--exclude`, which read like the lines of a `.gitignore`.

use std::path::Path;

use glob::{MatchOptions, Pattern};

use super::names::escape;

const OPTIONS: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: false,
};

#[derive(Clone, Debug)]
pub struct Exclude {
    pattern: Pattern,
    /// It had a slash before its end, so it is a path and not just a file's name.
    is_path: bool,
    only_directories: bool,
}

impl Exclude {
    pub fn parse(typed: &str) -> Result<Self, String> {
        let text = typed.trim_end_matches('/');
        let is_path = text.contains('/');
        let text = text.trim_start_matches("./").trim_start_matches('/');
        if matches!(text, "" | ".") {
            return Err("give a name or a pattern, such as '*.tmp' or build/".into());
        }
        Ok(Self {
            pattern: Pattern::new(text).map_err(|error| error.msg.to_owned())?,
            is_path,
            only_directories: typed.ends_with('/'),
        })
    }
}

/// What is left out of one tree.
#[derive(Clone, Default)]
pub struct Filter(Vec<Exclude>);

impl Filter {
    /// A pattern may also start with the tree's own path, as people write it for tar.
    pub fn new(excludes: &[Exclude], root: &Path) -> Self {
        let mut all = excludes.to_vec();
        for root in [root.to_owned()]
            .into_iter()
            .chain(std::path::absolute(root))
        {
            let root = escape(root.as_os_str());
            let start = format!("{}/", root.trim_start_matches("./").trim_matches('/'));
            all.extend(excludes.iter().filter_map(|exclude| {
                let rest = exclude.pattern.as_str().strip_prefix(&start)?;
                let pattern = Pattern::new(rest).ok()?;
                Some(Exclude {
                    pattern,
                    ..*exclude
                })
            }));
        }
        Self(all)
    }

    /// `rest` is a name below the tree's prefix, which for a directory ends in a slash. What lies
    /// in an excluded directory is excluded too.
    pub fn excludes(&self, rest: &str) -> bool {
        let mut directories = rest.match_indices('/').map(|(end, _)| &rest[..end]);
        directories.any(|path| self.matches(path, true))
            || (!rest.is_empty() && !rest.ends_with('/') && self.matches(rest, false))
    }

    fn matches(&self, path: &str, is_dir: bool) -> bool {
        self.0.iter().any(|exclude| {
            let fits = |text: &str| exclude.pattern.matches_with(text, OPTIONS);
            (is_dir || !exclude.only_directories)
                && match exclude.is_path {
                    true => fits(path),
                    false => path.rsplit('/').next().is_some_and(fits),
                }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_as_in_a_gitignore_or_with_the_trees_own_path() {
        for (pattern, excluded, kept) in [
            ("*.tmp", "a/.b.tmp", "a.tmp.txt"),
            ("*.tmp", "a.tmp/inside", ""),
            ("cache/", "a/cache/file", "a/cache"),
            ("/cache", "cache/", "a/cache/"),
            ("./a/*.o", "a/b.o", "a/b/c.o"),
            ("a/**/c.o", "a/b/b/c.o", "b/c.o"),
            ("**/ann/**", "a/ann/file", "file"),
            ("/home/ann/.cache", ".cache/file", "a/.cache"),
        ] {
            let excludes = [Exclude::parse(pattern).unwrap()];
            let filter = Filter::new(&excludes, Path::new("/home/ann/"));
            assert!(filter.excludes(excluded), "{pattern} {excluded}");
            assert!(!filter.excludes(kept), "{pattern} {kept}");
        }
        for pattern in ["", "/", "./", "[a", "a**"] {
            assert!(Exclude::parse(pattern).is_err(), "{pattern}");
        }
    }
}
