//! Which method a solve turns to, and from where. Each is slower and surer than the one before:
//! full Newton steps, SQP with a line search, the interior-point method, and that on the twin.

use std::time::{Duration, Instant};

use super::{Start, Workspace};
use crate::error::Status;
use crate::linalg::flat_mut;
use crate::problem::QpSolver;
use crate::qp::RowState;

const FEW_ITERATIONS: usize = 4;
/// The share of the tolerance by which the last guess may have missed.
const LIKELY_RIGHT: f64 = 0.8;
const INSIDE: f64 = 0.1;

/// When a solve stops, converged or not.
#[derive(Clone, Copy, Default)]
pub struct Limits {
    /// In place of the problem's `max_iterations`.
    pub iterations: Option<usize>,
    pub time: Option<Duration>,
}

impl Workspace {
    /// Solves from the iterate, whose first state has been set.
    pub fn solve(&mut self, start: Start, limits: Limits) -> Status {
        (self.iterations, self.linearised, self.culprit) = (0, false, None);
        self.budget = limits.iterations.unwrap_or(self.stages.program.problem.max_iterations);
        self.deadline = limits.time.and_then(|time| Instant::now().checked_add(time));
        self.hurried = limits.iterations.is_some() || limits.time.is_some();
        self.warm = matches!(start, Start::Warm | Start::Continued);
        let status = match start {
            Start::Cold => return self.solve_cold(),
            Start::Guess => self.solve_globally(),
            _ => self.solve_warm(start == Start::Continued),
        };
        // A poor start must not fail a problem that a cold one solves.
        self.or_else(status, Self::solve_cold)
    }

    fn solve_warm(&mut self, continued: bool) -> Status {
        self.use_smoothed(false);
        if !continued {
            self.forget();
        }
        for i in self.stages.unused_rows() {
            (self.iterate.point.nu[i], self.iterate.states[i]) = (0.0, RowState::Inactive);
        }
        let program = &self.stages.program;
        if program.linear_quadratic {
            return self.solve_globally();
        }
        let newton = program.problem.qp_solver == QpSolver::Riccati;
        // Old matrices save time but cost iterations, and a guess that is likely right needs none.
        let likely_right = self.first_step <= LIKELY_RIGHT * self.tolerance;
        let reuse = !self.rescale && self.budget > FEW_ITERATIONS && !likely_right;
        let near = newton && self.solve_locally(reuse);
        let status = match near {
            true => Status::Solved,
            false if self.out_of_iterations() => Status::MaxIterations,
            false => self.solve_globally(),
        };
        if status == Status::Solved && !self.hurried {
            self.escape();
        }
        status
    }

    /// From the first state held, and if that leads nowhere, from other starts.
    pub(super) fn solve_cold(&mut self) -> Status {
        self.start_cold(false);
        let status = self.solve_globally();
        if status == Status::Solved {
            self.leave_edge();
        }
        let status = self.or_else(status, |ws| {
            ws.start_cold(true);
            ws.solve_globally()
        });
        self.or_else(status, Self::solve_from_inside)
    }

    /// From controls well inside their bounds, and the states that these lead to.
    pub(super) fn solve_from_inside(&mut self) -> Status {
        let l = self.qp.layout;
        self.start_cold(false);
        for z in flat_mut(&mut self.iterate.point.z).chunks_mut(l.pz()).take(l.horizon) {
            z[l.px()..][..l.nu].iter_mut().for_each(|u| *u += INSIDE);
        }
        self.move_into_bounds(INSIDE);
        self.simulate();
        self.solve_globally()
    }

    /// After a failure, makes another `attempt`. If that fails too, the first one's result stands.
    fn or_else(&mut self, status: Status, attempt: impl FnOnce(&mut Self) -> Status) -> Status {
        let certain = self.stages.program.linear_quadratic && status != Status::Stalled;
        if status == Status::Solved || certain || self.out_of_iterations() {
            return status;
        }
        let (failed, culprit) = (self.iterate.clone(), self.culprit);
        let other = attempt(self);
        let says_more = matches!(status, Status::NotFinite { .. }) && other.name() != status.name();
        if other == Status::Solved || says_more {
            return other;
        }
        (self.iterate, self.culprit) = (failed, culprit);
        status
    }

    pub(super) fn solve_globally(&mut self) -> Status {
        if self.stages.program.linear_quadratic {
            let status = self.evaluate().err().or_else(|| self.solve_quadratic());
            return status.unwrap_or_else(|| self.solve_interior());
        }
        self.begun.copy_from(&self.iterate);
        if self.evaluate().is_ok() && self.descend() {
            return Status::Solved;
        }
        if self.out_of_iterations() {
            return Status::MaxIterations;
        }
        self.iterate.copy_from(&self.begun);
        let status = self.solve_interior();
        let kinked = status != Status::Solved && self.stages.program.has_kinks;
        if !kinked || self.out_of_iterations() || !self.use_smoothed(true) {
            return status;
        }
        self.solve_smoothed()
    }
}
