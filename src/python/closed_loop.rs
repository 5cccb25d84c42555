//! The closed loop, for the Python package's `rollout` and `replay`.

use std::sync::Arc;

use numpy::prelude::*;
use numpy::{PyArray1, PyArray2};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::arrays::{self, Prepared, optional_slice};
use super::controller::DiffMPC;
use super::errors::{advised, interrupt, released};
use super::helper;
use super::runner::PlainLimits;
use crate::closed_loop::{self, ClosedLoop, Feed, Logged, Plant, Table, Task, Term};
use crate::error::{Error, Result};
use crate::expr::{Evaluator, Function};
use crate::front::{Actuation, Actuators};
use crate::program::smooth::{Inputs, Smooth};
use crate::program::wraps::Wraps;

pub fn parse(text: &str) -> Result<Function> {
    serde_json::from_slice(text.as_bytes()).map_err(|error| Error::Invalid(error.to_string()))
}

/// A compiled step function.
#[pyclass(frozen, module = "difftune_mpc._core")]
pub struct Dynamics(closed_loop::Dynamics);

impl Dynamics {
    fn evaluate(
        &self,
        jacobian: bool,
        x: &Bound<PyAny>,
        u: &Bound<PyAny>,
        p: Option<&Bound<PyAny>>,
    ) -> PyResult<Vec<f64>> {
        let [nx, nu, np] = self.0.sizes;
        let p = p.map_or(Ok(vec![0.0; np]), |p| arrays::vector("parameters", p, np))?;
        let (x, u) = (arrays::vector("x", x, nx)?, arrays::vector("u", u, nu)?);
        crate::error::ensure_finite("x", &x).and(crate::error::ensure_finite("u", &u))?;
        let (tape, width) = if jacobian { (&self.0.jacobian, nx + nu) } else { (&self.0.step, 1) };
        let size = self.0.outputs * width;
        let (mut evaluator, mut out) = (Evaluator::new(tape, 0..1), vec![0.0; size]);
        evaluator.write_fixed(&mut [(&mut out, 0)]);
        evaluator.run(&[(&x, 0), (&u, 0), (&p, 0)], &mut [(&mut out, 0)]);
        Ok(out)
    }
}

#[pymethods]
impl Dynamics {
    #[new]
    fn new(py: Python, function: &str, sizes: [usize; 3]) -> PyResult<Self> {
        released(py, || {
            let function = parse(function)?;
            closed_loop::Dynamics::with_outputs(&function, function.outputs.len(), sizes, &[])
                .map(Self)
        })
    }

    #[pyo3(signature = (x, u, p=None))]
    fn step<'py>(
        &self,
        x: &Bound<'py, PyAny>,
        u: &Bound<PyAny>,
        p: Option<&Bound<PyAny>>,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        Ok(self.evaluate(false, x, u, p)?.into_pyarray(x.py()))
    }

    /// The next state and `[A B]` for each row of `[x u]`, all end to end.
    fn linearise<'py>(&self, rows: Prepared<'py>) -> PyResult<[Bound<'py, PyArray1<f64>>; 2]> {
        let (py, rows, [nx, nu, np]) = (rows.py(), rows.as_slice()?, self.0.sizes);
        let (count, width, p) = (rows.len() / (nx + nu).max(1), nx + nu, vec![0.0; np]);
        let results = released(py, || {
            crate::error::ensure!(count > 0, "there are no rows");
            Ok([(&self.0.step, 1), (&self.0.jacobian, width)].map(|(tape, columns)| {
                let size = self.0.outputs * columns;
                let (mut evaluator, mut out) =
                    (Evaluator::new(tape, 0..count), vec![0.0; count * size]);
                evaluator.write_fixed(&mut [(&mut out, size)]);
                evaluator
                    .run(&[(rows, width), (&rows[nx..], width), (&p, 0)], &mut [(&mut out, size)]);
                out
            }))
        })?;
        Ok(results.map(|values| values.into_pyarray(py)))
    }

    /// `[A B]`
    #[pyo3(signature = (x, u, p=None))]
    fn jacobian<'py>(
        &self,
        x: &Bound<'py, PyAny>,
        u: &Bound<PyAny>,
        p: Option<&Bound<PyAny>>,
    ) -> PyResult<Bound<'py, PyArray2<f64>>> {
        let [nx, nu, _] = self.0.sizes;
        self.evaluate(true, x, u, p)?.into_pyarray(x.py()).reshape([self.0.outputs, nx + nu])
    }
}

