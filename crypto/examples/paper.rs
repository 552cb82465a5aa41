//! Walks through the paper's claims, and measures each on the printed and the corrected functions.
//!
//! `docs/design/paper.md` explains the results.

// The printed construction is test code, so that nothing can encrypt real data with it.
#[path = "../tests/paper/experiments.rs"]
mod experiments;
#[path = "../tests/paper/printed.rs"]
mod printed;

use std::error::Error;

use experiments::*;
use keyroll_crypto::prf::{Bits, Matrix};
use keyroll_crypto::{EpochKey, PublicParams, Randomness, SchemeKind};

fn line(subject: &str, measurement: impl std::fmt::Display) {
    println!("   {subject:<42}{measurement}");
}

fn small(errors: Errors) -> String {
    format!(
        "{:6.2}% within 1, largest error {}",
        100.0 * errors.share_within(1),
        errors.largest()
    )
}

fn stolen(theft: Theft) -> String {
    format!(
        "the old key reads {:.1}%, with the token {:.1}%, with another {:.1}%",
        100.0 * theft.with_the_key_alone,
        100.0 * theft.with_the_token_too,
        100.0 * theft.with_another_token
    )
}

fn right(outcome: Outcome) -> String {
    let [first, last] = [outcome.right_at_first, outcome.right_at_last].map(|share| 100.0 * share);
    format!("{last:6.2}% of symbols right, from {first:.0}%")
}

/// The share of a body's bytes that stay equal when one block is updated twice with one token.
/// Where the token fixes the update, its holder can work out what was added, and take it off.
fn repeatability(scheme: SchemeKind) -> Result<String, Box<dyn Error>> {
    let (params, id, payload) = (PublicParams::new(scheme, &[7; 32]), [1; 16], [0; 1 << 16]);
    let [old, new] = [0, 1].map(|epoch| EpochKey::generate(&params, epoch));
    let (token, mut first) = (
        old.token_to(&new)?,
        vec![0; scheme.ciphertext_len(payload.len())],
    );
    old.enc(&id, &payload, &mut first)?;
    let mut second = first.clone();
    token.upd(&id, 0, &mut first)?;
    token.upd(&id, 0, &mut second)?;
    let equal = first.iter().zip(&second).filter(|(a, b)| a == b).count();
    Ok(format!(
        "{:6.2}% of bytes equal (chance 0.39%)",
        100.0 * equal as f64 / first.len() as f64
    ))
}

fn main() -> Result<(), Box<dyn Error>> {
    let (printed, corrected) = families(8)?;
    println!(
        "n = 4, q = 2^24, p = 2^12, a balanced tree of 8 leaves. By chance, 0.07% are within 1."
    );

    println!("\n1. G⁻¹ is linear (equation 4)");
    line(
        "printed",
        format!(
            "{:6.2}% of entries agree",
            100.0 * linearity()?.share_within(0)
        ),
    );

    println!("\n2. F′ of a sum is the sum of the Fs, within 1 (Theorem 2)");
    line("printed", small(homomorphism(&printed)?));
    line("printed, one leaf", small(homomorphism(&families(1)?.0)?));
    for leaves in [1, 8] {
        let linear = families(leaves)?
            .0
            .with_linear_decomposition(&mut Randomness::insecure_from_seed(3));
        line(
            &format!("printed, if G⁻¹ were linear, |T| = {leaves}"),
            small(homomorphism(&linear)?),
        );
    }
    line("corrected", small(homomorphism(&corrected)?));

    println!("\n3. An updated ciphertext decrypts (Figure 1). By chance, 6.25% of symbols do.");
    line("printed", right(printed_figure_1(&printed)?));
    line(
        "printed figure, corrected F′",
        right(printed_figure_1(&corrected)?),
    );
    line(
        "corrected, 1,000 updates",
        right(corrected_figure_1(&corrected, 1000, ROOM)?),
    );

    println!("\n4. A token cannot undo its update (Lemma 2)");
    line("printed", stolen(theft(&printed, Matrix::sub)?));
    line("corrected", stolen(theft(&corrected, Matrix::add)?));
    for scheme in [SchemeKind::Compact, SchemeKind::OneWay2] {
        line(
            &format!("{scheme}, two updates with one token"),
            repeatability(scheme)?,
        );
    }

    println!(
        "\n5. A sum of pseudorandom terms is pseudorandom (proof of Theorem 4): four-point sums"
    );
    line(
        "printed, first term",
        small(cancellation_in_first_term(&printed)?),
    );
    line("printed, whole", small(cancellation(&printed)?));
    line("corrected", small(cancellation(&corrected)?));

    println!("\n6. Theorems 2 and 4 both hold: guessing F at another right half, with no key");
    line(
        "printed, where Theorem 2 fails",
        small(prediction(&printed)?),
    );
    line("corrected, where it holds", small(prediction(&corrected)?));

    println!("\n7. dec returns the message (Figure 1), after one update");
    line(
        "corrected, but no room for noise",
        right(corrected_figure_1(&corrected, 1, 0)?),
    );
    line("corrected", right(corrected_figure_1(&corrected, 1, ROOM)?));

    println!("\n8. The all-zero constrained key reaches all 27 strings of length 3 (section 7)");
    let short = families(3)?;
    let ([as_printed, _], [by_recipe, in_full]) = (reach(&short.0)?, reach(&short.1)?);
    line("printed", as_printed);
    line("printed recipe, corrected F", by_recipe);
    line("corrected", in_full);

    println!("\nA neighbouring input costs one path of the tree (section 4.3), which holds");
    let mut near = corrected.incremental(&Bits::repeat(false, 8))?;
    let whole = near.multiplications();
    near.flip(5)?;
    line(
        "corrected",
        format!(
            "{} products, against {whole}",
            near.multiplications() - whole
        ),
    );
    Ok(())
}
