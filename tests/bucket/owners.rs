//! Two copies of one owner, at two hosts on one bucket.

use crate::{fleet::Fleet, harness::*};

#[test]
fn of_two_copies_that_write_at_once_through_two_hosts_only_one_is_acknowledged() {
    let mut fleet = Fleet::running(2, "");
    fleet.put_samples();
    for trial in 0..3 {
        fleet.stop(Side::Owner);
        files::copy_dir(&fleet.path("owner"), &fleet.path("copy"));
        fleet.start_owner();
        let (original, copy) = (fleet.api(), fleet.start_owner_copy("copy"));
        let (names, bytes) = (["small".to_owned(), format!("new {trial}")], [trial; 9]);
        let [first, second] = at_once(
            || original.put(&names[0], &bytes),
            || copy.api.put(&names[1], &bytes),
        );

        let copy_has_won = second.is_ok();
        let refusal = if copy_has_won { first } else { second };
        refusal.refused(Code::OutdatedOwner, "outdated copy");
        if copy_has_won {
            fleet.promote(copy, "copy");
        }
        let name = names[usize::from(copy_has_won)].clone();
        fleet.expected.insert(name, bytes.into());
        fleet.assert_intact();
    }
    fleet.assert_verifies();
}
