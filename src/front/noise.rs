//! The filter's process noise, in whatever units the model has.
//!
//! Only the sensors' noise is known. So each state gets the noise with which the filter would
//! follow it at a set pace, `W` being the Gramian of the sensors over the time that this takes:
//!
//! ```text
//! Q_ii = pace / (2 W_ii)
//! ```
//!
//! The disturbances are followed at a slower pace. With `Σ` the covariance of their best estimate
//! from one step's innovations of a filter on the states alone, theirs is `Q_d = pace² Σ`.
//!
//! The entries of `theta` are factors on these standard deviations. `Σ` grows with the states'
//! factors, so that raising those never slows the rejection of a disturbance.

use super::Timing;
use super::constants::*;
use super::first_guess::come_to_rest;
use crate::linalg::{Matrix, dot, riccati};
use crate::problem::{Estimator, Place, Problem};
use crate::program::smooth::{Call, Columns, Duals};

/// Where a run starts, and the bounds of its controls.
#[derive(Clone)]
pub struct Start {
    pub x: Vec<f64>,
    pub u: Vec<f64>,
    pub bounds: [Vec<f64>; 2],
}

/// The model and the sensors at one point, by `[x; d; v]`. Each signal counts in units of its noise.
struct Linear {
    step: Matrix,
    sensors: Matrix,
    weight: f64,
}

pub struct Noise {
    /// Each state's variance in a step.
    states: Vec<f64>,
    /// The disturbances' covariance: for the sensors, and then for each state's squared factor.
    disturbances: Vec<Matrix>,
    /// Of the states and of the disturbances, in radians per step.
    paces: [f64; 2],
    /// For each state and control, about the least change that the filter notices.
    pub scales: Vec<f64>,
}

fn linearised(
    problem: &Problem,
    e: &Estimator,
    calls: [&mut Call; 2],
    start: &Start,
    values: &[f64],
    stages: f64,
) -> Vec<Linear> {
    let ([step, measure], zeros) = (calls, vec![0.0; e.disturbances.len()]);
    let mut points = Vec::new();
    // The controls that come nearest to holding the machine, and those halfway to their bounds.
    let (mut rest, [low, high]) = ([&start.x[..], &zeros, &start.u].concat(), &start.bounds);
    let controls = rest.len() - start.u.len()..rest.len();
    come_to_rest(step, &mut rest, &controls.clone().collect::<Vec<_>>(), values);
    let held: Vec<f64> =
        controls.enumerate().map(|(j, at)| rest[at].max(low[j]).min(high[j])).collect();
    let halfway = |bounds: &[f64]| -> Vec<f64> {
        let moved = |(u, bound): (&f64, &f64)| {
            if bound.is_finite() { (u + bound) / 2.0 } else { u + bound.signum() }
        };
        held.iter().zip(bounds).map(moved).collect()
    };
    for (n, u) in [&held, &halfway(low), &halfway(high)].into_iter().enumerate() {
        let mut inputs = [&start.x[..], &zeros, u].concat();
        for _ in 0..if n == 0 { 0 } else { (PROBE_STEPS / stages).ceil().min(1e3) as usize } {
            let next = step.run(&inputs, values);
            inputs[..problem.model.nx()].copy_from_slice(next);
        }
        step.run(&inputs, values);
        measure.run(&inputs, values);
        let [step, mut sensors] = [&*step, &*measure].map(|call| call.jacobian(0..inputs.len()));
        e.noise.iter().enumerate().for_each(|(i, noise)| sensors.scale_row(i, 1.0 / noise));
        if step.is_finite() && sensors.is_finite() {
            points.push(Linear { step, sensors, weight: if n == 0 { 1.0 } else { IN_MOTION } });
        }
    }
    points
}

/// Enough for the recursions to settle at this pace.
fn doublings(pace: f64) -> usize {
    (16.0 / pace).log2().ceil().clamp(1.0, 40.0) as usize
}

