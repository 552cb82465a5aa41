//! URLs as people type them, and proxy variables that they have forgotten about.

use std::{
    io::{self, BufRead, BufReader, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::mpsc::{self, Receiver},
    thread,
};

use crate::{
    harness::{Scheme, Side, Store, wait_for},
    support::from_afar,
};

const PROXY_VARIABLES: [&str; 5] = [
    "HTTPS_PROXY",
    "https_proxy",
    "HTTP_PROXY",
    "http_proxy",
    "ALL_PROXY",
];

/// An HTTP proxy that reports each request's first line, and joins it to `target` or refuses it.
fn proxy(target: Option<SocketAddr>) -> (String, Receiver<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://user:hunter2@{}", listener.local_addr().unwrap());
    let (report, requests) = mpsc::channel();
    let serve = move |mut client: TcpStream| -> io::Result<()> {
        let lines = BufReader::new(&client).lines().map_while(Result::ok);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        report
            .send(head.into_iter().next().unwrap_or_default())
            .ok();
        let Some(target) = target else {
            return client.write_all(b"HTTP/1.1 403 Forbidden\r\n\r\n");
        };
        let server = TcpStream::connect(target)?;
        client.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
        thread::scope(|scope| {
            scope.spawn(|| io::copy(&mut &server, &mut &client));
            io::copy(&mut &client, &mut &server).ok();
            server.shutdown(Shutdown::Both)
        })
    };
    thread::spawn(move || listener.incoming().flatten().for_each(|c| drop(serve(c))));
    (url, requests)
}

#[test]
fn a_url_is_understood_in_each_of_its_spellings() {
    let mut store = Store::running(Scheme::Compact);
    let token = store.token("read");
    let spellings = |port: u16| {
        [
            "127.0.0.1:#",
            "https://127.0.0.1:#/",
            "localhost:#/",
            " HTTPS://LocalHost:#\r\n",
        ]
        .map(|url| url.replace('#', &port.to_string()))
    };
    for url in spellings(store.host.port.address().port()) {
        store
            .command("kit check kit --host-url")
            .arg(url)
            .run()
            .ok();
    }
    for url in spellings(store.owner.port.address().port()) {
        let status = from_afar(&store, &url, "status --ca-cert owner/api-cert.pem");
        status.env("KEYROLL_TOKEN", &token).run().ok();
    }
    let port = store.host.port.address().port();
    for (url, cause) in [
        (format!("http://127.0.0.1:{port}"), "only TLS"),
        (format!("127.0.0.1:{port}/v1"), "must not have a path"),
        (format!("::1:{port}"), "IPv6 address in brackets"),
        ("127.0.0.1:77011".into(), "from 1 to 65535"),
    ] {
        store
            .command("kit check kit --host-url")
            .arg(url)
            .run()
            .exits(2)
            .says(cause);
    }

    store.owner.flags += &format!(" --host-url localhost:{port}/");
    store.restart(Side::Owner);
    assert_eq!(
        store.api().status().host.url,
        format!("https://localhost:{port}")
    );
}

#[test]
fn an_owner_reaches_a_host_at_an_ipv6_address() {
    TcpListener::bind("[::1]:0").expect("this test needs IPv6 on loopback");
    let mut store = Store::init(Scheme::Compact);
    let host = store.command("host serve --dir host --listen [::1]:0 --log-format json");
    let host = host.serve().ok().unwrap();
    let address = wait_for("the host's address", || {
        let log = host.stderr();
        let mut lines = log
            .lines()
            .flat_map(serde_json::from_str::<serde_json::Value>);
        lines.find_map(|line| Some(line["address"].as_str()?.to_owned()))
    });
    store
        .run(&format!("kit check kit --host-url https://{address}/"))
        .ok();
    store.owner.flags += &format!(" --host-url {address}");
    store.start(Side::Owner);
    store.put_samples();
    store.assert_intact();
}

#[test]
fn a_proxy_variable_touches_neither_the_host_link_nor_this_machine() {
    let (mut store, (url, requests)) = (Store::init(Scheme::Compact), proxy(None));
    let variables = PROXY_VARIABLES.map(|name| (name, &*url));
    for side in [Side::Host, Side::Owner] {
        assert!(store.try_start(side, &variables).is_ok());
    }
    let (token, owner) = (store.token("read"), store.owner.port.url());
    for words in [
        "put kit",
        "rotate",
        "kit check kit",
        &format!("status --url {owner}"),
    ] {
        let command = store.command(words).env("KEYROLL_TOKEN", &token);
        let command = variables
            .iter()
            .fold(command, |c, (name, url)| c.env(name, url));
        command.run().ok();
    }
    assert_eq!(requests.try_recv().ok(), None);
}

#[test]
fn a_distant_owner_is_reached_through_the_proxy_and_a_refusing_proxy_is_named() {
    let mut store = Store::init(Scheme::Compact);
    store.owner.flags += " --api-name owner.test";
    let store = store.started();
    let token = store.token("read");
    let status = |proxy: &str| {
        let command = from_afar(
            &store,
            "owner.test:7700",
            "status --ca-cert owner/api-cert.pem",
        );
        command
            .env("KEYROLL_TOKEN", &token)
            .env("https_proxy", proxy)
            .run()
    };
    let (url, requests) = proxy(Some(store.owner.port.address()));
    status(&url).ok();
    assert_eq!(requests.recv().unwrap(), "CONNECT owner.test:7700 HTTP/1.1");

    let refusal = status(&proxy(None).0).fails_with("https_proxy is set");
    assert!(!refusal.stderr.contains("hunter2"));
}
