//! Tables that are built only once enough work has come to repay them.
//!
//! No thread ever waits for another here. A process may fork while a table is being built, and
//! the child, which has no copy of the building thread, would wait for ever.

use once_cell::race::OnceBox;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

pub struct Lazy<T> {
    uses: AtomicUsize,
    /// The id of the process in which a thread has begun the table, or 0.
    builder: AtomicU32,
    table: OnceBox<T>,
}

impl<T> Lazy<T> {
    pub const fn new() -> Self {
        Self {
            uses: AtomicUsize::new(0),
            builder: AtomicU32::new(0),
            table: OnceBox::new(),
        }
    }

    /// Counts `uses`, and gives the table once they pass `price`: its cost in plain operations.
    /// So no run takes more than about twice the time of the better choice.
    ///
    /// While one thread builds the table, the others get `None` and do their work the plain way.
    pub fn get(&self, uses: usize, price: usize, build: impl FnOnce() -> T) -> Option<&T> {
        if let Some(table) = self.table.get() {
            return Some(table);
        }
        if self.uses.fetch_add(uses, Ordering::Relaxed) + uses <= price {
            return None;
        }
        let process = std::process::id();
        if self.builder.swap(process, Ordering::Relaxed) == process {
            return None;
        }
        Some(self.table.get_or_init(|| Box::new(build())))
    }
}