/// The diagonal of the Gramian, in which what lies further ahead counts less.
fn revealed(point: &Linear, nx: usize, pace: f64) -> Vec<f64> {
    let (a, c) =
        (point.step.block(0..nx, 0..nx), point.sensors.block(0..point.sensors.rows(), 0..nx));
    let fading = (-pace).exp() / a.spectral_radius().max(1.0);
    let gramian =
        riccati(&a.times(fading), &Matrix::zeros(nx, nx), &(&c.t() * &c), doublings(pace)).0;
    (0..nx).map(|i| point.weight * gramian[(i, i)]).collect()
}

/// What the innovations say of the disturbances in a step, and how the sensors' and the states'
/// noise enter that.
fn informed(point: &Linear, states: &[f64], nd: usize, paces: [f64; 2]) -> [Matrix; 3] {
    let (nx, ny) = (states.len(), point.sensors.rows());
    let (a, c) = (point.step.block(0..nx, 0..nx), point.sensors.block(0..ny, 0..nx));
    let p = riccati(&a.t(), &(&c.t() * &c), &Matrix::diagonal(states), doublings(paces[0])).0;
    let weights = c.around(&p).plus(1.0, &Matrix::identity(ny)).inverse();
    let gain = &(&(&a * &p) * &c.t()) * &weights;
    let closed = a.plus(-1.0, &(&gain * &c));
    let by_states =
        &c * &Matrix::identity(nx).plus(-(-paces[1] / LASTING).exp(), &closed).inverse();
    let by_sensors = Matrix::identity(ny).plus(-1.0, &(&by_states * &gain));
    let effect = (&by_states * &point.step.block(0..nx, nx..nx + nd))
        .plus(1.0, &(&by_sensors * &point.sensors.block(0..ny, nx..nx + nd)));
    let estimate = &effect.t() * &weights;
    [&estimate * &effect, &estimate * &by_sensors, &estimate * &by_states]
}

/// The inverse, but for the directions that say next to nothing.
fn ridge_inverse(information: &Matrix) -> Matrix {
    let n = information.rows();
    let unit = |i| if information[(i, i)] > 0.0 { information[(i, i)].sqrt().recip() } else { 0.0 };
    let units = Matrix::diagonal(&(0..n).map(unit).collect::<Vec<_>>());
    units.around(&units.around(information).plus(1e-7, &Matrix::identity(n)).inverse())
}

