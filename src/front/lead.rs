//! From the present state to the one at which the next control begins to act.

use std::sync::Arc;

use super::{Actuation, Actuators, Timing};
use crate::linalg::{flat, flat_mut};
use crate::problem::Sensing;
use crate::program::smooth::{Call, Columns, Duals};

/// The controller's copy of its actuators.
pub struct Lead {
    timing: Arc<Timing>,
    step: Call,
    actuation: Actuation,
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
        sensing: &Sensing,
        [x, d, last]: [&Duals; 3],
        values: &[f64],
        columns: Columns,
    ) -> Duals {
        let (mut x, mut ahead, mut applied) = (x.clone(), self.actuation.clone(), last.clone());
        for _ in 0..self.timing.lead() {
            // What is put in now comes out after these steps.
            ahead.apply(flat_mut(applied.vectors_mut()));
            x = self.step.apply(&Duals::stacked(&[&x, d, &applied]), values, columns);
        }
        let levels = (0..last.rows()).filter(|&j| sensing.lag[j] > 0.0).map(|j| ahead.level(j));
        let waiting = sensing.waits.iter().enumerate().flat_map(|(j, &stages)| {
            let steps = (0..stages).map(|s| (s as f64 / self.timing.stages + 1e-9) as usize);
            let (actuation, lead) = (&self.actuation, self.timing.lead());
            steps.map(move |steps| actuation.waiting(j, lead + steps).unwrap_or(last.row(j)))
        });
        let rows: Vec<&[f64]> = levels.chain(waiting).collect();
        Duals::stacked(&[&x, &Duals::from_fn(rows.len(), columns.count, |i, k| rows[i][k])])
    }
}
