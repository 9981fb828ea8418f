//! Vector arithmetic on BLS12-381, and the age container. Knows nothing of names, periods or trees.

mod age_keys;
mod container;
mod digits;
mod errors;
mod fixed_base;
mod inversion;
mod lazy;
mod lines;
mod miller;
mod power;
mod raw;
mod vectors;

#[pyo3::pymodule]
mod _core {
    #[pymodule_export]
    use crate::container::{
        age_lock, age_unlock, age_unlock_with_keys, check_age_header, check_age_recipient,
        write_age_header,
    };
    #[pymodule_export]
    use crate::errors::{AgeError, LockedIdentityError, NoIdentityError};
    #[pymodule_export]
    use crate::vectors::{G1Vector, G2Vector, Gt};
}
