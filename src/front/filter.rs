//! An estimator's filter on `z = [x; d]`: its readings, its limits and its steady state.

use std::sync::Arc;

use super::Timing;
use super::constants::{FADING, GUESSED, STRIKES, WILD};
use super::kalman::{Correction, Covariance, Reading, square};
use super::noise::{Noise, Start};
use crate::error::Result;
use crate::linalg::{Matrix, Recursion, axpy, dot, riccati, vectors};
use crate::problem::{Estimator, Place, Problem};
use crate::program::smooth::{Call, Columns, Duals, Smooth};
use crate::program::wraps::turns;

/// The covariance of what the sensors hide at a point grows for ever, so it stops after 2¹⁶ cycles.
const SETTLING: usize = 16;

pub struct Filter {
    columns: Columns,
    step: Call,
    measure: Call,
    start: Start,
    /// Whether the start was given, and not guessed.
    is_known: bool,
    pub noise: Noise,
    /// The covariance of a step, and the factors that it is for.
    process: (Duals, Vec<f64>),
    pub estimate: Duals,
    covariance: Covariance,
    correction: Option<Correction>,
    /// If they have been settled, the priors' covariances that it goes round, the next one first.
    settled: Vec<Matrix>,
    /// For each signal: the size of its recent innovations, and its wild readings in a row.
    usual: Vec<f64>,
    strikes: Vec<u8>,
}

/// Scales each quaternion among the rows to length one.
pub fn normalise(rows: &mut Duals, quaternions: &[[usize; 4]]) {
    for q in quaternions {
        let mut along = vec![0.0; rows.columns()];
        q.iter().for_each(|&i| axpy(&mut along, rows[(i, 0)], rows.row(i)));
        let square = std::mem::take(&mut along[0]);
        for &i in q {
            let share = rows[(i, 0)] / square;
            axpy(rows.row_mut(i), -share, &along);
            rows.scale_row(i, square.sqrt().recip());
        }
    }
}

impl Filter {
    /// At the start's state, which is `known` or else a guess.
    pub fn new(
        (problem, e): (&Problem, &Estimator),
        (timing, measure): (&Timing, &Arc<Smooth>),
        (start, known, is_steady): (Start, bool, bool),
        values: &[f64],
        columns: Columns,
    ) -> Result<Self> {
        let own = if is_steady { Columns::VALUES } else { columns };
        let mut step = Call::with_bends(&timing.step, own.count > 1)?;
        let mut measure = Call::with_bends(measure, own.count > 1)?;
        let noise = Noise::new((problem, e), timing, [&mut step, &mut measure], &start, values);
        let process = noise.covariance(e, values, own);
        let covariance = noise.first_covariance(&process, if known { 1.0 } else { GUESSED });
        Ok(Self {
            estimate: columns.constants(&[&start.x[..], &vec![0.0; e.disturbances.len()]].concat()),
            process: (process, e.settings.iter().map(|&at| values[at]).collect()),
            correction: None,
            settled: Vec::new(),
            usual: vec![if known { 0.0 } else { f64::INFINITY }; e.noise.len()],
            strikes: vec![0; e.noise.len()],
            columns,
            step,
            measure,
            start,
            is_known: known,
            noise,
            covariance: Covariance::new(covariance),
        })
    }

    /// Goes on at another control period.
    pub fn retime(
        &mut self,
        (problem, e): (&Problem, &Estimator),
        timing: &Timing,
        values: &[f64],
    ) {
        self.step = Call::new(&timing.step);
        let calls = [&mut self.step, &mut self.measure];
        self.noise = Noise::new((problem, e), timing, calls, &self.start, values);
        self.process.1.clear();
    }

    pub fn is_finite(&self) -> bool {
        let n = self.estimate.rows();
        (0..n)
            .all(|i| (self.estimate[(i, 0)] + self.covariance.entries[(i * n + i, 0)]).is_finite())
    }

    /// Whether it had better start anew.
    pub fn is_lost(&self) -> bool {
        !self.is_finite() || self.strikes.iter().any(|&count| count >= STRIKES)
    }

