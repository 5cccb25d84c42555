//! A small dense LU factorisation with partial pivoting, which never allocates after its making.

use super::{F4, Isa, Kernel, dispatch, flat, flat_mut, vectors, zeros};

/// A singular matrix gives results that are not finite.
#[derive(Clone)]
pub struct Lu {
    n: usize,
    /// `L` below the diagonal, `U` above it, and the reciprocal pivots on it. Rows are padded.
    factors: Vec<F4>,
    swaps: Vec<usize>,
    inverse: Vec<F4>,
}

/// `rows[i] −= factor · rows[k]` from the vector `first` on, for rows of `nv` vectors.
#[inline(always)]
fn eliminate<I: Isa>(isa: I, rows: &mut [F4], nv: usize, [i, k, first]: [usize; 3], factor: f64) {
    let (low, high) = rows.split_at_mut(i.max(k) * nv);
    let (low, high) = (&mut low[i.min(k) * nv..][first..nv], &mut high[first..nv]);
    let (target, source) = if i > k { (high, low) } else { (low, high) };
    for (target, source) in target.iter_mut().zip(source) {
        *target = isa.fma(F4::splat(-factor), *source, *target);
    }
}

/// With four sums, which need not wait for each other.
fn wide_dot(a: &[f64], b: &[f64]) -> f64 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<4>(), b.as_chunks::<4>());
    let add = |sums: [f64; 4], (a, b): (&[f64; 4], &[f64; 4])| {
        [0, 1, 2, 3].map(|k| sums[k] + a[k] * b[k])
    };
    let [p, q, r, s] = a.iter().zip(b).fold([0.0; 4], add);
    (p + q) + (r + s) + super::dot(a_rest, b_rest)
}

fn swap_rows(rows: &mut [F4], nv: usize, a: usize, b: usize) {
    (0..if a == b { 0 } else { nv }).for_each(|v| rows.swap(a * nv + v, b * nv + v));
}

impl Lu {
    pub fn new(n: usize) -> Self {
        let square = zeros(n * vectors(n));
        Self { n, factors: square.clone(), swaps: vec![0; n], inverse: square }
    }

    /// Factors the matrix with these rows.
    pub fn factor(&mut self, matrix: &[f64]) {
        let padded = flat_mut(&mut self.factors).chunks_mut(4 * vectors(self.n));
        for (to, from) in padded.zip(matrix.chunks(self.n)) {
            to[..self.n].copy_from_slice(from);
            to[self.n..].fill(0.0);
        }
        dispatch(Factor(self));
    }

    pub fn solve(&self, b: &mut [f64]) {
        let (n, a) = (self.n, flat(&self.factors));
        self.swaps.iter().enumerate().for_each(|(k, &p)| b.swap(k, p));
        let row = |i: usize| &a[i * 4 * vectors(n)..][..n];
        for i in 1..n {
            b[i] -= wide_dot(&row(i)[..i], &b[..i]);
        }
        for i in (0..n).rev() {
            b[i] = (b[i] - wide_dot(&row(i)[i + 1..], &b[i + 1..])) * row(i)[i];
        }
    }

    /// Writes the rows of the inverse.
    pub fn invert(&mut self, out: &mut [f64]) {
        dispatch(Invert(self));
        let padded = flat(&self.inverse).chunks(4 * vectors(self.n));
        out.chunks_mut(self.n)
            .zip(padded)
            .for_each(|(to, from)| to.copy_from_slice(&from[..self.n]));
    }
}

struct Factor<'a>(&'a mut Lu);

impl Kernel for Factor<'_> {
    type Output = ();

    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        let Lu { n, factors: a, swaps, .. } = self.0;
        let (n, nv) = (*n, vectors(*n));
        for k in 0..n {
            let (v, lane) = (k / 4, k % 4);
            let size = |i: usize| a[i * nv + v].0[lane].abs();
            swaps[k] = (k + 1..n).fold(k, |best, i| if size(i) > size(best) { i } else { best });
            swap_rows(a, nv, k, swaps[k]);
            // The pivot's vector also holds entries of `L`, which the rows below must not see.
            let kept = a[k * nv + v];
            let reciprocal = 1.0 / kept.0[lane];
            a[k * nv + v].0[..=lane].fill(0.0);
            for i in k + 1..n {
                let entry = a[i * nv + v].0[lane];
                if entry != 0.0 {
                    eliminate(isa, a, nv, [i, k, v], entry * reciprocal);
                    a[i * nv + v].0[lane] = entry * reciprocal;
                }
            }
            a[k * nv + v] = kept;
            a[k * nv + v].0[lane] = reciprocal;
        }
    }
}

struct Invert<'a>(&'a mut Lu);

impl Kernel for Invert<'_> {
    type Output = ();

    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        let Lu { n, factors, swaps, inverse: x } = self.0;
        let (n, nv, a) = (*n, vectors(*n), flat(factors));
        x.fill(F4::ZERO);
        (0..n).for_each(|i| flat_mut(x)[i * 4 * nv + i] = 1.0);
        swaps.iter().enumerate().for_each(|(k, &p)| swap_rows(x, nv, k, p));
        let passes = (0..n).map(|i| (i, 0..i)).chain((0..n).rev().map(|i| (i, i + 1..n)));
        for (pass, (i, others)) in passes.enumerate() {
            for k in others.filter(|k| a[i * 4 * nv + k] != 0.0) {
                eliminate(isa, x, nv, [i, k, 0], a[i * 4 * nv + k]);
            }
            for v in 0..if pass < n { 0 } else { nv } {
                x[i * nv + v] = isa.mul(F4::splat(a[i * 4 * nv + i]), x[i * nv + v]);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::dot;

    #[test]
    fn the_inverse_and_the_solve_undo_the_matrix() {
        let rng = &mut fastrand::Rng::with_seed(1);
        for n in 1..14 {
            let a: Vec<f64> = (0..n * n).map(|_| rng.f64() - 0.5).collect();
            let (mut lu, mut inverse) = (Lu::new(n), vec![0.0; n * n]);
            lu.factor(&a);
            lu.invert(&mut inverse);
            for j in 0..n {
                let mut column: Vec<f64> = a[j..].iter().step_by(n).copied().collect();
                let product: Vec<f64> = inverse.chunks(n).map(|row| dot(row, &column)).collect();
                lu.solve(&mut column);
                for i in 0..n {
                    assert!((product[i] - f64::from(i == j)).abs() < 1e-10);
                    assert!((column[i] - f64::from(i == j)).abs() < 1e-10);
                }
            }
        }
    }
}
