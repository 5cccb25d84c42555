//! The class `Solution`.

use numpy::prelude::*;
use numpy::{PyArray1, PyArray2};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;

use super::errors::{advised, released};
use super::{arrays, helper};
use crate::sensitivity::Pullback;

type Matrix<'py> = Bound<'py, PyArray2<f64>>;

/// The plan from one solve.
#[pyclass(frozen, module = "difftune_mpc")]
pub struct Solution(pub crate::Solution);

/// The fields of the Python class `Pullback`.
pub fn pullback<'py>(py: Python<'py>, p: Pullback) -> PyResult<Bound<'py, PyAny>> {
    let (nx, nu) = (p.x0.len(), p.u_prev.len());
    let (stages, width) = (p.u_ref.len() / nu + 1, p.x_ref.len() / (p.u_ref.len() / nu + 1));
    let part = |span: std::ops::Range<usize>| {
        let data = p.x_ref.chunks(width).flat_map(|row| &row[span.clone()]).copied().collect();
        PyArray1::from_vec(py, data).reshape([stages, span.len()])
    };
    let (x_ref, y_ref) = (part(0..nx)?, part(nx..width)?);
    let rows = |data: Vec<f64>, width| {
        let shape = [data.len() / width, width];
        data.into_pyarray(py).reshape(shape)
    };
    let (x0, theta, u_prev) =
        (p.x0.into_pyarray(py), p.theta.into_pyarray(py), p.u_prev.into_pyarray(py));
    helper(py, "Pullback")?.call1((
        x0,
        theta,
        x_ref,
        rows(p.u_ref, nu)?,
        u_prev,
        p.one_sided,
        y_ref,
    ))
}

#[pymethods]
impl Solution {
    /// The control to apply, `(nu,)`.
    #[getter]
    fn u0<'py>(&self, py: Python<'py>) -> Bound<'py, PyArray1<f64>> {
        PyArray1::from_slice(py, self.0.u0())
    }

    /// The planned states, `(T + 1, nx)`.
    #[getter]
    fn x<'py>(&self, py: Python<'py>) -> Matrix<'py> {
        self.0.x().to_pyarray(py)
    }

    /// The planned controls, `(T, nu)`.
    #[getter]
    fn u<'py>(&self, py: Python<'py>) -> Matrix<'py> {
        self.0.u().to_pyarray(py)
    }

    /// The cost of the plan, with the penalties of soft constraints.
    #[getter]
    fn cost(&self) -> f64 {
        self.0.cost()
    }

    /// "solved", "infeasible", "max_iterations", "stalled" or "not_finite".
    #[getter]
    fn status(&self) -> &'static str {
        self.0.status().name()
    }

    /// The steps that the solver took.
    #[getter]
    fn iterations(&self) -> usize {
        self.0.iterations()
    }

    /// The multipliers of the equations that define the states, `(T + 1, nx)`.
    #[getter]
    fn costates<'py>(&self, py: Python<'py>) -> Matrix<'py> {
        self.0.costates().to_pyarray(py)
    }

    /// The multipliers of the constraint rows, `(T + 1, rows)`.
    #[getter]
    fn multipliers<'py>(&self, py: Python<'py>) -> Matrix<'py> {
        self.0.multipliers().to_pyarray(py)
    }

    /// Which constraint rows hold the plan back, `(T + 1, rows)`.
    #[getter]
    fn active_set<'py>(&self, py: Python<'py>) -> Bound<'py, PyArray2<bool>> {
        self.0.active_set().into_pyarray(py)
    }

    /// The derivatives of `u0`. `hessian="gauss_newton"` gives the paper's approximation.
    #[pyo3(signature = (hessian="exact"))]
    fn jacobian<'py>(&self, py: Python<'py>, hessian: &str) -> PyResult<Bound<'py, PyAny>> {
        let hessian = arrays::hessian(hessian)?;
        let j = released(py, || self.0.jacobian(hessian))?;
        let [x0, theta, prev] =
            [j.du0_dx0, j.du0_dtheta, j.du0_du_prev].map(|m| m.into_pyarray(py));
        helper(py, "Jacobian")?.call1((x0, theta, prev, j.one_sided))
    }

    /// Pull cotangents of the planned states `x` and controls `u` back to the inputs.
    #[pyo3(signature = (x=None, u=None, hessian="exact"))]
    fn vjp<'py>(
        &self,
        py: Python<'py>,
        x: Option<&Bound<PyAny>>,
        u: Option<&Bound<PyAny>>,
        hessian: &str,
    ) -> PyResult<Bound<'py, PyAny>> {
        if x.is_none() && u.is_none() {
            return Err(PyTypeError::new_err("vjp needs a cotangent: x, u or both"));
        }
        let hessian = arrays::hessian(hessian)?;
        let model = &self.0.controller.program().problem.model;
        let x = arrays::matrix("x", x, self.0.x().nrows(), &model.state_names)?;
        let u = arrays::matrix("u", u, self.0.u().nrows(), &model.control_names)?;
        pullback(py, released(py, || self.0.vjp(&x, &u, hessian))?)
    }

    pub fn _check(&self, py: Python) -> PyResult<()> {
        self.0.check().map_err(|error| advised(py, error, self.0.advice()))
    }

    fn __repr__(&self) -> String {
        let s = &self.0;
        let (status, iterations) = (s.status().name(), s.iterations());
        format!(
            "<Solution: {status} in {iterations} iterations, cost {:.6e}, u0 {:.6?}>",
            s.cost(),
            s.u0()
        )
    }
}

/// What `verbose` prints. The last of the `lines` is where the solve ended.
pub fn table(lines: &[crate::sqp::Line], status: &crate::Status) -> String {
    let mut text = "iteration  phase               cost  infeasibility      step".to_string();
    for (k, line) in lines.iter().enumerate() {
        let step =
            if k + 1 == lines.len() { status.name().into() } else { format!("{:.2e}", line.step) };
        let (phase, cost, infeasibility) = (line.phase.name(), line.cost, line.infeasibility);
        text += &format!("\n{k:>9}  {phase:<9}  {cost:>13.6e}  {infeasibility:>13.2e}  {step:>8}");
    }
    text
}