/// The angles and the quaternions among the states of a step function without parameters.
#[pyfunction]
pub fn wraps(py: Python, step: &str, sizes: [usize; 3]) -> PyResult<(Vec<usize>, Vec<[usize; 4]>)> {
    released(py, || {
        let step = parse(step)?;
        closed_loop::Dynamics::new(&step, sizes, &[])?;
        let Wraps { angles, quaternions } = Wraps::of_model(&step, &[]);
        Ok((angles, quaternions))
    })
}

/// A compiled `follow`, which reads the task's `rows` as parameter 0.
#[pyclass(frozen, module = "difftune_mpc._core")]
pub struct Follow(pub(super) Arc<Smooth>);

#[pymethods]
impl Follow {
    #[new]
    fn new(py: Python, function: &str, nx: usize, rows: usize) -> PyResult<Self> {
        let inputs =
            Inputs { count: nx + rows, bent: 0, offsets: vec![nx, nx + rows], tunable: None };
        released(py, || Smooth::new(&parse(function)?, ("follow", rows), inputs).map(Self))
    }
}

/// Actuators that start at rest. `start` has as many numbers for each control as a step has.
#[pyclass(name = "Actuators", module = "difftune_mpc._core")]
pub struct PyActuators(Actuation, usize);

#[pymethods]
impl PyActuators {
    #[new]
    fn new(delay: Vec<usize>, blend: Vec<f64>, gain: Vec<f64>, start: Vec<f64>) -> PyResult<Self> {
        let fits = || {
            crate::error::ensure!(
                [delay.len(), blend.len()] == [gain.len(); 2]
                    && !start.is_empty()
                    && start.len().is_multiple_of(gain.len()),
                "the actuators need an entry for each control"
            );
            Ok::<_, Error>(())
        };
        fits()?;
        let actuators = Actuators { delay: &delay, blend: &blend, gain: &gain };
        Ok(Self(Actuation::new(actuators, &start), start.len()))
    }

    /// What the machine gets in each of these steps, all end to end.
    fn apply<'py>(&mut self, steps: Prepared<'py>) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let mut rows = steps.as_slice()?.to_vec();
        rows.chunks_exact_mut(self.1).for_each(|row| self.0.apply(row));
        Ok(rows.into_pyarray(steps.py()))
    }
}

/// A compiled loss.
#[pyclass(frozen, module = "difftune_mpc._core")]
pub struct Loss(closed_loop::Loss);

#[pymethods]
impl Loss {
    #[new]
    fn new(py: Python, function: &str, sizes: [usize; 3]) -> PyResult<Self> {
        released(py, || closed_loop::Loss::new(&parse(function)?, sizes).map(Self))
    }
}

/// A Python object whose `start()` and `step(k, u)` return the true state and a reading, and
/// whether that is of an estimator's signals.
struct Foreign<'a>(&'a Py<PyAny>, bool);

fn unpack(states: Bound<PyAny>, x: &mut [f64], measured: &mut [f64]) -> Result<()> {
    for (i, out) in [x, measured].into_iter().enumerate() {
        out.copy_from_slice(&arrays::vector("the plant's state", &states.get_item(i)?, out.len())?);
    }
    Ok(())
}

