//! The plant: a model behind its actuators, and what else may supply its states.
//!
//! ```text
//! a_k     = (1 − blend) a_{k−1} + blend · u_{k−delay}
//! x_{k+1} = f(x_k, gain · a_k, p_k) + process noise
//! ```

use super::{Dynamics, Table};
use crate::error::{Result, ensure};
use crate::expr::Evaluator;
use crate::linalg::axpy;

/// What stands between the controller and the model, with an entry for each control.
#[derive(Clone, Copy)]
pub struct Actuators<'a> {
    /// The steps that a control waits.
    pub delay: usize,
    /// The share of the way to its control that an actuator covers in a step.
    pub blend: &'a [f64],
    pub gain: &'a [f64],
}

/// The memory of the actuators. They are linear, so the same serves for controls, with one number
/// to a control, and for their sensitivities, with a row.
pub struct Actuation<'a> {
    actuators: Actuators<'a>,
    queue: Vec<f64>,
    /// Where the oldest control starts in the queue.
    head: usize,
    level: Vec<f64>,
}

impl<'a> Actuation<'a> {
    pub fn new(actuators: Actuators<'a>, start: &[f64]) -> Self {
        Self { actuators, queue: start.repeat(actuators.delay), head: 0, level: start.into() }
    }

    /// Turns the controls `u` of the next step into what the model gets.
    #[inline(always)]
    pub fn apply(&mut self, u: &mut [f64]) {
        if !self.queue.is_empty() {
            u.swap_with_slice(&mut self.queue[self.head..][..u.len()]);
            self.head = (self.head + u.len()) % self.queue.len();
        }
        let Actuators { blend, gain, .. } = self.actuators;
        let width = (u.len() / gain.len()).max(1);
        let rows = u.chunks_exact_mut(width).zip(self.level.chunks_exact_mut(width));
        for ((u, level), (&blend, &gain)) in rows.zip(blend.iter().zip(gain)) {
            for (u, level) in u.iter_mut().zip(level) {
                *level = (1.0 - blend) * *level + blend * *u;
                *u = gain * *level;
            }
        }
    }
}

/// A native plant. The controller's states are the first of its model's.
#[derive(Clone, Copy)]
pub struct Plant<'a> {
    /// The model over one control period.
    pub dynamics: &'a Dynamics,
    pub actuators: Actuators<'a>,
    /// The start of the states that the controller lacks.
    pub hidden: &'a [f64],
    /// The start of the queue and the actuators.
    pub u_start: &'a [f64],
    /// Added to what the model gets at the first step, to see whether the loop recovers.
    pub kick: &'a [f64],
    pub parameters: Table<'a>,
    /// Drawn beforehand: a row for each step, or none.
    pub process_noise: &'a [f64],
    /// A row for each state of the run, or none.
    pub measurement_noise: &'a [f64],
}

impl<'a> Plant<'a> {
    /// The model with nothing around it. `ones` has an entry for each control.
    pub fn bare(dynamics: &'a Dynamics, ones: &'a [f64]) -> Self {
        Self {
            dynamics,
            actuators: Actuators { delay: 0, blend: ones, gain: ones },
            hidden: &[],
            u_start: ones,
            kick: &[],
            parameters: Table { rows: &[], strides: [1, 0] },
            process_noise: &[],
            measurement_noise: &[],
        }
    }

    pub(super) fn validate(&self, [nx, nu]: [usize; 2], steps: usize) -> Result<()> {
        let Actuators { delay, blend, gain } = self.actuators;
        ensure!(
            self.dynamics.sizes[..2] == [nx + self.hidden.len(), nu]
                && self.dynamics.outputs == self.dynamics.sizes[0]
                && [blend, gain, self.u_start].iter().all(|part| part.len() == nu)
                && delay <= steps,
            "the plant does not fit the model's {nx} states and {nu} controls"
        );
        self.parameters.validate("the plant's parameters", self.dynamics.sizes[2])
    }
}

/// A simulator or a log. It gives each of the controller's states twice: as it is, for the loss,
/// and as the controller measures it.
pub trait Observer {
    fn start(&mut self, x: &mut [f64], measured: &mut [f64]) -> Result<()>;

