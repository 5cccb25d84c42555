//! Arguments as numbers of the right shape. They are copied, so no other thread can change them.

use numpy::prelude::*;
use numpy::{PyArrayDyn, PyReadonlyArrayDyn};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use super::helper;
use crate::sensitivity::Hessian;
use crate::sqp::Guess;

/// Copies an array row by row, if `fits` accepts its shape. Labels are matched to `columns`.
fn read(
    name: &str,
    value: &Bound<PyAny>,
    columns: &[String],
    fits: impl Fn(&[usize]) -> bool,
    expected: impl Fn() -> String,
) -> PyResult<Vec<f64>> {
    let array = match value.cast_exact::<PyArrayDyn<f64>>() {
        Ok(array) if array.is_c_contiguous() && array.is_aligned() => array.clone(),
        _ => helper(value.py(), "floats")?.call1((name, value, columns))?.cast_into()?,
    };
    if !fits(array.shape()) {
        let got = array.getattr("shape")?;
        return Err(PyValueError::new_err(format!(
            "{name} must have shape {}, got {got}",
            expected()
        )));
    }
    Ok(array.to_vec()?)
}

fn is_vector(shape: &[usize], size: usize) -> bool {
    matches!(*shape, [n] | [n, 1] | [1, n] if n == size) || (shape.is_empty() && size == 1)
}

fn is_matrix(shape: &[usize], rows: usize, width: usize) -> bool {
    shape == [rows, width] || (shape == [rows] && width == 1)
}

pub fn named(name: &str, value: &Bound<PyAny>, columns: &[String]) -> PyResult<Vec<f64>> {
    let size = columns.len();
    read(name, value, columns, |shape| is_vector(shape, size), || format!("({size},)"))
}

pub fn vector(name: &str, value: &Bound<PyAny>, size: usize) -> PyResult<Vec<f64>> {
    read(name, value, &[], |shape| is_vector(shape, size), || format!("({size},)"))
}

/// A matrix, or zeros for `None`.
pub fn matrix(
    name: &str,
    value: Option<&Bound<PyAny>>,
    rows: usize,
    columns: &[String],
) -> PyResult<Vec<f64>> {
    let width = columns.len();
    let Some(value) = value else { return Ok(vec![0.0; rows * width]) };
    read(
        name,
        value,
        columns,
        |shape| is_matrix(shape, rows, width),
        || format!("({rows}, {width})"),
    )
}

/// One point, or a row for each stage.
pub fn reference(
    name: &str,
    value: &Bound<PyAny>,
    rows: usize,
    columns: &[String],
) -> PyResult<Vec<f64>> {
    let width = columns.len();
    let fits = |shape: &[usize]| is_vector(shape, width) || is_matrix(shape, rows, width);
    read(name, value, columns, fits, || {
        format!("({width},) for one point or ({rows}, {width}) for all stages")
    })
}

/// An array that the Python package has prepared and that nobody writes to.
pub type Prepared<'py> = PyReadonlyArrayDyn<'py, f64>;

pub fn optional_slice<'a>(array: &'a Option<Prepared>) -> PyResult<Option<&'a [f64]>> {
    Ok(array.as_ref().map(|array| array.as_slice()).transpose()?)
}

pub fn guess<'a>([x, u]: &'a [Option<Prepared>; 2]) -> PyResult<Guess<'a>> {
    Ok([optional_slice(x)?, optional_slice(u)?])
}

pub fn hessian(name: &str) -> PyResult<Hessian> {
    match name {
        "exact" => Ok(Hessian::Exact),
        "gauss_newton" => Ok(Hessian::GaussNewton),
        _ => Err(PyValueError::new_err(format!(
            "hessian must be 'exact' or 'gauss_newton', got {name:?}"
        ))),
    }
}
