//! Turns a store's status into one verdict and what to do. It does no I/O.
//!
//! A new condition is a field of [`Status`] and a clause in one of the functions here. The
//! thresholds are those of the alert rules in `deploy/`.

use std::time::{Duration, SystemTime};

use keyroll_proto::{
    clock::{ClockState, ClockStatus},
    limits::FAILURE_BUDGET,
    owner_api::{OwnerStatus, Status},
    verdict::{
        Concern,
        Health::{self, CannotServe, NeedsAttention},
        Verdict,
    },
};

use super::certificate::NOTICE;

const LOW_DISK_BYTES: u64 = 1 << 30;
/// How late a scheduled rotation may be in starting.
const OVERDUE_AFTER: Duration = Duration::from_hours(1);

pub fn verdict(status: &Status, now: SystemTime) -> Verdict {
    let mut found = Concerns::default();
    found.about_host(status);
    found.about_failures(status);
    found.about_data(status);
    found.about_rotation(status, now);
    found.about_owner(&status.owner, now);
    if let Some(clock) = &status.clock {
        found.about_clock(clock);
    }

    let mut concerns = found.0;
    concerns.sort_by_key(|concern| std::cmp::Reverse(concern.health));
    Verdict {
        health: concerns.first().map_or(Health::Ok, |worst| worst.health),
        concerns,
    }
}

#[derive(Default)]
struct Concerns(Vec<Concern>);

impl Concerns {
    fn add(&mut self, health: Health, code: &str, problem: impl Into<String>, action: &str) {
        self.0.push(Concern {
            code: code.into(),
            health,
            problem: problem.into(),
            action: action.into(),
        });
    }

    fn about_host(&mut self, status: &Status) {
        let host = &status.host;
        if let Some(problem) = &host.problem {
            self.add(
                CannotServe,
                "host_unusable",
                format!("The host cannot be used: {problem}."),
                "The owner keeps trying, and serves again once that is put right.",
            );
        } else if !host.down.is_empty() {
            self.add(
                NeedsAttention,
                "hosts_down",
                format!("There is no answer from {}.", host.down.join(" and ")),
                "Start it again. The other hosts serve meanwhile.",
            );
        }
        if status.host_went_back {
            self.add(
                NeedsAttention,
                "host_went_back",
                "The host has gone back: it lacks changes that it had acknowledged, so no key can change.",
                "`keyroll reconcile` keeps the store as this owner has it, and `keyroll recover` as the host has it.",
            );
        }
        if status.credentials_pending {
            self.add(
                NeedsAttention,
                "credentials_pending",
                "A change of credentials has not reached the host's bundle, so `keyroll recover --keep-credentials` would undo it.",
                "The owner keeps trying. If this lasts, its log says why.",
            );
        }
        let wanted = host.sweep_needs_bytes.saturating_add(LOW_DISK_BYTES);
        if host.free_bytes.is_some_and(|free| free < wanted) {
            self.add(
                NeedsAttention,
                "host_disk_low",
                "The host's disk has less than 1 GiB free beyond what a rotation needs.",
                "Make room on it, or delete objects.",
            );
        }
    }

    fn about_failures(&mut self, status: &Status) {
        let (lifetime, ceiling) = (status.lifetime_failures, status.lifetime_failure_ceiling);
        if lifetime > 0 && lifetime >= ceiling {
            return self.add(
                CannotServe,
                "failure_ceiling_reached",
                format!("{lifetime} blocks in the life of the store have looked intact and not opened, so nothing more is read."),
                "Move to a host that you can rely on, then run `keyroll rotate --allow-failures N` with a higher ceiling.",
            );
        }
        let rotate = "Secure the host, then run `keyroll rotate`.";
        if status.tampering {
            let problem = "The host is altering blocks, so reads are refused.";
            self.add(CannotServe, "tampering", problem, rotate);
        } else if status.failures > 0 {
            let blocks = counted(status.failures.into(), "block");
            let problem = format!(
                "{blocks} looked intact and did not open. At {FAILURE_BUDGET}, reads stop."
            );
            self.add(NeedsAttention, "blocks_failed", problem, rotate);
        }
        if lifetime > 0 && lifetime >= ceiling / 2 {
            self.add(
                NeedsAttention,
                "lifetime_failures_high",
                format!("{lifetime} blocks in the life of the store have not opened. At {ceiling}, reads stop."),
                "Move the data to a new store on another host.",
            );
        }
    }

