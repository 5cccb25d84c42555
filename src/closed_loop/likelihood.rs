//! How likely a logged run is on a plant, from the innovations of the estimator's filter.
//!
//! With `e` an innovation and `S` its covariance, each step adds to the misfit and its derivatives:
//!
//! ```text
//! misfit       ½ (eᵀ S⁻¹ e + log det S)
//! gradient     eᵀ S⁻¹ de + ½ tr((S⁻¹ − S⁻¹ e eᵀ S⁻¹) dS)
//! information  deᵀ S⁻¹ de + ½ tr(S⁻¹ dS S⁻¹ dS)
//! ```

use std::sync::Arc;

use crate::error::{Result, ensure};
use crate::front::{Actuation, Actuators, Covariance, Reading, square};
use crate::linalg::{Matrix, Onto, axpy, dot, flat, product, vectors};
use crate::program::smooth::{Call, Columns, Duals, Smooth};

/// What is fitted, with the derivatives of each number by the unknowns.
pub struct Settings {
    pub constants: Duals,
    /// For each control, as in [`Actuators`]; and the control before the run.
    pub delay: Vec<usize>,
    pub blend: Duals,
    pub gain: Duals,
    pub earlier: Duals,
    /// The first state and its variances, those that a step adds, and those of the sensors.
    pub start: Duals,
    pub spread: Duals,
    pub process: Duals,
    pub sensors: Duals,
}

pub struct Record<'a> {
    /// A row for each step and one more. NaN is no reading.
    pub readings: &'a [f64],
    pub controls: &'a [f64],
    /// Whether to set each reading aside.
    pub ignored: &'a [bool],
    /// The steps whose gradients are summed together.
    pub block: usize,
    /// To keep a [`Trace`]: the steps after which its free run starts anew.
    pub stretch: Option<usize>,
}

/// A row for each step, in the signals' own units.
#[derive(Default)]
pub struct Trace {
    pub innovations: Vec<f64>,
    pub variances: Vec<f64>,
    /// After each reading.
    pub estimates: Vec<f64>,
    /// The signals of a run without corrections.
    pub free: Vec<f64>,
}

/// The first column of the matrices is not used.
pub struct Likelihood {
    /// The sums of `eᵀ S⁻¹ e` and of `log det S`. The first is infinite if the filter was lost.
    pub sums: [f64; 2],
    /// A row for each block.
    pub gradients: Matrix,
    pub information: Matrix,
    pub trace: Trace,
}

/// Functions of the state, the controls as they act, and the constants.
pub struct Predictor {
    pub step: Arc<Smooth>,
    pub measure: Arc<Smooth>,
    /// For each signal, the turn after which it wraps, or zero.
    pub turns: Vec<f64>,
}

/// The plant's actuators, whose own settings have derivatives too.
struct Drive<'a> {
    settings: &'a Settings,
    queue: Actuation,
    lag: Actuation,
}

impl<'a> Drive<'a> {
    fn new(settings: &'a Settings) -> Self {
        let Settings { delay, blend, earlier, .. } = settings;
        let (ones, none) = (vec![1.0; delay.len()], vec![0; delay.len()]);
        let start: Vec<f64> = (0..delay.len()).flat_map(|j| earlier.row(j).to_vec()).collect();
        let actuation =
            |delay, blend| Actuation::new(Actuators { delay, blend, gain: &ones }, &start);
        let blend = blend.column(0);
        Self { settings, queue: actuation(delay, &ones), lag: actuation(&none, &blend) }
    }

    /// What the model gets for the controls `u`, or else at rest.
    fn apply(&mut self, u: Option<&[f64]>) -> Duals {
        let Settings { blend, gain, .. } = self.settings;
        let (count, mut applied) = (gain.columns(), gain.clone());
        if let Some(u) = u {
            let mut rows = vec![0.0; u.len() * count];
            rows.iter_mut().step_by(count).zip(u).for_each(|(to, u)| *to = *u);
            self.queue.apply(&mut rows);
            for (j, row) in rows.chunks_exact_mut(count).enumerate() {
                let gap = (row[0] - self.lag.level(j)[0]) / blend[(j, 0)];
                axpy(&mut row[1..], gap, &blend.row(j)[1..]);
            }
            self.lag.apply(&mut rows);
        }
        for j in 0..gain.rows() {
            let level = self.lag.level(j);
            applied.scale_row(j, level[0]);
            axpy(&mut applied.row_mut(j)[1..], gain[(j, 0)], &level[1..]);
        }
        applied
    }
}

fn diagonal(entries: &Duals) -> Duals {
    let n = entries.rows();
    let mut whole = Duals::zeros(n * n, entries.columns());
    (0..n).for_each(|i| whole.row_mut(i * n + i).copy_from_slice(entries.row(i)));
    whole
}

