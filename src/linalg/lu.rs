//! A small dense LU factorisation with partial pivoting, which never allocates after its making.

use super::{
    F4, Isa, Kernel, Onto, Strided, dispatch, flat, flat_mut, gemm, vecmat, vectors, zeros,
};

/// A singular matrix gives results that are not finite.
#[derive(Clone)]
pub struct Lu {
    n: usize,
    /// `−L` below the diagonal, `U` above it, and the reciprocal pivots on it. Rows are padded.
    factors: Vec<F4>,
    swaps: Vec<usize>,
    /// Also the scratch of a factorisation.
    inverse: Vec<F4>,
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
            b[i] += wide_dot(&row(i)[..i], &b[..i]);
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

    /// Four columns at a time: the panel is factored alone, and one product updates the rest.
    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        let Lu { n, factors: a, swaps, inverse: panel } = self.0;
        let (n, nv) = (*n, vectors(*n));
        for v in 0..nv {
            let (first, end) = (4 * v, n.min(4 * v + 4));
            for k in first..end {
                let lane = k % 4;
                let size = |i: usize| a[i * nv + v].0[lane].abs();
                let larger =
                    |best: (usize, f64), i| if size(i) > best.1 { (i, size(i)) } else { best };
                swaps[k] = (k + 1..n).fold((k, size(k)), larger).0;
                swap_rows(a, nv, k, swaps[k]);
                let pivot = a[k * nv + v];
                let reciprocal = 1.0 / pivot.0[lane];
                // A row below keeps its entries of `L`, gets a new one, and is reduced after that.
                let pick = |before: f64, at: f64, after: F4| {
                    F4([0, 1, 2, 3].map(|j| {
                        if j < lane {
                            before
                        } else if j == lane {
                            at
                        } else {
                            after.0[j]
                        }
                    }))
                };
                let (kept, added) = (pick(1.0, 0.0, F4::splat(1.0)), pick(0.0, 1.0, pivot));
                for i in k + 1..n {
                    let row = &mut a[i * nv + v];
                    *row =
                        isa.fma(F4::splat(-row.0[lane] * reciprocal), added, isa.mul(*row, kept));
                }
                a[k * nv + v].0[lane] = reciprocal;
            }
            if end == n {
                break;
            }
            (first..n).for_each(|i| panel[i] = a[i * nv + v]);
            for k in first + 1..end {
                let (done, row) = a.split_at_mut(k * nv);
                let above = (&done[first * nv + v + 1..], nv);
                vecmat(isa, &panel[k].0[..k - first], above, &mut row[v + 1..nv]);
            }
            let (done, rest) = a.split_at_mut(end * nv);
            let (left, above) =
                (Strided::rows(flat(&panel[end..]), 4), &done[first * nv + v + 1..]);
            gemm(
                isa,
                [n - end, nv - v - 1, 4],
                left,
                (above, nv),
                (&mut rest[v + 1..], nv),
                Onto::Itself,
            );
        }
    }
}

struct Invert<'a>(&'a mut Lu);

impl Kernel for Invert<'_> {
    type Output = ();

    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        let Lu { n, factors, swaps, inverse: x } = self.0;
        let (n, nv) = (*n, vectors(*n));
        let row = |i: usize| &flat(&factors[i * nv..])[..n];
        x.fill(F4::ZERO);
        (0..n).for_each(|i| flat_mut(x)[i * 4 * nv + i] = 1.0);
        swaps.iter().enumerate().for_each(|(k, &p)| swap_rows(x, nv, k, p));
        for i in 1..n {
            let (above, rest) = x.split_at_mut(i * nv);
            vecmat(isa, &row(i)[..i], (above, nv), &mut rest[..nv]);
        }
        for i in (0..n).rev() {
            let (own, below) = x[i * nv..].split_at_mut(nv);
            own.iter_mut().for_each(|v| *v = isa.sub(F4::ZERO, *v));
            vecmat(isa, &row(i)[i + 1..], (below, nv), own);
            own.iter_mut().for_each(|v| *v = isa.mul(F4::splat(-row(i)[i]), *v));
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
