//! From the present state to the one at which the next control begins to act.

use std::sync::Arc;

use super::{Actuation, Actuators, Timing};
use crate::linalg::{axpy, flat, flat_mut};
use crate::problem::Sensing;
use crate::program::Program;
use crate::program::smooth::{Call, Columns, Duals};

/// The controller's copy of its actuators.
pub struct Lead {
    timing: Arc<Timing>,
    step: Call,
    pub actuation: Actuation,
}

impl Lead {
    /// At rest at the controls `start`.
    pub fn new(timing: &Arc<Timing>, start: &Duals) -> Self {
        let ones = vec![1.0; start.rows()];
        let actuators = Actuators { delay: &timing.delay, blend: &timing.blend, gain: &ones };
        let actuation = Actuation::new(actuators, flat(start.vectors()));
        Self { timing: Arc::clone(timing), step: Call::new(&timing.step), actuation }
    }

    /// Takes in the controls of a step, and returns what the machine gets in it.
    pub fn apply(&mut self, u: &Duals) -> Duals {
        let mut applied = u.clone();
        self.actuation.apply(flat_mut(applied.vectors_mut()));
        applied
    }

    /// The first state of the plan, from the state `x` and the disturbances `d`, after the control
    /// `last`.
    pub fn first_state(
        &mut self,
        (program, sensing): (&Program, &Sensing),
        [x, d, last]: [&Duals; 3],
        values: &[f64],
        columns: Columns,
    ) -> Duals {
        let (mut x, mut ahead, mut applied) = (x.clone(), self.actuation.clone(), last.clone());
        for step in 0..self.timing.lead() {
            // What is put in now comes out after these steps.
            ahead.apply(flat_mut(applied.vectors_mut()));
            let values = program.values_after(values, step as f64 * self.timing.seconds);
            x = self.step.apply(&Duals::stacked(&[&x, d, &applied]), &values, columns);
        }
        let lagging: Vec<usize> = (0..last.rows()).filter(|&j| sensing.lag[j] > 0.0).collect();
        let levels =
            Duals::from_fn(lagging.len(), columns.count, |i, k| ahead.level(lagging[i])[k]);
        let mut waiting = Duals::zeros(sensing.waits.iter().sum(), columns.count);
        let stages =
            sensing.waits.iter().enumerate().flat_map(|(j, &n)| (0..n).map(move |s| (j, s)));
        // Each stage gets the mean of the controls that act in it.
        for (i, (j, s)) in stages.enumerate() {
            let [start, end] = [s, s + 1].map(|s| s as f64 / self.timing.stages);
            for step in start as usize..end.ceil() as usize {
                let share = (end.min(step as f64 + 1.0) - start.max(step as f64)) / (end - start);
                let control = self.actuation.waiting(j, self.timing.lead() + step);
                axpy(waiting.row_mut(i), share, control.unwrap_or(last.row(j)));
            }
        }
        Duals::stacked(&[&x, &levels, &waiting])
    }
}
