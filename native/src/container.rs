//! Glue to the `age` crate. Python wraps and unwraps the file key for stanzas of its own.

use crate::streams::{BLOCK, Sink, Source};
use age::armor::{ArmoredWriter, Format};
use age::secrecy::{ExposeSecret, SecretString};
use age::{DecryptError, Decryptor, EncryptError, Encryptor, Identity, Recipient};
use age_core::format::{FileKey, Stanza, is_arbitrary_string};
use pyo3::{create_exception, exceptions::PyValueError, prelude::*};
use std::collections::HashSet;
use std::io::{self, BufRead, BufWriter, Read, Write};

create_exception!(keytide.native._core, AgeError, PyValueError);
create_exception!(keytide.native._core, NoIdentityError, AgeError);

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

fn parse_recipient(text: &str) -> PyResult<Box<dyn Recipient>> {
    #[allow(deprecated)] // X25519 is what age-keygen makes, and all that age 1.1 reads.
    let classic = text.parse::<age::x25519::Recipient>();
    classic
        .map(|recipient| Box::new(recipient) as _)
        .or_else(|_| {
            text.parse::<age::pq::Recipient>()
                .map(|recipient| Box::new(recipient) as _)
        })
        .map_err(|_| AgeError::new_err("it is not an age recipient (age1...)"))
}

fn parse_identity(text: &str) -> PyResult<Box<dyn Identity>> {
    text.parse::<age::x25519::Identity>()
        .map(|identity| Box::new(identity) as _)
        .or_else(|_| {
            text.parse::<age::pq::Identity>()
                .map(|identity| Box::new(identity) as _)
        })
        .map_err(|_| AgeError::new_err("the identity is not an age key (AGE-SECRET-KEY-...)"))
}

fn pump(input: &mut impl BufRead, output: &mut impl Write) -> io::Result<()> {
    loop {
        let block = input.fill_buf()?;
        if block.is_empty() {
            return Ok(());
        }
        output.write_all(block)?;
        let count = block.len();
        input.consume(count);
    }
}

#[pyfunction]
#[pyo3(signature = (read, write, *, wrap=None, recipients=vec![], passphrase=None, armor=false))]
pub fn age_encrypt(
    py: Python<'_>,
    read: Py<PyAny>,
    write: Py<PyAny>,
    wrap: Option<Py<PyAny>>,
    recipients: Vec<String>,
    passphrase: Option<String>,
    armor: bool,
) -> PyResult<()> {
    py.detach(|| {
        let mut all: Vec<Box<dyn Recipient>> = Vec::new();
        all.extend(wrap.map(|wrap| Box::new(Callback(wrap)) as _));
        for text in &recipients {
            all.push(parse_recipient(text)?);
        }
        if let Some(passphrase) = passphrase {
            let mut recipient = age::scrypt::Recipient::new(SecretString::from(passphrase));
            recipient.set_work_factor(WORK_FACTOR);
            all.push(Box::new(recipient));
        }
        let encryptor = Encryptor::with_recipients(all.iter().map(Box::as_ref)).map_err(
            |error| match error {
                EncryptError::Io(error) => raised(error, "the header cannot be written"),
                EncryptError::IncompatibleRecipients { .. } => {
                    AgeError::new_err("a post-quantum recipient cannot be mixed with other kinds")
                }
                other => AgeError::new_err(other.to_string()),
            },
        )?;
        let format = if armor {
            Format::AsciiArmor
        } else {
            Format::Binary
        };
        let stream = || {
            let output = BufWriter::with_capacity(BLOCK, Sink(write));
            let mut output = encryptor.wrap_output(ArmoredWriter::wrap_output(output, format)?)?;
            pump(&mut Source::new(read), &mut output)?;
            output.finish()?.finish()?.flush()
        };
        stream().map_err(|error| raised(error, "the output cannot be written"))
    })
}

/// Reads the binary form. The caller bounds the header: the crate's parser takes quadratic time.
#[pyfunction]
#[pyo3(signature = (read, write, *, unwrap=None, identities=vec![], passphrase=None))]
pub fn age_decrypt(
    py: Python<'_>,
    read: Py<PyAny>,
    write: Py<PyAny>,
    unwrap: Option<Py<PyAny>>,
    identities: Vec<String>,
    passphrase: Option<String>,
) -> PyResult<()> {
    py.detach(|| {
        let mut all = Vec::new();
        for text in &identities {
            all.push(parse_identity(text)?);
        }
        if let Some(passphrase) = passphrase {
            let mut identity = age::scrypt::Identity::new(SecretString::from(passphrase));
            identity.set_max_work_factor(MAX_WORK_FACTOR);
            all.push(Box::new(identity));
        }
        all.extend(unwrap.map(|unwrap| Box::new(Callback(unwrap)) as _));
        let mut input = Decryptor::new_buffered(Source::new(read))
            .and_then(|decryptor| decryptor.decrypt(all.iter().map(Box::as_ref)))
            .map_err(|error| match error {
                DecryptError::Io(error) => raised(error, "it ends inside its header"),
                DecryptError::NoMatchingKeys | DecryptError::DecryptionFailed => {
                    NoIdentityError::new_err("no identity or passphrase given opens it")
                }
                DecryptError::UnknownFormat => AgeError::new_err(
                    "it is of an age version that is newer than v1; upgrade Keytide",
                ),
                DecryptError::ExcessiveWork { .. } => {
                    AgeError::new_err("its scrypt work factor is over the limit of 2^20")
                }
                _ => AgeError::new_err("its header is damaged"),
            })?;
        let mut output = Sink(write);
        let mut block = vec![0; BLOCK];
        let mut stream = || loop {
            match input.read(&mut block)? {
                0 => return Ok(()),
                count => output.write_all(&block[..count])?,
            }
        };
        stream().map_err(|error| raised(error, "its contents are damaged or cut short"))
    })
}

#[pyfunction]
pub fn check_age_recipient(text: &str) -> PyResult<()> {
    parse_recipient(text).map(drop)
}
