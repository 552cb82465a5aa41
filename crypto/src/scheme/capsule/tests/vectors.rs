//! The bytes of set 2 under seeded coins, on every vector path. `docs/design/schemes.md` lists them.

use super::*;
use crate::Error;

#[test]
fn set_2_gives_the_fixed_bytes_from_fixed_coins() -> Result<(), Error> {
    let digest = |bytes: &[u8]| hex::encode(&blake3::hash(bytes).as_bytes()[..16]);
    let (id, payload) = (
        [1; 16],
        Vec::from_iter((0..20_001).map(|i| (i % 251) as u8)),
    );
    for path in VectorPath::under_test() {
        let (set_1, set_2) = (
            Scheme::<1>::on_path(path, &SEED),
            Scheme::<2>::on_path(path, &SEED),
        );
        let mut block = vec![0; Scheme::<2>::KIND.ciphertext_len(payload.len())];

        let rng = &mut Randomness::insecure_from_seed(1);
        let key = set_2.setup(rng);
        assert_eq!(digest(&key.to_bytes()), "984774f9d5d861ce4560291ad4130a99");
        set_2.enc(&key, &id, &payload, &mut block, rng)?;
        assert_eq!(digest(&block), "fac33ca3b9d926194ad28392614a19eb");
        let (_, token) = set_2.next(&key, rng);
        assert_eq!(
            digest(&token.to_bytes()),
            "6a47718c31fc867450ac6bb6c70000ea"
        );
        set_2.upd(&token, &id, 0, &mut block, rng)?;
        assert_eq!(digest(&block), "0b1deac52ef5a338fbf5a04078957094");

        let rng = &mut Randomness::insecure_from_seed(1);
        let key = set_1.setup(rng);
        let mut old = vec![0; Scheme::<1>::KIND.ciphertext_len(payload.len())];
        set_1.enc(&key, &id, &payload, &mut old, rng)?;
        let (_, token) = set_2.next_from_set_1(&key, rng);
        set_2.upgrade(&token, &id, 0, &old, &mut block, rng)?;
        assert_eq!(digest(&block), "27a0c0d14571edbd2e4eb3576103c0cf");
    }
    Ok(())
}
