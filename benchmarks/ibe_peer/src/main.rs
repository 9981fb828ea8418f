//! Runs one operation of PostGuard's `ibe` crate, of Boneh-Franklin or of BLS, for each line of input,
//! and prints its seconds. The benchmark drives it so that its turns interleave with Keytide's.

mod bls;
mod boneh_franklin;

/// Keytide's own arithmetic, of which Boneh-Franklin needs only part.
#[path = "../../../native/src"]
#[allow(dead_code)]
mod native {
    pub mod digits;
    pub mod fixed_base;
    pub mod inversion;
    pub mod lines;
    pub mod miller;
    pub mod power;
    pub mod raw;
}

use boneh_franklin::{Kem, NamesInG1, NamesInG2};
use ibe::kem::{IBKEM, cgw_fo::CGWFO, cgw_kv::CGWKV};
use ibe::{Compress, Derive};
use native::{digits, fixed_base, inversion, lines, miller, power, raw};
use std::{hint::black_box, io, time::Instant};

/// As in Keytide's figures, encapsulation starts from a name and ends in bytes, and decapsulation
/// starts from bytes. Unlike them, it has no payload.
fn timer<K: IBKEM>(decode: fn(&<K::Ct as Compress>::Output) -> K::Ct) -> impl Fn(&str) -> f64 {
    let mut rng = rand::thread_rng();
    let (public, master) = K::setup(&mut rng);
    let name = K::Id::derive_str("pump-7");
    let key = K::extract_usk(Some(&public), &master, &name, &mut rng);
    let (capsule, secret) = K::encaps(&public, &name, &mut rng);
    let bytes = capsule.to_bytes();
    move |operation| {
        let start = Instant::now();
        if operation == "encaps" {
            let name = K::Id::derive_str(black_box("pump-7"));
            black_box(
                K::encaps(&public, &name, &mut rand::thread_rng())
                    .0
                    .to_bytes(),
            );
        } else {
            let opened = K::decaps(Some(&public), &key, &decode(black_box(&bytes)));
            assert!(opened.is_ok_and(|opened| opened == secret));
        }
        start.elapsed().as_secs_f64()
    }
}

fn boneh_franklin_timer(kem: impl Kem) -> impl Fn(&str) -> f64 {
    let (capsule, secret) = kem.encapsulate();
    move |operation| {
        let start = Instant::now();
        if operation == "encaps" {
            black_box(kem.encapsulate());
        } else {
            assert_eq!(kem.decapsulate(black_box(&capsule)), Some(secret));
        }
        start.elapsed().as_secs_f64()
    }
}

fn main() -> io::Result<()> {
    let kv = timer::<CGWKV>(|bytes| <CGWKV as IBKEM>::Ct::from_bytes(bytes).unwrap());
    let fo = timer::<CGWFO>(|bytes| <CGWFO as IBKEM>::Ct::from_bytes(bytes).unwrap());
    let in_g1 = boneh_franklin_timer(NamesInG1::new());
    let in_g2 = boneh_franklin_timer(NamesInG2::new(false));
    let known = boneh_franklin_timer(NamesInG2::new(true));
    let bls = bls::timer();
    for line in io::stdin().lines() {
        match line?.split_once(' ') {
            Some(("CGW-KV", operation)) => println!("{}", kv(operation)),
            Some(("CGW-FO", operation)) => println!("{}", fo(operation)),
            Some(("BF-G1", operation)) => println!("{}", in_g1(operation)),
            Some(("BF-G2", operation)) => println!("{}", in_g2(operation)),
            Some(("BF-known", operation)) => println!("{}", known(operation)),
            Some(("BLS", operation)) => println!("{}", bls(operation)),
            _ => return Err(io::Error::other("expected a scheme and an operation")),
        }
    }
    Ok(())
}
