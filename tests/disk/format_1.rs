//! The directories that the last release wrote: read as they are, and migrated whatever fails.

use std::fs;

use keyroll_proto::codec::{Envelope, FormatError};

use crate::{every_operation::for_each_fault, harness::*, lone_host::*};

/// A host whose folder `saved` has the fixture's directory.
fn with_fixture(state: &str) -> LoneHost {
    let host = LoneHost::new(Scheme::OneWay);
    files::unpack_fixture("v1-one-way.tar.gz", host.root(), state);
    fs::rename(host.path(&format!("{state}/host")), host.path("saved")).unwrap();
    host
}

#[test]
fn a_reader_leaves_format_1_as_it_is_and_the_last_release_refuses_format_2() {
    for state in ["at-rest", "rotating"] {
        let mut host = with_fixture(state);
        let (saved, dir) = (host.path("saved"), host.path("host"));
        let before = files::fingerprint(&saved);
        let blocks = archived(&saved);
        assert!(blocks.len() >= 4);
        assert_eq!(files::fingerprint(&saved), before);

        files::copy_dir(&saved, &dir);
        host.flags = "--sweep-rate 1".into();
        host.start();
        host.kill();
        assert!(archived(&dir) == blocks);
        // This is the first check that the last release makes.
        let version_1 = Envelope {
            what: "host state",
            magic: *b"KRHS",
            version: 1,
        };
        let refusal = (version_1.content(&fs::read(dir.join("state")).unwrap())).unwrap_err();
        assert!(matches!(refusal, FormatError::Newer { found: 3, .. }));
    }
}

#[test]
fn a_migration_is_taken_up_after_any_failure() {
    let mut host = with_fixture("rotating");
    let (saved, dir) = (host.path("saved"), host.path("host"));
    let blocks = archived(&saved);
    host.flags = "--sweep-rate 1".into();
    for_each_fault(|fault| {
        files::copy_dir(&saved, &dir);
        host.disk.fail(&dir, fault);
        let _ = host.try_start();
        let toll = host.disk.heal();
        println!("{fault:?}: {toll:?}");
        host.start();
        host.kill();
        assert!(archived(&dir) == blocks);
        toll.seen
    });
}
