//! The exceptions that the age code raises in Python.

use pyo3::{create_exception, exceptions::PyValueError};

create_exception!(keytide.native._core, AgeError, PyValueError);
create_exception!(keytide.native._core, NoIdentityError, AgeError);
create_exception!(keytide.native._core, LockedIdentityError, AgeError);
