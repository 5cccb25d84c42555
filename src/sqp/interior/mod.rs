//! The method for hard solves: a primal-dual interior-point method on the Riccati recursion.
//!
//! It follows the minima of the cost plus a barrier of weight `μ` as that falls. Once they show the
//! active set, Newton's method on that set finishes the solve, as it does any other.

mod progress;
mod restart;
mod rows;
mod search;

use super::Workspace;
use crate::error::Status;
use crate::linalg::flat;
use crate::qp::{Layout, Point, RowState};
use progress::{Progress, Trouble};
use rows::Row;
use search::{FILTER_SIZE, Measure};

/// `μ` relative to the cost's scale: the first, the first that may show the active set, the last.
const FIRST_MU: f64 = 0.1;
const TELLING_MU: f64 = 2e-4;
const LAST_MU: f64 = 1e-11;
/// How often the price of the hard rows rises a hundredfold before they count as infeasible.
const RAISES: usize = 4;
/// The iterations at one `μ` after which a row that yields has its price raised in any case.
const PATIENCE: usize = 30;
/// The width over which kinks are rounded off, at first and at last.
const WIDEST: f64 = 0.1;
pub const NARROWEST: f64 = 1e-7;

enum Verdict {
    Open,
    /// Newton's method on the active set has converged.
    Polished,
    Ended(Status),
}

pub struct Interior {
    /// The rows that hold in this solve.
    rows: Vec<Row>,
    /// For each row, the size of its slope; for each variable, one over its size.
    units: Vec<f64>,
    weights: Vec<f64>,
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
}

impl Workspace {
    /// The cost's scale, or more where large multipliers make for large rounding errors.
    fn damping(&self) -> f64 {
        let l = self.qp.layout;
        let multipliers = flat(&self.iterate.point.lam).iter().map(|v| v.abs()).sum::<f64>();
        (multipliers / (100.0 * (l.stages() * l.nx) as f64)).max(self.interior.scale)
    }

    /// Of the Lagrangian, over each variable's own size.
    fn largest_slope(&self) -> f64 {
        let sizes = self.solver.scaling.magnitude().iter().cycle();
        flat(&self.residual.z).iter().zip(sizes).fold(0.0, |most, (r, s)| (r * s).abs().max(most))
    }

    /// How far the iterate is from the barrier's minimum, relative to the cost's scale.
    fn barrier_error(&self) -> f64 {
        let (ip, l, [_, c, g]) = (&self.interior, self.qp.layout, self.residual.parts());
        let damping = self.damping();
        let defects = c.chunks(l.px()).flat_map(|c| c.iter().zip(&ip.weights).map(|(c, w)| c * w));
        let rows = ip.rows.iter().flat_map(|row| {
            [row.residual(g[row.at]) / ip.units[row.at % l.rows], row.off_centre(ip.mu) / damping]
        });
        defects.chain(rows).fold(self.largest_slope() / damping, |most, v| v.abs().max(most))
    }

    /// Solves from the iterate's plan. After a failure the iterate is the last one.
    pub(super) fn solve_interior(&mut self) -> Status {
        self.stages.set_smoothing(WIDEST);
        if let Err(status) = self.enter_barrier() {
            return status;
        }
        let mut progress = Progress::default();
        let status = loop {
            match self.review_barrier(&mut progress) {
                Verdict::Polished => return Status::Solved,
                Verdict::Ended(status) => break status,
                Verdict::Open => {}
            }
            if self.out_of_iterations() || self.must_stop() {
                break Status::MaxIterations;
            }
            self.iterations += 1;
            if let Err(status) = self.barrier_step(&mut progress) {
                break status;
            }
        };
        self.guess_active_set();
        let _ = self.stand_at_iterate();
        status
    }

    /// Goes on to the next barrier problem, if this one is solved.
    fn review_barrier(&mut self, progress: &mut Progress) -> Verdict {
        let (level, smoothed) = (self.interior.mu / self.interior.scale, self.iterate.smoothed);
        let last = level <= 1.01 * LAST_MU;
        let enough = if last { self.tolerance } else { 10.0 * level };
        let centred = progress.settled || self.barrier_error() <= enough;
        let yielding = self.interior.rows.iter().any(Row::yields);
        if yielding && progress.raises < RAISES && (centred || progress.steps >= PATIENCE) {
            self.raise_prices();
            progress.raises += 1;
        } else if !centred {
            return Verdict::Open;
        } else if level <= TELLING_MU && !smoothed && !yielding && self.polish() {
            return Verdict::Polished;
        } else if last || (yielding && level <= 1e-6) {
            let near = smoothed || self.barrier_error() <= 100.0 * self.tolerance;
            let status = if near { Status::Solved } else { Status::Stalled };
            return Verdict::Ended(self.worst_row().map_or(status, |i| self.infeasible(i)));
        } else {
            let faster = if smoothed { 0.1 } else { level.sqrt().min(0.2) };
            self.lower_barrier(faster * level);
        }
        progress.begin_problem();
        Verdict::Open
    }

