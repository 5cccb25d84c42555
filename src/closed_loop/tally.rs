//! What a run is judged by: the sum or the peaks of a function of each step.
//!
//! With `S_k` the sensitivities of what the function `ℓ` reads at step `k`:
//!
//! ```text
//! a sum    gradient += w_k ∇ℓ_kᵀ S_k  (P)      curvature += w_k S_kᵀ ∇²ℓ_k S_k  (P × P)
//! a peak   gradient  = w_k ∇ℓ_kᵀ S_k  at the step where w_k ℓ_k is largest
//! ```
//!
//! The largest value of a run can jump from one place to another as `θ` moves, so a peak is kept
//! for each of [`WINDOWS`] stretches of the run.

use ndarray::Array2;

use super::propagation::{BLOCK, Stepwise};
use super::{Loss, Table};
use crate::error::{Error, Result};
use crate::linalg::{F4, Isa, Onto, Strided, all_finite, flat, gemm, vecmat, vectors, zeros};

const WINDOWS: usize = 32;
/// The longest `theta` for which the Gauss-Newton matrix is formed.
const CURVATURE_LIMIT: usize = 256;

#[derive(Clone, Copy)]
pub struct Term<'a> {
    pub function: &'a Loss,
    /// One for each step, or none for ones. A step of weight zero is left out.
    pub weights: &'a [f64],
    pub peaks: bool,
    /// Whether the function reads the state before the step, and not the one after.
    pub at_start: bool,
    pub parameters: Table<'a>,
}

impl<'a> Term<'a> {
    pub fn sum(function: &'a Loss) -> Self {
        let parameters = Table { rows: &[], strides: [1, 0] };
        Self { function, weights: &[], peaks: false, at_start: false, parameters }
    }
}

#[derive(Clone, Debug)]
pub struct Score {
    /// The sum, or each window's peak, which is `−∞` if it has no step.
    pub values: Vec<f64>,
    /// The sum of the function's second output.
    pub squared_error: f64,
    /// A row for each value.
    pub gradients: Array2<f64>,
    pub curvature: Option<Array2<f64>>,
}

pub struct Tally<'a> {
    term: Term<'a>,
    /// The length of `theta`, or 0 without a gradient.
    count: usize,
    steps: usize,
    parameters: Vec<f64>,
    value: Stepwise,
    derivatives: Stepwise,
    /// For each step of the block: its weight, and the value that takes its gradient, if any does.
    counted: [Option<(f64, usize)>; BLOCK],
    /// For each step of the block, the rows of `S` that are read, and `w ∇²ℓ` times them.
    read: Vec<F4>,
    weighted: Vec<F4>,
    pub values: Vec<f64>,
    squared_error: f64,
    gradients: Vec<F4>,
    curvature: Vec<F4>,
}

impl<'a> Tally<'a> {
    pub fn new(term: Term<'a>, count: usize, steps: usize, block: usize) -> Self {
        let (pv, m) = (vectors(count), term.function.variables.len());
        let curved = usize::from(count <= CURVATURE_LIMIT && !term.peaks);
        let values = if term.peaks { vec![f64::NEG_INFINITY; WINDOWS] } else { vec![0.0] };
        Self {
            term,
            count,
            steps,
            parameters: vec![0.0; BLOCK * term.function.sizes[2]],
            value: Stepwise::new(&term.function.value, 2, block),
            derivatives: Stepwise::new(&term.function.derivatives, m + m * m, block),
            counted: [None; BLOCK],
            read: zeros(curved * BLOCK * m * pv),
            weighted: zeros(curved * BLOCK * m * pv),
            squared_error: 0.0,
            gradients: zeros(values.len() * pv),
            curvature: zeros(curved * count * pv),
            values,
        }
    }

