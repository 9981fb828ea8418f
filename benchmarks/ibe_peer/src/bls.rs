//! BLS signatures as blst offers them, with signatures in G1. They are here to be timed, and for nothing else.

use blst::BLST_ERROR::BLST_SUCCESS;
use blst::min_sig::{PublicKey, SecretKey, Signature};
use std::{hint::black_box, time::Instant};

const DOMAIN: &[u8] = b"BLS_SIG_BLS12381G1_XMD:SHA-256_SSWU_RO_NUL_";
const NAME_AND_EXPIRY: &[u8] = b"pump-7\0\0\0\0\x7f\xff\xff\xff";
const TEXT: &[u8] = &[7; 1024];

fn secret_key() -> SecretKey {
    SecretKey::key_gen(&rand::random::<[u8; 32]>(), &[]).unwrap()
}

fn sign(key: &SecretKey, text: &[u8]) -> [u8; 48] {
    key.sign(text, DOMAIN, &[]).compress()
}

/// The key has been checked. The signature comes from outside.
fn check(key: &PublicKey, text: &[u8], signature: &[u8]) {
    let signature = Signature::uncompress(black_box(signature)).unwrap();
    let outcome = signature.verify(true, text, DOMAIN, &[], key, false);
    assert_eq!(outcome, BLST_SUCCESS);
}

pub fn timer() -> impl Fn(&str) -> f64 {
    let (authority, device) = (secret_key(), secret_key());
    let (root, public) = (authority.sk_to_pk(), device.sk_to_pk());
    let certificate = [NAME_AND_EXPIRY, &public.compress()].concat();
    let (endorsement, signature) = (sign(&authority, &certificate), sign(&device, TEXT));
    move |operation| {
        let start = Instant::now();
        match operation {
            "sign" => _ = black_box(sign(&device, black_box(TEXT))),
            "check" => check(&public, TEXT, &signature),
            _ => {
                check(&root, &certificate, &endorsement);
                let key = PublicKey::key_validate(&certificate[NAME_AND_EXPIRY.len()..]);
                check(&key.unwrap(), TEXT, &signature);
            }
        }
        start.elapsed().as_secs_f64()
    }
}
