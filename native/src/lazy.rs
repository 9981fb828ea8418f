//! Tables that are built only once enough work has come to repay them.

use std::sync::{
    OnceLock,
    atomic::{AtomicUsize, Ordering},
};

pub struct Lazy<T> {
    uses: AtomicUsize,
    table: OnceLock<T>,
}

impl<T> Default for Lazy<T> {
    fn default() -> Self {
        Self {
            uses: AtomicUsize::new(0),
            table: OnceLock::new(),
        }
    }
}

impl<T> Lazy<T> {
    /// Counts `uses`, and gives the table once they pass `price`: its cost in plain operations.
    /// So no run takes more than about twice the time of the better choice.
    pub fn get(&self, uses: usize, price: usize, build: impl FnOnce() -> T) -> Option<&T> {
        self.table.get().or_else(|| {
            let total = self.uses.fetch_add(uses, Ordering::Relaxed) + uses;
            (total > price).then(|| self.table.get_or_init(build))
        })
    }
}
