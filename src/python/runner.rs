//! The class `Runner`.

use std::time::Duration;

use numpy::PyArray1;
use pyo3::prelude::*;

use super::controller::{DiffMPC, Object};
use super::errors::{advised, released};
use super::{arrays, helper};
use crate::controller::{Pilot, copy_reference};
use crate::error::Status;
use crate::program::smooth::Columns;
use crate::sqp::{Limits, Workspace};

/// The limits as Python has them: iterations, seconds and sweeps.
pub type PlainLimits = (Option<usize>, Option<f64>, Option<usize>);

pub fn limits((iterations, seconds, sweeps): PlainLimits) -> Limits {
    Limits { iterations, sweeps, time: seconds.and_then(|s| Duration::try_from_secs_f64(s).ok()) }
}

/// A controller with memory, for your own loop.
///
/// A solve stops at `max_iterations`, or in the first iteration to end after `time_limit` seconds,
/// with its best plan. After a failure the last good plan is followed. The control is always finite
/// and within the hard `ControlBounds`. Give the control period as `dt`, if it is not the model's.
/// With an `Estimator`, it runs the filter too. `max_sweeps` bounds the work within an iteration,
/// as it does in the exported C.
#[pyclass(module = "difftune_mpc")]
pub struct Runner {
    /// The controller.
    #[pyo3(get)]
    mpc: Py<DiffMPC>,
    #[pyo3(get)]
    _limits: PlainLimits,
    #[pyo3(get)]
    _dt: Option<f64>,
    workspace: Box<Workspace>,
    pilot: Box<Pilot>,
    outcome: Option<Status>,
}

impl Runner {
    /// `[x; d]`
    fn estimates(&self) -> Option<Vec<f64>> {
        let front = self.pilot.front.as_ref().filter(|front| front.filter().is_some())?;
        Some(front.estimate.column(0)).filter(|all| !all.is_empty())
    }
}

#[pymethods]
impl Runner {
    /// The last plan's controls in a row, for the stress test to judge.
    fn _controls(&self) -> Vec<f64> {
        let (l, z) =
            (self.workspace.qp.layout, crate::linalg::flat(&self.workspace.iterate.point.z));
        z.chunks(l.pz()).take(l.horizon).flat_map(|z| &z[l.px()..][..l.nu]).copied().collect()
    }

    #[new]
    #[pyo3(signature = (mpc, max_iterations=None, time_limit=None, *, dt=None, max_sweeps=None))]
    fn new(
        mpc: &Object,
        max_iterations: Option<&Object>,
        time_limit: Option<&Object>,
        dt: Option<&Object>,
        max_sweeps: Option<&Object>,
    ) -> PyResult<Self> {
        let given = (mpc, max_iterations, time_limit, max_sweeps, dt);
        let checked = helper(mpc.py(), "runner_settings")?.call1(given)?;
        let (mpc, plain, dt): (Py<DiffMPC>, PlainLimits, Option<f64>) = checked.extract()?;
        let workspace = Box::new(mpc.get().inner.new_workspace()?);
        let controller = &mpc.get().inner;
        let front = controller.parts().map(|_| controller.front(None, Columns::VALUES));
        let pilot = Pilot::new(workspace.qp.layout, front, Some(limits(plain))).into();
        let mut this = Self { mpc, _limits: plain, _dt: None, workspace, pilot, outcome: None };
        this._set_period(checked.py(), dt)?;
        Ok(this)
    }

    /// Starts afresh, with references that a task's `follow` makes, as in a rollout.
    fn _follow(&mut self, py: Python, follow: &super::closed_loop::Follow) -> PyResult<()> {
        let front = self.mpc.get().inner.front(Some(&follow.0), Columns::VALUES);
        *self.pilot = Pilot::new(self.workspace.qp.layout, Some(front), Some(limits(self._limits)));
        let dt = self._dt.take();
        self._set_period(py, dt)
    }

    fn _set_period(&mut self, py: Python, dt: Option<f64>) -> PyResult<()> {
        if let Some((front, dt)) = self.pilot.front.as_mut().zip(dt).filter(|_| dt != self._dt) {
            let timed: Py<DiffMPC> = helper(py, "at_period")?.call1((&self.mpc, dt))?.extract()?;
            front.retime(timed.get().inner.parts());
        }
        self._dt = dt;
        Ok(())
    }