    /// Whether its noise serves a new start at the guess `x`. Of two guesses, one may come from a wild
    /// reading, and that is taken to be the one further from the reference.
    pub fn keeps_noise(&self, x: &[f64], reference: &[f64]) -> bool {
        let distance = |x: &[f64]| -> f64 {
            let errors = x.iter().zip(reference).zip(&self.noise.scales);
            errors.map(|((x, reference), scale)| ((x - reference) / scale).abs()).sum()
        };
        self.is_known || distance(&self.start.x) <= distance(x)
    }

    /// From the guess `x`, with the same noise.
    pub fn restarted(mut self, x: &[f64]) -> Self {
        let calm = vec![0.0; self.estimate.rows() - x.len()];
        self.estimate = self.columns.constants(&[x, &calm].concat());
        self.covariance = Covariance::new(self.noise.first_covariance(&self.process.0, GUESSED));
        self.usual.fill(f64::INFINITY);
        self.strikes.fill(0);
        self
    }

    /// `y − h`, the short way round. It is NaN where there is no reading.
    fn innovation(e: &Estimator, y: &Duals, expected: &Duals) -> Duals {
        let mut y = y.clone();
        for q in &e.quaternions {
            let agreement: f64 =
                q.iter().map(|&i| y[(i, 0)] * expected[(i, 0)]).filter(|v| v.is_finite()).sum();
            q.iter().filter(|_| agreement < 0.0).for_each(|&i| y.scale_row(i, -1.0));
        }
        e.angles.iter().for_each(|&i| y[(i, 0)] += turns(y[(i, 0)], expected[(i, 0)]));
        let mut error = y.plus(-1.0, expected);
        e.noise.iter().enumerate().for_each(|(i, noise)| error.scale_row(i, 1.0 / noise));
        error
    }

    /// Whether to use a reading of signal `i` with this innovation, and this variance of it.
    fn believes(&mut self, i: usize, reading: f64, innovation: f64, variance: f64) -> bool {
        if !(innovation + variance).is_finite() {
            // With a reading, it is the estimate that is beyond the numbers.
            self.strikes[i] = self.strikes[i].saturating_add(u8::from(reading.is_finite()));
            return false;
        }
        if !self.settled.is_empty() {
            return true;
        }
        let (size, usual) = (innovation.abs(), self.usual[i]);
        let limit = WILD * usual.max(variance.sqrt());
        (self.usual[i], self.strikes[i]) = match size > limit {
            true => (limit, self.strikes[i].saturating_add(1)),
            false => (if usual.is_finite() { size.max(FADING * usual) } else { size }, 0),
        };
        size <= limit
    }

    /// Takes in the reading `y`, which the machine gave while it got `applied`.
    pub fn correct(
        &mut self,
        (problem, e): (&Problem, &Estimator),
        [y, applied]: [&Duals; 2],
        values: &[f64],
    ) {
        let (n, ny, columns) = (self.estimate.rows(), y.rows(), self.columns);
        let inputs = Duals::stacked(&[&self.estimate, applied]);
        let mut error = Self::innovation(e, y, &self.measure.apply(&inputs, values, columns));
        let mut c = self.measure.jacobian(0..n);
        let mut bends =
            self.measure.bends().next().map(|_| self.measure.jacobian_slopes(&inputs, columns));
        let prior = match self.settled.first().cloned() {
            Some(prior) => {
                self.settled.rotate_left(1);
                prior
            }
            None => square(&self.covariance.entries),
        };
        (0..ny).for_each(|i| c.scale_row(i, 1.0 / e.noise[i]));
        let spread = &c * &prior;
        for i in 0..ny {
            let variance = 1.0 + dot(spread.row(i), c.row(i));
            let used = self.believes(i, y[(i, 0)], error[(i, 0)], variance);
            for (rows, k) in bends.iter_mut().flat_map(|b| Some((b, i * n..(i + 1) * n))) {
                k.for_each(|k| {
                    if used {
                        rows.scale_row(k, 1.0 / e.noise[i])
                    } else {
                        rows.row_mut(k).fill(0.0)
                    }
                });
            }
            if !used {
                error.row_mut(i).fill(0.0);
                c.row_mut(i).fill(0.0);
            }
        }
        let reading = Reading { error, c, bends };
        self.correction = Some(self.covariance.correct(&mut self.estimate, &prior, reading));
        normalise(&mut self.estimate, &e.attitudes);
        self.keep_parameters_within_bounds((problem, e), values);
    }

