//! Vectors of points and elements of GT, as Python sees them. All long work releases the GIL.

use crate::digits::is_reduced;
use crate::fixed_base::{Table, multiply};
use crate::lazy::Lazy;
use crate::lines::{Line, NormalLine, checked_lines, lines, normalize};
use crate::miller;
use crate::power::{PowerTable, power};
use crate::raw::{self, Fp12, G1, G2, OUTSIDE, Point, Scalar};
use once_cell::race::OnceBox;
use pyo3::{exceptions::PyValueError, prelude::*};

// Window widths, and what each table costs in plain operations on the same base.
const VECTOR_WIDTH: usize = 5;
const VECTOR_PRICE: usize = 16;
const G2_WIDTH: usize = 6;
const G2_PRICE: usize = 32;
const GT_PRICE: usize = 8;
const NORMAL_LINES_PRICE: usize = 4;

fn scalars(bytes: &[u8]) -> PyResult<&[Scalar]> {
    match bytes.as_chunks() {
        (scalars, []) if scalars.iter().all(is_reduced) => Ok(scalars),
        _ => Err(PyValueError::new_err("scalars are 32 bytes and below r")),
    }
}

fn same_length(left: usize, right: usize) -> PyResult<()> {
    if left == right {
        Ok(())
    } else {
        Err(PyValueError::new_err("the lengths differ"))
    }
}

fn plain_multiples<P: Point>(exponents: &[Scalar]) -> Vec<P::Sum> {
    exponents.iter().map(|k| P::generator().times(k)).collect()
}

fn bad_point(fault: &str) -> PyErr {
    PyValueError::new_err(format!("a point {fault}"))
}

fn decode<P: Point>(bytes: &[u8]) -> PyResult<Vec<P>> {
    let points: Result<_, _> = bytes.chunks(P::SIZE).map(P::decode).collect();
    points.map_err(bad_point)
}

/// Points of the twist, which may still be outside the subgroup.
fn decompress(bytes: &[u8]) -> PyResult<Vec<G2>> {
    let points: Result<_, _> = bytes.chunks(G2::SIZE).map(G2::decompress).collect();
    points.map_err(bad_point)
}

fn add<P: Point>(left: &[P], right: &[P]) -> PyResult<Vec<P>> {
    same_length(left.len(), right.len())?;
    let pairs = left.iter().zip(right);
    let sums: Vec<_> = pairs.map(|(a, b)| a.add_to(&b.lift())).collect();
    Ok(P::normalize(&sums))
}

fn encode<P: Point>(points: &[P]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(points.len() * P::SIZE);
    points.iter().for_each(|point| point.encode(&mut bytes));
    bytes
}

/// One for each point, once the vector is in heavy use.
fn tables_of<'a, P: Point>(
    points: &[P],
    tables: &'a Lazy<Vec<Table<P>>>,
) -> Option<&'a Vec<Table<P>>> {
    if points.iter().any(P::is_identity) {
        return None;
    }
    let build = |point| Table::new(point, VECTOR_WIDTH);
    tables.get(1, VECTOR_PRICE, || points.iter().map(build).collect())
}

#[pyclass(frozen, module = "keytide.native._core")]
pub struct G1Vector {
    points: Vec<G1>,
    tables: Lazy<Vec<Table<G1>>>,
}

impl G1Vector {
    fn new(points: Vec<G1>) -> Self {
        let tables = Lazy::new();
        Self { points, tables }
    }

    fn tables(&self) -> Option<&Vec<Table<G1>>> {
        tables_of(&self.points, &self.tables)
    }
}

#[pymethods]
impl G1Vector {
    /// The generator times each scalar.
    #[staticmethod]
    fn from_scalars(py: Python<'_>, exponents: &[u8]) -> PyResult<Self> {
        let exponents = scalars(exponents)?;
        Ok(py.detach(|| Self::new(G1::normalize(&plain_multiples::<G1>(exponents)))))
    }

    #[staticmethod]
    fn decode(py: Python<'_>, data: &[u8]) -> PyResult<Self> {
        py.detach(|| decode(data).map(Self::new))
    }

    /// `Σ weight·base`. A base that is used often gets tables.
    #[staticmethod]
    fn combine(py: Python<'_>, bases: Vec<Py<Self>>, weights: &[u8]) -> PyResult<Self> {
        let weights = scalars(weights)?;
        same_length(bases.len(), weights.len())?;
        let length = bases.first().map_or(0, |base| base.get().points.len());
        for base in &bases {
            same_length(base.get().points.len(), length)?;
        }
        Ok(py.detach(|| {
            let mut products = Vec::new();
            let mut jobs = Vec::new();
            for (base, weight) in bases.iter().map(Py::get).zip(weights) {
                match base.tables() {
                    Some(tables) => jobs.extend(tables.iter().map(|table| (table, weight))),
                    None => products.extend(base.points.iter().map(|point| point.times(weight))),
                }
            }
            products.extend(multiply(jobs.into_iter()));
            for i in length..products.len() {
                products[i % length] = G1::add(&products[i % length], &products[i]);
            }
            Self::new(G1::normalize(&products[..length]))
        }))
    }

