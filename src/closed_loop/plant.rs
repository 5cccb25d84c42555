//! What supplies the states of a closed loop.

use super::Dynamics;
use crate::error::Result;
use crate::expr::Evaluator;
use crate::linalg::axpy;

/// A plant gives each state twice: as it is, for the loss, and as the controller measures it.
pub trait Plant {
    /// Whether the states come from the very dynamics that the sensitivities pass through.
    fn is_the_dynamics(&self) -> bool {
        false
    }

    fn start(&mut self, x0: &[f64], x: &mut [f64], measured: &mut [f64]) -> Result<()>;

    /// Applies `u` at step `k`. A plant that applied something else overwrites `u`.
    fn step(
        &mut self,
        k: usize,
        x: &[f64],
        u: &mut [f64],
        next: &mut [f64],
        measured: &mut [f64],
    ) -> Result<()>;
}

/// A model, with noise that has been drawn beforehand.
pub struct Simulated<'a> {
    step: Evaluator,
    /// A row for each step.
    process_noise: Option<&'a [f64]>,
    /// A row for each state.
    measurement_noise: Option<&'a [f64]>,
}

fn add_row(noise: Option<&[f64]>, k: usize, x: &mut [f64]) {
    if let Some(row) = noise.and_then(|noise| noise.get(k * x.len()..)) {
        axpy(x, 1.0, row);
    }
}

impl<'a> Simulated<'a> {
    pub fn new(
        dynamics: &Dynamics,
        [process_noise, measurement_noise]: [Option<&'a [f64]>; 2],
    ) -> Self {
        Self { step: Evaluator::new(&dynamics.step, 0..1), process_noise, measurement_noise }
    }
}

impl Plant for Simulated<'_> {
    fn is_the_dynamics(&self) -> bool {
        true
    }

    fn start(&mut self, x0: &[f64], x: &mut [f64], measured: &mut [f64]) -> Result<()> {
        x.copy_from_slice(x0);
        measured.copy_from_slice(x0);
        add_row(self.measurement_noise, 0, measured);
        Ok(())
    }

    fn step(
        &mut self,
        k: usize,
        x: &[f64],
        u: &mut [f64],
        next: &mut [f64],
        measured: &mut [f64],
    ) -> Result<()> {
        self.step.write_fixed(&mut [(next, 0)]);
        self.step.run(&[(x, 0), (u, 0)], &mut [(next, 0)]);
        add_row(self.process_noise, k, next);
        measured.copy_from_slice(next);
        add_row(self.measurement_noise, k + 1, measured);
        Ok(())
    }
}

/// A run that has already happened: `N + 1` states and `N` controls.
pub struct Logged<'a> {
    pub x: &'a [f64],
    pub u: &'a [f64],
}

impl Plant for Logged<'_> {
    fn start(&mut self, _: &[f64], x: &mut [f64], measured: &mut [f64]) -> Result<()> {
        x.copy_from_slice(&self.x[..x.len()]);
        measured.copy_from_slice(x);
        Ok(())
    }

    fn step(
        &mut self,
        k: usize,
        x: &[f64],
        u: &mut [f64],
        next: &mut [f64],
        measured: &mut [f64],
    ) -> Result<()> {
        u.copy_from_slice(&self.u[k * u.len()..][..u.len()]);
        next.copy_from_slice(&self.x[(k + 1) * x.len()..][..x.len()]);
        measured.copy_from_slice(next);
        Ok(())
    }
}