    fn keep_parameters_within_bounds(
        &mut self,
        (problem, e): (&Problem, &Estimator),
        values: &[f64],
    ) {
        for (disturbance, row) in e.disturbances.iter().zip(problem.model.nx()..) {
            let Place::Parameter(p, i) = disturbance.on else { continue };
            let (parameter, at) = (&problem.parameters[p], problem.offsets()[p] + i);
            let value = values[at] + self.estimate[(row, 0)];
            let passed = (parameter.lower[i].filter(|&low| value < low))
                .or(parameter.upper[i].filter(|&high| value > high));
            if let Some(bound) = passed {
                self.estimate.row_mut(row).fill(0.0);
                self.estimate[(row, 0)] = bound - values[at];
                if parameter.tune && self.columns.by_theta {
                    self.estimate[(row, 1 + at)] = -1.0;
                }
            }
        }
    }

    /// Goes a step on from a correction, with the machine getting `applied`.
    pub fn predict(&mut self, e: &Estimator, applied: &Duals, values: &[f64]) {
        let (n, columns) = (self.estimate.rows(), self.columns);
        let inputs = Duals::stacked(&[&self.estimate, applied]);
        let next = self.step.apply(&inputs, values, columns);
        let (nx, width) = (next.rows(), vectors(columns.count));
        self.estimate.vectors_mut()[..nx * width].copy_from_slice(next.vectors());
        let correction = self.correction.take().filter(|_| self.settled.is_empty());
        let Some(correction) = correction else { return };
        if !e.settings.iter().map(|&at| &values[at]).eq(&self.process.1) {
            let factors = e.settings.iter().map(|&at| values[at]).collect();
            self.process = (self.noise.covariance(e, values, columns), factors);
        }

        let a = Matrix::stacked(&[&self.step.jacobian(0..n), &Matrix::identity(n).part(nx..n)]);
        let change = self.step.bends().next().map(|_| self.step.jacobian_slopes(&inputs, columns));
        self.covariance.predict(correction, (&a, change), &self.process.0);
    }

    /// From now on, goes round the covariances at which it would settle at its present estimate.
    pub fn settle(
        &mut self,
        e: &Estimator,
        (applied, values): (&[f64], &[f64]),
        cycle: usize,
        reads: impl Fn(usize, usize) -> bool,
    ) {
        let (n, inputs) = (self.estimate.rows(), [&self.estimate.column(0), applied].concat());
        let nx = self.step.run(&inputs, values).len();
        self.measure.run(&inputs, values);
        let a = Matrix::stacked(&[&self.step.jacobian(0..n), &Matrix::identity(n).part(nx..n)]).t();
        let (c, process) = (
            self.measure.jacobian(0..n),
            square(&self.noise.covariance(e, values, Columns::VALUES)),
        );
        let step = |k: usize| {
            let c = Matrix::from_fn(c.rows(), n, |i, j| {
                if reads(i, k) { c[(i, j)] / e.noise[i] } else { 0.0 }
            });
            Recursion { a: a.clone(), g: &c.t() * &c, h: process.clone() }
        };
        let whole = (1..cycle).fold(step(0), |earlier, k| earlier.then(&step(k)));
        self.settled = vec![riccati(&whole.a, &whole.g, &whole.h, SETTLING).0];
        for k in 1..cycle {
            let zeros = Matrix::zeros(n, n);
            let from = Recursion { a: zeros.clone(), g: zeros, h: self.settled[k - 1].clone() };
            self.settled.push(from.then(&step(k - 1)).h);
        }
    }

    /// The covariance of the estimate before its last reading.
    pub fn prior(&self) -> Vec<f64> {
        self.covariance.entries.column(0)
    }

    /// That which a step adds to it.
    pub fn process(&self) -> Vec<f64> {
        self.process.0.column(0)
    }
}
