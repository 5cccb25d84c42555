//! The method for hard solves: a primal-dual interior-point method on the Riccati recursion.
//!
//! It follows the minima of the cost plus a barrier of weight `μ` as that falls. Once they show the
//! active set, Newton's method on that set finishes the solve, as it does any other.

mod progress;
mod restart;
mod rows;
mod search;

use super::constants::*;
use super::exit::{self, Solved};
use super::newton::Newton;
use super::policy::Ending;
use super::{Phase, Workspace};
use crate::error::Status;
use crate::linalg::flat;
use crate::qp::{Layout, Point, RowState};
use progress::{Progress, Trouble};
use rows::Row;
use search::{FILTER_SIZE, Measure};

enum Verdict {
    Open,
    /// Newton's method on the active set has converged.
    Polished(Solved),
    Ended(Status),
}

pub struct Interior {
    /// The rows that hold in this solve.
    rows: Vec<Row>,
    /// For each row, the size of its slope; for each variable, one over its size.
    units: Vec<f64>,
    weights: Vec<f64>,
    /// For each variable, the cost's largest slope at the start.
    pub first_slopes: Vec<f64>,
    /// The size of the cost's changes.
    scale: f64,
    mu: f64,
    /// The Hessian's shift: in this step, when it last had one, and at least.
    shift: f64,
    last_shift: f64,
    least_shift: f64,
    /// The relative size of the last full step.
    size: f64,
    /// The share of it that the bounds allowed.
    longest: f64,
    filter: Vec<Measure>,
    /// If set, cost and violation are judged by their sum, with the violation at this price.
    price: Option<f64>,
    first_violation: f64,
    origin: Point,
    /// The residuals that a step is to remove, with and without corrections.
    base: Point,
    uncorrected: Point,
}

impl Interior {
    pub fn new(l: Layout) -> Self {
        Self {
            rows: Vec::with_capacity(l.stages() * l.rows),
            units: vec![1.0; l.rows],
            weights: vec![0.0; l.pz()],
            first_slopes: vec![0.0; l.pz()],
            scale: 1.0,
            mu: 0.0,
            shift: 0.0,
            last_shift: 0.0,
            least_shift: 0.0,
            size: 0.0,
            longest: 1.0,
            filter: Vec::with_capacity(FILTER_SIZE),
            price: None,
            first_violation: 0.0,
            origin: Point::zeros(l),
            base: Point::zeros(l),
            uncorrected: Point::zeros(l),
        }
    }

    /// The cost's scale, or more where large multipliers make for large rounding errors.
    fn damping(&self, ws: &Workspace) -> f64 {
        let l = ws.qp.layout;
        let multipliers = flat(&ws.iterate.point.lam).iter().map(|v| v.abs()).sum::<f64>();
        (multipliers / (100.0 * (l.stages() * l.nx) as f64)).max(self.scale)
    }

    /// Of the Lagrangian, over each variable's own size.
    fn largest_slope(&self, ws: &Workspace) -> f64 {
        let sizes = ws.solver.scaling.magnitude().iter().cycle();
        flat(&ws.residual.z).iter().zip(sizes).fold(0.0, |most, (r, s)| (r * s).abs().max(most))
    }

    /// How far the iterate is from the barrier's minimum, relative to the cost's scale.
    fn barrier_error(&self, ws: &Workspace) -> f64 {
        let (l, [_, c, g]) = (ws.qp.layout, ws.residual.parts());
        let damping = self.damping(ws);
        let defects =
            c.chunks(l.px()).flat_map(|c| c.iter().zip(&self.weights).map(|(c, w)| c * w));
        let rows = self.rows.iter().flat_map(|row| {
            [
                row.residual(g[row.at]) / self.units[row.at % l.rows],
                row.off_centre(self.mu) / damping,
            ]
        });
        defects.chain(rows).fold(self.largest_slope(ws) / damping, |most, v| v.abs().max(most))
    }

