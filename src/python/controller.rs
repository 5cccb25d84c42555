//! The class `DiffMPC`.

use std::sync::{Arc, Mutex};

use numpy::PyArray1;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyBytes, PyDict, PyMapping, PyTuple};

use super::closed_loop::parse;
use super::errors::released;
use super::solution::Solution;
use super::{arrays, helper};
use crate::controller::{Controller, Request};
use crate::error::Error;

pub(super) type Object<'py> = Bound<'py, PyAny>;

/// A model predictive controller whose solutions can be differentiated.
///
/// It is immutable, picklable and safe to share between threads.
#[pyclass(frozen, module = "difftune_mpc")]
pub struct DiffMPC {
    pub(super) inner: Controller,
    /// The Python view of the model and the parameters, made on first use.
    description: Arc<PyOnceLock<Py<PyAny>>>,
    /// Those with its problem at the last few control periods. Nobody waits for the lock.
    periods: Arc<Mutex<Vec<(f64, Controller)>>>,
}

const PERIODS: usize = 8;

impl DiffMPC {
    fn with(&self, inner: Controller) -> Self {
        Self {
            inner,
            description: Arc::clone(&self.description),
            periods: Arc::clone(&self.periods),
        }
    }

    fn timed(&self, period: f64) -> Option<Controller> {
        let known = self.periods.try_lock().ok()?;
        known.iter().find(|(seconds, _)| *seconds == period).map(|(_, timed)| timed.clone())
    }

    /// From `x_ref`, `u_ref` and `y_ref`, the two references that the core reads.
    pub(super) fn references(
        &self,
        py: Python,
        [x_ref, u_ref, y_ref]: [Option<&Object>; 3],
    ) -> PyResult<[Option<Vec<f64>>; 2]> {
        let problem = &self.inner.program().problem;
        let (states, controls) = (&problem.model.state_names, &problem.model.control_names);
        let horizon = problem.horizon;
        let x_ref =
            x_ref.map(|v| arrays::reference("x_ref", v, horizon + 1, states)).transpose()?;
        let x_ref = match (problem.outputs, y_ref) {
            (0, None) => x_ref,
            _ => {
                let x_ref = x_ref.map(|rows| PyArray1::from_vec(py, rows));
                let sizes = (horizon + 1, states.len(), problem.outputs);
                let joined = helper(py, "with_outputs")?.call1((x_ref, y_ref, sizes))?;
                Some(arrays::vector("y_ref", &joined, (horizon + 1) * problem.references())?)
            }
        };
        let u_ref = u_ref.map(|v| arrays::reference("u_ref", v, horizon, controls)).transpose()?;
        Ok([x_ref, u_ref])
    }

    /// The controller with the named parameters changed. If `complete`, all tunable ones are due.
    pub(super) fn with_named(&self, named: &Object, complete: bool) -> PyResult<Controller> {
        let py = named.py();
        let values =
            self._description(py)?.call_method1("merged", (self._values(py), named, complete))?;
        Ok(self.inner.with_values(&arrays::vector(
            "parameters",
            &values,
            self.inner.values().len(),
        )?)?)
    }
}

#[pymethods]
impl DiffMPC {
    #[new]
    #[pyo3(signature = (*args, **kwargs), text_signature = "(model, horizon, cost, constraints=(), tolerance=1e-08, max_iterations=500, qp_solver='riccati', *, lag=0, delay=0, estimator=None)")]
    fn new(args: &Bound<PyTuple>, kwargs: Option<&Bound<PyDict>>) -> PyResult<Self> {
        let py = args.py();
        let (text, known): (String, Py<PyAny>) =
            helper(py, "assemble")?.call(args, kwargs)?.extract()?;
        let inner = released(py, || {
            Controller::new(
                serde_json::from_slice(text.as_bytes())
                    .map_err(|e| Error::Invalid(e.to_string()))?,
            )
        })?;
        let description = PyOnceLock::new();
        description.get_or_init(py, || known);
        Ok(Self { inner, description: description.into(), periods: Arc::default() })
    }