impl Feed for Foreign<'_> {
    fn has_signals(&self) -> bool {
        self.1
    }

    fn start(&mut self, x: &mut [f64], measured: &mut [f64]) -> Result<()> {
        Python::attach(|py| unpack(self.0.bind(py).call_method0("start")?, x, measured))
    }

    fn step(&mut self, k: usize, u: &mut [f64], x: &mut [f64], measured: &mut [f64]) -> Result<()> {
        Python::attach(|py| {
            let states = self.0.bind(py).call_method1("step", (k, PyArray1::from_slice(py, u)))?;
            unpack(states, x, measured)
        })
    }
}

/// The Python class `SampledTask`.
#[derive(FromPyObject)]
pub struct SampledTask<'py> {
    x0: Prepared<'py>,
    u_prev: Option<Prepared<'py>>,
    guess: Option<[Option<Prepared<'py>>; 2]>,
    steps: usize,
    x_ref: (Prepared<'py>, [usize; 2]),
    u_ref: (Prepared<'py>, [usize; 2]),
    schedules: Vec<(usize, usize, Prepared<'py>)>,
}

impl SampledTask<'_> {
    fn task<'a>(&'a self, follow: Option<&'a Follow>) -> PyResult<Task<'a>> {
        let mut schedules = Vec::new();
        for (start, size, rows) in &self.schedules {
            schedules.push((*start, *size, rows.as_slice()?));
        }
        Ok(Task {
            x0: self.x0.as_slice()?,
            u_prev: optional_slice(&self.u_prev)?,
            guess: self.guess.as_ref().map(arrays::guess).transpose()?,
            follow: follow.map(|function| &function.0),
            steps: self.steps,
            x_ref: Table { rows: self.x_ref.0.as_slice()?, strides: self.x_ref.1 },
            u_ref: Table { rows: self.u_ref.0.as_slice()?, strides: self.u_ref.1 },
            schedules,
        })
    }
}

fn by_step<'a>(rows: &'a Prepared) -> PyResult<Table<'a>> {
    Ok(Table { rows: rows.as_slice()?, strides: [1, 0] })
}

/// The Python class `Source`: where the states come from.
#[derive(FromPyObject)]
pub struct Source<'py> {
    dynamics: Py<Dynamics>,
    sensors: Option<Py<Dynamics>>,
    delay: Vec<usize>,
    plant: SampledPlant<'py>,
    noise: [Prepared<'py>; 2],
    /// The true states, the readings and the controls. Without the first, the estimates stand in.
    log: Option<(Option<Prepared<'py>>, Prepared<'py>, Prepared<'py>)>,
    foreign: Option<(Py<PyAny>, bool)>,
    follow: Option<Py<Follow>>,
    limits: Option<PlainLimits>,
    ceiling: Option<f64>,
}

/// The Python class `SampledPlant`.
#[derive(FromPyObject)]
struct SampledPlant<'py> {
    blend: Prepared<'py>,
    gain: Prepared<'py>,
    hidden: Prepared<'py>,
    u_start: Prepared<'py>,
    kick: Prepared<'py>,
    parameters: Prepared<'py>,
    periods: Prepared<'py>,
}

impl Source<'_> {
    pub fn task<'a>(&'a self, task: &'a SampledTask) -> PyResult<Task<'a>> {
        task.task(self.follow.as_ref().map(Py::get))
    }

    pub fn plant(&self) -> PyResult<Plant<'_>> {
        let SampledPlant { blend, gain, hidden, u_start, kick, parameters, periods } = &self.plant;
        Ok(Plant {
            dynamics: &self.dynamics.get().0,
            actuators: Actuators {
                delay: &self.delay,
                blend: blend.as_slice()?,
                gain: gain.as_slice()?,
            },
            sensors: self.sensors.as_ref().map(|sensors| &sensors.get().0),
            periods: periods.as_slice()?,
            hidden: hidden.as_slice()?,
            u_start: u_start.as_slice()?,
            kick: kick.as_slice()?,
            parameters: by_step(parameters)?,
            process_noise: self.noise[0].as_slice()?,
            measurement_noise: self.noise[1].as_slice()?,
        })
    }
}

