//! Constant-time powers in GT.

use crate::digits::{Digit, recode, row_length, windows};
use crate::raw::{Fp12, Scalar, conjugate_if, gt_square, select};

const WIDTH: usize = 5;

fn odd_powers(base: &Fp12) -> Vec<Fp12> {
    let square = gt_square(base);
    std::iter::successors(Some(*base), |power| Some(*power * square))
        .take(row_length(WIDTH))
        .collect()
}

fn pick(row: &[Fp12], digit: &Digit) -> Fp12 {
    conjugate_if(&select(row, digit.index), digit.negative)
}

/// A power of a base that has no table.
pub fn power(base: &Fp12, exponent: &Scalar) -> Fp12 {
    let row = odd_powers(base);
    recode(exponent, WIDTH)
        .rev()
        .map(|digit| pick(&row, &digit))
        .reduce(|result, factor| (0..WIDTH).fold(result, |value, _| gt_square(&value)) * factor)
        .unwrap_or_default()
}

/// Row i holds the odd powers of `base^(2^(WIDTH·i))`, which leaves no squaring to do.
pub struct PowerTable(Vec<Vec<Fp12>>);

impl PowerTable {
    pub fn new(base: &Fp12) -> Self {
        let mut unit = *base;
        let rows = (0..windows(WIDTH)).map(|_| {
            let row = odd_powers(&unit);
            unit *= row[row.len() - 1];
            row
        });
        Self(rows.collect())
    }

    pub fn power(&self, exponent: &Scalar) -> Fp12 {
        let rows = self.0.iter().zip(recode(exponent, WIDTH));
        rows.map(|(row, digit)| pick(row, &digit))
            .reduce(|result, factor| result * factor)
            .unwrap_or_default()
    }
}