    /// Takes in a block of `steps` from the step `first` on. The `arrays` are the states before and
    /// after, the controls, the references of both, and the previous controls.
    pub fn evaluate(
        &mut self,
        first: usize,
        steps: usize,
        arrays: [(&[f64], usize); 6],
    ) -> Result<()> {
        let (term, width) = (self.term, self.term.function.sizes[2]);
        for (b, row) in self.parameters.chunks_mut(width.max(1)).enumerate() {
            term.parameters.window(first + b + usize::from(!term.at_start), width, row);
        }
        let [before, after, u, x_ref, u_ref, u_prev] = arrays;
        let x = if term.at_start { before } else { after };
        let sources = [x, u, (&self.parameters, width), x_ref, u_ref, u_prev];
        self.value.run(&sources);
        for b in 0..steps {
            let weight = term.weights.get(first + b).copied().unwrap_or(1.0);
            self.counted[b] = None;
            if weight == 0.0 {
                continue;
            }
            let value = weight * self.value.at(b)[0];
            self.squared_error += self.value.at(b)[1];
            let window = if term.peaks { (first + b) * WINDOWS / self.steps } else { 0 };
            let total = if term.peaks { value } else { self.values[0] + value };
            if !(total + self.squared_error).is_finite() {
                return Err(Error::Diverged { step: first + b, what: "loss or a spec" });
            }
            if !term.peaks || total > self.values[window] {
                (self.values[window], self.counted[b]) = (total, Some((weight, window)));
            }
        }
        if self.count > 0 {
            self.derivatives.run(&sources);
        }
        Ok(())
    }

    /// Adds step `b` of the block, given the sensitivities of the states before and after it and
    /// those of its control and the previous one.
    #[inline(always)]
    pub fn add<I: Isa>(&mut self, isa: I, b: usize, [before, after, controls]: [&[F4]; 3]) {
        let (variables, nx) = (&self.term.function.variables, self.term.function.sizes[0]);
        let (pv, m, curved) = (vectors(self.count), variables.len(), !self.curvature.is_empty());
        let Some((weight, window)) = self.counted[b] else {
            return self
                .weighted
                .iter_mut()
                .skip(b * m * pv)
                .take(m * pv)
                .for_each(|v| *v = F4::ZERO);
        };
        let x = if self.term.at_start { before } else { after };
        let (slope, hessian) = self.derivatives.at(b).split_at(m);
        let gradient = &mut self.gradients[window * pv..][..pv];
        if self.term.peaks {
            gradient.fill(F4::ZERO);
        }
        for (i, &j) in variables.iter().enumerate() {
            let row = if j < nx { &x[j * pv..][..pv] } else { &controls[(j - nx) * pv..][..pv] };
            vecmat(isa, &[weight * slope[i]], (row, pv), gradient);
            if curved {
                self.read[(b * m + i) * pv..][..pv].copy_from_slice(row);
            }
        }
        if curved {
            let (read, weighted) =
                (&self.read[b * m * pv..], &mut self.weighted[b * m * pv..][..m * pv]);
            gemm(
                isa,
                [m, pv, m],
                Strided::rows(hessian, m),
                (read, pv),
                (weighted, pv),
                Onto::Zero,
            );
            weighted.iter_mut().for_each(|v| *v = isa.mul(*v, F4::splat(weight)));
        }
    }

    /// Adds the block's `steps` to the lower triangle of the curvature, four rows at a time.
    #[inline(always)]
    pub fn end_block<I: Isa>(&mut self, isa: I, steps: usize) {
        let pv = vectors(self.count);
        for v in 0..if self.read.is_empty() { 0 } else { pv } {
            let sizes =
                [(self.count - 4 * v).min(4), v + 1, steps * self.term.function.variables.len()];
            let read = Strided::transposed(flat(&self.read[v..]), 4 * pv);
            gemm(
                isa,
                sizes,
                read,
                (&self.weighted, pv),
                (&mut self.curvature[4 * v * pv..], pv),
                Onto::Itself,
            );
        }
    }

    pub fn is_finite(&self) -> bool {
        all_finite(flat(&self.gradients))
    }

    pub fn finish(self) -> Score {
        let (count, stride, curvature) =
            (self.count, 4 * vectors(self.count), flat(&self.curvature));
        let entry = |(i, j): (usize, usize)| curvature[i.max(j) * stride + i.min(j)];
        let slope = |(i, j): (usize, usize)| flat(&self.gradients)[i * stride + j];
        let usable = !curvature.is_empty() && all_finite(curvature);
        Score {
            gradients: Array2::from_shape_fn((self.values.len(), count), slope),
            curvature: usable.then(|| Array2::from_shape_fn((count, count), entry)),
            squared_error: self.squared_error,
            values: self.values,
        }
    }
}
