//! The controller: a compiled problem with values for its parameters.

mod advice;
mod batch;
mod escape;
mod file;
mod lead_in;
mod pilot;
mod pool;
#[cfg(feature = "python")]
mod portable;
mod predictor;
mod solution;

use std::sync::Arc;

pub(crate) use batch::map_on_threads;
pub(crate) use pilot::Pilot;
pub(crate) use pool::Engine;
#[cfg(feature = "python")]
pub(crate) use portable::PortableFront;
pub use solution::{Jacobian, Solution};

use crate::error::{Result, ensure, ensure_finite, ensure_vector};
use crate::expr::Function;
use crate::front::{Front, Parts};
use crate::problem::{Parameter, Problem};
use crate::program::Program;
use crate::program::smooth::{Columns, Smooth};
use crate::sensitivity::Sensitivity;
use crate::sqp::{Guess, Limits, Line, Start, Workspace};
use lead_in::LeadIn;
use pool::Pool;

/// A model predictive controller. It is immutable, cheap to clone and safe to share.
#[derive(Clone)]
pub struct Controller {
    pool: Arc<Pool>,
    /// The entries of all parameters, starting with `theta`.
    values: Arc<[f64]>,
    /// The time between solves, in steps of the model.
    period: f64,
    /// If it knows of its actuators or sensors.
    parts: Option<Parts>,
}

/// The data of one solve.
#[derive(Clone, Copy, Default)]
pub struct Request<'a> {
    /// The measured state.
    pub x0: &'a [f64],
    /// One state, or `T + 1` of them in a row. Zero by default. If the cost tracks outputs, their
    /// references follow each state.
    pub x_ref: Option<&'a [f64]>,
    /// One control, or `T` of them in a row. Zero by default.
    pub u_ref: Option<&'a [f64]>,
    /// The control applied last. Without it the first control's rate is free.
    pub u_prev: Option<&'a [f64]>,
    /// An earlier solution. It is shifted by a stage if `x0` has moved on along it.
    pub warm_start: Option<&'a Solution>,
}

/// Fills `rows` from one row, from all of them, or with zeros.
pub(crate) fn copy_reference(given: Option<&[f64]>, rows: &mut [f64]) {
    match given {
        Some(given) => rows.chunks_mut(given.len()).for_each(|part| part.copy_from_slice(given)),
        None => rows.fill(0.0),
    }
}

/// [`copy_reference`] for rows of `width` numbers, with checks.
fn fill_reference(name: &str, given: Option<&[f64]>, width: usize, rows: &mut [f64]) -> Result<()> {
    let (count, all) = (given.map_or(width, <[f64]>::len), rows.len());
    ensure!(
        count == width || count == all,
        "{name} must have {width} or {all} entries, got {count}"
    );
    ensure_finite(name, given.unwrap_or(&[]))?;
    copy_reference(given, rows);
    Ok(())
}

impl Controller {
    /// Checks and compiles the problem.
    pub fn new(problem: Problem) -> Result<Self> {
        let values = problem.parameters.iter().flat_map(|p| p.value.iter().copied()).collect();
        let program = Program::compile(problem)?;
        let parts = Parts::new(&program.problem)?;
        Self { pool: Pool::new(program).into(), values, period: 1.0, parts }.with_usable_values()
    }

    /// Checks what is worked out from the values: the penalties, and a Riccati weight.
    fn with_usable_values(self) -> Result<Self> {
        if !self.program().soft_rows.is_empty() || self.program().problem.riccati.is_some() {
            self.with_engine(|_| Ok(()))?;
        }
        Ok(self)
    }

    pub(crate) fn program(&self) -> &Program {
        &self.pool.program
    }

    pub(crate) fn values(&self) -> &[f64] {
        &self.values
    }

    /// Each parameter with its place among [`Self::values`].
    pub(crate) fn parameters(&self) -> impl Iterator<Item = (&Parameter, std::ops::Range<usize>)> {
        self.program().problem.parameters.iter().scan(0, |end, parameter| {
            *end += parameter.value.len();
            Some((parameter, *end - parameter.value.len()..*end))
        })
    }

    /// All that is tunable, as one vector.
    pub fn theta(&self) -> &[f64] {
        &self.values[..self.program().tunable]
    }

    /// The same controller with another `theta`. Nothing is compiled again.
    pub fn with_theta(&self, theta: &[f64]) -> Result<Self> {
        ensure_vector("theta", theta, self.theta().len())?;
        self.with_values(&[theta, &self.values[theta.len()..]].concat())
    }

    pub(crate) fn with_values(&self, values: &[f64]) -> Result<Self> {
        ensure_vector("parameters", values, self.values.len())?;
        let loose = self.program().problem.has_loose_weights();
        for (parameter, span) in self.parameters() {
            parameter.check(&values[span], loose)?;
        }
        Self { values: values.into(), ..self.clone() }.with_usable_values()
    }

