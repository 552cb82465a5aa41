//! The policy of a form: what its signer lets a browser upload, and until when.

use std::{collections::BTreeMap, ops::RangeInclusive, time::SystemTime};

use base64ct::{Base64, Encoding};
use keyroll_runtime::text::printable;
use serde::Deserialize;
use serde_json::Value;

use super::{
    checksum,
    error::{ErrorCode::*, Result, S3Error},
    target::number,
};

/// A form's fields, by their names in lower case.
pub type Fields = BTreeMap<String, String>;

pub struct Policy {
    expiration: SystemTime,
    conditions: Vec<Condition>,
    /// The lengths that the file may have.
    pub lengths: RangeInclusive<u64>,
}

struct Condition {
    field: String,
    value: String,
    /// The field only has to start with the value.
    is_prefix: bool,
}

#[derive(Deserialize)]
struct Document {
    expiration: String,
    conditions: Vec<Value>,
}

fn invalid(rule: &str) -> S3Error {
    InvalidPolicyDocument.because(format_args!("the form's policy is not usable: {rule}"))
}

/// Libraries write a number with or without quotes.
fn text_of(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}

/// Whether a policy need not name this field. A checksum can only narrow what is uploaded.
fn needs_no_condition(field: &str) -> bool {
    matches!(
        field,
        "policy" | "x-amz-signature" | "signature" | "awsaccesskeyid"
    ) || field.starts_with("x-ignore-")
        || checksum::of_header(field).is_some()
}

impl Condition {
    fn holds_for(&self, value: &str) -> bool {
        match self.is_prefix {
            false => value == self.value,
            // A browser would go by the last type of `image/png,text/html`.
            true if self.field == "content-type" => value
                .split(',')
                .all(|it| it.trim().starts_with(&self.value)),
            true => value.starts_with(&self.value),
        }
    }
}

impl Policy {
    /// `encoded` is JSON in Base64, which some libraries break into lines.
    pub fn parse(encoded: &str) -> Result<Self> {
        let json = Base64::decode_vec(&encoded.replace(['\r', '\n'], ""))
            .map_err(|_| invalid("it is not Base64"))?;
        let document: Document = serde_json::from_slice(&json).map_err(|_| {
            invalid("it must be JSON with an `expiration` and a list of `conditions`")
        })?;
        let mut policy = Self {
            expiration: humantime::parse_rfc3339(&document.expiration)
                .map_err(|_| invalid("its expiration must look like 2030-01-31T23:59:59Z"))?,
            conditions: Vec::new(),
            lengths: 0..=u64::MAX,
        };
        for condition in &document.conditions {
            policy.add(condition).ok_or_else(|| {
                invalid(
                    "each condition must be {FIELD: VALUE}, [\"eq\", \"$FIELD\", VALUE], \
                     [\"starts-with\", \"$FIELD\", VALUE] or [\"content-length-range\", MIN, MAX]",
                )
            })?;
        }
        Ok(policy)
    }

    fn add(&mut self, condition: &Value) -> Option<()> {
        let [operator, first, second] = match condition {
            Value::Object(pair) if pair.len() == 1 => {
                let (field, value) = pair.iter().next()?;
                ["eq".into(), format!("${field}"), text_of(value)?]
            }
            Value::Array(words) => words
                .iter()
                .map(text_of)
                .collect::<Option<Vec<_>>>()?
                .try_into()
                .ok()?,
            _ => return None,
        };
        match operator.to_ascii_lowercase().as_str() {
            "content-length-range" => {
                let (min, max) = (number::<u64>(&first)?, number::<u64>(&second)?);
                self.lengths = min.max(*self.lengths.start())..=max.min(*self.lengths.end());
            }
            operator @ ("eq" | "starts-with") => self.conditions.push(Condition {
                field: first.strip_prefix('$')?.to_ascii_lowercase(),
                value: second,
                is_prefix: operator == "starts-with",
            }),
            _ => return None,
        }
        Some(())
    }

    /// Checks that each condition holds, where an absent field is empty, and that each field has one.
    pub fn allow(&self, fields: &Fields, now: SystemTime) -> Result<()> {
        AccessDenied.unless(
            now <= self.expiration,
            "the form's policy has expired: make a new one",
        )?;
        for condition in &self.conditions {
            AccessDenied.unless(
                condition.holds_for(fields.get(&condition.field).map_or("", String::as_str)),
                format_args!(
                    "the form's {} is not what its policy allows",
                    printable(&condition.field)
                ),
            )?;
        }
        for field in fields.keys().filter(|field| !needs_no_condition(field)) {
            AccessDenied.unless(
                self.conditions
                    .iter()
                    .any(|condition| condition.field == *field),
                format_args!(
                    "the form's policy has no condition on its {}: add one",
                    printable(field)
                ),
            )?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::{super::error::ErrorCode, *};

    fn policy(conditions: &str) -> Result<Policy> {
        let json = format!(
            r#"{{"expiration": "2030-01-01T00:00:00.000Z", "conditions": [{conditions}]}}"#
        );
        Policy::parse(&Base64::encode_string(json.as_bytes()))
    }

    #[test]
    fn each_condition_must_hold_and_each_field_must_have_one() {
        let policy = policy(r#"{"Bucket": "box"}, ["starts-with", "$key", "up/"], ["starts-with", "$Content-Type", "image/"]"#).unwrap();
        let verdict = |field: &str, value: &str, now| -> Option<ErrorCode> {
            let fields = [
                ("bucket", "box"),
                ("key", "up/a"),
                ("content-type", "image/png"),
                (field, value),
            ];
            let fields =
                Fields::from_iter(fields.map(|(field, value)| (field.into(), value.into())));
            let now = humantime::parse_rfc3339(now).unwrap();
            policy.allow(&fields, now).err().map(|error| error.code)
        };
        let in_time = "2030-01-01T00:00:00Z";
        assert_eq!(verdict("x-ignore-this", "a", in_time), None);
        assert_eq!(
            verdict("key", "up/b", "2030-01-01T00:00:01Z"),
            Some(AccessDenied)
        );
        for (field, value) in [
            ("bucket", "boxes"),
            ("key", "down/a"),
            ("content-type", "image/png,text/html"),
            ("success_action_redirect", "https://example.org"),
            ("x-amz-meta-a", ""),
        ] {
            assert_eq!(
                verdict(field, value, in_time),
                Some(AccessDenied),
                "{field}"
            );
        }
    }

    #[test]
    fn a_condition_that_is_not_understood_spoils_the_policy() {
        let both = policy(r#"["content-length-range", 1, "9"], ["content-length-range", 0, 5]"#);
        assert_eq!(both.unwrap().lengths, 1..=5);
        for condition in [
            "{}",
            r#"["ends-with", "$key", "a"]"#,
            r#"["eq", "key", "a"]"#,
            r#"["content-length-range", 0]"#,
            r#"["content-length-range", -1, 0]"#,
        ] {
            assert!(policy(condition).is_err(), "{condition}");
        }
    }
}