/// `L⁻¹` with `L Lᵀ = s`, by rows.
fn whitening(s: &Matrix) -> Matrix {
    let mut w = Matrix::identity(s.rows());
    for i in 0..s.rows() {
        let mut left = s[(i, i)];
        for j in 0..i {
            let (share, earlier) = (dot(w.row(j), s.row(i)), w.row(j).to_vec());
            axpy(w.row_mut(i), -share, &earlier);
            left -= share * share;
        }
        // `s` is at least the identity, whatever rounding says.
        w.scale_row(i, left.max(1.0).sqrt().recip());
    }
    w
}

/// `left · X`, for a matrix `X` of so many columns that is stored row by row.
fn times(left: &Matrix, entries: &Duals, columns: usize) -> Duals {
    let mut out = Duals::zeros(left.rows() * columns, entries.columns());
    let row = columns * vectors(entries.columns());
    let sizes = [left.rows(), row, left.columns()];
    product(sizes, left.strided(), (entries.vectors(), row), (out.vectors_mut(), row), Onto::Zero);
    out
}

impl Likelihood {
    /// Adds a step. `noise` has the derivatives of the logarithm of each sensor's noise.
    fn add(&mut self, block: usize, reading: &Reading, p: (&Matrix, &Duals), noise: &Duals) {
        let (Reading { error, c, bends }, (prior, entries)) = (reading, p);
        let (n, ny, count) = (prior.rows(), c.rows(), error.columns());
        let s = c.around(prior).plus(1.0, &Matrix::identity(ny));
        let w = whitening(&s);
        // In the signals' own units, the noise has no part in the innovation.
        let mut own = error.clone();
        (0..ny).for_each(|i| axpy(own.row_mut(i), error[(i, 0)], noise.row(i)));
        let white = &w * &own;
        self.sums[0] += (0..ny).map(|i| white[(i, 0)].powi(2)).sum::<f64>();
        self.sums[1] -= 2.0 * (0..ny).map(|i| w[(i, i)].ln()).sum::<f64>();
        if count == 1 {
            return;
        }
        // `W dS Wᵀ = H + Hᵀ`, with `H = (½ W C dP + W dC P) (W C)ᵀ + W diag(noise) S Wᵀ`.
        let (seen, back, width) = (&w * c, &w * &s, vectors(count));
        let (half, spread) = (times(&seen.clone().times(0.5), entries, n), &seen * prior);
        let (turned, mut h) =
            (bends.as_ref().map(|b| times(&w, b, n)), Duals::zeros(ny * ny, count));
        for i in 0..ny {
            let scaled = Matrix::from_fn(ny, ny, |j, k| w[(i, k)] * back[(j, k)]);
            let terms = [
                Some((&seen, &half.vectors()[i * n * width..])),
                turned.as_ref().map(|turned| (&spread, &turned.vectors()[i * n * width..])),
                Some((&scaled, noise.vectors())),
            ];
            for (left, right) in terms.into_iter().flatten() {
                let to = (&mut h.vectors_mut()[i * ny * width..], width);
                let sizes = [ny, width, left.columns()];
                product(sizes, left.strided(), (right, width), to, Onto::Itself);
            }
        }
        // Each row's first entry is its residual, and the rest is its slope.
        let mut rows = Duals::stacked(&[&white, &Duals::zeros(ny * (ny + 1) / 2, count)]);
        let pairs = (0..ny).flat_map(|i| (0..=i).map(move |j| (i, j)));
        for (k, (i, j)) in (ny..).zip(pairs) {
            let (factor, unit) = if i == j { (0.5_f64.sqrt(), 1.0) } else { (1.0, 0.0) };
            axpy(rows.row_mut(k), factor, h.row(i * ny + j));
            axpy(rows.row_mut(k), factor, h.row(j * ny + i));
            rows[(k, 0)] = factor * (unit - white[(i, 0)] * white[(j, 0)]);
        }
        let gradient = self.gradients.row_mut(block);
        (0..rows.rows()).for_each(|k| axpy(gradient, rows[(k, 0)], rows.row(k)));
        let (sizes, to) = ([count, width, rows.rows()], (self.information.vectors_mut(), width));
        product(sizes, rows.t().strided(), (rows.vectors(), width), to, Onto::Itself);
    }
}

impl Predictor {
    fn check(&self, record: &Record, s: &Settings) -> Result<usize> {
        let (n, ny, nu) = (self.step.outputs, self.measure.outputs, s.delay.len());
        let parts = [&s.blend, &s.gain, &s.earlier, &s.start, &s.spread, &s.process, &s.sensors];
        let (steps, count) = (record.controls.len() / nu.max(1), s.constants.columns());
        ensure!(
            parts.iter().map(|part| part.rows()).eq([nu, nu, nu, n, n, n, ny])
                && parts.iter().all(|part| part.columns() == count)
                && n + nu + s.constants.rows() == self.step.inputs.count
                && [record.readings.len(), record.ignored.len()] == [(steps + 1) * ny; 2]
                && s.delay.iter().all(|&delay| delay <= steps)
                && ![n, nu, count, record.block, record.stretch.unwrap_or(1)].contains(&0),
            "the run and the settings don't fit the model"
        );
        Ok(steps)
    }

