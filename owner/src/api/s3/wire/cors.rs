//! A bucket's CORS rules: their XML, and what they let a page from another origin do.

use axum::http::{HeaderMap, HeaderName, header::*};
use keyroll_proto::limits::MAX_CORS_RULES;

use super::{
    document::Document,
    element::Element,
    error::{ErrorCode::*, Result},
    headers::set,
    target::number,
};
use crate::records::CorsRule;

pub const ROOT: &str = "CORSConfiguration";
const METHODS: [&str; 5] = ["GET", "HEAD", "PUT", "POST", "DELETE"];
const MAX_ID_LEN: usize = 255;

fn parse_rule(rule: &Element) -> Result<CorsRule> {
    rule.only(&[
        "ID",
        "AllowedOrigin",
        "AllowedMethod",
        "AllowedHeader",
        "ExposeHeader",
        "MaxAgeSeconds",
    ])?;
    let seconds = |digits: &str| {
        number(digits.trim())
            .ok_or_else(|| MalformedXML.because("<MaxAgeSeconds> must be a whole number"))
    };
    let rule = CorsRule {
        id: rule.value("ID")?.map(Into::into),
        origins: rule.values("AllowedOrigin")?,
        methods: rule.values("AllowedMethod")?,
        headers: rule.values("AllowedHeader")?,
        expose_headers: rule.values("ExposeHeader")?,
        max_age_seconds: rule.value("MaxAgeSeconds")?.map(seconds).transpose()?,
    };
    MalformedXML.unless(
        !rule.origins.is_empty() && !rule.methods.is_empty(),
        "a <CORSRule> needs an <AllowedOrigin> and an <AllowedMethod>",
    )?;
    InvalidRequest.unless(
        rule.id.as_ref().is_none_or(|id| id.len() <= MAX_ID_LEN),
        format_args!("a rule's <ID> may have at most {MAX_ID_LEN} bytes"),
    )?;
    InvalidRequest.unless(
        rule.methods
            .iter()
            .all(|method| METHODS.contains(&method.as_str())),
        format_args!("an <AllowedMethod> must be one of {}", METHODS.join(", ")),
    )?;
    let is_pattern = |text: &String| !text.is_empty() && text.matches('*').count() <= 1;
    InvalidRequest.unless(
        rule.origins.iter().chain(&rule.headers).all(is_pattern),
        "an <AllowedOrigin> or an <AllowedHeader> may not be empty, and may have at most one *",
    )?;
    InvalidRequest.unless(
        rule.expose_headers
            .iter()
            .all(|name| HeaderName::try_from(name).is_ok()),
        "an <ExposeHeader> must be the name of one header",
    )?;
    Ok(rule)
}

pub fn parse(configuration: &Element) -> Result<Vec<CorsRule>> {
    let rules = &configuration.only(&["CORSRule"])?.children;
    MalformedXML.unless(
        (1..=MAX_CORS_RULES).contains(&rules.len()),
        format_args!("a bucket may have from 1 to {MAX_CORS_RULES} CORS rules"),
    )?;
    rules.iter().map(parse_rule).collect()
}

pub fn document(rules: &[CorsRule]) -> Document {
    Document::new(ROOT, |xml| {
        for rule in rules {
            xml.nest("CORSRule", |xml| {
                xml.optional("ID", rule.id.as_ref());
                for (element, values) in [
                    ("AllowedOrigin", &rule.origins),
                    ("AllowedMethod", &rule.methods),
                    ("AllowedHeader", &rule.headers),
                    ("ExposeHeader", &rule.expose_headers),
                ] {
                    values.iter().for_each(|value| xml.text(element, value));
                }
                xml.optional("MaxAgeSeconds", rule.max_age_seconds);
            });
        }
    })
}

/// Neither origins nor the names of headers depend on their case.
fn matches(pattern: &str, text: &str) -> bool {
    let (pattern, text) = (pattern.to_ascii_lowercase(), text.to_ascii_lowercase());
    match pattern.split_once('*') {
        Some((start, end)) => text
            .strip_prefix(start)
            .is_some_and(|rest| rest.ends_with(end)),
        None => pattern == text,
    }
}

