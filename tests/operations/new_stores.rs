//! What `init` does with directories that exist, and with a kit that goes to a pipe.

use std::{
    fs::{self, File, Permissions},
    os::unix::fs::PermissionsExt,
};

use crate::{harness::*, support::shell};

#[test]
fn a_kit_goes_through_pipes_and_existing_directories_become_private() {
    let mut store = Store::empty(Scheme::Compact);
    fs::write(store.path("passphrase"), "a passphrase").unwrap();
    for dir in ["owner", "host"] {
        fs::create_dir(store.path(dir)).unwrap();
        fs::set_permissions(store.path(dir), Permissions::from_mode(0o755)).unwrap();
    }
    let init = format!(
        "init --host-dir host --host-url {} --recovery-kit -",
        store.host_url()
    );
    let discarding = shell(r#"exec "$@" >/dev/null"#);
    store
        .wrapped(&discarding, &init)
        .run()
        .fails_with("would be lost");

    let kit = store.run(&init).ok().says("kit check").text();
    assert!(kit.ends_with("-----END KEYROLL RECOVERY KIT-----\n") && !store.path("-").exists());
    for dir in ["owner", "host"] {
        let mode = fs::metadata(store.path(dir)).unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o700);
    }
    fs::write(store.path("kit"), kit).unwrap();
    store = store.started();
    let piping = shell(r#""$@" 3>&1 >/dev/null | cat >piped"#);
    store
        .wrapped(&piping, "kit replace /dev/fd/3")
        .run()
        .says("old kit is revoked");
    let piped = File::open(store.path("piped")).unwrap();
    store.command("kit check -").stdin(piped).run().ok();

    let into = |path| shell(&format!(r#"umask 022; exec "$@" >{path}"#));
    let with_the_store = store.wrapped(&into("owner/kit"), "kit replace -");
    with_the_store.run().fails_with("send it elsewhere");
    store
        .wrapped(&into("redirected"), "kit replace -")
        .run()
        .ok();
    assert_eq!(files::mode(&store.path("redirected")), 0o600);
}

#[test]
fn an_empty_prefix_is_no_grant_of_the_whole_store() {
    let store = Store::running(Scheme::Compact);
    for (command, route) in [("token", "/v1/tokens"), ("s3-key", "/v1/s3-keys")] {
        let create = store.command(&format!("{command} create --role read --prefix"));
        create.arg("").run().exits(2).says("whole store");
        let request = store.api().request(Method::POST, route);
        let request = request.body(r#"{"role":"read","prefix":""}"#);
        request.ask().refused(Code::BadRequest, "whole store");
    }
}
