//! A product of pairings as one Miller loop over lines that were computed beforehand.

use crate::inversion::invert_all;
use crate::lines::{Line, NormalLine, steps};
use crate::raw::{Field, Fp, Fp2, Fp6, Fp12, G1, conjugate_if, mul_by_line, one, square, times_xi};

fn scale(value: &Fp2, factor: &Fp) -> Fp2 {
    let fp = [value.fp[0].mul(factor), value.fp[1].mul(factor)];
    Fp2 { fp }
}

/// `absorb` multiplies a value by one line of each pair, given the line's index.
fn miller_loop(absorb: impl Fn(Fp12, usize) -> Fp12) -> Fp12 {
    let (mut value, mut index) = (Fp12::default(), 0);
    for is_added in steps() {
        value = absorb(square(&value), index);
        index += 1;
        if is_added {
            value = absorb(value, index);
            index += 1;
        }
    }
    conjugate_if(&value, true).final_exp()
}

/// `Π e(P, Q)`, each Q given by its lines. No point may be the identity.
pub fn pairing_product(pairs: &[(&G1, &[Line])]) -> Fp12 {
    miller_loop(|mut value, index| {
        for (point, lines) in pairs {
            let Line { a, b, c } = &lines[index];
            value = mul_by_line(&value, [*a, scale(b, &point.x), scale(c, &point.y)]);
        }
        value
    })
}

/// The same from normal lines. Divided by the point's y too, each is `a + b·v + v·w`.
pub fn normal_pairing_product(pairs: &[(&G1, &[NormalLine])]) -> Fp12 {
    let mut over_y: Vec<Fp> = pairs.iter().map(|(point, _)| point.y).collect();
    invert_all(&mut over_y); // No subgroup point has a y of zero.
    let x_over_y: Vec<Fp> = (pairs.iter().zip(&over_y))
        .map(|((point, _), inverse)| point.x.mul(inverse))
        .collect();
    let line = |pair: usize, index: usize| NormalLine {
        a: scale(&pairs[pair].1[index].a, &over_y[pair]),
        b: scale(&pairs[pair].1[index].b, &x_over_y[pair]),
    };
    let (one, xi) = (one(), times_xi(&one()));
    miller_loop(|mut value, index| {
        for second in (1..pairs.len()).step_by(2) {
            value *= join(&line(second - 1, index), &line(second, index), &xi);
        }
        if pairs.len() % 2 == 1 {
            let NormalLine { a, b } = line(pairs.len() - 1, index);
            value = mul_by_line(&value, [a, b, one]);
        }
        value
    })
}

/// `(a + b·v + v·w)·(a' + b'·v + v·w)` in three multiplications. It is
/// `aa' + ξ + (ab' + a'b)·v + bb'·v² + ((a + a')·v + (b + b')·v²)·w`.
fn join(left: &NormalLine, right: &NormalLine, xi: &Fp2) -> Fp12 {
    let (aa, bb) = (left.a.mul(&right.a), left.b.mul(&right.b));
    let all_four = left.a.add(&left.b).mul(&right.a.add(&right.b));
    let without_w = [aa.add(xi), all_four.sub(&aa).sub(&bb), bb];
    let with_w = [Fp2::default(), left.a.add(&right.a), left.b.add(&right.b)];
    let fp6 = [Fp6 { fp2: without_w }, Fp6 { fp2: with_w }];
    Fp12 { fp6 }
}