    fn __add__(&self, other: &Self) -> PyResult<Self> {
        add(&self.points, &other.points).map(Self::new)
    }

    fn encode(&self) -> Vec<u8> {
        encode(&self.points)
    }

    fn __len__(&self) -> usize {
        self.points.len()
    }
}

#[pyclass(frozen, module = "keytide.native._core")]
pub struct G2Vector {
    points: Vec<G2>,
    /// Computing the lines is half of a plain Miller loop, so the first pairing repays them.
    /// Threads that race each compute them, and none waits: see `lazy`.
    lines: OnceBox<Vec<Vec<Line>>>,
    normal_lines: Lazy<Vec<Vec<NormalLine>>>,
    tables: Lazy<Vec<Table<G2>>>,
}

impl G2Vector {
    fn new(points: Vec<G2>) -> Self {
        Self {
            points,
            lines: OnceBox::new(),
            normal_lines: Lazy::new(),
            tables: Lazy::new(),
        }
    }

    /// A point's lines, which a pairing needs anyway, show whether it is in the subgroup.
    fn checked_by_its_lines(points: Vec<G2>) -> PyResult<Self> {
        let check = |point: &G2| match point.is_identity() {
            true => Ok(Vec::new()),
            false => checked_lines(point).ok_or_else(|| bad_point(OUTSIDE)),
        };
        let lines = points.iter().map(check).collect::<PyResult<_>>()?;
        Ok(Self {
            lines: OnceBox::with_value(Box::new(lines)),
            ..Self::new(points)
        })
    }

    fn lines(&self) -> &[Vec<Line>] {
        let compute = || Box::new(self.points.iter().map(lines).collect());
        self.lines.get_or_init(compute)
    }

    fn normal_lines(&self) -> Option<&Vec<Vec<NormalLine>>> {
        let compute = || self.lines().iter().map(|l| normalize(l)).collect();
        self.normal_lines.get(1, NORMAL_LINES_PRICE, compute)
    }
}

#[pymethods]
impl G2Vector {
    /// The generator times each scalar.
    #[staticmethod]
    fn from_scalars(py: Python<'_>, exponents: &[u8]) -> PyResult<Self> {
        static TABLE: Lazy<Table<G2>> = Lazy::new();
        let exponents = scalars(exponents)?;
        Ok(py.detach(|| {
            let base = G2::generator();
            let sums: Vec<_> =
                match TABLE.get(exponents.len(), G2_PRICE, || Table::new(&base, G2_WIDTH)) {
                    // In groups that stay in the processor's cache.
                    Some(table) => exponents
                        .chunks(24)
                        .flat_map(|group| multiply(group.iter().map(|k| (table, k))))
                        .collect(),
                    None => plain_multiples::<G2>(exponents),
                };
            Self::new(G2::normalize(&sums))
        }))
    }

    /// The same by blst's plain multiplication: the yardstick for tests.
    #[staticmethod]
    fn from_scalars_plainly(exponents: &[u8]) -> PyResult<Self> {
        Ok(Self::new(G2::normalize(&plain_multiples::<G2>(scalars(
            exponents,
        )?))))
    }

    #[staticmethod]
    fn decode(py: Python<'_>, data: &[u8]) -> PyResult<Self> {
        py.detach(|| decode(data).map(Self::new))
    }

    /// `Σ weight·vector`. It is not constant time, so it is never given a secret.
    #[staticmethod]
    fn combine_public(py: Python<'_>, vectors: Vec<Py<Self>>, weights: &[u8]) -> PyResult<Self> {
        let weights = scalars(weights)?;
        same_length(vectors.len(), weights.len())?;
        let length = vectors.first().map_or(0, |first| first.get().points.len());
        for vector in &vectors {
            same_length(vector.get().points.len(), length)?;
        }
        Ok(py.detach(|| {
            let sum_of_column = |i: usize| {
                let column: Vec<G2> = vectors.iter().map(|each| each.get().points[i]).collect();
                raw::public_sum(&column, weights)
            };
            let sums: Vec<_> = (0..length).map(sum_of_column).collect();
            Self::new(G2::normalize(&sums))
        }))
    }

