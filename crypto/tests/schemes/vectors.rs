//! The test vectors of `docs/design/schemes.md`. Stored data depends on every one: never change them.

use keyroll_crypto::scheme::{OneWay, UpdatableEncryption};
use keyroll_crypto::{MAX_PAYLOAD_LEN, Randomness, VectorPath};

use super::*;

/// Two whole polynomials, 904 more words, and a word of one byte.
const LEN: usize = 20_001;

/// The first half of the BLAKE3 hash.
fn digest(bytes: &[u8]) -> String {
    hex::encode(&blake3::hash(bytes).as_bytes()[..16])
}

fn on_every_path(scheme: SchemeKind) -> impl Iterator<Item = PublicParams> {
    VectorPath::available().map(move |path| PublicParams::on_path(path, scheme, &SEED))
}

#[test]
fn one_way_decrypts_the_fixed_blocks() {
    let key: Vec<_> = (0..N / 2).map(|i| (i % 5 + i / 5 % 5 * 16) as u8).collect();
    for params in on_every_path(SchemeKind::OneWay) {
        let key = EpochKey::from_bytes(&params, 0, &key).unwrap();
        for (len, expected) in [
            (LEN, "ddbaa8b530a7bd73f59ae3078467c83a"),
            (MAX_PAYLOAD_LEN, "9cb2dbf87520946e235cb6d040035ad2"),
        ] {
            let (block, mut payload) = (pattern(params.scheme().ciphertext_len(len)), vec![0; len]);
            key.dec(&ID, &block, &mut payload).unwrap();
            assert_eq!(digest(&payload), expected);
        }
    }
}

#[test]
fn one_way_gives_the_fixed_bytes_from_fixed_coins() {
    let (scheme, rng) = (OneWay::new(&SEED), &mut Randomness::insecure_from_seed(1));
    let mut block = vec![0; OneWay::KIND.ciphertext_len(LEN)];
    let key = scheme.setup(rng);
    assert_eq!(digest(&key.to_bytes()), "e6deb79ac13fab22486dcded7c7f682a");
    scheme
        .enc(&key, &ID, &pattern(LEN), &mut block, rng)
        .unwrap();
    assert_eq!(digest(&block), "a1285b066eca803f6c85d7ebe8b53697");
    let (_, token) = scheme.next(&key, rng);
    assert_eq!(
        digest(&token.to_bytes()),
        "6ee4f20d777ccbdfe3528d0d50d1c9eb"
    );
    scheme.upd(&token, &ID, 0, &mut block, rng).unwrap();
    assert_eq!(digest(&block), "4214964c398c0f53d2ea312e38c15ac1");
}

#[test]
fn set_2_decrypts_the_fixed_blocks() {
    let key: Vec<_> = (0..N / 2)
        .map(|i| (i % 5 + i / 5 % 5 * 16 + 136) as u8)
        .collect();
    for params in on_every_path(SchemeKind::OneWay2) {
        let key = EpochKey::from_bytes(&params, 0, &key).unwrap();
        for (len, expected) in [
            (LEN, "8c37c9fc91cb2f8f0ff2be18703a70be"),
            (MAX_PAYLOAD_LEN, "13ed33cb0e6408668663fcb2cc2202f4"),
        ] {
            let (block, mut payload) = (pattern(params.scheme().ciphertext_len(len)), vec![0; len]);
            key.dec(&ID, &block, &mut payload).unwrap();
            assert_eq!(digest(&payload), expected);
        }
    }
}

#[test]
fn compact_gives_the_fixed_bytes() {
    let bytes = pattern(11_281);
    for params in on_every_path(SchemeKind::Compact) {
        let key = |epoch, bytes| EpochKey::from_bytes(&params, epoch, bytes).unwrap();
        let (even, odd) = (key(0, &bytes[..11_280]), key(1, &bytes[1..]));
        let mut block = vec![0; params.scheme().ciphertext_len(LEN)];
        odd.enc(&ID, &pattern(LEN), &mut block).unwrap();
        assert_eq!(digest(&block), "f2d5ecb2779722e5ca636e8d363c9554");
        even.enc(&ID, &pattern(LEN), &mut block).unwrap();
        assert_eq!(digest(&block), "027d2691a56e72313688099af4131c2d");
        let token = even.token_to(&odd).unwrap();
        assert_eq!(
            digest(&token.to_bytes()),
            "49d1eacb5b78d11e36929d305e937a9a"
        );
        token.upd(&ID, 0, &mut block).unwrap();
        assert_eq!(digest(&block), "076bf7433328681b68030afb63baddd6");
    }
}
