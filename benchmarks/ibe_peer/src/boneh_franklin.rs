//! Boneh-Franklin as a KEM with Keytide's transform, on Keytide's own arithmetic, tables and checks.
//! It is here to be timed, and for nothing else.
//!
//! The master key is s, a name's key is `s·H(name)`, and a capsule is `U = z·g` with σ masked by
//! `e(H(name), s·g)^z`. Opening computes U again. Names can go to either group, and U to the other.

use crate::fixed_base::{Table, multiply};
use crate::lines::{Line, NormalLine, checked_lines, lines, normalize};
use crate::miller::{normal_pairing_product, pairing_product};
use crate::power::PowerTable;
use crate::raw::{Fp12, G1, G2, Point, Scalar};
use std::ptr;
use tiny_keccak::{Hasher, Shake};

const NAME: &[u8] = b"pump-7";
const DOMAIN: &[u8] = b"benchmark";
type Secret = [u8; 32];

pub struct Capsule {
    u: Vec<u8>,
    masked: Secret,
}

pub trait Kem {
    fn encapsulate(&self) -> (Capsule, Secret);
    fn decapsulate(&self, capsule: &Capsule) -> Option<Secret>;
}

fn hash(parts: &[&[u8]]) -> Secret {
    let (mut shake, mut output) = (Shake::v256(), [0; 32]);
    parts.iter().for_each(|part| shake.update(part));
    shake.finalize(&mut output);
    output
}

/// Below 2^254, and so below the group order.
fn scalar(sigma: &Secret) -> Scalar {
    let mut bytes = hash(&[b"z", sigma, NAME]);
    bytes[31] &= 0x3f;
    bytes
}

fn mask(value: &Secret, shared: &Fp12, u: &[u8]) -> Secret {
    let pad = hash(&[b"mask", &shared.to_bendian(), u]);
    std::array::from_fn(|i| value[i] ^ pad[i])
}

fn affine<P: Point>(sum: P::Sum) -> P {
    P::normalize(&[sum])[0]
}

fn times<P: Point>(table: &Table<P>, z: &Scalar) -> P {
    affine(multiply([(table, z)].into_iter())[0])
}

fn encoded<P: Point>(point: P) -> Vec<u8> {
    let mut bytes = Vec::new();
    point.encode(&mut bytes);
    bytes
}

fn seal<P: Point>(generator: &Table<P>, shared: impl Fn(&Scalar) -> Fp12) -> (Capsule, Secret) {
    let sigma: Secret = rand::random();
    let z = scalar(&sigma);
    let u = encoded(times(generator, &z));
    let masked = mask(&sigma, &shared(&z), &u);
    let key = hash(&[b"payload-key", &sigma, &u, &masked]);
    (Capsule { u, masked }, key)
}

fn open<P: Point>(generator: &Table<P>, capsule: &Capsule, shared: &Fp12) -> Option<Secret> {
    let sigma = mask(&capsule.masked, shared, &capsule.u);
    let key = hash(&[b"payload-key", &sigma, &capsule.u, &capsule.masked]);
    (encoded(times(generator, &scalar(&sigma))) == capsule.u).then_some(key)
}

macro_rules! hash_name {
    ($function:ident) => {{
        let mut point = Default::default();
        let (name, domain) = (NAME.as_ptr(), DOMAIN.as_ptr());
        // SAFETY: blst reads both texts by their lengths, and writes one point.
        unsafe {
            blst::$function(
                &mut point,
                name,
                NAME.len(),
                domain,
                DOMAIN.len(),
                ptr::null(),
                0,
            )
        };
        point
    }};
}

/// The quicker way to decrypt: the key's lines are computed once.
pub struct NamesInG2 {
    generator: Table<G1>,
    public: Table<G1>,
    key: Vec<NormalLine>,
    /// A sender who has met the name before has its pairing, and a table of that.
    known: Option<PowerTable>,
}

impl NamesInG2 {
    pub fn new(knows_the_name: bool) -> Self {
        let s = scalar(&rand::random());
        let public: G1 = affine(G1::generator().times(&s));
        let name: G2 = affine(hash_name!(blst_hash_to_g2));
        Self {
            generator: Table::new(&G1::generator(), 5),
            public: Table::new(&public, 5),
            key: normalize(&lines(&affine(name.times(&s)))),
            known: knows_the_name
                .then(|| PowerTable::new(&Fp12::miller_loop(&name, &public).final_exp())),
        }
    }
}

impl Kem for NamesInG2 {
    fn encapsulate(&self) -> (Capsule, Secret) {
        seal(&self.generator, |z| match &self.known {
            Some(table) => table.power(z),
            None => Fp12::miller_loop(
                &affine(hash_name!(blst_hash_to_g2)),
                &times(&self.public, z),
            )
            .final_exp(),
        })
    }

    fn decapsulate(&self, capsule: &Capsule) -> Option<Secret> {
        let u = G1::decode(&capsule.u).ok()?;
        open(
            &self.generator,
            capsule,
            &normal_pairing_product(&[(&u, &self.key)]),
        )
    }
}

/// The quicker way to encrypt to a new name: the hash is cheaper, and the public key's lines are computed once.
pub struct NamesInG1 {
    generator: Table<G2>,
    public: Vec<Line>,
    key: G1,
}

impl NamesInG1 {
    pub fn new() -> Self {
        let s = scalar(&rand::random());
        let name: G1 = affine(hash_name!(blst_hash_to_g1));
        Self {
            generator: Table::new(&G2::generator(), 6),
            public: lines(&affine(G2::generator().times(&s))),
            key: affine(name.times(&s)),
        }
    }
}

impl Kem for NamesInG1 {
    fn encapsulate(&self) -> (Capsule, Secret) {
        seal(&self.generator, |z| {
            let name: G1 = affine(hash_name!(blst_hash_to_g1));
            pairing_product(&[(&affine(name.times(z)), &self.public)])
        })
    }

    fn decapsulate(&self, capsule: &Capsule) -> Option<Secret> {
        let lines = checked_lines(&G2::decompress(&capsule.u).ok()?)?;
        open(
            &self.generator,
            capsule,
            &pairing_product(&[(&self.key, &lines)]),
        )
    }
}