/// What a page asks for, or says in a preflight that it will.
pub struct Access<'a> {
    pub origin: &'a str,
    pub method: &'a str,
    /// Only a preflight names any.
    pub headers: Vec<&'a str>,
}

impl Access<'_> {
    /// The headers with which the first rule that allows all of this says so.
    pub fn granted_by(&self, rules: &[CorsRule]) -> Option<HeaderMap> {
        let (rule, origin) = rules.iter().find_map(|rule| {
            let origin = rule.origins.iter().find(|it| matches(it, self.origin))?;
            let allows_header = |name: &&str| rule.headers.iter().any(|it| matches(it, name));
            let allows_method = rule.methods.iter().any(|it| it == self.method);
            (allows_method && self.headers.iter().all(allows_header)).then_some((rule, origin))
        })?;
        let (origin, credentials) = match origin.as_str() {
            "*" => ("*", ""),
            _ => (self.origin, "true"),
        };
        let max_age = rule.max_age_seconds.map(|seconds| seconds.to_string());
        let mut headers = HeaderMap::new();
        for (name, value) in [
            (ACCESS_CONTROL_ALLOW_ORIGIN, origin),
            (ACCESS_CONTROL_ALLOW_CREDENTIALS, credentials),
            (ACCESS_CONTROL_ALLOW_METHODS, &rule.methods.join(", ")),
            (ACCESS_CONTROL_ALLOW_HEADERS, &self.headers.join(", ")),
            (
                ACCESS_CONTROL_EXPOSE_HEADERS,
                &rule.expose_headers.join(", "),
            ),
            (ACCESS_CONTROL_MAX_AGE, &max_age.unwrap_or_default()),
        ] {
            if !value.is_empty() {
                set(&mut headers, name, value);
            }
        }
        Some(headers)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(rule: &str) -> Result<Vec<CorsRule>> {
        let xml = format!("<{ROOT}><CORSRule>{rule}</CORSRule></{ROOT}>");
        parse(&Element::parse(xml.as_bytes(), ROOT)?)
    }

    const RULE: &str = "<AllowedOrigin>https://*.example.org</AllowedOrigin>\
        <AllowedMethod>PUT</AllowedMethod><AllowedHeader>X-Amz-*</AllowedHeader>";

    #[test]
    fn a_rule_must_allow_the_origin_the_method_and_each_header() {
        let rules = parsed(RULE).unwrap();
        let allows = |origin, method, headers: &[&'static str]| {
            let headers = headers.to_vec();
            Access {
                origin,
                method,
                headers,
            }
            .granted_by(&rules)
            .is_some()
        };
        assert!(allows("https://a.example.org", "PUT", &["x-amz-acl"]));
        assert!(!allows(
            "https://a.example.org",
            "PUT",
            &["x-amz-acl", "range"]
        ));
        assert!(!allows("https://a.example.org", "GET", &[]));
        for origin in [
            "https://a.example.org.net",
            "http://a.example.org",
            "https://example.org",
            "null",
        ] {
            assert!(!allows(origin, "PUT", &[]), "{origin}");
        }
        assert!(!matches("aba*aba", "ababa"));
    }

    #[test]
    fn a_rule_that_could_not_work_is_refused() {
        for extra in [
            "<AllowedMethod>PATCH</AllowedMethod>",
            "<AllowedOrigin>*.*</AllowedOrigin>",
            "<AllowedOrigin/>",
            "<ExposeHeader>a&#13;&#10;b: c</ExposeHeader>",
            "<MaxAgeSeconds>-1</MaxAgeSeconds>",
        ] {
            assert!(parsed(&format!("{RULE}{extra}")).is_err(), "{extra}");
        }
        assert!(parsed("<AllowedMethod>PUT</AllowedMethod>").is_err());
    }
}
