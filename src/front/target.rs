//! The steady state at which the `offset_free` states are on their reference, under the estimated
//! disturbances. Plans that track it have no offset (Maeder, Borrelli and Morari, 2009).
//!
//! Over `w = [x; u]`, each row `F_i` of the function gives way to its multiplier by a compliance:
//!
//! ```text
//! Σ λ_i ∇F_i = 0        F_i = compliance_i · λ_i
//! ```
//!
//! The model's equations and the bounds that hold yield least, then the errors that are to be zero,
//! then the others. So a set point that is out of reach gives the nearest steady state, and of
//! several steady states, that nearest the references is taken. A reference that moves is no set
//! point: its target moves with it, and the bounds are left to the plans.

use std::sync::Arc;

use super::constants::*;
use crate::error::Result;
use crate::linalg::{Matrix, all_finite, axpy, dot, larger, max_abs};
use crate::problem::{self, Problem};
use crate::program::smooth::{Call, Columns, Duals, Smooth};

/// A solution with its multipliers, for the rows as the function gives them.
#[derive(Clone)]
struct Point {
    w: Vec<f64>,
    multipliers: Vec<f64>,
    /// The equations, the errors, and then the bounds that hold.
    rows: Vec<usize>,
    /// For how many updates in a row the solves have run out before it was found.
    unfinished: usize,
    /// How far it was from a steady state when it came to rest, or zero if that is negligible.
    drift: f64,
}

/// The conditions at one point, in units of the scales.
struct Linear {
    values: Vec<f64>,
    jacobian: Matrix,
    hessian: Matrix,
    /// What each row was divided by.
    units: Vec<f64>,
}

pub struct Target {
    call: Call,
    nx: usize,
    scales: Vec<f64>,
    /// The rows that are errors. Their units stay fixed, since they say what is nearest.
    errors: std::ops::Range<usize>,
    units: Vec<f64>,
    compliances: Vec<f64>,
    tracks_states: bool,
    /// The last solution, and the reference that it was for.
    last: Option<(Point, Vec<f64>)>,
    /// A search for a better one that ran out of solves, with the number of its start.
    rival: Option<(usize, Point)>,
    /// What is added to the references of all that is tracked, and of the controls.
    pub shift: Duals,
    /// The linear systems that it may still solve.
    pub solves: usize,
}

impl Target {
    pub fn new(
        (problem, target): (&Problem, &problem::Target),
        function: &Arc<Smooth>,
        scales: &[f64],
        columns: Columns,
    ) -> Result<Self> {
        let (nx, nu) = (problem.model.nx(), problem.model.nu());
        let count = nu + if problem.outputs > 0 { problem.outputs } else { nx };
        let errors = target.equations..target.equations + count;
        let mut compliances = vec![HARD; function.outputs];
        compliances[errors.clone()].fill(1.0);
        target.exact.iter().for_each(|i| compliances[errors.start + i] = EXACT);
        Ok(Self {
            call: Call::with_bends(function, true)?,
            nx,
            scales: scales.into(),
            errors,
            units: Vec::new(),
            compliances,
            tracks_states: problem.outputs == 0,
            last: None,
            rival: None,
            solves: usize::MAX,
            shift: Duals::zeros(count, columns.count),
        })
    }

    /// For a filter that starts anew. The errors keep their units.
    pub fn forget(&mut self) {
        (self.last, self.rival) = (None, None);
        self.shift = Duals::zeros(self.shift.rows(), self.shift.columns());
    }

    fn scaled_jacobian(&self) -> (Matrix, Vec<f64>) {
        let mut jacobian = self.call.jacobian(0..self.scales.len());
        let unit = |i: usize| {
            let row = jacobian.row_mut(i);
            row.iter_mut().zip(&self.scales).for_each(|(slope, scale)| *slope *= scale);
            Some(dot(row, row).sqrt()).filter(|length| length.is_normal()).unwrap_or(1.0)
        };
        let units = (0..self.compliances.len()).map(unit).collect();
        (jacobian, units)
    }

    /// At the point of the last call.
    fn linearise(&self, multipliers: &[f64]) -> Linear {
        let (n, (mut jacobian, mut units)) = (self.scales.len(), self.scaled_jacobian());
        units[self.errors.clone()].copy_from_slice(&self.units[self.errors.clone()]);
        units.iter().enumerate().for_each(|(i, unit)| jacobian.scale_row(i, 1.0 / unit));
        let mut hessian = Matrix::identity(n).times(INERTIA);
        for ([i, j, k], bend) in
            self.call.bends().filter(|([i, _, k], _)| *k < n && multipliers[*i] != 0.0)
        {
            hessian[(j, k)] += multipliers[i] * bend * self.scales[j] * self.scales[k];
        }
        let values =
            self.call.outputs().iter().zip(&units).map(|(value, unit)| value / unit).collect();
        Linear { values, jacobian, hessian, units }
    }