    /// Solves from the iterate's plan. After a failure the iterate is the last one.
    pub fn run(&mut self, ws: &mut Workspace, newton: &mut Newton) -> Ending {
        let phase = if ws.iterate.smoothed { Phase::Smoothed } else { Phase::Interior };
        ws.iterate.phase = phase;
        ws.stages.set_smoothing(WIDEST);
        self.enter_barrier(ws)?;
        let mut progress = Progress::default();
        let status = loop {
            match self.review_barrier(ws, newton, &mut progress) {
                Verdict::Polished(solved) => return Ok(solved),
                Verdict::Ended(status) => break status,
                Verdict::Open => {}
            }
            if ws.effort.is_spent() || ws.effort.is_interrupted() {
                break Status::MaxIterations;
            }
            ws.count(phase, 0.0);
            if let Err(status) = self.barrier_step(ws, &mut progress) {
                break status;
            }
        };
        self.guess_active_set(ws);
        // Where Newton's method can't converge, the interior point may still pass.
        let is_over = ws.stand_at_iterate().is_err() || status == Status::MaxIterations;
        if is_over { None } else { exit::at_iterate(ws, &self.first_slopes) }.ok_or(status)
    }

    /// Goes on to the next barrier problem, if this one is solved.
    fn review_barrier(
        &mut self,
        ws: &mut Workspace,
        newton: &mut Newton,
        progress: &mut Progress,
    ) -> Verdict {
        let (level, smoothed) = (self.mu / self.scale, ws.iterate.smoothed);
        let last = level <= 1.01 * LAST_MU;
        let enough = if last { ws.tolerance } else { 10.0 * level };
        let centred = progress.settled || self.barrier_error(ws) <= enough;
        let yielding = self.rows.iter().any(Row::yields);
        if yielding && progress.raises < RAISES && (centred || progress.steps >= PATIENCE) {
            self.raise_prices();
            progress.raises += 1;
        } else if !centred {
            return Verdict::Open;
        } else if level <= TELLING_MU
            && !smoothed
            && !yielding
            && let Some(solved) = self.polish(ws, newton)
        {
            return Verdict::Polished(solved);
        } else if last || (yielding && level <= LATE_MU) {
            return Verdict::Ended(
                self.worst_row(ws).map_or(Status::Stalled, |i| ws.infeasible(i)),
            );
        } else {
            let faster = if smoothed { 0.1 } else { level.sqrt().min(0.2) };
            self.lower_barrier(ws, faster * level);
        }
        progress.begin_problem();
        Verdict::Open
    }

    fn barrier_step(&mut self, ws: &mut Workspace, progress: &mut Progress) -> Result<(), Status> {
        if !self.factor_barrier(ws) {
            let stage = ws.qp.first_not_finite();
            return Err(stage.map_or(Status::Stalled, |stage| Status::NotFinite { stage }));
        }
        // Among kinks, a filter takes too many steps that lead nowhere.
        let price = self.price.filter(|_| progress.steps > 0);
        self.price = ws.iterate.smoothed.then(|| price.unwrap_or(self.scale));
        let alpha = self.filter_step(ws);
        let measure = self.measure(ws);
        ws.effort.took(alpha * self.size);
        ws.iterate.rugged |= self.shift > self.least_shift;
        self.least_shift = if self.least_shift > 1e-6 { 0.2 * self.least_shift } else { 0.0 };
        let size = self.size * (1.0 + self.shift) / ws.tolerance;
        match progress.note(measure, [alpha, self.longest], size) {
            Trouble::Cramped if self.mu < 1e3 * FIRST_MU * self.scale => {
                self.mu *= 10.0;
                self.filter.clear();
            }
            Trouble::Circling if ws.stages.program.has_kinks && !ws.iterate.smoothed => {
                return Err(Status::Stalled);
            }
            Trouble::Circling => progress.settled = alpha * self.size < SETTLED,
            Trouble::Jammed => self.restore_feasibility(ws),
            Trouble::Hopeless => {
                return Err(self.worst_row(ws).map_or(Status::Stalled, |i| ws.infeasible(i)));
            }
            _ => {}
        }
        Ok(())
    }

