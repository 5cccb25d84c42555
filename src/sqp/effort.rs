//! The work of a solve: what it may take, what it has taken, and a line for each iteration.

use std::time::{Duration, Instant};

/// When a solve stops, converged or not. With any limit, it is in real time.
#[derive(Clone, Copy, Default)]
pub struct Limits {
    /// In place of the problem's `max_iterations`.
    pub iterations: Option<usize>,
    pub time: Option<Duration>,
    /// The most that an iteration spends on a QP whose active set has changed.
    pub sweeps: Option<usize>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Phase {
    #[default]
    Quadratic,
    Newton,
    Descent,
    Interior,
    Smoothed,
}

impl Phase {
    pub fn name(self) -> &'static str {
        match self {
            Self::Quadratic => "quadratic",
            Self::Newton => "newton",
            Self::Descent => "descent",
            Self::Interior => "interior",
            Self::Smoothed => "smoothed",
        }
    }
}

/// Where an iteration began, and its step relative to the plan.
#[derive(Clone, Copy)]
pub struct Line {
    pub phase: Phase,
    pub cost: f64,
    pub infeasibility: f64,
    pub step: f64,
}

#[derive(Default)]
pub struct Effort {
    /// The steps taken, apart from the last one that confirms a solution.
    pub iterations: usize,
    pub budget: usize,
    deadline: Option<Instant>,
    pub sweeps: Option<usize>,
    /// Whether the plan may be applied unfinished, so that each iteration is to do the most.
    pub real_time: bool,
    /// Lines are kept while there is a list.
    pub lines: Option<Vec<Line>>,
}

impl Effort {
    pub fn begin(&mut self, limits: Limits, most: usize) {
        (self.iterations, self.budget) = (0, limits.iterations.unwrap_or(most));
        self.deadline = limits.time.and_then(|time| Instant::now().checked_add(time));
        self.sweeps = limits.sweeps;
        self.real_time = limits.iterations.or(limits.sweeps).is_some() || limits.time.is_some();
    }

    pub fn is_spent(&self) -> bool {
        self.iterations >= self.budget
            || (self.iterations > 0 && self.deadline.is_some_and(|end| Instant::now() >= end))
    }

    /// In real time, not even the step that would confirm a solution is worked out then.
    pub fn must_return(&self) -> bool {
        self.real_time && self.is_spent()
    }

    /// Whether the caller wants the solve to end. That uses up its iterations.
    pub fn is_interrupted(&mut self) -> bool {
        let stop = crate::interrupt::requested();
        self.budget = if stop { 0 } else { self.budget };
        stop
    }

    /// Says how long the step of the last iteration was.
    pub fn took(&mut self, step: f64) {
        if let Some(line) = self.lines.as_mut().and_then(|lines| lines.last_mut()) {
            line.step = step;
        }
    }
}
