//! Many inverses for the price of one.

use crate::raw::Field;

/// Montgomery's trick. `values` holds no zero.
pub fn invert_all<F: Field>(values: &mut [F]) {
    if values.is_empty() {
        return;
    }
    let mut products = values.to_vec();
    for i in 1..values.len() {
        products[i] = products[i - 1].mul(&values[i]);
    }
    let mut inverse = products[values.len() - 1].inverse();
    for i in (1..values.len()).rev() {
        let value = values[i];
        values[i] = inverse.mul(&products[i - 1]);
        inverse = inverse.mul(&value);
    }
    values[0] = inverse;
}