    /// Plan from the measured state `x0`.
    ///
    /// A reference is one point or a row for each stage, and zero by default. `warm_start` is an
    /// earlier solution or a guess `(x, u)` of the plan. `parameters` gives values by name for this
    /// solve. A failed solve raises `SolveError`, unless `check` is false. `verbose` prints a line
    /// for each iteration.
    #[pyo3(signature = (x0, x_ref=None, u_ref=None, u_prev=None, warm_start=None, *, parameters=None, check=true, y_ref=None, verbose=false))]
    #[allow(clippy::too_many_arguments)]
    fn solve(
        &self,
        x0: &Object,
        x_ref: Option<&Object>,
        u_ref: Option<&Object>,
        u_prev: Option<&Object>,
        warm_start: Option<&Object>,
        parameters: Option<&Object>,
        check: bool,
        y_ref: Option<&Object>,
        verbose: bool,
    ) -> PyResult<Solution> {
        let (py, problem) = (x0.py(), &self.inner.program().problem);
        let (states, controls) = (&problem.model.state_names, &problem.model.control_names);
        let horizon = problem.horizon;
        let x0 = arrays::named("x0", x0, states)?;
        let [x_ref, u_ref] = self.references(py, [x_ref, u_ref, y_ref])?;
        let u_prev = u_prev.map(|v| arrays::named("u_prev", v, controls)).transpose()?;
        let changed = parameters.map(|named| self.with_named(named, false)).transpose()?;
        let earlier = warm_start.and_then(|given| given.cast::<Solution>().ok());
        let guess: Option<[Option<arrays::Prepared>; 2]> = match (warm_start, earlier) {
            (Some(given), None) => {
                let arguments = ("warm_start", given, horizon, states, controls);
                Some(helper(py, "guess_of_plan")?.call1(arguments)?.extract()?)
            }
            _ => None,
        };
        let guess = guess.as_ref().map(arrays::guess).transpose()?;
        let request = Request {
            x0: &x0,
            x_ref: x_ref.as_deref(),
            u_ref: u_ref.as_deref(),
            u_prev: u_prev.as_deref(),
            warm_start: earlier.map(|solution| &solution.get().0),
        };
        let controller = changed.as_ref().unwrap_or(&self.inner);
        let mut lines = verbose.then(Vec::new);
        let solution =
            Solution(released(py, || controller.solve_from(&request, guess, lines.as_mut()))?);
        if let Some(lines) = lines {
            let text = super::solution::table(&lines, solution.0.status());
            py.import("builtins")?.call_method1("print", (text,))?;
        }
        if check {
            solution._check(py)?;
        }
        Ok(solution)
    }

