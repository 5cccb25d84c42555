//! Which phase a solve turns to, and from where. Each is slower and surer than the one before.
//!
//! | Phase | Hands over when |
//! | --- | --- |
//! | `quadratic`: the one QP of a linear problem | It is not convex, or defeats the QP solver |
//! | `newton`: full steps from a warm start | A step doesn't shrink |
//! | `descent`: convex QPs, and a line search | Its steps are short, or too many |
//! | `interior`: a barrier, from the same start | It fails, on a problem with kinks |
//! | `smoothed`: the same, with the kinks rounded off | It fails |
//!
//! The last two finish by Newton's method. After a failure, the next of [`Cold`]'s starts goes
//! through them again. The effort's limits only ever stop this sequence, but for one on the sweeps:
//! then `bounded` takes the place of all phases.

use super::bounded::Bounded;
use super::constants::INSIDE;
use super::descent::{Descent, Patience};
use super::exit::{self, Solved};
use super::interior::Interior;
use super::newton::Newton;
use super::{Iterate, Limits, Phase, Start, Workspace};
use crate::error::Status;
use crate::problem::QpSolver;
use crate::qp::{Layout, Outcome, RowState};

pub type Ending = Result<Solved, Status>;

#[derive(Clone, Copy)]
pub enum Cold {
    /// The first state over the whole horizon, which stays finite for an unstable model.
    Held,
    /// A line from it to the reference.
    Blended,
    /// Controls well inside their bounds, and the states that they lead to.
    Inside,
}

/// The phases that an attempt may use.
#[derive(Clone, Copy)]
pub enum Method {
    All,
    Descent,
    Interior,
}

pub struct Phases {
    newton: Newton,
    descent: Descent,
    interior: Interior,
    bounded: Bounded,
    /// Where the present attempt began.
    begun: Iterate,
}

impl Workspace {
    /// Solves from the iterate, whose first state has been set.
    pub fn solve(&mut self, start: Start, limits: Limits) -> Status {
        (self.linearised, self.culprit, self.went_cold) = (false, None, false);
        self.effort.begin(limits, self.stages.program.problem.max_iterations);
        self.with_phases(|phases, ws| phases.solve(ws, start))
    }

    /// One more attempt, with the effort that the last solve has left.
    pub fn solve_again(&mut self, start: Cold, method: Method) -> Status {
        self.with_phases(|phases, ws| phases.cold(ws, start, method))
    }

    fn with_phases(&mut self, work: impl FnOnce(&mut Phases, &mut Self) -> Ending) -> Status {
        let mut phases = self.phases.take().unwrap_or_else(|| Phases::new(self.qp.layout).into());
        let ending = work(&mut phases, self);
        self.phases = Some(phases);
        ending.map_or_else(|status| status, |_| Status::Solved)
    }
}

impl Phases {
    pub fn new(l: Layout) -> Self {
        let (newton, descent, interior) = (Newton::new(l), Descent::new(l), Interior::new(l));
        Self { newton, descent, interior, bounded: Bounded::new(l), begun: Iterate::zeros(l) }
    }

    fn solve(&mut self, ws: &mut Workspace, start: Start) -> Ending {
        let mut ending = match start {
            Start::Cold => self.cold(ws, Cold::Held, Method::All),
            Start::Guess => self.globally(ws, false),
            Start::Warm | Start::Continued => self.warm(ws, start == Start::Continued),
        };
        // A poor start must not fail a problem that another one solves.
        for next in [Cold::Held, Cold::Blended, Cold::Inside]
            .into_iter()
            .skip((start == Start::Cold).into())
        {
            let Err(status) = &ending else { break };
            let is_certain = ws.stages.program.linear_quadratic && *status != Status::Stalled;
            if is_certain || ws.effort.is_spent() {
                break;
            }
            let (failed, culprit) = (ws.iterate.clone(), ws.culprit);
            match self.cold(ws, next, Method::All) {
                // The first failure stands, unless it says only that something was not finite.
                Err(other) if status.name() != "not_finite" || other.name() == status.name() => {
                    (ws.iterate, ws.culprit) = (failed, culprit);
                }
                other => ending = other,
            }
        }
        ending
    }