    /// The same controller, for a loop that solves every `period` seconds. If it knows of its
    /// actuators or sensors, it needs its `step` over that time.
    pub(crate) fn at_period(&self, period: f64, step: Option<&Function>) -> Result<Self> {
        let problem = &self.program().problem;
        let parts = self.parts.as_ref().zip(step);
        let parts =
            parts.map(|(parts, step)| parts.at_period(problem, period, step)).transpose()?;
        ensure!(parts.is_some() == self.parts.is_some(), "the step over the period is missing");
        Ok(Self { period: period / problem.model.dt, parts, ..self.clone() })
    }

    /// The same controller at the period of another with its problem.
    pub(crate) fn timed_as(&self, other: &Self) -> Self {
        Self { values: Arc::clone(&self.values), ..other.clone() }
    }

    pub(crate) fn parts(&self) -> Option<&Parts> {
        self.parts.as_ref()
    }

    pub(crate) fn front(&self, follow: Option<&Arc<Smooth>>, columns: Columns) -> Front {
        Front::new(&self.pool.program, self.parts(), follow, columns)
    }

    pub(crate) fn period(&self) -> f64 {
        self.period
    }

    /// Memory of one's own for solves, with this controller's values.
    pub(crate) fn new_workspace(&self) -> Result<Workspace> {
        let mut workspace = Workspace::new(&self.pool.program);
        workspace.set_values(&self.values)?;
        Ok(workspace)
    }

    /// The same with the memory for derivatives, at this controller's period.
    pub(crate) fn new_engine(&self) -> Result<Engine> {
        let mut workspace = self.new_workspace()?;
        workspace.stages.set_period(self.period);
        Ok(Engine { workspace, sensitivity: Sensitivity::new(self.program()) })
    }

    /// Lends `work` the memory for solves with this controller's values.
    pub(crate) fn with_engine<T>(&self, work: impl FnOnce(&mut Engine) -> Result<T>) -> Result<T> {
        let mut engine = self.pool.take();
        engine.workspace.stages.set_period(self.period);
        if let Some(parts) = &self.parts {
            engine.workspace.stages.set_disturbances(&[]);
            engine.workspace.stages.set_lead(parts.timing.lead_time());
        }
        let result = engine.workspace.set_values(&self.values).and_then(|()| work(&mut engine));
        self.pool.give_back(engine);
        result
    }

    /// Plans from `request.x0`. Only bad input is an error: how the solve ended is the solution's
    /// [`status`](Solution::status).
    pub fn solve(&self, request: &Request) -> Result<Solution> {
        self.solve_from(request, None, None)
    }

    pub(crate) fn check_guess(&self, [x, u]: Guess) -> Result<()> {
        let (l, nx) = (self.program().layout, self.program().problem.model.nx());
        x.map_or(Ok(()), |x| ensure_vector("the guess of x", x, l.stages() * nx))?;
        u.map_or(Ok(()), |u| ensure_vector("the guess of u", u, l.horizon * l.nu))
    }

    /// Any `lines` get one for each iteration, and one for the end.
    pub(crate) fn solve_from(
        &self,
        request: &Request,
        guess: Option<Guess>,
        lines: Option<&mut Vec<Line>>,
    ) -> Result<Solution> {
        guess.map_or(Ok(()), |guess| self.check_guess(guess))?;
        let (l, nx) = (self.program().layout, self.program().problem.model.nx());
        ensure_vector("x0", request.x0, nx)?;
        request.u_prev.map_or(Ok(()), |u| ensure_vector("u_prev", u, l.nu))?;
        ensure!(
            request.warm_start.is_none_or(|s| s.controller.program().layout == l),
            "warm_start comes from a controller with another horizon, model size or constraints"
        );
        self.with_engine(|Engine { workspace: ws, .. }| {
            let (x_ref, u_ref) = ws.stages.references();
            fill_reference("x_ref", request.x_ref, self.program().problem.references(), x_ref)?;
            fill_reference("u_ref", request.u_ref, l.nu, &mut u_ref[..l.horizon * l.nu])?;
            let lead_in = self.parts.is_some().then(|| LeadIn::new(ws, request));
            let state = lead_in.as_ref().map(|lead_in| lead_in.state(self, ws));
            let x0 = state.as_deref().unwrap_or(request.x0);
            if let Some(earlier) = request.warm_start {
                ws.iterate.copy_from(&earlier.iterate);
                ws.align(x0);
                if ws.iterate.has_advanced_to(l, &x0[..nx]) {
                    ws.iterate.shift(l);
                }
            }
            ws.set_first_state(x0, request.u_prev);
            let start = match (guess, request.warm_start) {
                (Some(guess), _) => {
                    ws.start_from(guess);
                    Start::Guess
                }
                (None, Some(_)) => Start::Warm,
                (None, None) => Start::Cold,
            };
            let mut traps = request.warm_start.map(|earlier| earlier.traps).unwrap_or_default();
            ws.effort.lines = lines.is_some().then(Vec::new);
            let status = traps.solve(ws, start, Limits::default());
            let solution =
                Solution::new(self, ws, (status, traps), request.u_prev.is_some(), lead_in);
            if let Some((lines, kept)) = lines.zip(ws.effort.lines.take()) {
                lines.extend(kept.into_iter().chain([ws.line(ws.iterate.phase, f64::NAN)]));
            }
            Ok(solution)
        })
    }
}
