//! What the demo measured, the checks that follow from it, and how both are printed.

use keyroll_owner::TheftReport;
use keyroll_proto::owner_api::{RotationRecord, Status};
use serde::Serialize;

use super::stage::Stage;
use crate::{
    files::tally::Tally,
    terminal::units::{count, duration, number, rate, size},
};

/// Fresh masks change 255 bytes in 256, and only a block's short header stays.
const LEAST_SHARE_CHANGED: f64 = 0.9;

#[derive(Serialize)]
pub struct Stored {
    #[serde(flatten)]
    pub tally: Tally,
    pub seconds: f64,
}

#[derive(Default, Serialize)]
pub struct ReadBack {
    pub identical: u64,
    pub different: u64,
    pub changed_on_disk: u64,
    pub bytes: u64,
    pub seconds: f64,
}

#[derive(Serialize)]
struct Check {
    name: &'static str,
    passed: bool,
    #[serde(skip)]
    claim: &'static str,
    #[serde(skip)]
    evidence: String,
}

#[derive(Serialize)]
pub struct Findings {
    pub passed: bool,
    scheme: String,
    vector_path: String,
    pub stored: Stored,
    rotation: RotationRecord,
    read_back: ReadBack,
    theft: TheftReport,
    checks: Vec<Check>,
}

pub fn opening(stage: &Stage, status: &Status) -> Vec<String> {
    vec![
        format!(
            "Host       {}, holds the ciphertext and no key",
            stage.host.url
        ),
        format!(
            "Owner      {}, holds the keys ({} scheme, {})",
            stage.owner.url, status.scheme, status.vector_path
        ),
        String::new(),
    ]
}

impl Stored {
    pub fn lines(&self, source: &str) -> Vec<String> {
        vec![format!(
            "Stored     {}: {} from {source}",
            throughput(self.tally.bytes, self.seconds),
            count(self.tally.objects, "file"),
        )]
    }
}

pub fn rotation(record: &RotationRecord) -> Vec<String> {
    vec![format!(
        "Rotated    {}: the host re-keyed {} with one {} token",
        throughput(record.bytes, record.seconds),
        count(record.blocks, "block"),
        size(record.token_bytes)
    )]
}

impl ReadBack {
    pub fn lines(&self) -> Vec<String> {
        let mut line = format!("Read back  {}", throughput(self.bytes, self.seconds));
        if self.changed_on_disk > 0 {
            let files = count(self.changed_on_disk, "file");
            line += &format!(": {files} changed on the disk meanwhile, and could not be compared");
        }
        vec![line]
    }
}

fn throughput(bytes: u64, seconds: f64) -> String {
    let (took, rate) = (duration(seconds), rate(bytes, seconds));
    format!("{} in {took} ({rate})", size(bytes))
}

impl Findings {
    pub fn new(
        status: Status,
        stored: Stored,
        rotation: RotationRecord,
        read_back: ReadBack,
        theft: TheftReport,
    ) -> Self {
        let checks = checks(stored.tally.objects, &read_back, &theft);
        Self {
            passed: checks.iter().all(|check| check.passed),
            scheme: status.scheme,
            vector_path: status.vector_path,
            stored,
            rotation,
            read_back,
            theft,
            checks,
        }
    }

    pub fn conclusion(&self) -> Vec<String> {
        let mut lines = vec![
            String::new(),
            "A thief copied the owner's keys just before the rotation.".into(),
        ];
        lines.extend(self.checks.iter().map(|check| {
            let verdict = if check.passed { "ok" } else { "FAILED" };
            format!("  {verdict:6} {:44}{}", check.claim, check.evidence)
        }));
        if self.passed {
            lines.push(String::new());
            lines
                .push("All checks passed. `keyroll init --help` shows how to make a store.".into());
        }
        lines
    }
}

fn checks(stored: u64, read_back: &ReadBack, theft: &TheftReport) -> Vec<Check> {
    let opens = |name, claim, opened: u64, expected: u64| Check {
        name,
        claim,
        passed: theft.blocks > 0 && opened == expected,
        evidence: format!(
            "opens {} of {}",
            number(opened),
            count(theft.blocks, "block")
        ),
    };
    let compared = stored.saturating_sub(read_back.changed_on_disk);
    let share = theft.bytes_changed as f64 / theft.bytes_compared.max(1) as f64;
    vec![
        opens(
            "old_key_opens_before",
            "Before it, the stolen key works",
            theft.old_key_opened_before,
            theft.blocks,
        ),
        Check {
            name: "ciphertext_changed",
            claim: "The rotation changes the ciphertext",
            passed: share >= LEAST_SHARE_CHANGED,
            evidence: format!("{:.1}% of {}", share * 100.0, size(theft.bytes_compared)),
        },
        opens(
            "old_key_fails_after",
            "After it, the stolen key fails",
            theft.old_key_opened_after,
            0,
        ),
        opens(
            "old_key_and_token_fail_after",
            "The stolen key with the token fails too",
            theft.old_key_and_token_opened_after,
            0,
        ),
        Check {
            name: "old_identity_refused",
            claim: "The host refuses the stolen identity",
            passed: theft.old_identity_refused,
            evidence: match theft.old_identity_refused {
                true => "refused".into(),
                false => "accepted".into(),
            },
        },
        opens(
            "new_key_opens_after",
            "The owner's new key works",
            theft.new_key_opened_after,
            theft.blocks,
        ),
        Check {
            name: "files_identical",
            claim: "The files come back byte for byte",
            passed: compared > 0 && read_back.identical == compared,
            evidence: format!(
                "{} of {}",
                number(read_back.identical),
                count(compared, "file")
            ),
        },
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn failed(spoil: impl FnOnce(&mut ReadBack, &mut TheftReport)) -> Vec<&'static str> {
        let mut read_back = ReadBack {
            identical: 3,
            ..ReadBack::default()
        };
        let mut theft = TheftReport {
            blocks: 5,
            old_key_opened_before: 5,
            new_key_opened_after: 5,
            old_key_opened_after: 0,
            old_key_and_token_opened_after: 0,
            bytes_compared: 1000,
            bytes_changed: 996,
            old_identity_refused: true,
        };
        spoil(&mut read_back, &mut theft);
        let checks = checks(3, &read_back, &theft).into_iter();
        checks.filter(|c| !c.passed).map(|c| c.name).collect()
    }

    #[test]
    fn each_check_can_fail() {
        assert!(failed(|_, _| {}).is_empty());
        let each = [
            failed(|_, theft| theft.old_key_opened_before = 4),
            failed(|_, theft| theft.bytes_changed = 500),
            failed(|_, theft| theft.old_key_opened_after = 1),
            failed(|_, theft| theft.old_key_and_token_opened_after = 1),
            failed(|_, theft| theft.old_identity_refused = false),
            failed(|_, theft| theft.new_key_opened_after = 4),
            failed(|read_back, _| read_back.identical = 2),
        ];
        let names = [
            "old_key_opens_before",
            "ciphertext_changed",
            "old_key_fails_after",
            "old_key_and_token_fail_after",
            "old_identity_refused",
            "new_key_opens_after",
            "files_identical",
        ];
        assert_eq!(each, names.map(|name| [name]));
    }

    #[test]
    fn a_drill_on_no_block_proves_nothing() {
        assert!(failed(|_, theft| theft.blocks = 0).contains(&"old_key_fails_after"));
    }
}
