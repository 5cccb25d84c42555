//! Many solves, and many pullbacks, on threads.

use pyo3::prelude::*;

use super::arrays::{self, Prepared, optional_slice};
use super::controller::DiffMPC;
use super::errors::{interrupt, released};
use super::solution::{Solution, pullback};
use crate::controller::{Request, map_on_threads};
use crate::error::Error;

/// Sample `i` of `count` that lie one after another.
fn sample(data: &[f64], i: usize, count: usize) -> &[f64] {
    let size = data.len() / count;
    &data[i * size..][..size]
}

/// Solves once for each warm start. The arrays are `x0`, `x_ref`, `u_ref`, `u_prev` and the values
/// of all parameters, each with a leading axis of samples.
#[pyfunction]
pub fn solve_many(
    py: Python,
    mpc: &DiffMPC,
    arrays: [Option<Prepared>; 5],
    warm_starts: Vec<Option<Py<Solution>>>,
    threads: usize,
) -> PyResult<Vec<Solution>> {
    let slices = arrays.iter().map(optional_slice).collect::<PyResult<Vec<_>>>()?;
    let count = warm_starts.len();
    let solve = |i: usize| {
        let [x0, x_ref, u_ref, u_prev, values] =
            [0, 1, 2, 3, 4].map(|a| slices[a].map(|s| sample(s, i, count)));
        let warm_start = warm_starts[i].as_ref().map(|solution| &solution.get().0);
        let request = Request { x0: x0.unwrap_or(&[]), x_ref, u_ref, u_prev, warm_start };
        let changed = values.map(|values| mpc.inner.with_values(values)).transpose()?;
        changed.as_ref().unwrap_or(&mpc.inner).solve(&request).map(Solution)
    };
    released(py, || {
        let named = |i| solve(i).map_err(|error| Error::Invalid(format!("sample {i}: {error}")));
        map_on_threads(count, threads, &mut interrupt(None), named)?.into_iter().collect()
    })
}

/// Each solution's pullback, or in its place the exception that says why it has none.
#[pyfunction]
pub fn vjp_many<'py>(
    py: Python<'py>,
    solutions: Vec<Py<Solution>>,
    x: Prepared,
    u: Prepared,
    hessian: &str,
    threads: usize,
) -> PyResult<Vec<Bound<'py, PyAny>>> {
    let (x, u, count, hessian) =
        (x.as_slice()?, u.as_slice()?, solutions.len(), arrays::hessian(hessian)?);
    let pull =
        |i: usize| solutions[i].get().0.vjp(sample(x, i, count), sample(u, i, count), hessian);
    let results = released(py, || map_on_threads(count, threads, &mut interrupt(None), pull))?;
    let convert = |result: crate::Result<_>| match result {
        Ok(found) => pullback(py, found),
        Err(error) => Ok(PyErr::from(error).into_value(py).into_bound(py).into_any()),
    };
    results.into_iter().map(convert).collect()
}