    pub fn run(
        &self,
        record: &Record,
        settings: &Settings,
        poll: &mut dyn FnMut() -> Result<()>,
    ) -> Result<Likelihood> {
        let steps = self.check(record, settings)?;
        let (n, ny, nu) = (self.step.outputs, self.measure.outputs, settings.delay.len());
        let columns = Columns { count: settings.start.columns(), by_theta: false };
        let (count, constants) = (columns.count, &settings.constants);
        let mut step = Call::with_bends(&self.step, count > 1)?;
        let mut measure = Call::with_bends(&self.measure, count > 1)?;
        let (mut estimate, mut drive) = (settings.start.clone(), Drive::new(settings));
        let (mut covariance, process) =
            (Covariance::new(diagonal(&settings.spread)), diagonal(&settings.process));
        let (mut applied, mut free) = (drive.apply(None), estimate.column(0));
        let mut found = Likelihood {
            sums: [0.0; 2],
            gradients: Matrix::zeros(steps / record.block + 1, count),
            information: Matrix::zeros(count, count),
            trace: Trace::default(),
        };
        let variances = settings.sensors.column(0);
        for k in 0..=steps {
            let (y, ignored) = (&record.readings[k * ny..][..ny], &record.ignored[k * ny..]);
            let inputs = Duals::stacked(&[&estimate, &applied, constants]);
            let mut error = measure.apply(&inputs, &[], columns).times(-1.0);
            let (mut c, prior) = (measure.jacobian(0..n), square(&covariance.entries));
            let mut bends = (count > 1).then(|| measure.jacobian_slopes(&inputs, columns));
            for (i, &turn) in self.turns.iter().enumerate() {
                let gap = error[(i, 0)] + y[i];
                error[(i, 0)] = if turn > 0.0 { gap - turn * (gap / turn).round() } else { gap };
            }
            if record.stretch.is_some() {
                let (trace, s) = (&mut found.trace, c.around(&prior));
                trace.innovations.extend(error.column(0));
                trace.variances.extend((0..ny).map(|i| s[(i, i)] + variances[i]));
                trace.free.extend(measure.run(&[&free, &inputs.column(0)[n..]].concat(), &[]));
            }
            let mut noise = settings.sensors.clone();
            for i in 0..ny {
                let is_used = y[i].is_finite() && !ignored[i];
                let weight = if is_used { variances[i].sqrt().recip() } else { 0.0 };
                noise.scale_row(i, 0.5 * weight * weight);
                noise[(i, 0)] = 0.0;
                if is_used {
                    found.sums[1] += variances[i].ln();
                } else {
                    error.row_mut(i).fill(0.0);
                    c.row_mut(i).fill(0.0);
                }
                error.scale_row(i, weight);
                c.scale_row(i, weight);
                let size = error[(i, 0)];
                axpy(error.row_mut(i), -size, noise.row(i));
                if let Some(bends) = &mut bends {
                    for j in 0..n {
                        bends.scale_row(i * n + j, weight);
                        axpy(bends.row_mut(i * n + j), -c[(i, j)], noise.row(i));
                    }
                }
            }
            let reading = Reading { error, c, bends };
            found.add(k / record.block, &reading, (&prior, &covariance.entries), &noise);
            let correction = covariance.correct(&mut estimate, &prior, reading);
            if let Some(stretch) = record.stretch {
                let after = estimate.column(0);
                found.trace.estimates.extend(&after);
                if k > 0 && k % stretch == 0 {
                    free = after;
                }
            }
            if k == steps || !found.sums[0].is_finite() {
                break;
            }
            applied = drive.apply(Some(&record.controls[k * nu..][..nu]));
            let inputs = Duals::stacked(&[&estimate, &applied, constants]);
            if record.stretch.is_some() {
                free = step.run(&[&free, &inputs.column(0)[n..]].concat(), &[]).to_vec();
            }
            estimate = step.apply(&inputs, &[], columns);
            let change = step.bends().next().map(|_| step.jacobian_slopes(&inputs, columns));
            covariance.predict(correction, (&step.jacobian(0..n), change), &process);
            poll()?;
        }
        let total =
            found.sums[0] + found.sums[1] + flat(found.information.vectors()).iter().sum::<f64>();
        if !total.is_finite() {
            found.sums = [f64::INFINITY, 0.0];
        }
        Ok(found)
    }
}
