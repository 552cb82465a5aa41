//! A counterexample for each fault that `docs/design/paper.md` lists, beside its correction.

use keyroll_crypto::prf::{BiHomomorphicPrf, Bits, Gadget, Matrix, Params};
use keyroll_crypto::{EpochKey, PublicParams, Randomness, SchemeKind, UpdateToken};

use super::Outcome;
use super::experiments::*;

/// Three of the 4,096 elements of Z_p are within 1 of zero.
#[track_caller]
fn assert_chance(errors: &Errors) {
    assert!(errors.share_within(1) < 2.0 * 3.0 / 4096.0 && errors.largest() > 2000);
}

#[test]
fn fault_1_the_decomposition_is_not_linear() -> Outcome {
    let gadget = Gadget::with_spare_bit(Params::insecure(1, 8, 2)?);
    let bits = |value| gadget.inverse(&Matrix::from_fn(1, 1, 8, |_, _| value)?);
    assert_eq!(bits(1 + 1)?.entries(), [0, 0, 1, 0]);
    assert_eq!(bits(1)?.add(&bits(1)?)?.entries(), [0, 2, 0, 0]);
    for value in 0..16 {
        assert_eq!(
            bits(value)?.entries()[0],
            0,
            "the spare bit catches no carry"
        );
    }
    assert!(linearity()?.share_within(0) < 0.5);
    Ok(())
}

#[test]
fn fault_2_the_printed_functions_are_not_homomorphic() -> Outcome {
    for leaves in [1, 2, 8] {
        let (printed, corrected) = families(leaves)?;
        assert_chance(&homomorphism(&printed)?);
        assert_eq!(homomorphism(&corrected)?.largest(), 1);
    }
    Ok(())
}

/// That one leaf passes also shows that `Printed` follows the paper's algebra.
#[test]
fn fault_2_remains_with_a_linear_decomposition() -> Outcome {
    let rng = &mut Randomness::insecure_from_seed(3);
    assert_eq!(
        homomorphism(&families(1)?.0.with_linear_decomposition(rng))?.largest(),
        1
    );
    assert!(homomorphism(&families(2)?.0.with_linear_decomposition(rng))?.largest() > 2000);
    Ok(())
}

#[test]
fn fault_3_an_updated_ciphertext_does_not_decrypt() -> Outcome {
    let (printed, corrected) = families(8)?;
    for outcome in [printed_figure_1(&printed)?, printed_figure_1(&corrected)?] {
        assert_eq!(outcome.right_at_first, 1.0);
        assert!((outcome.right_at_last - 1.0 / 16.0).abs() < 0.01);
    }
    for updates in [1, 2, 25] {
        assert_eq!(
            corrected_figure_1(&corrected, updates, ROOM)?.right_at_last,
            1.0
        );
    }
    Ok(())
}

#[test]
fn fault_4_a_token_undoes_its_update() -> Outcome {
    let (printed, corrected) = families(8)?;
    for theft in [
        theft(&printed, Matrix::sub)?,
        theft(&corrected, Matrix::add)?,
    ] {
        assert_eq!(theft.with_the_token_too, 1.0);
        for share in [theft.with_the_key_alone, theft.with_another_token] {
            assert!((share - 1.0 / 16.0).abs() < 0.01, "{share}");
        }
    }

    // The same on the real `compact`, whose `upd` this test does not write itself.
    let params = PublicParams::new(SchemeKind::Compact, &[7; 32]);
    let [old, new] = [0, 1].map(|epoch| EpochKey::generate(&params, epoch));
    let (token, id) = (old.token_to(&new).unwrap(), [1; 16]);
    let mut block = vec![0; params.scheme().ciphertext_len(16)];
    let opens = |block: &[u8]| {
        let mut opened = [0; 16];
        old.dec(&id, block, &mut opened).unwrap();
        opened == *b"sixteen bytes ok"
    };
    old.enc(&id, b"sixteen bytes ok", &mut block).unwrap();
    token.upd(&id, 0, &mut block).unwrap();
    assert!(!opens(&block));
    // Read as if it led out of an odd epoch, the same token has the opposite sign.
    let inverse = UpdateToken::from_bytes(&params, 1, &token.to_bytes()).unwrap();
    inverse.upd(&id, 1, &mut block).unwrap();
    assert!(opens(&block));
    Ok(())
}

#[test]
fn fault_5_pseudorandom_terms_cancel() -> Outcome {
    let (printed, corrected) = families(8)?;
    assert!(cancellation_in_first_term(&printed)?.largest() <= 1);
    assert_chance(&cancellation(&printed)?);
    assert_chance(&cancellation(&corrected)?);
    Ok(())
}

#[test]
fn fault_6_the_homomorphism_makes_right_halves_predictable() -> Outcome {
    let (printed, corrected) = families(8)?;
    assert_chance(&prediction(&printed)?);
    assert_eq!(prediction(&corrected)?.largest(), 1);
    let linear = families(1)?
        .0
        .with_linear_decomposition(&mut Randomness::insecure_from_seed(3));
    assert_eq!(prediction(&linear)?.largest(), 1);
    Ok(())
}

#[test]
fn fault_7_a_message_needs_room_for_noise() -> Outcome {
    let (_, corrected) = families(8)?;
    let outcome = corrected_figure_1(&corrected, 1, 0)?;
    assert_eq!(outcome.right_at_first, 1.0);
    // Two roundings and the rounding of their sum disagree one time in four.
    assert!((outcome.right_at_last - 0.75).abs() < 0.02);
    Ok(())
}

#[test]
fn fault_8_the_all_zero_recipe_misses_most_strings() -> Outcome {
    let (printed, corrected) = families(3)?;
    assert_eq!(reach(&printed)?, [0, 0]);
    assert_eq!(reach(&corrected)?, [8, 27]);
    Ok(())
}

#[test]
fn f_prime_on_bit_strings_is_not_f() -> Outcome {
    let ((printed, corrected), rng) = (families(8)?, &mut Randomness::insecure_from_seed(3));
    for prf in [&printed as Family, &corrected] {
        let (key, [i, x]) = (prf.key(rng), [(); 2].map(|()| Bits::random(8, rng)));
        assert!(
            prf.f_prime(&key, &i, &(&x).into())?
                .distance(&prf.f(&key, &i, &x)?)?
                > 2000
        );
    }
    Ok(())
}

#[test]
fn the_error_of_the_homomorphism_takes_both_signs() -> Outcome {
    let ((_, prf), rng) = (families(8)?, &mut Randomness::insecure_from_seed(3));
    let (s1, s2, [i, x, y]) = (
        prf.key(rng),
        prf.key(rng),
        [(); 3].map(|()| Bits::random(8, rng)),
    );
    let joint = prf.f_prime(&prf.add_keys(&s1, &s2)?, &i, &x.almost_xor(&y)?)?;
    let error = joint.sub(&prf.f(&s1, &i, &x)?)?.sub(&prf.f(&s2, &i, &y)?)?;
    assert!(error.entries().contains(&1) && error.entries().contains(&4095));
    Ok(())
}