    fn warm(&mut self, ws: &mut Workspace, continued: bool) -> Ending {
        ws.use_smoothed(false);
        if !continued {
            ws.forget();
        }
        for i in ws.stages.unused_rows() {
            (ws.iterate.point.nu[i], ws.iterate.states[i]) = (0.0, RowState::Inactive);
        }
        let program = &ws.stages.program;
        let is_plain = program.problem.qp_solver == QpSolver::Riccati && ws.effort.sweeps.is_none();
        if !program.linear_quadratic && is_plain {
            ws.iterate.phase = Phase::Newton;
            if let Some(solved) = self.newton.resume(ws) {
                return Ok(solved);
            } else if ws.effort.is_spent() {
                return Err(Status::MaxIterations);
            }
        }
        self.globally(ws, true)
    }

    fn cold(&mut self, ws: &mut Workspace, start: Cold, method: Method) -> Ending {
        ws.start_cold(matches!(start, Cold::Blended));
        if matches!(start, Cold::Inside) {
            ws.start_inside(INSIDE);
        }
        match method {
            Method::All => self.globally(ws, false),
            Method::Descent => {
                self.descent.run(ws, &mut self.newton, Patience::Dogged).ok_or(Status::Stalled)
            }
            Method::Interior => self.interior.run(ws, &mut self.newton),
        }
    }

    fn globally(&mut self, ws: &mut Workspace, warm: bool) -> Ending {
        if let Some(sweeps) = ws.effort.sweeps {
            return self.bounded.run(ws, sweeps, warm);
        } else if ws.stages.program.linear_quadratic {
            return quadratic(ws).unwrap_or_else(|| self.interior.run(ws, &mut self.newton));
        }
        self.begun.copy_from(&ws.iterate);
        let cold = if ws.effort.real_time { Patience::Dogged } else { Patience::Hasty };
        let patience = if warm { Patience::Warm } else { cold };
        if let Some(solved) = self.descent.run(ws, &mut self.newton, patience) {
            return Ok(solved);
        } else if ws.effort.is_spent() {
            return Err(Status::MaxIterations);
        }
        ws.iterate.copy_from(&self.begun);
        let ending = self.interior.run(ws, &mut self.newton);
        let is_kinked = ending.is_err() && ws.stages.program.has_kinks && !ws.effort.is_spent();
        if is_kinked && ws.use_smoothed(true) { self.smoothed(ws) } else { ending }
    }

    /// Solves on the twin, which must be in use, and returns to the program if no kink matters.
    fn smoothed(&mut self, ws: &mut Workspace) -> Ending {
        let ending = self.interior.run(ws, &mut self.newton);
        if matches!(ending, Ok(_) | Err(Status::Stalled)) {
            // On the twin, Newton's method makes the active rows exact, if it can.
            for twin in [false, true] {
                ws.use_smoothed(twin);
                if let Some(solved) = ws.stand_at_iterate().ok().and_then(|()| self.newton.run(ws))
                {
                    return Ok(solved);
                }
            }
            return exit::at_iterate(ws, &self.interior.first_slopes).ok_or(Status::Stalled);
        }
        ws.use_smoothed(false);
        ending
    }
}

/// Solves a problem that is one QP. `None` if that is not convex, or defeats the QP solver.
fn quadratic(ws: &mut Workspace) -> Option<Ending> {
    ws.iterate.phase = Phase::Quadratic;
    if let Err(status) = ws.evaluate() {
        return Some(Err(status));
    }
    ws.linearise(1.0);
    match ws.solve_qp() {
        Outcome::Solved => {
            let size = ws.step_size();
            if size > ws.tolerance {
                ws.count(Phase::Quadratic, size);
            }
            exit::after_step(ws, true).map(Ok)
        }
        Outcome::Infeasible(row) => Some(Err(ws.infeasible(row))),
        _ => None,
    }
}