    fn encode(&self, py: Python<'_>) -> Vec<u8> {
        py.detach(|| encode(&self.points))
    }

    fn __add__(&self, other: &Self) -> PyResult<Self> {
        add(&self.points, &other.points).map(Self::new)
    }

    /// Each point times one scalar, in constant time. A vector that is used often gets tables.
    fn times(&self, py: Python<'_>, factor: &[u8]) -> PyResult<Self> {
        let factor = scalars(factor)?;
        same_length(factor.len(), 1)?;
        Ok(py.detach(|| {
            let products = match tables_of(&self.points, &self.tables) {
                Some(tables) => multiply(tables.iter().map(|table| (table, &factor[0]))),
                None => self.points.iter().map(|p| p.times(&factor[0])).collect(),
            };
            Self::new(G2::normalize(&products))
        }))
    }

    /// `decode`, with the same checks, for a vector that is about to be paired.
    #[staticmethod]
    fn decode_to_pair(py: Python<'_>, data: &[u8]) -> PyResult<Self> {
        py.detach(|| Self::checked_by_its_lines(decompress(data)?))
    }

    /// `self + decode(data)`, with the same checks, for a sum that is about to be paired.
    ///
    /// `self` is in the subgroup, so the sum is in it only if the other term is.
    fn add_encoded(&self, py: Python<'_>, data: &[u8]) -> PyResult<Self> {
        py.detach(|| Self::checked_by_its_lines(add(&self.points, &decompress(data)?)?))
    }

    fn __len__(&self) -> usize {
        self.points.len()
    }
}

#[pyclass(frozen, module = "keytide.native._core")]
pub struct Gt {
    value: Fp12,
    table: Lazy<PowerTable>,
}

impl Gt {
    fn new(value: Fp12) -> Self {
        let table = Lazy::new();
        Self { value, table }
    }
}

/// The pairs that contribute to a product: one with the identity in it gives 1.
fn contributing(left: &G1Vector, right: &G2Vector) -> PyResult<Vec<usize>> {
    same_length(left.points.len(), right.points.len())?;
    let contributes = |&i: &usize| !(left.points[i].is_identity() | right.points[i].is_identity());
    Ok((0..left.points.len()).filter(contributes).collect())
}

fn pairs<'a, L>(
    indices: &[usize],
    left: &'a G1Vector,
    lines: &'a [Vec<L>],
) -> Vec<(&'a G1, &'a [L])> {
    indices
        .iter()
        .map(|&i| (&left.points[i], &lines[i][..]))
        .collect()
}

#[pymethods]
impl Gt {
    /// `Π e(left_i, right_i)`.
    #[staticmethod]
    fn pair(py: Python<'_>, left: &G1Vector, right: &G2Vector) -> PyResult<Self> {
        let indices = contributing(left, right)?;
        Ok(Self::new(py.detach(|| match right.normal_lines() {
            Some(lines) => miller::normal_pairing_product(&pairs(&indices, left, lines)),
            None => miller::pairing_product(&pairs(&indices, left, right.lines())),
        })))
    }

    /// The same product by one whole blst pairing per pair: the yardstick for tests and benchmarks.
    #[staticmethod]
    fn pair_plainly(py: Python<'_>, left: &G1Vector, right: &G2Vector) -> PyResult<Self> {
        let indices = contributing(left, right)?;
        let pair = |&i: &usize| Fp12::miller_loop(&right.points[i], &left.points[i]).final_exp();
        let product = py.detach(|| indices.iter().map(pair).reduce(|a, b| a * b));
        Ok(Self::new(product.unwrap_or_default()))
    }

    #[staticmethod]
    fn decode(data: &[u8]) -> PyResult<Self> {
        raw::decode_gt(data)
            .map(Self::new)
            .map_err(|fault| PyValueError::new_err(format!("an element of GT {fault}")))
    }

    fn encode(&self) -> Vec<u8> {
        self.value.to_bendian().to_vec()
    }

    fn power(&self, py: Python<'_>, exponent: &[u8]) -> PyResult<Self> {
        let exponent = scalars(exponent)?;
        same_length(exponent.len(), 1)?;
        Ok(Self::new(py.detach(|| {
            match self.table.get(1, GT_PRICE, || PowerTable::new(&self.value)) {
                Some(table) => table.power(&exponent[0]),
                None => power(&self.value, &exponent[0]),
            }
        })))
    }

    fn __mul__(&self, other: &Self) -> Self {
        Self::new(self.value * other.value)
    }

    fn __truediv__(&self, other: &Self) -> Self {
        Self::new(self.value * raw::conjugate_if(&other.value, true))
    }
}
