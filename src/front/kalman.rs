//! The extended Kalman filter's recursion, with the derivatives of its estimate and its gain.
//!
//! Each signal counts in units of its noise. With `e` the innovation and `P` the prior's covariance:
//!
//! ```text
//! λ  = (C P Cᵀ + I)⁻¹ e        K = P Cᵀ (C P Cᵀ + I)⁻¹        M = I − K C
//! z' = z + K e                 P' = M P Mᵀ + K Kᵀ
//! z⁺ = f(z', v)                P⁺ = (A M) P (A M)ᵀ + (A K)(A K)ᵀ + Q
//!
//! dz' = dz + K (de − dC K e) + M dP Cᵀ λ + P' dCᵀ λ
//! dP⁺ = (A M) dP (A M)ᵀ + E P' Aᵀ + (E P' Aᵀ)ᵀ + dQ              E = dA − A K dC
//! ```
//!
//! `P⁺` is a sum of squares, of which one triangle is computed, so it stays symmetric and positive.

use crate::linalg::{Matrix, Onto, Strided, axpy, dot, flat, flat_mut, product, vectors};
use crate::program::smooth::Duals;

/// The signals of one step, in units of their noise. One that is not used has rows of zeros.
pub struct Reading {
    pub error: Duals,
    pub c: Matrix,
    /// `dC` row by row, unless it is zero.
    pub bends: Option<Duals>,
}

/// What a reading did, for the next prediction.
pub struct Correction {
    keep: Matrix,
    gain: Matrix,
    covariance: Matrix,
    bends: Option<Duals>,
}

/// The covariance of a prior, row by row.
pub struct Covariance {
    pub entries: Duals,
    scratch: Duals,
}

/// The values of a matrix that is stored row by row.
pub fn square(entries: &Duals) -> Matrix {
    let n = entries.rows().isqrt();
    Matrix::from_fn(n, n, |i, j| entries[(i * n + j, 0)])
}

impl Covariance {
    pub fn new(entries: Duals) -> Self {
        Self { scratch: entries.clone(), entries }
    }

    /// Takes the reading into the `estimate`, whose covariance has the values `prior`.
    pub fn correct(&self, estimate: &mut Duals, prior: &Matrix, reading: Reading) -> Correction {
        let Reading { error, c, bends } = reading;
        let (n, ny, count) = (estimate.rows(), c.rows(), estimate.columns());
        let across = prior * &c.t();
        let weights = (&c * &across).plus(1.0, &Matrix::identity(ny)).inverse();
        let gain = &across * &weights;
        let keep = Matrix::identity(n).plus(-1.0, &(&gain * &c));
        let mut covariance = Matrix::default();
        let mut next = (&gain * &error).plus(1.0, estimate);
        if self.entries.columns() > 1 {
            covariance = keep.around(prior).plus(1.0, &(&gain * &gain.t()));
            let lambda = &weights * &error.block(0..ny, 0..1);
            let (pull, mut moved) = ((&c.t() * &lambda).t(), Duals::zeros(n, count));
            let width = n * vectors(count);
            let (rows, to) = ((self.entries.vectors(), width), (moved.vectors_mut(), width));
            product([1, width, n], pull.strided(), rows, to, Onto::Zero);
            let step = moved.column(0);
            (0..n).for_each(|i| moved[(i, 0)] = 0.0);
            next = next.plus(1.0, &(&keep * &moved));
            if let Some(bends) = &bends {
                let [mut along, mut back] = [ny, n].map(|rows| Duals::zeros(rows, count));
                for (i, j) in (0..ny).flat_map(|i| (0..n).map(move |j| (i, j))) {
                    axpy(along.row_mut(i), step[j], bends.row(i * n + j));
                    axpy(back.row_mut(j), lambda[(i, 0)], bends.row(i * n + j));
                }
                next = next.plus(-1.0, &(&gain * &along)).plus(1.0, &(&covariance * &back));
            }
        }
        *estimate = next;
        Correction { keep, gain, covariance, bends }
    }

    /// Goes a step on from a correction. `change` is the first rows of `dA`, unless all are zero.
    pub fn predict(
        &mut self,
        Correction { keep, gain, covariance, bends }: Correction,
        (a, mut change): (&Matrix, Option<Duals>),
        process: &Duals,
    ) {
        let (n, count) = (a.rows(), self.entries.columns());
        let width = vectors(count);
        let (closed, gain, row) = (a * &keep, a * &gain, n * width);
        let (p, half) = (&mut self.entries, &mut self.scratch);
        let to = (half.vectors_mut(), row);
        product([n, row, n], closed.strided(), (p.vectors(), row), to, Onto::Zero);
        for i in 0..n {
            let (from, to) = (&half.vectors()[i * row..], &mut p.vectors_mut()[i * row..]);
            let process = Onto::Other(&process.vectors()[i * row..], width);
            product([i + 1, width, n], closed.strided(), (from, width), (to, width), process);
        }
        if let Some(bends) = bends.filter(|_| count > 1) {
            let mut whole = Duals::zeros(n * n, count);
            change.iter().for_each(|own| {
                whole.vectors_mut()[..own.vectors().len()].copy_from_slice(own.vectors())
            });
            let (against, to) = (gain.clone().times(-1.0), (whole.vectors_mut(), row));
            let sizes = [n, row, gain.columns()];
            product(sizes, against.strided(), (bends.vectors(), row), to, Onto::Itself);
            change = Some(whole);
        }
        // The rows of `E P' Aᵀ` that are not zero.
        let mut bent = 0;
        if let Some(change) = change.filter(|_| count > 1) {
            let carried = a * &covariance;
            let carried: Strided = carried.strided();
            bent = change.rows() / n;
            for i in 0..bent {
                let (from, to) = (&change.vectors()[i * row..], &mut half.vectors_mut()[i * row..]);
                product([n, width, n], carried, (from, width), (to, width), Onto::Zero);
            }
        }
        let (p, half, width) = (flat_mut(p.vectors_mut()), flat(half.vectors()), 4 * width);
        for (i, j) in (0..n).flat_map(|i| (0..=i).map(move |j| (i, j))) {
            let [lower, upper] = [i * n + j, j * n + i].map(|entry| entry * width);
            p[lower] += dot(gain.row(i), gain.row(j));
            for (_, at) in [(i, lower), (j, upper)].into_iter().filter(|(k, _)| *k < bent) {
                axpy(&mut p[lower..][..width], 1.0, &half[at..]);
            }
            p.copy_within(lower..lower + width, upper);
        }
    }
}
