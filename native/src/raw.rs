//! Safe, thin wrappers over blst's C interface. All `unsafe` of the crate is here.
#![allow(unsafe_code)]

use blst::*;
use std::{hint::black_box, mem::MaybeUninit, ptr, slice};

/// A scalar below the group order, little-endian.
pub type Scalar = [u8; 32];
pub type G1 = blst_p1_affine;
pub type G2 = blst_p2_affine;
pub type Fp = blst_fp;
pub type Fp2 = blst_fp2;
pub type Fp6 = blst_fp6;
pub type Fp12 = blst_fp12;
pub const GT_SIZE: usize = 576;
pub const OUTSIDE: &str = "is outside the subgroup";

/// Calls a blst function whose first argument is its result.
macro_rules! out {
    ($function:ident($($argument:expr),*)) => {{
        let mut result = MaybeUninit::uninit();
        // SAFETY: blst writes the whole of its first argument and only reads the others,
        // which are live references of the types and lengths that its header declares.
        unsafe {
            $function(result.as_mut_ptr(), $($argument),*);
            result.assume_init()
        }
    }};
}

/// Asks blst a question about one value.
macro_rules! holds {
    ($function:ident($value:expr)) => {{
        let value = $value;
        // SAFETY: blst only reads the value, which is a live reference of the declared type.
        unsafe { $function(value) }
    }};
}

/// A value that is nothing but machine words.
///
/// # Safety
/// The type must be `repr(C)`, made only of `u64`, and valid for every bit pattern.
pub unsafe trait Words: Copy {}
// SAFETY: two Fp of six u64 each.
unsafe impl Words for G1 {}
// SAFETY: four Fp of six u64 each.
unsafe impl Words for G2 {}
// SAFETY: twelve Fp of six u64 each.
unsafe impl Words for Fp12 {}

#[inline(always)]
fn scan<T: Words>(row: &[T], index: usize) -> T {
    let count = size_of::<T>() / 8;
    let mut picked = MaybeUninit::<T>::zeroed();
    // SAFETY: by `Words`, a T is exactly `count` aligned u64, and zeroes are initialised.
    let target = unsafe { slice::from_raw_parts_mut(picked.as_mut_ptr().cast::<u64>(), count) };
    for (position, entry) in row.iter().enumerate() {
        // `black_box` keeps the compiler from turning the mask back into a branch.
        let mask = black_box((((position ^ index) as u64).wrapping_sub(1) >> 63).wrapping_neg());
        // SAFETY: as above, for a shared reference.
        let words = unsafe { slice::from_raw_parts(ptr::from_ref(entry).cast::<u64>(), count) };
        for (word, candidate) in target.iter_mut().zip(words) {
            *word |= candidate & mask;
        }
    }
    // SAFETY: by `Words`, every bit pattern is a T.
    unsafe { picked.assume_init() }
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn scan_avx2<T: Words>(row: &[T], index: usize) -> T {
    scan(row, index)
}

/// Returns `row[index]`, reading every entry so that time and cache reveal nothing of `index`.
pub fn select<T: Words>(row: &[T], index: usize) -> T {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has AVX2, as just checked.
        return unsafe { scan_avx2(row, index) };
    }
    scan(row, index)
}

/// Constant-time arithmetic in Fp or Fp2.
pub trait Field: Copy + Default {
    fn add(&self, other: &Self) -> Self;
    fn sub(&self, other: &Self) -> Self;
    fn mul(&self, other: &Self) -> Self;
    fn square(&self) -> Self;
    fn triple(&self) -> Self;
    fn inverse(&self) -> Self;
    fn negate_if(&self, flag: bool) -> Self;
}

macro_rules! field {
    ($type:ty, $add:ident, $sub:ident, $mul:ident, $square:ident, $triple:ident,
     $inverse:ident, $neg:ident) => {
        impl Field for $type {
            fn add(&self, other: &Self) -> Self {
                out!($add(self, other))
            }
            fn sub(&self, other: &Self) -> Self {
                out!($sub(self, other))
            }
            fn mul(&self, other: &Self) -> Self {
                out!($mul(self, other))
            }
            fn square(&self) -> Self {
                out!($square(self))
            }
            fn triple(&self) -> Self {
                out!($triple(self))
            }
            fn inverse(&self) -> Self {
                out!($inverse(self))
            }
            fn negate_if(&self, flag: bool) -> Self {
                out!($neg(self, flag))
            }
        }
    };
}