    fn barrier_step(&mut self, progress: &mut Progress) -> Result<(), Status> {
        if !self.factor_barrier() {
            let stage = self.qp.first_not_finite();
            return Err(stage.map_or(Status::Stalled, |stage| Status::NotFinite { stage }));
        }
        // Among kinks, a filter takes too many steps that lead nowhere.
        let price = self.interior.price.filter(|_| progress.steps > 0);
        self.interior.price = self.iterate.smoothed.then(|| price.unwrap_or(self.interior.scale));
        let alpha = self.filter_step();
        let (measure, ip) = (self.measure(), &mut self.interior);
        self.iterate.traps.rugged |= ip.shift > ip.least_shift;
        ip.least_shift = if ip.least_shift > 1e-6 { 0.2 * ip.least_shift } else { 0.0 };
        let size = ip.size * (1.0 + ip.shift) / self.tolerance;
        match progress.note(measure, [alpha, ip.longest], size) {
            Trouble::Cramped if ip.mu < 1e3 * FIRST_MU * ip.scale => {
                ip.mu *= 10.0;
                ip.filter.clear();
            }
            Trouble::Circling if self.stages.program.has_kinks && !self.iterate.smoothed => {
                return Err(Status::Stalled);
            }
            Trouble::Jammed => self.restore_feasibility(),
            Trouble::Hopeless => {
                return Err(self.worst_row().map_or(Status::Stalled, |i| self.infeasible(i)));
            }
            _ => {}
        }
        Ok(())
    }

    fn lower_barrier(&mut self, level: f64) {
        let ip = &mut self.interior;
        let width = |level: f64| (WIDEST * level / FIRST_MU).max(NARROWEST);
        let (old, new) = (width(ip.mu / ip.scale), width(level));
        ip.mu = level.max(LAST_MU) * ip.scale;
        ip.filter.clear();
        if self.iterate.smoothed && new < old {
            self.narrow_kinks(old, new);
        }
    }

    /// Narrows the rounding of the kinks. A step along the tangent of the solutions keeps those
    /// arguments within the new width that were within the old.
    fn narrow_kinks(&mut self, old: f64, new: f64) {
        const PROBE: f64 = 1e-3;
        let factored = self.factor_barrier();
        self.stages.set_smoothing(old + PROBE * (new - old));
        let probed = factored && self.evaluate().is_ok();
        self.stages.set_smoothing(new);
        if probed {
            let ip = &mut self.interior;
            ip.rows
                .iter()
                .for_each(|row| self.residual.nu[row.at] += row.now.slack - row.now.excess);
            self.residual.add(-1.0, &ip.base);
            ip.base.add(1.0 / PROBE, &self.residual);
            let shares = self.direction();
            if self.try_step(shares).is_some() {
                return;
            }
        }
        self.return_to_origin();
    }

    fn raise_prices(&mut self) {
        for row in self.interior.rows.iter_mut().filter(|row| row.hard) {
            row.now.omega += 99.0 * row.price;
            row.price *= 100.0;
        }
        self.interior.filter.clear();
    }

    /// Of the hard rows that yield, the one whose violation costs most.
    fn worst_row(&self) -> Option<usize> {
        let (g, rows) = (&self.residual.nu, self.interior.rows.iter());
        let violated =
            rows.filter(|r| r.yields() && g[r.at] > self.solver.allowance(&self.qp, r.at));
        violated.max_by(|a, b| (g[a.at] * a.price).total_cmp(&(g[b.at] * b.price))).map(|r| r.at)
    }

    /// Sets the rows' states, and gives them the multipliers that go with those.
    fn guess_active_set(&mut self) {
        let (ip, rows) = (&self.interior, self.qp.layout.rows);
        let (states, nu) = (&mut self.iterate.states, &mut self.iterate.point.nu);
        for row in &ip.rows {
            let ratio = ip.scale / ip.units[row.at % rows].powi(2);
            let exceeded = !row.hard && row.now.excess * ratio > row.now.omega;
            (states[row.at], nu[row.at]) = match (row.now.nu > ratio * row.now.slack, exceeded) {
                (false, _) => (RowState::Inactive, 0.0),
                (true, false) => (RowState::Active, row.now.nu),
                (true, true) => (RowState::Exceeded, row.now.nu),
            };
        }
        // The two sides of an equality push against each other, and only the difference counts.
        for i in 0..states.len() {
            let (t, r) = self.qp.layout.place(i);
            for j in i + 1..(t + 1) * rows {
                let held = states[i] == RowState::Active && states[j] == RowState::Active;
                if let Some(ratio) = held.then(|| self.qp.opposite(t, r, j % rows)).flatten() {
                    let net = nu[i] - ratio * nu[j];
                    (nu[i], nu[j]) = (net.max(0.0), (-net / ratio).max(0.0));
                    states[if net >= 0.0 { j } else { i }] = RowState::Inactive;
                }
            }
        }
    }

    /// Tries to finish on the active set. If that fails, the iterate is as it was.
    fn polish(&mut self) -> bool {
        self.interior.origin.copy_from(&self.iterate.point);
        self.guess_active_set();
        self.rescale = true;
        if self.solve_locally(false) {
            return true;
        }
        self.iterate.point.copy_from(&self.interior.origin);
        self.release_rows();
        // The residual was finite at this very point.
        let _ = self.evaluate();
        false
    }
}