/// The Python class `Term`.
#[derive(FromPyObject)]
pub struct SampledTerm<'py> {
    weights: Prepared<'py>,
    peaks: bool,
    at_start: bool,
    parameters: Prepared<'py>,
}

/// Runs the closed loop and returns the fields of its result, with any `SolveError` among them.
/// The first of the `terms` is the loss. `poll` may raise to stop the run.
#[pyfunction]
pub fn run<'py>(
    mpc: &Bound<'py, DiffMPC>,
    task: SampledTask,
    terms: Vec<(Py<Loss>, SampledTerm)>,
    source: Source,
    hessian: Option<&str>,
    poll: Option<Py<PyAny>>,
) -> PyResult<Bound<'py, PyDict>> {
    let (py, task, plant) = (mpc.py(), &source.task(&task)?, source.plant()?);
    let mut borrowed = Vec::new();
    for (function, SampledTerm { weights, peaks, at_start, parameters }) in &terms {
        let (weights, parameters) = (weights.as_slice()?, by_step(parameters)?);
        borrowed.push(Term {
            function: &function.get().0,
            weights,
            peaks: *peaks,
            at_start: *at_start,
            parameters,
        });
    }
    let (controller, hessian) = (&mpc.get().inner, hessian.map(arrays::hessian).transpose()?);
    let log = match &source.log {
        Some((x, y, u)) => {
            let x = optional_slice(x)?.unwrap_or_default();
            Some(Logged { x, readings: y.as_slice()?, u: u.as_slice()? })
        }
        None => None,
    };
    let (limits, ceiling) = (source.limits.map(super::runner::limits), source.ceiling);
    let mut foreign =
        source.foreign.as_ref().map(|(plant, has_signals)| Foreign(plant, *has_signals));
    let (run, failure) = released(py, || {
        let closed =
            ClosedLoop { controller, task, plant, terms: &borrowed, hessian, limits, ceiling };
        let estimated = log
            .filter(|log| log.x.is_empty())
            .map(|log| closed.estimated_states(log))
            .transpose()?;
        let mut log = log.map(|log| Logged { x: estimated.as_deref().unwrap_or(log.x), ..log });
        let feed = foreign.as_mut().map(|f| f as &mut dyn Feed).or(log.as_mut().map(|l| l as _));
        closed.run(feed, &mut interrupt(poll.as_ref()))
    })?;
    let failure = match failure.map(|error| advised(py, error, run.advice)) {
        Some(error) if !error.is_instance(py, &helper(py, "SolveError")?) => return Err(error),
        failure => failure.map(|error| error.into_value(py)),
    };
    let scores = run.scores.into_iter().map(|score| {
        let curvature = score.curvature.map(|c| c.into_pyarray(py));
        (score.values.into_pyarray(py), score.gradients.into_pyarray(py), curvature)
    });
    let fields = PyDict::new(py);
    fields.set_item("x", run.x.into_pyarray(py))?;
    fields.set_item("u", run.u.into_pyarray(py))?;
    fields.set_item("loss", run.loss)?;
    fields.set_item("rmse", run.rmse)?;
    fields.set_item("gradient", run.gradient.map(|g| g.into_pyarray(py)))?;
    fields.set_item("one_sided_steps", run.one_sided_steps)?;
    fields.set_item("_failure", failure)?;
    fields.set_item("_scores", scores.collect::<Vec<_>>())?;
    fields.set_item("_influence", run.influence.into_pyarray(py))?;
    fields.set_item("_activity", run.activity)?;
    fields.set_item("_seconds", run.seconds.into_pyarray(py))?;
    fields.set_item("_planned", run.planned.into_pyarray(py))?;
    fields.set_item("_readings", run.readings.into_pyarray(py))?;
    fields.set_item("_estimates", run.estimates.into_pyarray(py))?;
    fields.set_item("_iterations", run.iterations)?;
    Ok(fields)
}
