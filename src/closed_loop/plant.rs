//! The plant: a model between its actuators and its sensors, and what else may supply its states.
//!
//! ```text
//! x_{k+1} = f(x_k, v_k, p_k) + process noise            v_k is what the actuators give
//! y_{k+1} = h(x_{k+1}, v_k, p_k) + measurement noise
//! ```

use super::{Dynamics, Table};
use crate::error::{Result, ensure};
use crate::expr::Evaluator;
use crate::front::{Actuation, Actuators};
use crate::linalg::axpy;

/// A native plant. The controller's states are the first of its model's.
#[derive(Clone, Copy)]
pub struct Plant<'a> {
    /// The model over one control period.
    pub dynamics: &'a Dynamics,
    pub actuators: Actuators<'a>,
    /// Gives an estimator's signals. Without it, the controller reads its states.
    pub sensors: Option<&'a Dynamics>,
    /// For each signal, the steps from one reading to the next. None mean every step.
    pub periods: &'a [f64],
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
    /// The model with nothing around it. `zeros` and `ones` have an entry for each control.
    pub fn bare(dynamics: &'a Dynamics, zeros: &'a [usize], ones: &'a [f64]) -> Self {
        Self {
            dynamics,
            actuators: Actuators { delay: zeros, blend: ones, gain: ones },
            sensors: None,
            periods: &[],
            hidden: &[],
            u_start: ones,
            kick: &[],
            parameters: Table { rows: &[], strides: [1, 0] },
            process_noise: &[],
            measurement_noise: &[],
        }
    }

    /// The length of a reading.
    pub(super) fn signals(&self) -> usize {
        self.sensors.map_or(self.dynamics.sizes[0] - self.hidden.len(), |sensors| sensors.outputs)
    }

    /// Whether signal `i` has a new reading of state `k`.
    pub(super) fn reads(&self, i: usize, k: usize) -> bool {
        let count = |period: f64, k: usize| (k as f64 / period + 1e-9).floor();
        self.periods.get(i).is_none_or(|&period| k == 0 || count(period, k) > count(period, k - 1))
    }

    pub(super) fn validate(&self, [nx, nu, ny]: [usize; 3], steps: usize) -> Result<()> {
        let Actuators { delay, blend, gain } = self.actuators;
        ensure!(
            self.dynamics.sizes[..2] == [nx + self.hidden.len(), nu]
                && self.dynamics.outputs == self.dynamics.sizes[0]
                && [blend, gain, self.u_start].iter().all(|part| part.len() == nu)
                && delay.len() == nu
                && delay.iter().all(|&delay| delay <= steps)
                && self.sensors.is_none_or(|sensors| sensors.sizes == self.dynamics.sizes)
                && self.signals() == ny
                && [0, ny].contains(&self.periods.len()),
            "the plant does not fit the model's {nx} states and {nu} controls"
        );
        self.parameters.validate("the plant's parameters", self.dynamics.sizes[2])
    }
}

/// A simulator or a log. It gives the controller's states as they are, for the loss, and what the
/// controller reads of them.
pub trait Feed {
    /// Whether it reads an estimator's signals. Else it reads the states, for the plant's sensors.
    fn has_signals(&self) -> bool;

    fn start(&mut self, x: &mut [f64], read: &mut [f64]) -> Result<()>;

    /// Applies `u` at step `k`. If something else was applied, it overwrites `u`.
    fn step(&mut self, k: usize, u: &mut [f64], x: &mut [f64], read: &mut [f64]) -> Result<()>;
}

/// A run that has already happened: `N + 1` states and readings, and `N` controls.
#[derive(Clone, Copy)]
pub struct Logged<'a> {
    pub x: &'a [f64],
    pub readings: &'a [f64],
    pub u: &'a [f64],
}

fn copy_row(rows: &[f64], k: usize, out: &mut [f64]) -> Result<()> {
    ensure!(rows.len() >= (k + 1) * out.len(), "the log is too short");
    out.copy_from_slice(&rows[k * out.len()..][..out.len()]);
    Ok(())
}

impl Feed for Logged<'_> {
    fn has_signals(&self) -> bool {
        true
    }

    fn start(&mut self, x: &mut [f64], read: &mut [f64]) -> Result<()> {
        copy_row(self.x, 0, x).and(copy_row(self.readings, 0, read))
    }

    fn step(&mut self, k: usize, u: &mut [f64], x: &mut [f64], read: &mut [f64]) -> Result<()> {
        copy_row(self.u, k, u)?;
        copy_row(self.x, k + 1, x).and(copy_row(self.readings, k + 1, read))
    }
}

