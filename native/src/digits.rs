//! Scalars as signed odd digits: no digit is zero, so every window costs the same work.

use crate::raw::Scalar;
use std::hint::black_box;

/// The group order r, little-endian.
const ORDER: [u64; 4] = [
    0xffff_ffff_0000_0001,
    0x53bd_a402_fffe_5bfe,
    0x3339_d808_09a1_d805,
    0x73ed_a753_299d_7d48,
];

/// The digit `±(2·index + 1)`.
pub struct Digit {
    pub index: usize,
    pub negative: bool,
}

pub const fn windows(width: usize) -> usize {
    255_usize.div_ceil(width)
}

/// How many odd multiples a window of this width chooses from.
pub const fn row_length(width: usize) -> usize {
    1 << (width - 1)
}

fn limbs(scalar: &Scalar) -> [u64; 4] {
    let (words, _) = scalar.as_chunks();
    std::array::from_fn(|i| u64::from_le_bytes(words[i]))
}

/// `left − right`, and whether that went below zero.
fn subtract(left: [u64; 4], right: [u64; 4]) -> ([u64; 4], bool) {
    let mut borrow = false;
    let difference = std::array::from_fn(|i| {
        let (word, first) = left[i].overflowing_sub(right[i]);
        let (word, second) = word.overflowing_sub(u64::from(borrow));
        borrow = first | second;
        word
    });
    (difference, borrow)
}

pub fn is_reduced(scalar: &Scalar) -> bool {
    subtract(limbs(scalar), ORDER).1
}

/// Digits `d_i`, lowest first, with `Σ d_i·2^(width·i) ≡ scalar (mod r)`. Constant time.
///
/// An odd k below 2^n has the digits `2·e_i − (2^width − 1)`, where the `e_i` are the plain
/// windows of `(k >> 1) + 2^(n−1)`. An even k is written as `−(r − k)`, as r is odd.
pub fn recode(scalar: &Scalar, width: usize) -> impl DoubleEndedIterator<Item = Digit> + use<> {
    let plain = limbs(scalar);
    let even = black_box((plain[0] & 1).wrapping_sub(1));
    let (opposite, _) = subtract(ORDER, plain);
    let mut odd = [0; 6];
    for i in 0..4 {
        odd[i] = (plain[i] & !even) | (opposite[i] & even);
    }
    let top = windows(width) * width;
    odd[top / 64] |= 1 << (top % 64);
    (0..windows(width)).map(move |window| {
        let bit = window * width + 1;
        let pair = u128::from(odd[bit / 64]) | u128::from(odd[bit / 64 + 1]) << 64;
        let bits = (pair >> (bit % 64)) as u64;
        let below = ((bits >> (width - 1)) & 1).wrapping_sub(1);
        Digit {
            index: (bits ^ below) as usize & (row_length(width) - 1),
            negative: (below ^ even) & 1 == 1,
        }
    })
}