    fn system(&self, linear: &Linear, rows: &[usize]) -> Matrix {
        let n = self.scales.len();
        let mut system = Matrix::zeros(n + rows.len(), n + rows.len());
        (0..n).for_each(|j| system.row_mut(j)[..n].copy_from_slice(linear.hessian.row(j)));
        for (&i, k) in rows.iter().zip(n..) {
            for (j, &slope) in linear.jacobian.row(i).iter().enumerate() {
                (system[(k, j)], system[(j, k)]) = (slope, slope);
            }
            system[(k, k)] = -self.compliances[i];
        }
        system
    }

    /// Newton's step followed by the multipliers of the `rows`, which it brings up to date.
    fn step(&mut self, linear: &Linear, rows: &mut Vec<usize>, bounded: bool) -> Option<Vec<f64>> {
        let (n, always) = (self.scales.len(), self.errors.end);
        let bounds = always..if bounded { linear.values.len() } else { always };
        rows.retain(|i| *i < bounds.end);
        for _ in 0..=3 * bounds.len() {
            self.solves = self.solves.checked_sub(1)?;
            let sides: Vec<f64> =
                vec![0.0; n].into_iter().chain(rows.iter().map(|&i| -linear.values[i])).collect();
            let step =
                Some(self.system(linear, rows).solve(&sides)).filter(|step| all_finite(step))?;
            let slack = 1e-9 * (1.0 + max_abs(&step[..n]));
            let loosest = (always..rows.len()).min_by(|&a, &b| step[n + a].total_cmp(&step[n + b]));
            let excess = |i: usize| linear.values[i] + dot(linear.jacobian.row(i), &step);
            let free = bounds.clone().filter(|i| !rows.contains(i));
            let worst = free.max_by(|&a, &b| excess(a).total_cmp(&excess(b)));
            match (loosest.filter(|&k| step[n + k] < 0.0), worst.filter(|&i| excess(i) > slack)) {
                (Some(k), _) => drop(rows.remove(k)),
                (None, Some(i)) => rows.push(i),
                (None, None) => return Some(step),
            }
        }
        None
    }

    /// Newton's method from `point`. It leaves the call at the solution.
    fn solve(
        &mut self,
        mut point: Point,
        given: &[f64],
        values: &[f64],
        bounded: bool,
    ) -> Option<Point> {
        let n = self.scales.len();
        self.call.run(&[&point.w, given].concat(), values);
        for _ in 0..TARGET_STEPS {
            let linear = self.linearise(&point.multipliers);
            let Some(step) = self.step(&linear, &mut point.rows, bounded) else {
                point.unfinished += 1;
                return (self.solves == 0).then_some(point);
            };
            let (from, size) = (point.w.clone(), max_abs(&step[..n]));
            let reach = self.reach(&from);
            // A step is taken as far as the linear model errs by less than the step's own size.
            let share = (0..30).map(|k| 0.5_f64.powi(k)).find(|&share| {
                (0..n).for_each(|j| point.w[j] = from[j] + share * step[j] * self.scales[j]);
                let found = self.call.run(&[&point.w, given].concat(), values);
                point.rows.iter().all(|&i| {
                    let expected = linear.values[i] + share * dot(linear.jacobian.row(i), &step);
                    (found[i] / linear.units[i] - expected).abs()
                        <= share * size + TARGET_TOLERANCE * reach
                })
            })?;
            point.multipliers.fill(0.0);
            for (&i, multiplier) in point.rows.iter().zip(&step[n..]).filter(|_| share == 1.0) {
                point.multipliers[i] = multiplier / linear.units[i];
            }
            if size <= TARGET_TOLERANCE * reach {
                let equations = self.call.outputs().iter().zip(&linear.units);
                let drift = equations.take(self.errors.start).map(|(value, unit)| value / unit);
                let drift = Some(drift.fold(0.0, larger)).filter(|&d| d > TARGET_TOLERANCE * reach);
                return Some(Point { unfinished: 0, drift: drift.unwrap_or(0.0), ..point });
            }
        }
        None
    }

    /// How far the point of the last call is from its set point, or zero if that is negligible. A
    /// drift counts as much more as the equations are stiffer.
    fn miss(&self, point: &Point) -> f64 {
        let exact = self.errors.clone().filter(|&i| self.compliances[i] == EXACT);
        let errors: Vec<f64> = exact.map(|i| self.call.outputs()[i] / self.units[i]).collect();
        let miss = dot(&errors, &errors).sqrt();
        let miss = if miss > TARGET_TOLERANCE * self.reach(&point.w) { miss } else { 0.0 };
        miss + (EXACT / HARD).sqrt() * point.drift
    }

