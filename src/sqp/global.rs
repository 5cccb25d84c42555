//! SQP from any start: a convex QP for the step, and a line search along it.

use super::Workspace;
use super::convexify::{Convexified, LARGEST_SHIFT, Strategy};
use super::elastic::Elastic;
use crate::error::Status;
use crate::linalg::axpy;
use crate::problem::QpSolver;
use crate::qp::Outcome;

/// How often a solve tries to leave a saddle point.
const NUDGES: usize = 2;

impl Workspace {
    fn solve_qp(&mut self) -> Outcome {
        self.solver.states.copy_from_slice(&self.iterate.states);
        let (qp, point) = (&self.qp, &self.iterate.point);
        match self.stages.program.problem.qp_solver {
            #[cfg(feature = "osqp")]
            QpSolver::Osqp => self.solver.solve_with_osqp(qp, point, &self.residual),
            _ => self.solver.solve(qp, point, &self.residual),
        }
    }

    /// Solves the QP with the Hessian nearest to the exact one that lets it be solved.
    fn find_step(
        &mut self,
        curvatures: &[f64],
        [least_shift, next_shift]: [f64; 2],
    ) -> Result<(Outcome, Convexified), Status> {
        let linear_quadratic = self.stages.program.linear_quadratic;
        let mut used = Convexified { curvature: 1.0, shift: least_shift };
        for &curvature in if linear_quadratic { &[1.0] } else { curvatures } {
            used.curvature = curvature;
            self.linearise(curvature);
            self.solver.set_shift(&mut self.qp, least_shift);
            if let outcome @ (Outcome::Solved | Outcome::Infeasible(_)) = self.solve_qp() {
                return Ok((outcome, used));
            }
            if let Some(stage) = self.qp.first_not_finite() {
                return Err(Status::NotFinite { stage });
            }
        }
        used.shift = next_shift;
        let mut failures = 0;
        while used.shift <= LARGEST_SHIFT && failures < 3 {
            self.solver.set_shift(&mut self.qp, used.shift);
            match self.solve_qp() {
                Outcome::NotConvex => used.shift *= 4.0,
                Outcome::Failed => (used.shift, failures) = (used.shift * 1e3, failures + 1),
                outcome => return Ok((outcome, used)),
            }
        }
        Ok((Outcome::Failed, used))
    }

    /// Solves from the iterate, whose residual has been evaluated.
    pub(super) fn solve_globally(&mut self) -> Status {
        let mut elastic = Elastic::default();
        let status = self.descend(&mut elastic).err().unwrap_or(Status::Solved);
        self.end_elastic(&elastic);
        status
    }

    fn descend(&mut self, elastic: &mut Elastic) -> Result<(), Status> {
        let linear_quadratic = self.stages.program.linear_quadratic;
        let osqp = self.stages.program.problem.qp_solver == QpSolver::Osqp;
        let (mut strategy, mut nudges) = (Strategy::new(), 0);
        self.merit.reset();
        loop {
            // OSQP takes only the Gauss-Newton Hessian.
            let curvatures =
                if osqp && self.iterations == 0 { &[0.0] } else { strategy.curvatures() };
            let (cautious, mut alpha) = (strategy.is_cautious(), 1.0);
            self.rescale |= !linear_quadratic;
            let (outcome, used) = self.find_step(curvatures, strategy.shifts())?;
            let shift = used.shift;
            strategy.last = used;
            if outcome != Outcome::Solved {
                if linear_quadratic || !self.begin_elastic(elastic) {
                    return Err(match outcome {
                        Outcome::Infeasible(row) => self.infeasible(row),
                        _ => Status::Stalled,
                    });
                }
                continue;
            }
            let small = self.step_size() * (1.0 + shift) <= self.tolerance;
            if linear_quadratic && used.is_exact() {
                self.iterations += usize::from(!small);
                self.finish(true);
                return Ok(());
            }

            let mut converged = small;
            if small {
                self.finish(used.is_exact());
            } else {
                if self.out_of_iterations() {
                    return Err(Status::MaxIterations);
                }
                self.iterations += 1;
                alpha = self.line_search();
                if strategy.note(alpha) && strategy.shifted {
                    self.adopt_multipliers(alpha)?;
                }
                // Near a solution the merit function can refuse good Newton steps, through their
                // curvature or its own rounding.
                converged = alpha < 1.0
                    && used.is_exact()
                    && self.step_size() < 0.01
                    && self.solve_locally(false);
                converged |=
                    alpha == 0.0 && self.step_size() * (1.0 + shift) <= 100.0 * self.tolerance;
            }
            let stuck = !converged && alpha == 0.0 && cautious;
            if converged || stuck || elastic.is_due(self.iterations) {
                self.evaluate()?;
                if let Some(row) = self.worst_hard_row(elastic) {
                    if !self.tighten_elastic(elastic) {
                        return Err(self.infeasible(row));
                    }
                    self.nudge()?;
                } else if converged && !self.linearised && nudges < NUDGES && self.at_saddle() {
                    nudges += 1;
                    self.nudge()?;
                } else if converged {
                    return Ok(());
                } else if stuck && !self.begin_elastic(elastic) {
                    return Err(self
                        .merit
                        .not_finite
                        .map_or(Status::Stalled, |stage| Status::NotFinite { stage }));
                }
                (strategy.alpha, self.linearised) = (1.0, false);
            }
        }
    }

    /// Takes the rest of the multipliers' step, of which the line search took `alpha`.
    fn adopt_multipliers(&mut self, alpha: f64) -> Result<(), Status> {
        let parts = self.iterate.point.parts_mut().into_iter().zip(self.solver.step.parts());
        parts.skip(1).for_each(|(values, step)| axpy(values, 1.0 - alpha, step));
        self.evaluate()
    }

    fn infeasible(&self, row: usize) -> Status {
        let rows = self.qp.layout.rows;
        Status::Infeasible {
            constraint: self.stages.program.row_name(row % rows).into(),
            stage: row / rows,
        }
    }

    fn at_saddle(&mut self) -> bool {
        self.linearise(1.0);
        self.solver.states.copy_from_slice(&self.iterate.states);
        self.solver.is_saddle(&mut self.qp)
    }
}
