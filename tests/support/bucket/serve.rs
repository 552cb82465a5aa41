//! The test server as a process, for scripts: `test-bucket [ADDR]`.
//!
//! It prints the variables that lead to it on one line, and serves until its input ends. To the
//! line `delay MS` it answers `ok`, and to any other with the requests since the last such line.

use std::{collections::BTreeMap, env, io, time::Duration};

use keyroll_test_bucket::{Method, Served, TestBucket};

fn main() -> io::Result<()> {
    let bucket = match env::args().nth(1) {
        Some(address) => TestBucket::start_at(address.parse().map_err(io::Error::other)?),
        None => TestBucket::start(),
    };
    let mut variables = bucket.variables();
    variables.push(("KEYROLL_STORE".into(), bucket.url()));
    print_pairs(variables);
    for line in io::stdin().lines() {
        if let Some(millis) = line?.strip_prefix("delay ") {
            let millis = millis.parse().map_err(io::Error::other)?;
            bucket.delay_each_request(Duration::from_millis(millis));
            println!("ok");
            continue;
        }
        let mut counts = BTreeMap::<_, u64>::new();
        for served in bucket.take_log() {
            *counts.entry(kind_of(&served)).or_default() += 1;
        }
        print_pairs(counts);
    }
    Ok(())
}

/// Such as `put_blocks_200`.
fn kind_of(served: &Served) -> String {
    let act = match (&served.method, served.key.split('/').next()) {
        (&Method::POST, _) => "delete".into(),
        (_, None | Some("")) => "list".into(),
        (method, Some(folder)) => format!("{method}_{folder}").to_lowercase(),
    };
    format!("{act}_{}", served.status)
}

fn print_pairs(pairs: impl IntoIterator<Item = (String, impl std::fmt::Display)>) {
    let pairs = pairs.into_iter();
    let words: Vec<_> = pairs
        .map(|(name, value)| format!("{name}={value}"))
        .collect();
    println!("{}", words.join(" "));
}