    fn lower_barrier(&mut self, ws: &mut Workspace, level: f64) {
        let width = |level: f64| (WIDEST * level / FIRST_MU).max(NARROWEST);
        let (old, new) = (width(self.mu / self.scale), width(level));
        self.mu = level.max(LAST_MU) * self.scale;
        self.filter.clear();
        if ws.iterate.smoothed && new < old {
            self.narrow_kinks(ws, old, new);
        }
    }

    /// Narrows the rounding of the kinks. A step along the tangent of the solutions keeps those
    /// arguments within the new width that were within the old.
    fn narrow_kinks(&mut self, ws: &mut Workspace, old: f64, new: f64) {
        const PROBE: f64 = 1e-3;
        let factored = self.factor_barrier(ws);
        ws.stages.set_smoothing(old + PROBE * (new - old));
        let probed = factored && ws.evaluate().is_ok();
        ws.stages.set_smoothing(new);
        if probed {
            self.rows
                .iter()
                .for_each(|row| ws.residual.nu[row.at] += row.now.slack - row.now.excess);
            ws.residual.add(-1.0, &self.base);
            self.base.add(1.0 / PROBE, &ws.residual);
            let shares = self.direction(ws);
            if self.try_step(ws, shares).is_some() {
                return;
            }
        }
        self.return_to_origin(ws);
    }

    fn raise_prices(&mut self) {
        for row in self.rows.iter_mut().filter(|row| row.hard) {
            row.now.omega += 99.0 * row.price;
            row.price *= 100.0;
        }
        self.filter.clear();
    }

    /// Of the hard rows that yield, the one whose violation costs most.
    fn worst_row(&self, ws: &Workspace) -> Option<usize> {
        let (g, rows) = (&ws.residual.nu, self.rows.iter());
        let violated = rows.filter(|r| r.yields() && g[r.at] > ws.solver.allowance(&ws.qp, r.at));
        violated.max_by(|a, b| (g[a.at] * a.price).total_cmp(&(g[b.at] * b.price))).map(|r| r.at)
    }

    /// Sets the rows' states, and gives them the multipliers that go with those.
    fn guess_active_set(&mut self, ws: &mut Workspace) {
        let rows = ws.qp.layout.rows;
        let (states, nu) = (&mut ws.iterate.states, &mut ws.iterate.point.nu);
        for row in &self.rows {
            let ratio = self.scale / self.units[row.at % rows].powi(2);
            let exceeded = !row.hard && row.now.excess * ratio > row.now.omega;
            (states[row.at], nu[row.at]) = match (row.now.nu > ratio * row.now.slack, exceeded) {
                (false, _) => (RowState::Inactive, 0.0),
                (true, false) => (RowState::Active, row.now.nu),
                (true, true) => (RowState::Exceeded, row.now.nu),
            };
        }
        // The two sides of an equality push against each other, and only the difference counts.
        for i in 0..states.len() {
            let (t, r) = ws.qp.layout.place(i);
            for j in i + 1..(t + 1) * rows {
                let held = states[i] == RowState::Active && states[j] == RowState::Active;
                if let Some(ratio) = held.then(|| ws.qp.opposite(t, r, j % rows)).flatten() {
                    let net = nu[i] - ratio * nu[j];
                    (nu[i], nu[j]) = (net.max(0.0), (-net / ratio).max(0.0));
                    states[if net >= 0.0 { j } else { i }] = RowState::Inactive;
                }
            }
        }
    }

    /// Tries to finish on the active set. If that fails, the iterate is as it was.
    fn polish(&mut self, ws: &mut Workspace, newton: &mut Newton) -> Option<Solved> {
        self.origin.copy_from(&ws.iterate.point);
        self.guess_active_set(ws);
        ws.rescale = true;
        let is_late = self.mu <= LATE_MU * self.scale;
        if let Some(solved) = newton.run(ws).or_else(|| is_late.then(|| Newton::settle(ws))?) {
            return Some(solved);
        }
        ws.iterate.point.copy_from(&self.origin);
        self.release_rows(ws);
        // The residual was finite at this very point.
        let _ = ws.evaluate();
        None
    }
}