    /// Solve for each row of `x0` on threads. Each sample has its own status.
    #[pyo3(signature = (*args, **kwargs), text_signature = "($self, x0, x_ref=None, u_ref=None, u_prev=None, warm_start=None, *, theta=None, parameters=None, check=False, n_jobs=None, y_ref=None)")]
    fn solve_batch<'py>(
        this: &Bound<'py, Self>,
        args: &Bound<'py, PyTuple>,
        kwargs: Option<&Bound<'py, PyDict>>,
    ) -> PyResult<Object<'py>> {
        helper(this.py(), "solve_batch")?.call_method1("__get__", (this,))?.call(args, kwargs)
    }

    /// The same controller with another `theta`: a flat vector, or values by name.
    fn with_theta(&self, theta: &Object) -> PyResult<Self> {
        Ok(self.with(match theta.cast::<PyMapping>() {
            Ok(_) => self.with_named(theta, true)?,
            Err(_) => self.inner.with_theta(&arrays::named(
                "theta",
                theta,
                &self.inner.program().theta_names,
            )?)?,
        }))
    }

    /// All that is tunable, as one flat vector.
    #[getter]
    fn theta<'py>(&self, py: Python<'py>) -> Bound<'py, PyArray1<f64>> {
        PyArray1::from_slice(py, self.inner.theta())
    }

    /// A name for each entry of `theta`.
    #[getter]
    fn parameter_names(&self) -> &[String] {
        &self.inner.program().theta_names
    }

    /// The weights and parameters by name, each in its own shape.
    #[getter]
    fn parameters<'py>(&self, py: Python<'py>) -> PyResult<Object<'py>> {
        self._description(py)?.call_method1("named", (self._values(py),))
    }

    /// A name for each constraint row: the columns of a solution's `multipliers` and `active_set`.
    #[getter]
    fn constraint_names(&self) -> Vec<&String> {
        self.inner.program().problem.rows().map(|row| &row.name).collect()
    }

    /// The model, with its parameters at their declared values.
    #[getter]
    fn model<'py>(&self, py: Python<'py>) -> PyResult<Object<'py>> {
        self._description(py)?.getattr("model")
    }

    /// The number of planned controls.
    #[getter]
    fn horizon(&self) -> usize {
        self.inner.program().problem.horizon
    }

    /// Write the whole controller to `path` as JSON.
    fn save(this: &Bound<Self>, path: &Object) -> PyResult<()> {
        helper(this.py(), "save_controller")?.call1((this, path)).map(drop)
    }

    /// Read a controller that `save` wrote. This runs no code from the file.
    #[staticmethod]
    fn load<'py>(path: &Object<'py>) -> PyResult<Object<'py>> {
        helper(path.py(), "load_controller")?.call1((path,))
    }

    fn _to_json<'py>(&self, py: Python<'py>) -> Bound<'py, PyBytes> {
        PyBytes::new(py, self.inner.to_json().as_bytes())
    }

    #[staticmethod]
    fn _from_json(py: Python, text: &[u8]) -> PyResult<Self> {
        let inner = released(py, || Controller::from_json(text))?;
        Ok(Self { inner, description: PyOnceLock::new().into(), periods: Arc::default() })
    }

    fn _portable(
        &self,
        py: Python,
    ) -> PyResult<(crate::program::Portable, crate::controller::PortableFront)> {
        released(py, || self.inner.portable())
    }

    /// For a loop with this control period. `step` is the JSON of the step over it, if one is due.
    fn _at_period(&self, py: Python, period: f64, step: Option<&str>) -> PyResult<Self> {
        if let Some(known) = step.and_then(|_| self.timed(period)) {
            return Ok(self.with(self.inner.timed_as(&known)));
        }
        let Some(step) = step else { return Ok(self.with(self.inner.at_period(period, None)?)) };
        let timed = released(py, || self.inner.at_period(period, Some(&parse(step)?)))?;
        if let Ok(mut known) = self.periods.try_lock() {
            known.insert(0, (period, timed.clone()));
            known.truncate(PERIODS);
        }
        Ok(self.with(timed))
    }

    #[getter]
    fn _wraps(&self) -> (Vec<usize>, Vec<[usize; 4]>) {
        let wraps = self.inner.program().cost_wraps.clone();
        (wraps.angles, wraps.quaternions)
    }

    #[getter]
    fn _outputs(&self) -> usize {
        self.inner.program().problem.outputs
    }

    #[getter]
    fn _values<'py>(&self, py: Python<'py>) -> Bound<'py, PyArray1<f64>> {
        PyArray1::from_slice(py, self.inner.values())
    }

    #[getter]
    fn _description<'py>(&self, py: Python<'py>) -> PyResult<Object<'py>> {
        // Made outside the lock, so that a fork never finds the lock held for long.
        if let Some(known) = self.description.get(py) {
            return Ok(known.bind(py).clone());
        }
        let made = helper(py, "Description")?.call_method1("from_json", (self._to_json(py),))?;
        Ok(self.description.get_or_init(py, || made.unbind()).bind(py).clone())
    }

    fn __reduce__<'py>(&self, py: Python<'py>) -> PyResult<(Object<'py>, (Bound<'py, PyBytes>,))> {
        Ok((helper(py, "unpickle_controller")?, (self._to_json(py),)))
    }

    fn __repr__(&self) -> String {
        let program = self.inner.program();
        let (model, l) = (&program.problem.model, program.layout);
        format!(
            "<DiffMPC: {} states, {} controls, horizon {}, {} constraint rows, {} tunable>",
            model.nx(),
            l.nu,
            l.horizon,
            l.rows,
            program.tunable
        )
    }

    fn _repr_html_<'py>(this: &Bound<'py, Self>) -> PyResult<Object<'py>> {
        helper(this.py(), "controller_html")?.call1((this,))
    }
}
