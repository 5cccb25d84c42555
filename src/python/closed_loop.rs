//! The closed loop, for the Python package's `rollout` and `replay`.

use numpy::prelude::*;
use numpy::{PyArray1, PyArray2};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::arrays::{self, Prepared, optional_slice};
use super::controller::DiffMPC;
use super::errors::{interrupt, released};
use crate::closed_loop::{self, ClosedLoop, Logged, Plant, Simulated, Table, Task};
use crate::error::{Error, Result, ensure};
use crate::expr::{Evaluator, Function};

fn parse(text: &str) -> Result<Function> {
    serde_json::from_str(text).map_err(|error| Error::Invalid(error.to_string()))
}

/// A compiled step function without parameters.
#[pyclass(frozen, module = "difftune_mpc._core")]
pub struct Dynamics(closed_loop::Dynamics);

impl Dynamics {
    fn evaluate(&self, jacobian: bool, x: &Bound<PyAny>, u: &Bound<PyAny>) -> PyResult<Vec<f64>> {
        let [nx, nu] = self.0.sizes;
        let (x, u) = (arrays::vector("x", x, nx)?, arrays::vector("u", u, nu)?);
        crate::error::ensure_finite("x", &x).and(crate::error::ensure_finite("u", &u))?;
        let (tape, size) =
            if jacobian { (&self.0.jacobian, nx * (nx + nu)) } else { (&self.0.step, nx) };
        let (mut evaluator, mut out) = (Evaluator::new(tape, 0..1), vec![0.0; size]);
        evaluator.write_fixed(&mut [(&mut out, 0)]);
        evaluator.run(&[(&x, 0), (&u, 0)], &mut [(&mut out, 0)]);
        Ok(out)
    }
}

#[pymethods]
impl Dynamics {
    #[new]
    fn new(py: Python, function: &str, nx: usize, nu: usize) -> PyResult<Self> {
        released(py, || closed_loop::Dynamics::new(&parse(function)?, [nx, nu], &[]).map(Self))
    }

    fn step<'py>(
        &self,
        x: &Bound<'py, PyAny>,
        u: &Bound<PyAny>,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        Ok(self.evaluate(false, x, u)?.into_pyarray(x.py()))
    }

    /// `[A B]`
    fn jacobian<'py>(
        &self,
        x: &Bound<'py, PyAny>,
        u: &Bound<PyAny>,
    ) -> PyResult<Bound<'py, PyArray2<f64>>> {
        let [nx, nu] = self.0.sizes;
        self.evaluate(true, x, u)?.into_pyarray(x.py()).reshape([nx, nx + nu])
    }
}

/// A compiled loss.
#[pyclass(frozen, module = "difftune_mpc._core")]
pub struct Loss(closed_loop::Loss);

#[pymethods]
impl Loss {
    #[new]
    fn new(py: Python, function: &str, nx: usize, nu: usize) -> PyResult<Self> {
        released(py, || closed_loop::Loss::new(&parse(function)?, [nx, nu]).map(Self))
    }
}

/// A Python object whose `start()` and `step(k, u)` return the true and the measured state.
struct Foreign<'a>(&'a Py<PyAny>);

fn unpack(states: Bound<PyAny>, x: &mut [f64], measured: &mut [f64]) -> Result<()> {
    for (i, out) in [x, measured].into_iter().enumerate() {
        out.copy_from_slice(&arrays::vector("the plant's state", &states.get_item(i)?, out.len())?);
    }
    Ok(())
}

impl Plant for Foreign<'_> {
    fn start(&mut self, _: &[f64], x: &mut [f64], measured: &mut [f64]) -> Result<()> {
        Python::attach(|py| unpack(self.0.bind(py).call_method0("start")?, x, measured))
    }

    fn step(
        &mut self,
        k: usize,
        _: &[f64],
        u: &mut [f64],
        next: &mut [f64],
        measured: &mut [f64],
    ) -> Result<()> {
        Python::attach(|py| {
            unpack(
                self.0.bind(py).call_method1("step", (k, PyArray1::from_slice(py, u)))?,
                next,
                measured,
            )
        })
    }
}