    /// The control for the measured state `x`. The other arguments are those of `DiffMPC.solve`.
    ///
    /// With an `Estimator`, `x` is the measured signals, and NaN one that has no new reading.
    #[pyo3(signature = (x, x_ref=None, u_ref=None, parameters=None, *, y_ref=None))]
    fn step<'py>(
        &mut self,
        x: &Object<'py>,
        x_ref: Option<&Object>,
        u_ref: Option<&Object>,
        parameters: Option<&Object>,
        y_ref: Option<&Object>,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let (py, mpc) = (x.py(), self.mpc.get());
        let problem = &mpc.inner.program().problem;
        let x = match problem.estimator() {
            Some(estimator) => arrays::named("the reading", x, &estimator.signals)?,
            None => arrays::named("x", x, &problem.model.state_names)?,
        };
        let [x_ref, u_ref] = mpc.references(py, [x_ref, u_ref, y_ref])?;
        let changed = parameters.map(|named| mpc.with_named(named, false)).transpose()?;
        let (ws, pilot, period) =
            (&mut self.workspace, &mut self.pilot, self._dt.map(|dt| dt / problem.model.dt));
        self.outcome = Some(released(py, || {
            ws.stages.set_period(period.unwrap_or(1.0));
            ws.set_values(changed.as_ref().unwrap_or(&mpc.inner).values())?;
            let (states, controls) = ws.stages.references();
            copy_reference(x_ref.as_deref(), states);
            copy_reference(u_ref.as_deref(), &mut controls[..problem.horizon * problem.model.nu()]);
            let status = pilot.step(ws, (&x, None), period, None)?;
            pilot.commit(None);
            Ok(status)
        })?);
        Ok(PyArray1::from_slice(py, &self.pilot.control))
    }

    /// Forget all steps. `u_prev` is the control that is being applied, if there is one.
    ///
    /// An estimator starts at `x0`, or else from the first reading.
    #[pyo3(signature = (u_prev=None, *, x0=None))]
    fn reset(&mut self, u_prev: Option<&Object>, x0: Option<&Object>) -> PyResult<()> {
        let model = &self.mpc.get().inner.program().problem.model;
        let u_prev =
            u_prev.map(|u| arrays::named("u_prev", u, &model.control_names)).transpose()?;
        let x0 = x0.map(|x| arrays::named("x0", x, &model.state_names)).transpose()?;
        crate::error::ensure_finite("x0", x0.as_deref().unwrap_or(&[]))?;
        crate::error::ensure_finite("u_prev", u_prev.as_deref().unwrap_or(&[]))?;
        self.pilot.reset(u_prev.as_deref(), x0.as_deref());
        self.outcome = None;
        Ok(())
    }

    /// How the last step ended: as a `Solution`'s status, or "time_limit". `None` before the first.
    #[getter]
    fn status(&self) -> Option<&'static str> {
        let most = self._limits.0.unwrap_or(self.mpc.get().inner.program().problem.max_iterations);
        let early = self._limits.1.is_some() && self.workspace.effort.iterations < most;
        let name =
            |s: &Status| if *s == Status::MaxIterations && early { "time_limit" } else { s.name() };
        self.outcome.as_ref().map(name)
    }

    /// The state as the estimator had it at the last step. `None` before that, or without one.
    #[getter]
    fn estimate<'py>(&self, py: Python<'py>) -> Option<Bound<'py, PyArray1<f64>>> {
        let nx = self.mpc.get().inner.program().problem.model.nx();
        self.estimates().map(|all| PyArray1::from_slice(py, &all[..nx]))
    }

    /// The estimated disturbances by name: offsets, pushes, and the values of parameters.
    #[getter]
    fn disturbances<'py>(&self, py: Python<'py>) -> PyResult<Object<'py>> {
        let arguments = (&self.mpc, self.estimates(), self.workspace.stages.values());
        helper(py, "named_disturbances")?.call1(arguments)
    }

    /// The filter's covariance before the last reading, and that which a step adds.
    #[getter]
    fn _covariances(&self) -> Option<(Vec<f64>, Vec<f64>)> {
        let filter = self.pilot.front.as_ref()?.filter()?;
        Some((filter.prior(), filter.process()))
    }

    /// Raises what `solve` would have for the last step.
    fn _check(&self, py: Python) -> PyResult<()> {
        let result = self.outcome.clone().map_or(Ok(()), |status| status.into_result(None));
        result.map_err(|error| advised(py, error, None))
    }

    /// A copy has the settings, and starts afresh.
    fn __getnewargs_ex__<'py>(&self, py: Python<'py>) -> PyResult<Object<'py>> {
        let keywords = pyo3::types::PyDict::new(py);
        keywords.set_item("dt", self._dt)?;
        keywords.set_item("max_sweeps", self._limits.2)?;
        Ok(((&self.mpc, self._limits.0, self._limits.1), keywords).into_pyobject(py)?.into_any())
    }

    fn __repr__(&self) -> String {
        format!("<Runner: {}>", self.status().unwrap_or("not started"))
    }
}