field! {
    blst_fp, blst_fp_add, blst_fp_sub, blst_fp_mul, blst_fp_sqr, blst_fp_mul_by_3,
    blst_fp_inverse, blst_fp_cneg
}
field! {
    blst_fp2, blst_fp2_add, blst_fp2_sub, blst_fp2_mul, blst_fp2_sqr, blst_fp2_mul_by_3,
    blst_fp2_inverse, blst_fp2_cneg
}

/// An affine point of G1 or G2. The default `Sum` is the identity.
pub trait Point: Words + Default + Send + Sync {
    type Coordinate: Field;
    /// The projective form, in which additions are complete.
    type Sum: Copy + Default;
    const SIZE: usize;

    fn generator() -> Self;
    fn new(x: Self::Coordinate, y: Self::Coordinate) -> Self;
    fn x(&self) -> &Self::Coordinate;
    fn y(&self) -> &Self::Coordinate;
    fn is_identity(&self) -> bool;
    fn lift(&self) -> Self::Sum;
    fn add_to(&self, sum: &Self::Sum) -> Self::Sum;
    fn add(left: &Self::Sum, right: &Self::Sum) -> Self::Sum;
    /// blst's plain constant-time multiplication.
    fn times(&self, scalar: &Scalar) -> Self::Sum;
    fn normalize(sums: &[Self::Sum]) -> Vec<Self>;
    fn encode(&self, output: &mut Vec<u8>);
    /// Accepts only the canonical compressed form of a point of the curve other than the identity.
    fn decompress(bytes: &[u8]) -> Result<Self, &'static str>;
    fn is_in_subgroup(&self) -> bool;

    /// The same, and only of the subgroup.
    fn decode(bytes: &[u8]) -> Result<Self, &'static str> {
        let point = Self::decompress(bytes)?;
        point.is_in_subgroup().then_some(point).ok_or(OUTSIDE)
    }
}

macro_rules! point {
    ($type:ty, $coordinate:ty, $sum:ty, $size:expr, $generator:ident, $is_identity:ident,
     $lift:ident, $add_affine:ident, $add:ident, $times:ident, $normalize:ident,
     $compress:ident, $uncompress:ident, $in_group:ident) => {
        impl Point for $type {
            type Coordinate = $coordinate;
            type Sum = $sum;
            const SIZE: usize = $size;

            fn generator() -> Self {
                // SAFETY: blst returns the address of a static point.
                unsafe { *$generator() }
            }
            fn new(x: $coordinate, y: $coordinate) -> Self {
                Self { x, y }
            }
            fn x(&self) -> &$coordinate {
                &self.x
            }
            fn y(&self) -> &$coordinate {
                &self.y
            }
            fn is_identity(&self) -> bool {
                holds!($is_identity(self))
            }
            fn lift(&self) -> $sum {
                out!($lift(self))
            }
            fn add_to(&self, sum: &$sum) -> $sum {
                out!($add_affine(sum, self))
            }
            fn add(left: &$sum, right: &$sum) -> $sum {
                out!($add(left, right))
            }
            fn times(&self, scalar: &Scalar) -> $sum {
                let point = self.lift();
                out!($times(&point, scalar.as_ptr(), 255))
            }
            fn normalize(sums: &[$sum]) -> Vec<Self> {
                let mut points = vec![Self::default(); sums.len()];
                let source = [sums.as_ptr(), ptr::null()];
                // SAFETY: a pointer followed by null is blst's way to pass one array, and both
                // arrays hold `sums.len()` elements.
                unsafe { $normalize(points.as_mut_ptr(), source.as_ptr(), sums.len()) };
                points
            }
            fn encode(&self, output: &mut Vec<u8>) {
                let mut bytes = [0; $size];
                // SAFETY: blst writes exactly SIZE bytes.
                unsafe { $compress(bytes.as_mut_ptr(), self) };
                output.extend_from_slice(&bytes);
            }
            fn is_in_subgroup(&self) -> bool {
                holds!($in_group(self))
            }
            fn decompress(bytes: &[u8]) -> Result<Self, &'static str> {
                let bytes: &[u8; $size] = bytes.try_into().or(Err("has the wrong length"))?;
                let mut point = Self::default();
                // SAFETY: blst reads exactly SIZE bytes and writes one point.
                match unsafe { $uncompress(&mut point, bytes.as_ptr()) } {
                    BLST_ERROR::BLST_BAD_ENCODING => Err("is not canonically encoded"),
                    BLST_ERROR::BLST_POINT_NOT_ON_CURVE => Err("is not on the curve"),
                    BLST_ERROR::BLST_SUCCESS if point.is_identity() => Err("is at infinity"),
                    BLST_ERROR::BLST_SUCCESS => Ok(point),
                    _ => Err(OUTSIDE),
                }
            }
        }
    };
}

