//! Python's `read` and `write` as Rust streams, for use while the GIL is released.
//!
//! An exception in a callback travels inside an `io::Error` and comes out unchanged.

use pyo3::{prelude::*, pybacked::PyBackedBytes, types::PyBytes};
use std::io::{self, BufRead, Read, Write};

pub const BLOCK: usize = 256 * 1024;

pub struct Source {
    read: Py<PyAny>,
    block: Option<PyBackedBytes>,
    used: usize,
}

impl Source {
    pub fn new(read: Py<PyAny>) -> Self {
        let (block, used) = (None, 0);
        Self { read, block, used }
    }
}

impl BufRead for Source {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        // An empty block is the end. A terminal would wait for more if it were asked again.
        let spent = |block: &PyBackedBytes| !block.is_empty() && block.len() == self.used;
        if self.block.as_ref().is_none_or(spent) {
            let block = Python::attach(|py| -> PyResult<_> {
                py.check_signals()?;
                Ok(self.read.bind(py).call1((BLOCK,))?.extract()?)
            });
            (self.block, self.used) = (Some(block.map_err(io::Error::other)?), 0);
        }
        Ok(&self.block.as_deref().unwrap_or_default()[self.used..])
    }

    fn consume(&mut self, amount: usize) {
        self.used += amount;
    }
}

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

/// `write` must take all that it is given, as Python's buffered files do.
pub struct Sink(pub Py<PyAny>);

impl Write for Sink {
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        Python::attach(|py| self.0.call1(py, (PyBytes::new(py, buffer),)).map(drop))
            .map_err(io::Error::other)?;
        Ok(buffer.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
