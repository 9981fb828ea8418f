//! The keys that age takes, from their text: its own two kinds, and SSH keys.

use crate::errors::{AgeError, LockedIdentityError};
use age::secrecy::SecretString;
use age::ssh::{self, ParseRecipientKeyError};
use age::{Identity, Recipient};
use age_core::primitives::bech32_decode;
use pyo3::prelude::*;

const SSH_KINDS: &str = "age takes only SSH keys of the kinds ssh-ed25519 and ssh-rsa";

/// Both of age's own kinds end in an X25519 point, and the crate panics on one of small order.
fn has_sound_point(text: &str) -> bool {
    let bytes = bech32_decode(text, |_| (), |_| Ok(()), |_, data| Ok(Vec::from_iter(data)));
    let point = bytes.ok().and_then(|bytes| bytes.last_chunk().copied());
    point.is_some_and(|point| x25519_dalek::x25519([1; 32], point) != [0; 32])
}

#[allow(deprecated)] // X25519 is what age-keygen makes, and all that age 1.1 reads.
fn age_recipient(text: &str) -> Result<Box<dyn Recipient>, &'static str> {
    let damaged = "it is not an age recipient: it is damaged or cut short";
    if !has_sound_point(text) {
        return Err(damaged);
    }
    if let Ok(recipient) = text.parse::<age::x25519::Recipient>() {
        return Ok(Box::new(recipient));
    }
    match text.parse::<age::pq::Recipient>() {
        Ok(recipient) => Ok(Box::new(recipient)),
        Err(_) => Err(damaged),
    }
}

#[allow(deprecated)] // For not being post-quantum, which pairings are not either.
fn ssh_recipient(text: &str) -> Result<Box<dyn Recipient>, &'static str> {
    match text.parse::<ssh::Recipient>() {
        // Anyone could open what is encrypted to such a point.
        Ok(ssh::Recipient::SshEd25519(_, point)) if point.is_small_order() => {
            Err("the SSH key is not a valid one")
        }
        Ok(recipient) => Ok(Box::new(recipient)),
        Err(ParseRecipientKeyError::RsaModulusTooSmall) => Err("the RSA key has under 2048 bits"),
        Err(ParseRecipientKeyError::RsaModulusTooLarge) => Err("the RSA key is too large"),
        Err(ParseRecipientKeyError::Unsupported(_) | ParseRecipientKeyError::Ignore) => {
            Err(SSH_KINDS)
        }
        Err(_) => Err("the SSH key is damaged or cut short"),
    }
}

pub fn parse_recipient(text: &str) -> PyResult<Box<dyn Recipient>> {
    // An SSH key is two words, and an age recipient is one.
    let parse = if text.contains(' ') {
        ssh_recipient
    } else {
        age_recipient
    };
    parse(text).map_err(AgeError::new_err)
}

/// A private key, and its public half as text.
pub struct NamedIdentity {
    pub identity: Box<dyn Identity>,
    pub recipient: String,
}

#[allow(deprecated)]
fn named_ssh(identity: ssh::Identity) -> NamedIdentity {
    let recipient = ssh::Recipient::try_from(identity.clone());
    NamedIdentity {
        recipient: recipient.map(|key| key.to_string()).unwrap_or_default(),
        identity: Box::new(identity),
    }
}

#[allow(deprecated)]
fn age_identity(text: &str) -> PyResult<NamedIdentity> {
    if let Ok(identity) = text.parse::<age::x25519::Identity>() {
        return Ok(NamedIdentity {
            recipient: identity.to_public().to_string(),
            identity: Box::new(identity),
        });
    }
    match text.parse::<age::pq::Identity>() {
        Ok(identity) => Ok(NamedIdentity {
            recipient: identity.to_public().to_string(),
            identity: Box::new(identity),
        }),
        Err(_) => Err(AgeError::new_err(
            "the identity is not an age key (AGE-SECRET-KEY-...)",
        )),
    }
}

fn ssh_identity(text: &str, passphrase: Option<&str>) -> PyResult<NamedIdentity> {
    let identity = ssh::Identity::from_buffer(text.as_bytes(), None).map_err(|_| {
        AgeError::new_err("the identity is damaged, or is not in OpenSSH's or RSA's key format")
    })?;
    match (identity, passphrase) {
        (ssh::Identity::Unencrypted(key), _) => Ok(named_ssh(key.into())),
        (ssh::Identity::Encrypted(key), Some(passphrase)) => {
            let key = key
                .decrypt(SecretString::from(passphrase))
                .map_err(|_| AgeError::new_err("that is not the SSH key's passphrase"))?;
            Ok(named_ssh(key.into()))
        }
        (ssh::Identity::Encrypted(_), None) => Err(LockedIdentityError::new_err(
            "the SSH key is under a passphrase",
        )),
        (ssh::Identity::Unsupported(ssh::UnsupportedKey::EncryptedPem), _) => Err(
            AgeError::new_err("the SSH key is locked in an old way; `ssh-keygen -p` converts it"),
        ),
        (ssh::Identity::Unsupported(_), _) => Err(AgeError::new_err(SSH_KINDS)),
    }
}

/// The keys in the text of an identity file. `passphrase` is for an SSH key that has one.
pub fn parse_identities(text: &str, passphrase: Option<&str>) -> PyResult<Vec<NamedIdentity>> {
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    let begins_key = |line: &&str| line.starts_with("-----BEGIN") && line.contains("PRIVATE KEY");
    let armored: Vec<_> = lines.clone().skip_while(|line| !begins_key(line)).collect();
    if !armored.is_empty() {
        return Ok(vec![ssh_identity(
            &(armored.join("\n") + "\n"),
            passphrase,
        )?]);
    }
    let keys = lines.filter(|line| line.starts_with("AGE-SECRET-KEY-"));
    let identities = keys.map(age_identity).collect::<PyResult<Vec<_>>>()?;
    if identities.is_empty() {
        return Err(AgeError::new_err(
            "the identity file holds neither an AGE-SECRET-KEY- line nor a private SSH key",
        ));
    }
    Ok(identities)
}