point! {
    G1, blst_fp, blst_p1, 48, blst_p1_affine_generator, blst_p1_affine_is_inf,
    blst_p1_from_affine, blst_p1_add_or_double_affine, blst_p1_add_or_double, blst_p1_mult,
    blst_p1s_to_affine, blst_p1_affine_compress, blst_p1_uncompress, blst_p1_affine_in_g1
}
point! {
    G2, blst_fp2, blst_p2, 96, blst_p2_affine_generator, blst_p2_affine_is_inf,
    blst_p2_from_affine, blst_p2_add_or_double_affine, blst_p2_add_or_double, blst_p2_mult,
    blst_p2s_to_affine, blst_p2_affine_compress, blst_p2_uncompress, blst_p2_affine_in_g2
}

/// `Σ weight·point` by Pippenger's method, whose time depends on both. `points` is not empty.
pub fn public_sum(points: &[G2], weights: &[Scalar]) -> blst_p2 {
    let used = |weight: &Scalar| weight.iter().rposition(|&byte| byte != 0).unwrap_or(0) + 1;
    let size = weights.iter().map(used).max().unwrap_or(1);
    let packed: Vec<u8> = weights.iter().flat_map(|k| &k[..size]).copied().collect();
    points.mult(&packed, (8 * size).min(255))
}

pub fn one() -> Fp2 {
    Fp12::default().fp6[0].fp2[0]
}

/// Times `ξ = 1 + u`.
pub fn times_xi(value: &Fp2) -> Fp2 {
    let [real, imaginary] = &value.fp;
    let fp = [real.sub(imaginary), real.add(imaginary)];
    Fp2 { fp }
}

/// Times `a + b·v + c·v·w`, for `[a, b, c]`.
pub fn mul_by_line(value: &Fp12, fp2: [Fp2; 3]) -> Fp12 {
    out!(blst_fp12_mul_by_xy00z0(value, &Fp6 { fp2 }))
}

pub fn square(value: &Fp12) -> Fp12 {
    out!(blst_fp12_sqr(value))
}

/// A faster square that holds only inside GT.
pub fn gt_square(value: &Fp12) -> Fp12 {
    out!(blst_fp12_cyclotomic_sqr(value))
}

/// The conjugate, which inside GT is the inverse, if `flag` is set. Constant time.
pub fn conjugate_if(value: &Fp12, flag: bool) -> Fp12 {
    let mut result = *value;
    result.fp6[1].fp2 = value.fp6[1].fp2.map(|part| part.negate_if(flag));
    result
}

/// Accepts only the canonical form of an element of GT other than one.
pub fn decode_gt(bytes: &[u8]) -> Result<Fp12, &'static str> {
    if bytes.len() != GT_SIZE {
        return Err("has the wrong length");
    }
    let mut value = Fp12::default();
    for (index, part) in bytes.chunks_exact(48).enumerate() {
        value.fp6[index / 2 % 2].fp2[index / 4].fp[index % 2] =
            out!(blst_fp_from_bendian(part.as_ptr()));
    }
    if value.to_bendian() != bytes {
        Err("is not canonically encoded")
    } else if !value.in_group() {
        Err(OUTSIDE)
    } else if holds!(blst_fp12_is_one(&value)) {
        Err("is the identity")
    } else {
        Ok(value)
    }
}
