//! What a closed loop is asked to do.

use std::sync::Arc;

use crate::controller::Controller;
use crate::error::{Result, ensure, ensure_finite, ensure_vector};
use crate::limits;
use crate::program::smooth::Smooth;
use crate::sqp::Guess;

/// A sampled reference. At step `k`, stage `t` reads row `k · strides[0] + t · strides[1]`, and the
/// last row is held. No rows mean zero.
#[derive(Clone, Copy)]
pub(crate) struct Table<'a> {
    pub rows: &'a [f64],
    pub strides: [usize; 2],
}

impl Table<'_> {
    /// Fills `out` with the rows of the first stages at step `k`.
    pub fn window(&self, k: usize, width: usize, out: &mut [f64]) {
        let last = self.rows.len().checked_sub(width).filter(|_| width > 0);
        let Some(last) = last else { return out.fill(0.0) };
        let [first, stride] = [k * self.strides[0] * width, self.strides[1] * width];
        if stride == width && first + out.len() <= self.rows.len() {
            return out.copy_from_slice(&self.rows[first..][..out.len()]);
        }
        for (t, row) in out.chunks_exact_mut(width).enumerate() {
            row.copy_from_slice(&self.rows[last.min(first + t * stride)..][..width]);
        }
    }

    /// Whether every step has the same window.
    pub fn is_constant(&self, width: usize) -> bool {
        self.rows.len() <= width
    }

    pub fn validate(&self, name: &str, width: usize) -> Result<()> {
        ensure!(
            self.rows.len().is_multiple_of(width),
            "{name} must consist of rows of {width} entries"
        );
        ensure_finite(name, self.rows)
    }
}

/// A start, references and a length.
pub struct Task<'a> {
    pub(crate) x0: &'a [f64],
    /// The control before the first step.
    pub(crate) u_prev: Option<&'a [f64]>,
    /// A guess of the first plan.
    pub(crate) guess: Option<Guess<'a>>,
    /// Makes the rows of `x_ref` that the controller gets, from the measured state and the task's.
    pub(crate) follow: Option<&'a Arc<Smooth>>,
    pub(crate) steps: usize,
    pub(crate) x_ref: Table<'a>,
    pub(crate) u_ref: Table<'a>,
    /// Parameters that change along the run: where each starts among the controller's values, its
    /// size, and a row for each step. The last row is held.
    pub(crate) schedules: Vec<(usize, usize, &'a [f64])>,
}

impl<'a> Task<'a> {
    /// Follows the references, which have a row for each step and hold their last one. An empty
    /// reference is zero.
    pub fn new(x0: &'a [f64], x_ref: &'a [f64], u_ref: &'a [f64], steps: usize) -> Self {
        let [x_ref, u_ref] = [x_ref, u_ref].map(|rows| Table { rows, strides: [1, 1] });
        Self {
            x0,
            u_prev: None,
            guess: None,
            follow: None,
            steps,
            x_ref,
            u_ref,
            schedules: Vec::new(),
        }
    }

    pub(super) fn validate(&self, controller: &Controller) -> Result<()> {
        let (model, steps, limit) =
            (&controller.program().problem.model, self.steps, limits::STEPS);
        ensure!(
            (1..=limit).contains(&steps),
            "steps must be from 1 to the limit of {limit}, got {steps}"
        );
        ensure_vector("x0", self.x0, model.nx())?;
        self.u_prev.map_or(Ok(()), |u| ensure_vector("u_prev", u, model.nu()))?;
        self.guess.map_or(Ok(()), |guess| controller.check_guess(guess))?;
        let (problem, stages) =
            (&controller.program().problem, controller.program().layout.stages());
        let rows = stages * problem.references();
        ensure!(
            self.follow.is_none_or(|f| f.inputs.count == model.nx() + rows && f.outputs == rows),
            "follow does not fit the controller"
        );
        self.x_ref.validate("x_ref", problem.references())?;
        self.u_ref.validate("u_ref", model.nu())?;
        for &(start, size, rows) in &self.schedules {
            let found = controller.parameters().find(|(_, span)| *span == (start..start + size));
            ensure!(found.is_some() && !rows.is_empty(), "a schedule fits no parameter");
            for (parameter, _) in found.iter() {
                rows.chunks(size).try_for_each(|row| parameter.check(row, false))?;
            }
        }
        Ok(())
    }

    /// Writes the scheduled parameters of step `k`. Returns whether there are any.
    pub(super) fn schedule_values(&self, k: usize, values: &mut [f64]) -> bool {
        for &(start, size, rows) in &self.schedules {
            Table { rows, strides: [1, 0] }.window(k, size, &mut values[start..][..size]);
        }
        !self.schedules.is_empty()
    }
}
