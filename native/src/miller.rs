//! A product of pairings as one Miller loop over lines that were computed beforehand.

use crate::raw::{Field, Fp12, G1, Line, conjugate_if, mul_by_line, square};

/// The absolute value of the curve's parameter x, which is negative.
const LOOP: u64 = 0xd201_0000_0001_0000;

/// `Π e(P, Q)`, each Q given by blst's lines for it. No point may be the identity.
pub fn pairing_product<'a>(pairs: impl Iterator<Item = (&'a G1, &'a [Line])>) -> Fp12 {
    // blst leaves the factors −2·x and 2·y out of its lines.
    let pairs: Vec<_> = pairs
        .map(|(p, lines)| (p.x.add(&p.x).negate_if(true), p.y.add(&p.y), lines))
        .collect();
    let mut step = 0;
    let mut absorb = |mut value: Fp12| {
        for (x, y, lines) in &pairs {
            let mut line = lines[step];
            line.fp2[1].fp = line.fp2[1].fp.map(|part| part.mul(x));
            line.fp2[2].fp = line.fp2[2].fp.map(|part| part.mul(y));
            value = mul_by_line(&value, &line);
        }
        step += 1;
        value
    };
    let mut value = Fp12::default();
    for bit in (0..63).rev() {
        value = absorb(square(&value));
        if LOOP >> bit & 1 == 1 {
            value = absorb(value);
        }
    }
    conjugate_if(&value, true).final_exp()
}