    /// The size of `w` in units of the scales, and at least one.
    fn reach(&self, w: &[f64]) -> f64 {
        w.iter().zip(&self.scales).fold(1.0, |most, (w, scale)| (w / scale).abs().max(most))
    }

    /// Whether a reference is as good as constant, if its entries move by so much over the horizon.
    pub fn is_at_rest(&self, moves: &[f64], reference: &[f64]) -> bool {
        let noticed = |i: usize| if self.tracks_states { self.scales[i] } else { 0.0 };
        (0..moves.len()).all(|i| moves[i].abs() <= noticed(i).max(CREEP * reference[i].abs()))
    }

    /// Sets [`Self::shift`], or keeps the last if no steady state is found. `given` is
    /// `[d; x_ref; u_ref; the rate of x_ref]`, of which `reference` is the middle, and `present`
    /// the state and the control.
    pub fn update(
        &mut self,
        given: &Duals,
        [reference, present]: [&[f64]; 2],
        (values, columns): (&[f64], Columns),
        bounded: bool,
    ) {
        let (n, numbers) = (self.scales.len(), given.column(0));
        if self.units.is_empty() {
            self.call.run(&[present, &numbers].concat(), values);
            self.units = self.scaled_jacobian().1;
        }
        let last = self.last.take().filter(|(point, _)| point.unfinished < TARGET_STEPS);
        let warm = last.map(|(mut point, earlier)| {
            if self.tracks_states {
                axpy(&mut point.w, 1.0, reference);
                axpy(&mut point.w, -1.0, &earlier);
            }
            point
        });
        let (count, rows) = (self.compliances.len(), 0..self.errors.end);
        // A `u_ref` of zero is mostly one that was left out, so the control that is acting comes first.
        let [likely, other] = [true, false].map(|is_first| {
            let acts = |j: usize| j >= self.nx && (reference[j] == 0.0) == is_first;
            (0..n).map(|j| if acts(j) { present[j] } else { reference[j] }).collect::<Vec<_>>()
        });
        let cold = [&likely, &other, present].into_iter();
        let cold = cold.skip(if self.tracks_states { 0 } else { 2 });
        let cold = cold.map(|w| Point {
            w: w.into(),
            multipliers: vec![0.0; count],
            rows: rows.clone().collect(),
            unfinished: 0,
            drift: 0.0,
        });
        // A start at which the model has no slope can make any set point seem out of reach.
        let mut best: Option<(Point, f64)> = None;
        let rival = self.rival.take();
        let skipped = rival.as_ref().map_or(0, |(start, _)| *start);
        let starts = rival.into_iter().chain((1..).zip(cold).skip(skipped));
        for (number, start) in warm.map(|point| (0, point)).into_iter().chain(starts) {
            let found = self.solve(start, &numbers, values, bounded);
            if let Some(point) =
                found.as_ref().filter(|point| point.unfinished > 0 && best.is_some())
            {
                self.rival = (point.unfinished < TARGET_STEPS).then(|| (number, point.clone()));
            } else if let Some(point) = found {
                let miss = self.miss(&point);
                best = best.filter(|(_, least)| *least <= 1.01 * miss).or(Some((point, miss)));
            }
            if self.solves == 0 || best.as_ref().is_some_and(|(_, miss)| *miss == 0.0) {
                break;
            }
        }
        let Some((point, miss)) = best else { return };
        if miss > 0.0 {
            self.call.run(&[&point.w[..], &numbers].concat(), values);
        }

        let mut inputs = Duals::stacked(&[&columns.constants(&point.w), given]);
        if columns.count > 1 {
            let (linear, moved) =
                (self.linearise(&point.multipliers), self.call.push(&inputs, columns));
            let bent = self.call.weighted_slopes(&point.multipliers, &inputs, columns);
            let sides = Matrix::from_fn(n + point.rows.len(), columns.count, |k, c| {
                match k.checked_sub(n) {
                    None => bent[(k, c)] * self.scales[k],
                    Some(k) => moved[(point.rows[k], c)] / linear.units[point.rows[k]],
                }
            });
            let slopes = &self.system(&linear, &point.rows).inverse().part(0..n) * &sides;
            (0..n).for_each(|j| {
                axpy(&mut inputs.row_mut(j)[1..], -self.scales[j], &slopes.row(j)[1..])
            });
        }
        self.shift = self.call.push(&inputs, columns).part(self.errors.clone());
        self.last = Some((point, reference.into()));
    }
}