    fn about_data(&mut self, status: &Status) {
        if status.damaged_objects > 0 {
            self.add(
                NeedsAttention,
                "objects_damaged",
                format!(
                    "The store has {}.",
                    counted(status.damaged_objects, "damaged object")
                ),
                "`keyroll verify` names them, and `keyroll repair` mends them from a backup.",
            );
        }
        if status.retained_keys > 0 {
            let keys = counted(status.retained_keys, "old key");
            self.add(
                NeedsAttention,
                "keys_retained",
                format!("The owner still keeps {keys}, for blocks that could not be re-keyed."),
                match status.damaged_objects {
                    0 => "Run `keyroll rotate`, which writes those blocks again.",
                    _ => "Mend or remove the damaged objects, or give them up with `keyroll rotate --discard-damaged`.",
                },
            );
        }
        if status.set_1_blocks > 0 {
            let blocks = counted(status.set_1_blocks, "block");
            self.add(
                NeedsAttention,
                "set_1_blocks",
                format!(
                    "{blocks} from the time of parameter set 1 can give away the keys of that time."
                ),
                "Run `keyroll rotate --rewrite-set-1`.",
            );
        }
    }

    fn about_rotation(&mut self, status: &Status, now: SystemTime) {
        let Some(rotation) = &status.rotation else {
            if time(&status.next_rotation).is_some_and(|due| due + OVERDUE_AFTER < now) {
                self.add(
                    NeedsAttention,
                    "rotation_overdue",
                    "The scheduled rotation is overdue, and has not started.",
                    "Run `keyroll rotate`, which says what is in its way.",
                );
            }
            return;
        };
        if let Some(problem) = &rotation.failed {
            self.add(
                NeedsAttention,
                "rotation_stopped",
                format!("The rotation has stopped, so the old key lives on: {problem}."),
                "Put that right, then run `keyroll rotate`.",
            );
        } else if let Some(problem) = &rotation.waiting {
            self.add(
                NeedsAttention,
                "rotation_waiting",
                format!("The rotation is waiting: {problem}."),
                "It goes on by itself once that has passed.",
            );
        }
    }

    /// A wait ends by itself, and is no concern.
    fn about_clock(&mut self, clock: &ClockStatus) {
        let (wall, proven) = (&clock.wall, &clock.proven);
        match clock.state {
            ClockState::Trusted | ClockState::Waiting => {}
            ClockState::Unconfirmed => self.add(
                NeedsAttention,
                "clock_unconfirmed",
                format!("The owner's clock says {wall}, but only {proven} is proven, so nothing expires by the later date."),
                "If the clock is right, run `keyroll clock confirm`. If it is wrong, correct it.",
            ),
            ClockState::Behind => self.add(
                NeedsAttention,
                "clock_behind",
                format!("The owner's clock says {wall}, which is before its proven time of {proven}."),
                "If the clock is wrong, correct it. If it is right, run `keyroll clock set-back`.",
            ),
        }
    }

    fn about_owner(&mut self, owner: &OwnerStatus, now: SystemTime) {
        let renew = "Renew it, then send the owner SIGHUP.";
        let expiry = time(&owner.certificate_not_after);
        if expiry.is_some_and(|expiry| expiry < now) {
            let problem = "The API's certificate has expired, so clients refuse it.";
            self.add(CannotServe, "certificate_expired", problem, renew);
        } else if time(&owner.certificate_not_before).is_some_and(|start| now < start) {
            self.add(
                CannotServe,
                "certificate_not_yet_valid",
                "The API's certificate is not valid yet, so clients refuse it.",
                "Check the owner's clock, or use a current certificate.",
            );
        } else if expiry.is_some_and(|expiry| expiry < now + NOTICE) {
            let problem = "The API's certificate expires within 14 days.";
            self.add(NeedsAttention, "certificate_expiring", problem, renew);
        }
        if owner.free_bytes.is_some_and(|free| free < LOW_DISK_BYTES) {
            self.add(
                NeedsAttention,
                "owner_disk_low",
                "The owner's disk has less than 1 GiB free.",
                "Make room on it: when it is full, nothing can be stored.",
            );
        }
        if owner.audit_log_failing {
            self.add(
                NeedsAttention,
                "audit_log_failing",
                "The audit log cannot be written.",
                "The owner's log says why, and has the missing lines.",
            );
        }
    }
}

