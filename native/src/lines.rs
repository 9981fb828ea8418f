//! The lines of a Miller loop for one point of the twist, and the subgroup check that comes with them.
//!
//! The formulas are the usual ones in homogeneous coordinates, and have no branch on the point. Where
//! one does not apply, as when a point meets itself, it gives a z of zero, and z then stays zero.
//! That cannot happen inside the subgroup.

use crate::inversion::invert_all;
use crate::raw::{Field, Fp2, G2, Point, one, times_xi};
use once_cell::race::OnceBox;

/// The absolute value of the curve's parameter x, which is negative.
const LOOP: u64 = 0xd201_0000_0001_0000;

/// For each doubling of the loop, whether an addition follows it.
pub fn steps() -> impl Iterator<Item = bool> {
    (0..63).rev().map(|bit| LOOP >> bit & 1 == 1)
}

/// At a point (x, y) of G1 it is `a + b·x·v + c·y·v·w` in Fp12, where `w² = v` and `v³ = ξ = 1 + u`.
pub struct Line {
    pub a: Fp2,
    pub b: Fp2,
    pub c: Fp2,
}

/// A line divided by its `c`. The final exponentiation takes every factor in Fp2 to 1.
pub struct NormalLine {
    pub a: Fp2,
    pub b: Fp2,
}

/// The point (x/z, y/z).
struct Projective {
    x: Fp2,
    y: Fp2,
    z: Fp2,
}

fn twice(value: &Fp2) -> Fp2 {
    value.add(value)
}

impl Projective {
    /// Doubles the point, and returns the tangent. The twist is `y² = x³ + 4ξ`.
    fn double(&mut self) -> Line {
        let (xx, yy, zz) = (self.x.square(), self.y.square(), self.z.square());
        let two_xy = self.x.add(&self.y).square().sub(&xx).sub(&yy);
        let two_yz = self.y.add(&self.z).square().sub(&yy).sub(&zz);
        let e = twice(&twice(&times_xi(&zz))).triple();
        let f = e.triple();
        self.x = two_xy.mul(&yy.sub(&f));
        self.y = yy.add(&f).square().sub(&twice(&e).square().triple());
        self.z = twice(&twice(&yy.mul(&two_yz)));
        Line {
            a: e.sub(&yy),
            b: xx.triple(),
            c: two_yz.negate_if(true),
        }
    }

    /// Adds a point, and returns the line through both.
    fn add(&mut self, point: &G2) -> Line {
        let rise = self.y.sub(&point.y.mul(&self.z));
        let run = self.x.sub(&point.x.mul(&self.z));
        let run_squared = run.square();
        let run_cubed = run.mul(&run_squared);
        let g = self.x.mul(&run_squared);
        let h = run_cubed.add(&self.z.mul(&rise.square())).sub(&twice(&g));
        self.x = run.mul(&h);
        self.y = rise.mul(&g.sub(&h)).sub(&run_cubed.mul(&self.y));
        self.z = self.z.mul(&run_cubed);
        Line {
            a: rise.mul(&point.x).sub(&run.mul(&point.y)),
            b: rise.negate_if(true),
            c: run,
        }
    }
}

/// The lines of a point Q, and `|x|·Q`, where the loop ends.
fn walk(point: &G2) -> (Vec<Line>, Projective) {
    let mut at = Projective {
        x: point.x,
        y: point.y,
        z: one(),
    };
    let mut lines = Vec::with_capacity(68);
    for is_added in steps() {
        lines.push(at.double());
        if is_added {
            lines.push(at.add(point));
        }
    }
    (lines, at)
}

/// For a point that is known to be in the subgroup.
pub fn lines(point: &G2) -> Vec<Line> {
    walk(point).0
}

fn conjugate(value: &Fp2) -> Fp2 {
    let fp = [value.fp[0], value.fp[1].negate_if(true)];
    Fp2 { fp }
}

/// The endomorphism −ψ conjugates each coordinate and multiplies it by a constant. On the subgroup it
/// is multiplication by |x|, so the generator gives both constants.
fn constants_of_minus_psi() -> &'static (Fp2, Fp2) {
    static CONSTANTS: OnceBox<(Fp2, Fp2)> = OnceBox::new();
    CONSTANTS.get_or_init(|| {
        let generator = G2::generator();
        let (_, end) = walk(&generator);
        let constant = |to: &Fp2, from: &Fp2| to.mul(&end.z.mul(&conjugate(from)).inverse());
        let of_x = constant(&end.x, &generator.x);
        Box::new((of_x, constant(&end.y, &generator.y)))
    })
}

/// For any point of the twist but the identity. `None` if it is outside the subgroup.
///
/// The test is blst's own, `ψ(Q) = x·Q`, and the loop has just computed `x·Q`.
pub fn checked_lines(point: &G2) -> Option<Vec<Line>> {
    let (lines, end) = walk(point);
    let (of_x, of_y) = constants_of_minus_psi();
    let has_x = end.x == conjugate(&point.x).mul(of_x).mul(&end.z);
    let has_y = end.y == conjugate(&point.y).mul(of_y).mul(&end.z);
    let is_a_point = end.z != Fp2::default();
    (has_x & has_y & is_a_point).then_some(lines)
}

/// No line of a subgroup point has a `c` of zero. Those of the identity are never used.
pub fn normalize(lines: &[Line]) -> Vec<NormalLine> {
    let mut inverses: Vec<Fp2> = lines.iter().map(|line| line.c).collect();
    invert_all(&mut inverses);
    let divide = |(line, inverse): (&Line, &Fp2)| NormalLine {
        a: line.a.mul(inverse),
        b: line.b.mul(inverse),
    };
    lines.iter().zip(&inverses).map(divide).collect()
}