impl Noise {
    /// It depends on no entry of `theta`, since those count at their declared values.
    pub fn new(
        (problem, e): (&Problem, &Estimator),
        timing: &Timing,
        calls: [&mut Call; 2],
        start: &Start,
        values: &[f64],
    ) -> Self {
        let (nx, nu, nd) = (problem.model.nx(), problem.model.nu(), e.disturbances.len());
        let declared = problem.parameters.iter().flat_map(|p| &p.declared).take(problem.tunable());
        let values: Vec<f64> = declared.chain(&values[problem.tunable()..]).copied().collect();
        let points = linearised(problem, e, calls, start, &values, timing.stages);
        let is_read =
            |i| points.iter().any(|point| point.sensors.column(i).iter().any(|&c| c != 0.0));
        let stages = timing.stages.min(1.0);
        let pace = stages * if (0..nx).all(is_read) { ALL_MEASURED } else { SOME_HIDDEN };
        let horizon = problem.stage_times()[problem.horizon];
        let paces = [pace, (DRIFT_PACE * timing.seconds / horizon).min(FASTEST_DRIFT * stages)];

        let seen: Vec<Vec<f64>> = points.iter().map(|point| revealed(point, nx, pace)).collect();
        let most = |i: usize| {
            let own = e.attitudes.iter().find(|q| q.contains(&i)).map_or(vec![i], |q| q.to_vec());
            seen.iter().flat_map(|w| own.iter().map(|&i| w[i])).fold(0.0, f64::max)
        };
        // What nothing reveals here has only its own size to go by.
        let variance = |i: usize| match pace / (2.0 * most(i)) {
            variance if variance.is_normal() => variance,
            _ => (1e-3 * pace * if start.x[i] == 0.0 { 1.0 } else { start.x[i] }).powi(2),
        };
        let states: Vec<f64> = (0..nx).map(variance).collect();

        let mut information = Matrix::zeros(nd, nd);
        let mut parts = vec![information.clone(); 1 + nx];
        for point in points.iter().filter(|_| nd > 0) {
            let [own, by_sensors, by_states] = informed(point, &states, nd, paces);
            if !own.is_finite() {
                continue;
            }
            information = information.plus(point.weight, &own);
            for (k, part) in parts.iter_mut().enumerate() {
                let (source, variance) = match k.checked_sub(1) {
                    None => (by_sensors.clone(), 1.0),
                    Some(i) => (by_states.block(0..nd, i..i + 1), states[i]),
                };
                *part = (&source * &source.t()).times(point.weight * variance).plus(1.0, part);
            }
        }
        let mut estimate = ridge_inverse(&information).times(paces[1]);
        let total = parts.iter().fold(Matrix::zeros(nd, nd), |sum, part| sum.plus(1.0, part));
        let total = estimate.around(&total);
        for (k, disturbance) in e.disturbances.iter().enumerate() {
            let Place::Parameter(p, i) = disturbance.on else { continue };
            let (parameter, spread) = (&problem.parameters[p], (total[(k, k)] / paces[1]).sqrt());
            let range = parameter.upper[i].zip(parameter.lower[i]).map(|(high, low)| high - low);
            let size = range.unwrap_or(values[problem.offsets()[p] + i].abs());
            if size > 0.0 {
                estimate.scale_row(k, (PARAMETER_DRIFT * size / spread).min(1.0));
            }
        }
        let disturbances = parts.iter().map(|part| estimate.around(part)).collect();

        let mut scales: Vec<f64> = states.iter().map(|q| q.sqrt() / pace).collect();
        for j in nx + nd..nx + nd + nu {
            let moved = |point: &Linear| {
                let column: Vec<f64> =
                    (0..nx).map(|i| point.step[(i, j)] / states[i].sqrt()).collect();
                point.weight * dot(&column, &column)
            };
            let scale = points.iter().map(moved).fold(0.0, f64::max).sqrt().recip();
            scales.push(if scale.is_normal() { scale } else { 1.0 });
        }
        Self { states, disturbances, paces, scales }
    }

    /// The covariance of a step, row by row.
    pub fn covariance(&self, e: &Estimator, values: &[f64], columns: Columns) -> Duals {
        let (nx, n) = (self.states.len(), e.settings.len());
        let mut out = Duals::zeros(n * n, columns.count);
        let mut add = |(i, j): (usize, usize), size: f64, factors: &[usize]| {
            let value = factors.iter().fold(size, |value, &k| value * values[e.settings[k]]);
            out[(i * n + j, 0)] += value;
            for at in factors.iter().map(|&k| e.settings[k]).filter(|_| columns.by_theta) {
                out[(i * n + j, 1 + at)] += value / values[at];
            }
        };
        (0..nx).for_each(|i| add((i, i), self.states[i], &[i, i]));
        for (a, b) in (nx..n).flat_map(|a| (nx..n).map(move |b| (a, b))) {
            let (at, [low, high]) = ((a - nx, b - nx), [a.min(b), a.max(b)]);
            add((a, b), self.disturbances[0][at], &[low, high]);
            (0..nx).for_each(|i| add((a, b), self.disturbances[1 + i][at], &[low, high, i, i]));
        }
        out
    }

    /// The covariance at the start, from that of a step. The states' is so many times their usual.
    pub fn first_covariance(&self, step: &Duals, doubt: f64) -> Duals {
        let (mut out, n) = (step.clone(), step.rows().isqrt());
        for i in 0..n {
            let factor = if i < self.states.len() {
                doubt / self.paces[0]
            } else {
                FIRST_DOUBT / self.paces[1]
            };
            (0..n).for_each(|j| out.scale_row(i * n + j, factor));
        }
        out
    }
}