fn time(text: &Option<String>) -> Option<SystemTime> {
    humantime::parse_rfc3339(text.as_deref()?).ok()
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use keyroll_proto::{
        owner_api::{RotationProgress, RotationStep},
        problem::{Code, Problem},
    };

    use super::*;

    /// A store that is just on the good side of every threshold.
    fn sound() -> Status {
        let mut status = Status {
            next_rotation: date("06-01T11:00"),
            lifetime_failures: 63,
            lifetime_failure_ceiling: 128,
            ..Status::default()
        };
        (status.host.free_bytes, status.host.sweep_needs_bytes) = (Some((1 << 30) + 7), 7);
        status.owner.free_bytes = Some(1 << 30);
        status.owner.certificate_not_before = date("06-01T12:00");
        status.owner.certificate_not_after = date("06-15T12:00");
        status
    }

    fn date(text: &str) -> Option<String> {
        Some(format!("2030-{text}:00Z"))
    }

    fn problem() -> Option<Problem> {
        Some(Problem::new(Code::HostUnavailable, "it is away"))
    }

    fn rotation(waiting: Option<Problem>, failed: Option<Problem>) -> Option<RotationProgress> {
        Some(RotationProgress {
            epoch: 1,
            step: RotationStep::Sweep,
            blocks_done: 0,
            blocks_total: 0,
            bytes_done: 0,
            bytes_total: 0,
            waiting,
            failed,
        })
    }

    #[track_caller]
    fn assert_judged(health: Health, codes: &str, change: fn(&mut Status)) {
        let mut status = sound();
        change(&mut status);
        let verdict = verdict(&status, time(&date("06-01T12:00")).unwrap());
        let found: Vec<_> = verdict.concerns.iter().map(|it| &*it.code).collect();
        assert_eq!((verdict.health, &*found.join(" ")), (health, codes));
    }

    #[test]
    fn a_rotation_that_runs_is_no_concern_however_long_it_takes() {
        assert_judged(Health::Ok, "", |_| {});
        assert_judged(Health::Ok, "", |it| {
            (it.rotation, it.next_rotation) = (rotation(None, None), date("01-01T00:00"))
        });
    }

    #[test]
    fn each_of_these_needs_attention() {
        let check = |code, change| assert_judged(NeedsAttention, code, change);
        check("hosts_down", |it| it.host.down.push("https://b".into()));
        check("host_went_back", |it| it.host_went_back = true);
        check("credentials_pending", |it| it.credentials_pending = true);
        check("host_disk_low", |it| it.host.sweep_needs_bytes += 1);
        check("blocks_failed", |it| it.failures = 1);
        check("lifetime_failures_high", |it| it.lifetime_failures = 64);
        check("objects_damaged", |it| it.damaged_objects = 1);
        check("keys_retained", |it| it.retained_keys = 1);
        check("set_1_blocks", |it| it.set_1_blocks = 1);
        check("rotation_overdue", |it| {
            it.next_rotation = date("06-01T10:59")
        });
        check("rotation_waiting", |it| {
            it.rotation = rotation(problem(), None)
        });
        check("rotation_stopped", |it| {
            it.rotation = rotation(None, problem())
        });
        check("certificate_expiring", |it| {
            it.owner.certificate_not_after = date("06-15T11:59")
        });
        check("owner_disk_low", |it| {
            it.owner.free_bytes = Some((1 << 30) - 1)
        });
        check("audit_log_failing", |it| it.owner.audit_log_failing = true);
    }

    #[test]
    fn what_stops_clients_comes_first() {
        let check = |code, change| assert_judged(CannotServe, code, change);
        check("host_unusable", |it| it.host.problem = problem());
        check("tampering", |it| (it.tampering, it.failures) = (true, 8));
        check("failure_ceiling_reached", |it| it.lifetime_failures = 128);
        check("certificate_not_yet_valid", |it| {
            it.owner.certificate_not_before = date("06-01T12:01")
        });
        check("certificate_expired objects_damaged", |it| {
            (it.owner.certificate_not_after, it.damaged_objects) = (date("06-01T11:59"), 1)
        });
    }
}
