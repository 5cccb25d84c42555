//! Watches the steps of the interior-point method for the ways in which it gets stuck.

use super::search::Measure;
use crate::sqp::constants::*;

pub enum Trouble {
    None,
    /// The iterate is too near its bounds for this `μ`.
    Cramped,
    /// The line search takes next to nothing.
    Jammed,
    Circling,
    Hopeless,
}

#[derive(Default)]
pub struct Progress {
    /// On this barrier problem.
    pub steps: usize,
    /// Whether the steps show that it is solved, although rounding may keep its residual up.
    pub settled: bool,
    pub raises: usize,
    records: Option<Measure>,
    idle: usize,
    cramped: usize,
    widenings: usize,
    jammed: usize,
    restorations: usize,
}

impl Progress {
    pub fn begin_problem(&mut self) {
        (self.steps, self.settled, self.records, self.idle) = (0, false, None, 0);
    }

    /// Takes in a step: where it led, the share taken and the one allowed, and its whole size in
    /// units of the tolerance.
    pub fn note(&mut self, reached: Measure, [alpha, longest]: [f64; 2], size: f64) -> Trouble {
        self.steps += 1;
        let noise = if alpha == 0.0 || self.steps > 5 { 100.0 } else { 0.1 };
        self.settled = size <= noise && (alpha == 0.0 || alpha > 0.5);
        let old = self.records.unwrap_or(reached);
        let better = reached.violation < 0.99 * old.violation
            || reached.cost < old.cost - 1e-6 * old.cost.abs();
        let (violation, cost) = (old.violation.min(reached.violation), old.cost.min(reached.cost));
        self.records = Some(Measure { violation, cost });
        self.idle = if better { 0 } else { self.idle + 1 };
        self.cramped = if longest < 0.1 { self.cramped + 1 } else { 0 };
        self.jammed = if alpha < 0.02 { self.jammed + 1 } else { 0 };
        if self.settled {
            Trouble::None
        } else if alpha == 0.0 || self.jammed >= JAMMED_STEPS {
            (self.jammed, self.cramped, self.records) = (0, 0, None);
            self.restorations += 1;
            if self.restorations > RESTORATIONS { Trouble::Hopeless } else { Trouble::Jammed }
        } else if self.cramped >= CRAMPED_STEPS && self.widenings < WIDENINGS {
            (self.cramped, self.widenings, self.records) = (0, self.widenings + 1, None);
            self.jammed = 0;
            Trouble::Cramped
        } else if self.idle >= IDLE_STEPS {
            Trouble::Circling
        } else {
            Trouble::None
        }
    }
}
