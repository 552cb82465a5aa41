//! Writes valid inputs into `fuzz/corpus`, for each target to start from.

use std::{fs, path::Path};

use keyroll_fuzz::STORES;
use keyroll_owner::NewStore;
use keyroll_proto::{
    block::{Header, batch_parts},
    codec,
    host_api::{Begin, Settle},
    ids::{BlockKind, BlockName},
    token::EncodedToken,
};

fn main() {
    let name = BlockName::random(BlockKind::Data);
    let mut seeds = vec![
        ("range", b"\x10\0\0\0\0\0\0\0bytes=2-5".to_vec()),
        ("range", b"\x10\0\0\0\0\0\0\0bytes=-5".to_vec()),
        ("messages", b"https://[::1]:7701/".to_vec()),
        (
            "messages",
            br#"{"role":"read","expires_in_seconds":5,"prefix":"a"}"#.to_vec(),
        ),
        (
            "messages",
            br#"{"state":"failed","problem":{"title":"","status":1,"code":"busy","detail":""}}"#
                .to_vec(),
        ),
        (
            "messages",
            codec::encode(&Settle {
                sequence: 1,
                fence: true,
                delete: vec![name],
            }),
        ),
    ];
    seeds.extend(keyroll_owner::s3_fuzzing::SEEDS.map(|(target, text)| (target, text.into())));
    for store in &*STORES {
        let new = NewStore::generate(store.params.scheme(), &[]).unwrap();
        let genesis = new.genesis().clone();
        seeds.extend(keyroll_host::bucket_fuzzing::seeds(&genesis).map(|seed| ("bucket", seed)));
        let token = EncodedToken::new(store.token.header(), store.token.update());
        let header = Header {
            suite: store.token.header().suite,
            key: store.token.header().from,
            name,
            payload_len: 20,
            age: 3,
        };
        let block = header
            .encode_with(|space| store.key.enc(&name.id.0, &[5; 20], space))
            .unwrap();
        seeds.extend([
            ("block", batch_parts(&[block.clone().into()]).concat()),
            ("block", block),
            ("token", token.expose().to_vec()),
            ("records", keyroll_host::fuzzing::state_of(&genesis)),
            (
                "messages",
                codec::encode(&Begin {
                    token: EncodedToken::from_bytes(vec![1; 8]),
                    bundle: genesis.bundle,
                    owner: genesis.owner,
                    kit: genesis.kit,
                }),
            ),
        ]);
        seeds.extend(keyroll_owner::fuzzing::seeds(&new));
    }
    for (number, (target, bytes)) in seeds.into_iter().enumerate() {
        let dir = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("corpus")
            .join(target);
        fs::create_dir_all(&dir).unwrap();
        fs::write(dir.join(format!("seed-{number}")), bytes).unwrap();
    }
}