    /// Applies `u` at step `k`. If something else was applied, it overwrites `u`.
    fn step(&mut self, k: usize, u: &mut [f64], x: &mut [f64], measured: &mut [f64]) -> Result<()>;
}

/// A run that has already happened: `N + 1` states, true and measured, and `N` controls.
pub struct Logged<'a> {
    pub x: &'a [f64],
    pub measured: &'a [f64],
    pub u: &'a [f64],
}

fn copy_row(rows: &[f64], k: usize, out: &mut [f64]) -> Result<()> {
    ensure!(rows.len() >= (k + 1) * out.len(), "the log is too short");
    out.copy_from_slice(&rows[k * out.len()..][..out.len()]);
    Ok(())
}

impl Observer for Logged<'_> {
    fn start(&mut self, x: &mut [f64], measured: &mut [f64]) -> Result<()> {
        copy_row(self.x, 0, x).and(copy_row(self.measured, 0, measured))
    }

    fn step(&mut self, k: usize, u: &mut [f64], x: &mut [f64], measured: &mut [f64]) -> Result<()> {
        copy_row(self.u, k, u)?;
        copy_row(self.x, k + 1, x).and(copy_row(self.measured, k + 1, measured))
    }
}

/// A plant in motion. With an observer, it supplies only the states that the observer lacks.
pub struct Motion<'a> {
    plant: Plant<'a>,
    observer: Option<&'a mut dyn Observer>,
    step: Evaluator,
    actuation: Actuation<'a>,
    /// Of the last step: where it began, what the model got, and the parameters.
    pub before: Vec<f64>,
    pub applied: Vec<f64>,
    pub parameters: Vec<f64>,
    pub x: Vec<f64>,
    pub measured: Vec<f64>,
}

fn add_row(noise: &[f64], k: usize, x: &mut [f64]) {
    axpy(x, 1.0, noise.get(k * x.len()..).unwrap_or(&[]));
}

impl<'a> Motion<'a> {
    pub fn start(
        plant: Plant<'a>,
        mut observer: Option<&'a mut dyn Observer>,
        x0: &[f64],
    ) -> Result<Self> {
        let (mut x, mut measured) = ([x0, plant.hidden].concat(), x0.to_vec());
        match &mut observer {
            Some(observer) => observer.start(&mut x[..x0.len()], &mut measured)?,
            None => add_row(plant.measurement_noise, 0, &mut measured),
        }
        Ok(Self {
            plant,
            observer,
            step: Evaluator::new(&plant.dynamics.step, 0..1),
            actuation: Actuation::new(plant.actuators, plant.u_start),
            before: x.clone(),
            applied: plant.u_start.into(),
            parameters: vec![0.0; plant.dynamics.sizes[2]],
            x,
            measured,
        })
    }

    pub fn is_observed(&self) -> bool {
        self.observer.is_some()
    }

    /// Applies `u` at step `k`. An observer may overwrite it.
    pub fn step(&mut self, k: usize, u: &mut [f64]) -> Result<()> {
        let nx = self.measured.len();
        std::mem::swap(&mut self.before, &mut self.x);
        if let Some(observer) = &mut self.observer {
            observer.step(k, u, &mut self.x[..nx], &mut self.measured)?;
        }
        self.applied.copy_from_slice(u);
        self.actuation.apply(&mut self.applied);
        add_row(self.plant.kick, k, &mut self.applied);
        self.plant.parameters.window(k, self.parameters.len(), &mut self.parameters);
        if self.observer.is_none() {
            self.simulate();
            add_row(self.plant.process_noise, k, &mut self.x);
            self.measured.copy_from_slice(&self.x[..nx]);
            add_row(self.plant.measurement_noise, k + 1, &mut self.measured);
        } else if self.x.len() > nx {
            let observed = self.x[..nx].to_vec();
            self.simulate();
            self.x[..nx].copy_from_slice(&observed);
        }
        Ok(())
    }

    fn simulate(&mut self) {
        let sources = [(&self.before[..], 0), (&self.applied, 0), (&self.parameters, 0)];
        self.step.write_fixed(&mut [(&mut self.x, 0)]);
        self.step.run(&sources, &mut [(&mut self.x, 0)]);
    }
}
