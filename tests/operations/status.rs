//! `status`: its verdict in words, in JSON and in the exit code.

use keyroll_proto::verdict::Health;

use crate::harness::*;

#[test]
fn the_verdict_opens_the_text_and_is_the_exit_code_of_check() {
    let mut store = Store::init(Scheme::Compact)
        .with_blocks_in_files()
        .started();
    let files = store.put_in_files("name", 2 * BLOCK);
    // The machine's own disk may be low, which is the only concern that the test cannot rule out.
    let concerns = |store: &Store| {
        let concerns = store.api().status().verdict.unwrap().concerns.into_iter();
        Vec::from_iter(
            concerns
                .map(|it| it.code)
                .filter(|it| !it.ends_with("disk_low")),
        )
    };
    assert!(concerns(&store).is_empty());
    if store.api().status().verdict.unwrap().health == Health::Ok {
        let text = store.run("status --check").ok().text();
        assert!(text.starts_with("All is well.\n"), "{text}");
    }

    std::fs::remove_file(&files[1]).unwrap();
    store.run("rotate --verify-all").exits(3);
    assert_eq!(concerns(&store), ["objects_damaged", "keys_retained"]);
    let text = store.run("status --check").exits(3).text();
    assert!(text.starts_with("The store needs attention.\n"), "{text}");
    let finished = store.api().status().last_rotation.unwrap();
    assert!(text.contains("keyroll repair") && text.contains(&finished));
    println!("{text}");

    store.stop(Side::Host);
    let text = store.run("status --check").exits(1).text();
    assert!(
        text.starts_with("The store cannot serve.\n- The host cannot be used"),
        "{text}"
    );
    println!("{text}");
    store.run("status").ok();
    store.stop(Side::Owner);
    store.run("status --check").fails_with("owner serve");
}
