//! Glue to the `age` crate. Python wraps and unwraps the file key for stanzas of its own.

use crate::age_keys::{parse_identities, parse_recipient};
use crate::errors::{AgeError, NoIdentityError};
use age::armor::{ArmoredWriter, Format};
use age::secrecy::{ExposeSecret, SecretString};
use age::{DecryptError, Decryptor, EncryptError, Encryptor, Identity, Recipient};
use age_core::format::{FileKey, Stanza, is_arbitrary_string};
use pyo3::prelude::*;
use std::collections::HashSet;
use std::io::{self, Read, Write};

/// 2^20 rounds of scrypt take 1 GiB. age itself writes 2^18.
const MAX_WORK_FACTOR: u8 = 20;
const WORK_FACTOR: u8 = 18;

struct Callback(Py<PyAny>);

impl Recipient for Callback {
    fn wrap_file_key(&self, key: &FileKey) -> Result<(Vec<Stanza>, HashSet<String>), EncryptError> {
        let stanzas = Python::attach(|py| -> PyResult<Vec<Stanza>> {
            let wrapped = self.0.call1(py, (&key.expose_secret()[..],))?;
            let wrapped: Vec<(String, Vec<u8>)> = wrapped.extract(py)?;
            if !wrapped.iter().all(|(tag, _)| is_arbitrary_string(tag)) {
                return Err(AgeError::new_err("a stanza's tag must be one ASCII word"));
            }
            let stanza = |(tag, body)| Stanza {
                tag,
                args: vec![],
                body,
            };
            Ok(wrapped.into_iter().map(stanza).collect())
        });
        Ok((stanzas.map_err(io::Error::other)?, HashSet::new()))
    }
}

impl Identity for Callback {
    fn unwrap_stanza(&self, stanza: &Stanza) -> Option<Result<FileKey, DecryptError>> {
        self.unwrap_stanzas(std::slice::from_ref(stanza))
    }

    fn unwrap_stanzas(&self, stanzas: &[Stanza]) -> Option<Result<FileKey, DecryptError>> {
        let stanzas: Vec<_> = stanzas.iter().map(|s| (&s.tag, &s.args, &s.body)).collect();
        let key = Python::attach(|py| {
            self.0
                .call1(py, (stanzas,))?
                .extract::<Option<[u8; 16]>>(py)
        });
        key.map(|key| key.map(|key| FileKey::new(Box::new(key))))
            .map_err(|error| io::Error::other(error).into())
            .transpose()
    }
}

/// The exception that a callback raised, or else an `AgeError` that says `otherwise`.
fn raised(error: io::Error, otherwise: &'static str) -> PyErr {
    error
        .downcast()
        .unwrap_or_else(|_| AgeError::new_err(otherwise))
}

fn encryptor(recipients: &[Box<dyn Recipient>]) -> PyResult<Encryptor> {
    Encryptor::with_recipients(recipients.iter().map(Box::as_ref)).map_err(|error| match error {
        EncryptError::Io(error) => raised(error, "the header cannot be written"),
        EncryptError::IncompatibleRecipients { .. } => {
            AgeError::new_err("a post-quantum recipient cannot be mixed with other kinds")
        }
        other => AgeError::new_err(other.to_string()),
    })
}

/// Checks the header's MAC too. The caller bounds the header: the crate's parser takes quadratic time.
fn open<'a>(data: &'a [u8], identities: &[Box<dyn Identity>]) -> PyResult<impl Read + use<'a>> {
    Decryptor::new_buffered(data)
        .and_then(|decryptor| decryptor.decrypt(identities.iter().map(Box::as_ref)))
        .map_err(|error| match error {
            DecryptError::Io(error) => raised(error, "it ends inside its header"),
            DecryptError::NoMatchingKeys | DecryptError::DecryptionFailed => {
                NoIdentityError::new_err("no identity or passphrase given opens it")
            }
            DecryptError::UnknownFormat => {
                AgeError::new_err("it is of an age version that is newer than v1; upgrade Keytide")
            }
            DecryptError::ExcessiveWork { .. } => {
                AgeError::new_err("its scrypt work factor is over the limit of 2^20")
            }
            _ => AgeError::new_err("its header is damaged"),
        })
}