/// The Python class `SampledTask`.
#[derive(FromPyObject)]
pub struct SampledTask<'py> {
    x0: Prepared<'py>,
    u_prev: Option<Prepared<'py>>,
    steps: usize,
    x_ref: (Prepared<'py>, [usize; 2]),
    u_ref: (Prepared<'py>, [usize; 2]),
    steps_are_stages: bool,
    schedules: Vec<(usize, usize, Prepared<'py>)>,
}

impl SampledTask<'_> {
    fn task(&self) -> PyResult<Task<'_>> {
        let mut schedules = Vec::new();
        for (start, size, rows) in &self.schedules {
            schedules.push((*start, *size, rows.as_slice()?));
        }
        Ok(Task {
            x0: self.x0.as_slice()?,
            u_prev: optional_slice(&self.u_prev)?,
            steps: self.steps,
            x_ref: Table { rows: self.x_ref.0.as_slice()?, strides: self.x_ref.1 },
            u_ref: Table { rows: self.u_ref.0.as_slice()?, strides: self.u_ref.1 },
            steps_are_stages: self.steps_are_stages,
            schedules,
        })
    }
}

/// The Python class `Source`: where the states come from.
#[derive(FromPyObject)]
pub struct Source<'py> {
    dynamics: Py<Dynamics>,
    process_noise: Option<Prepared<'py>>,
    measurement_noise: Option<Prepared<'py>>,
    logged_x: Option<Prepared<'py>>,
    logged_u: Option<Prepared<'py>>,
    foreign: Option<Py<PyAny>>,
}

/// Runs the closed loop and returns the fields of its result. `poll` may raise to stop it.
#[pyfunction]
pub fn run<'py>(
    mpc: &Bound<'py, DiffMPC>,
    task: SampledTask,
    loss: &Loss,
    source: Source,
    hessian: Option<&str>,
    poll: Option<Py<PyAny>>,
) -> PyResult<Bound<'py, PyDict>> {
    let (py, task, dynamics) = (mpc.py(), task.task()?, &source.dynamics.get().0);
    let hessian = hessian.map(arrays::hessian).transpose()?;
    let setup =
        ClosedLoop { controller: &mpc.get().inner, task: &task, loss: &loss.0, dynamics, hessian };
    let noise =
        [optional_slice(&source.process_noise)?, optional_slice(&source.measurement_noise)?];
    let (log, foreign) =
        (optional_slice(&source.logged_x)?.zip(optional_slice(&source.logged_u)?), &source.foreign);
    let run = released(py, || {
        let interrupt = &mut interrupt(poll.as_ref());
        match (foreign, log) {
            (Some(plant), _) => setup.run(&mut Foreign(plant), interrupt),
            (_, Some((x, u))) => {
                let [nx, nu] = dynamics.sizes;
                ensure!(
                    x.len() / nx > task.steps && u.len() / nu >= task.steps,
                    "the log is too short"
                );
                setup.run(&mut Logged { x, u }, interrupt)
            }
            _ => setup.run(&mut Simulated::new(dynamics, noise), interrupt),
        }
    })?;
    let fields = PyDict::new(py);
    fields.set_item("x", run.x.into_pyarray(py))?;
    fields.set_item("u", run.u.into_pyarray(py))?;
    fields.set_item("loss", run.loss)?;
    fields.set_item("rmse", run.rmse)?;
    fields.set_item("gradient", run.gradient.map(|g| g.into_pyarray(py)))?;
    fields.set_item("one_sided_steps", run.one_sided_steps)?;
    fields.set_item("_curvature", run.curvature.map(|c| c.into_pyarray(py)))?;
    fields.set_item("_influence", run.influence.into_pyarray(py))?;
    fields.set_item("_activity", run.activity)?;
    fields.set_item("_seconds", run.seconds.into_pyarray(py))?;
    fields.set_item("_iterations", run.iterations)?;
    Ok(fields)
}