/// A plant in motion. With a feed, it supplies only the states that the feed lacks.
pub struct Motion<'a> {
    plant: Plant<'a>,
    feed: Option<&'a mut dyn Feed>,
    step: Evaluator,
    sensors: Option<Evaluator>,
    actuation: Actuation,
    /// Of the last step: where it began, what the model got, and the parameters.
    pub before: Vec<f64>,
    pub applied: Vec<f64>,
    pub parameters: Vec<f64>,
    pub x: Vec<f64>,
    /// What the controller gets.
    pub reading: Vec<f64>,
    /// What the feed has read, and what the sensors give before their noise.
    fed: Vec<f64>,
    fresh: Vec<f64>,
}

fn add_row(noise: &[f64], k: usize, x: &mut [f64]) {
    axpy(x, 1.0, noise.get(k * x.len()..).unwrap_or(&[]));
}

impl<'a> Motion<'a> {
    pub fn start(plant: Plant<'a>, mut feed: Option<&'a mut dyn Feed>, x0: &[f64]) -> Result<Self> {
        let (mut x, signals) = ([x0, plant.hidden].concat(), plant.signals());
        let mut fed = Vec::new();
        if let Some(feed) = &mut feed {
            fed.resize(if feed.has_signals() { signals } else { x0.len() }, 0.0);
            feed.start(&mut x[..x0.len()], &mut fed)?;
        }
        let mut this = Self {
            plant,
            feed,
            step: Evaluator::new(&plant.dynamics.step, 0..1),
            sensors: plant.sensors.map(|sensors| Evaluator::new(&sensors.step, 0..1)),
            actuation: Actuation::new(plant.actuators, plant.u_start),
            before: x.clone(),
            applied: plant.u_start.iter().zip(plant.actuators.gain).map(|(u, g)| u * g).collect(),
            parameters: vec![0.0; plant.dynamics.sizes[2]],
            x,
            reading: vec![0.0; signals],
            fed,
            fresh: vec![0.0; signals],
        };
        plant.parameters.window(0, this.parameters.len(), &mut this.parameters);
        this.read(0);
        Ok(this)
    }

    pub fn is_fed(&self) -> bool {
        self.feed.is_some()
    }

    /// Applies `u` at step `k`. A feed may overwrite it.
    pub fn step(&mut self, k: usize, u: &mut [f64]) -> Result<()> {
        let nx = self.x.len() - self.plant.hidden.len();
        std::mem::swap(&mut self.before, &mut self.x);
        if let Some(feed) = &mut self.feed {
            feed.step(k, u, &mut self.x[..nx], &mut self.fed)?;
        }
        self.applied.copy_from_slice(u);
        self.actuation.apply(&mut self.applied);
        add_row(self.plant.kick, k, &mut self.applied);
        self.plant.parameters.window(k, self.parameters.len(), &mut self.parameters);
        if self.feed.is_none() {
            self.simulate();
            add_row(self.plant.process_noise, k, &mut self.x);
        } else if self.x.len() > nx {
            let fed = self.x[..nx].to_vec();
            self.simulate();
            self.x[..nx].copy_from_slice(&fed);
        }
        self.read(k + 1);
        Ok(())
    }

    fn simulate(&mut self) {
        let sources = [(&self.before[..], 0), (&self.applied, 0), (&self.parameters, 0)];
        self.step.write_fixed(&mut [(&mut self.x, 0)]);
        self.step.run(&sources, &mut [(&mut self.x, 0)]);
    }

    /// Sets the reading of state `k`.
    fn read(&mut self, k: usize) {
        let Self { plant, x, reading, fed, fresh, .. } = self;
        if self.feed.as_ref().is_some_and(|feed| feed.has_signals() || plant.sensors.is_none()) {
            return reading.copy_from_slice(fed);
        }
        let out = if plant.periods.is_empty() { &mut *reading } else { &mut *fresh };
        match &mut self.sensors {
            Some(sensors) => {
                let state = [fed, &x[fed.len()..]].concat();
                sensors.write_fixed(&mut [(out, 0)]);
                sensors.run(
                    &[(&state, 0), (&self.applied, 0), (&self.parameters, 0)],
                    &mut [(out, 0)],
                );
            }
            None => out.copy_from_slice(&x[..x.len() - plant.hidden.len()]),
        }
        add_row(plant.measurement_noise, k, out);
        for i in 0..plant.periods.len() {
            // An estimator is told that there is no reading. Any other controller keeps the last.
            let stale = if plant.sensors.is_some() { f64::NAN } else { reading[i] };
            reading[i] = if plant.reads(i, k) || !fed.is_empty() { fresh[i] } else { stale };
        }
    }
}