/// A new file's header and nonce. `wrap` gets the file key, and returns tags and bodies.
#[pyfunction]
pub fn write_age_header(wrap: Py<PyAny>, recipients: Vec<String>) -> PyResult<Vec<u8>> {
    let mut all: Vec<Box<dyn Recipient>> = vec![Box::new(Callback(wrap))];
    for text in &recipients {
        all.push(parse_recipient(text)?);
    }
    let mut header = Vec::new();
    encryptor(&all)?.wrap_output(&mut header)?;
    Ok(header)
}

/// Passes the stanzas to `unwrap`, and checks the header with the file key that it returns.
#[pyfunction]
pub fn check_age_header(header: &[u8], unwrap: Py<PyAny>) -> PyResult<()> {
    open(header, &[Box::new(Callback(unwrap))]).map(drop)
}

/// A whole armoured file, to one recipient or under a passphrase.
#[pyfunction]
#[pyo3(signature = (data, *, recipient=None, passphrase=None))]
pub fn age_lock(
    py: Python<'_>,
    data: &[u8],
    recipient: Option<&str>,
    passphrase: Option<&str>,
) -> PyResult<Vec<u8>> {
    py.detach(|| {
        let mut all = Vec::from_iter(recipient.map(parse_recipient).transpose()?);
        if let Some(passphrase) = passphrase {
            let mut recipient = age::scrypt::Recipient::new(SecretString::from(passphrase));
            recipient.set_work_factor(WORK_FACTOR);
            all.push(Box::new(recipient));
        }
        let armor = ArmoredWriter::wrap_output(Vec::new(), Format::AsciiArmor)?;
        let mut output = encryptor(&all)?.wrap_output(armor)?;
        output.write_all(data)?;
        Ok(output.finish()?.finish()?)
    })
}

/// Opens a whole binary file with the keys in the text of an identity file, or with a passphrase.
/// Given both, the passphrase is the identity's.
#[pyfunction]
#[pyo3(signature = (data, *, identities=None, passphrase=None))]
pub fn age_unlock(
    py: Python<'_>,
    data: &[u8],
    identities: Option<&str>,
    passphrase: Option<&str>,
) -> PyResult<Vec<u8>> {
    py.detach(|| {
        let all: Vec<Box<dyn Identity>> = match (identities, passphrase) {
            (Some(text), _) => parse_identities(text, passphrase)?
                .into_iter()
                .map(|key| key.identity)
                .collect(),
            (None, Some(passphrase)) => {
                let mut identity = age::scrypt::Identity::new(SecretString::from(passphrase));
                identity.set_max_work_factor(MAX_WORK_FACTOR);
                vec![Box::new(identity)]
            }
            (None, None) => vec![],
        };
        let mut plaintext = Vec::new();
        let read = open(data, &all)?.read_to_end(&mut plaintext);
        read.map_err(|error| raised(error, "its contents are damaged or cut short"))?;
        Ok(plaintext)
    })
}

#[pyfunction]
pub fn check_age_recipient(text: &str) -> PyResult<()> {
    parse_recipient(text).map(drop)
}

/// Like `age_unlock` with identities. It also gives the recipient that opened the file, to lock it to again.
#[pyfunction]
#[pyo3(signature = (data, identities, passphrase=None))]
pub fn age_unlock_with_keys(
    py: Python<'_>,
    data: &[u8],
    identities: &str,
    passphrase: Option<&str>,
) -> PyResult<(Vec<u8>, String)> {
    py.detach(|| {
        let mut last_error = NoIdentityError::new_err("there is no identity");
        for key in parse_identities(identities, passphrase)? {
            match open(data, &[key.identity]) {
                Ok(mut reader) => {
                    let mut plaintext = Vec::new();
                    let read = reader.read_to_end(&mut plaintext);
                    read.map_err(|error| raised(error, "its contents are damaged or cut short"))?;
                    return Ok((plaintext, key.recipient));
                }
                Err(error) => last_error = error,
            }
        }
        Err(last_error)
    })
}
