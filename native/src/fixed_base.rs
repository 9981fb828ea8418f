//! Constant-time multiplication of fixed points, many at a time.

use crate::digits::{recode, row_length, windows};
use crate::inversion::invert_all;
use crate::raw::{Field, Point, Scalar, select};

/// Row i holds the odd multiples of `2^(width·i)·base`, so a product is one entry of each row.
pub struct Table<P> {
    width: usize,
    entries: Vec<P>,
}

impl<P: Point> Table<P> {
    /// `base` must be in the subgroup and not the identity.
    pub fn new(base: &P, width: usize) -> Self {
        let mut sums = Vec::with_capacity(windows(width) * row_length(width));
        let mut unit = base.lift();
        for _ in 0..windows(width) {
            let twice = P::add(&unit, &unit);
            let mut multiple = unit;
            sums.push(multiple);
            for _ in 1..row_length(width) {
                multiple = P::add(&multiple, &twice);
                sums.push(multiple);
            }
            unit = P::add(&multiple, &unit);
        }
        Self {
            width,
            entries: P::normalize(&sums),
        }
    }

    fn terms(&self, scalar: &Scalar) -> Vec<P> {
        let rows = self.entries.chunks_exact(row_length(self.width));
        rows.zip(recode(scalar, self.width))
            .map(|(row, digit)| {
                let entry = select(row, digit.index);
                P::new(*entry.x(), entry.y().negate_if(digit.negative))
            })
            .collect()
    }
}

/// Below this many additions, a shared inversion costs more than it saves.
const SMALLEST_BATCH: usize = 16;

/// The product of each table's base and its scalar.
///
/// Neighbouring terms are added in affine form, with one inversion for a whole round. That
/// formula fails for equal or opposite points, which cannot meet here. The sum or difference of
/// two neighbouring runs of windows is an odd number times a power of two, and the odd number
/// is below r unless the runs span all windows. That last addition uses the complete formula.
pub fn multiply<'a, P: Point + 'a>(
    jobs: impl Iterator<Item = (&'a Table<P>, &'a Scalar)>,
) -> Vec<P::Sum> {
    let mut runs: Vec<Vec<P>> = jobs.map(|(table, scalar)| table.terms(scalar)).collect();
    while runs.iter().all(|run| run.len() > 2)
        && runs.iter().map(|run| run.len() / 2).sum::<usize>() >= SMALLEST_BATCH
    {
        add_neighbours(&mut runs);
    }
    runs.iter()
        .map(|run| run[1..].iter().fold(run[0].lift(), |sum, p| p.add_to(&sum)))
        .collect()
}

fn add_neighbours<P: Point>(runs: &mut [Vec<P>]) {
    let pairs = runs.iter().flat_map(|run| run.chunks_exact(2));
    let mut inverses: Vec<_> = pairs.map(|pair| pair[1].x().sub(pair[0].x())).collect();
    invert_all(&mut inverses);
    let mut next = 0;
    for run in runs {
        let (half, odd) = (run.len() / 2, run.len() % 2);
        for i in 0..half {
            let (a, b) = (&run[2 * i], &run[2 * i + 1]);
            let slope = b.y().sub(a.y()).mul(&inverses[next + i]);
            let x = slope.square().sub(a.x()).sub(b.x());
            run[i] = P::new(x, a.x().sub(&x).mul(&slope).sub(a.y()));
        }
        next += half;
        if odd == 1 {
            run[half] = run[2 * half];
        }
        run.truncate(half + odd);
    }
}
