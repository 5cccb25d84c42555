//! A small matrix that owns its rows, for work outside the solver's inner loops.

use std::ops::{Index, IndexMut, Mul, Range};

use super::{
    F4, Isa, Kernel, Lu, Onto, Strided, all_finite, axpy, dispatch, flat, flat_mut, gemm, vectors,
    wide, zeros,
};

/// Each row is padded to whole vectors.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Matrix {
    rows: usize,
    columns: usize,
    data: Vec<F4>,
}

impl Matrix {
    pub fn zeros(rows: usize, columns: usize) -> Self {
        Self { rows, columns, data: zeros(rows * vectors(columns)) }
    }

    pub fn from_fn(rows: usize, columns: usize, entry: impl Fn(usize, usize) -> f64) -> Self {
        let mut out = Self::zeros(rows, columns);
        for i in 0..rows {
            out.row_mut(i).iter_mut().enumerate().for_each(|(j, v)| *v = entry(i, j));
        }
        out
    }

    pub fn diagonal(entries: &[f64]) -> Self {
        let mut out = Self::zeros(entries.len(), entries.len());
        entries.iter().enumerate().for_each(|(i, &v)| out[(i, i)] = v);
        out
    }

    pub fn identity(n: usize) -> Self {
        Self::diagonal(&vec![1.0; n])
    }

    /// The rows of each part in turn. All have as many columns.
    pub fn stacked(parts: &[&Self]) -> Self {
        let data = parts.iter().map(|part| &part.data[..]).collect::<Vec<_>>().concat();
        Self { rows: parts.iter().map(|part| part.rows).sum(), columns: parts[0].columns, data }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn columns(&self) -> usize {
        self.columns
    }

    /// All rows with their padding.
    pub fn vectors(&self) -> &[F4] {
        &self.data
    }

    pub fn vectors_mut(&mut self) -> &mut [F4] {
        &mut self.data
    }

    pub fn strided(&self) -> Strided<'_> {
        Strided::rows(flat(&self.data), 4 * vectors(self.columns))
    }

    #[inline(always)]
    pub fn row(&self, i: usize) -> &[f64] {
        &flat(&self.data[i * vectors(self.columns)..])[..self.columns]
    }

    #[inline(always)]
    pub fn row_mut(&mut self, i: usize) -> &mut [f64] {
        &mut flat_mut(&mut self.data[i * vectors(self.columns)..])[..self.columns]
    }

    pub fn rows_mut(&mut self) -> impl Iterator<Item = &mut [f64]> {
        let columns = self.columns;
        self.data
            .chunks_exact_mut(vectors(columns).max(1))
            .map(move |row| &mut flat_mut(row)[..columns])
    }

    pub fn column(&self, j: usize) -> Vec<f64> {
        (0..self.rows).map(|i| self[(i, j)]).collect()
    }

    pub fn part(&self, rows: Range<usize>) -> Self {
        let width = vectors(self.columns);
        let data = self.data[rows.start * width..rows.end * width].to_vec();
        Self { rows: rows.len(), columns: self.columns, data }
    }

    pub fn block(&self, rows: Range<usize>, columns: Range<usize>) -> Self {
        Self::from_fn(rows.len(), columns.len(), |i, j| self[(rows.start + i, columns.start + j)])
    }

    pub fn t(&self) -> Self {
        Self::from_fn(self.columns, self.rows, |i, j| self[(j, i)])
    }

    /// `self + factor · other`, where `other` may have only the first rows.
    pub fn plus(mut self, factor: f64, other: &Self) -> Self {
        wide(
            #[inline(always)]
            || axpy(flat_mut(&mut self.data), factor, flat(&other.data)),
        );
        self
    }

    pub fn times(mut self, factor: f64) -> Self {
        flat_mut(&mut self.data).iter_mut().for_each(|v| *v *= factor);
        self
    }

    pub fn scale_row(&mut self, i: usize, factor: f64) {
        self.row_mut(i).iter_mut().for_each(|v| *v *= factor);
    }

    /// `self · middle · selfᵀ` for a symmetric `middle`, symmetric to the last bit.
    pub fn around(&self, middle: &Self) -> Self {
        let product = &(self * middle) * &self.t();
        Self::from_fn(self.rows, self.rows, |i, j| product[(i.max(j), i.min(j))])
    }

    pub fn is_finite(&self) -> bool {
        (0..self.rows).all(|i| all_finite(self.row(i)))
    }

    fn factored(&self) -> Lu {
        let mut lu = Lu::new(self.rows);
        lu.factor(&(0..self.rows).map(|i| self.row(i)).collect::<Vec<_>>().concat());
        lu
    }

    /// `self⁻¹ · b`. It is not finite if the matrix is singular.
    pub fn solve(&self, b: &[f64]) -> Vec<f64> {
        let mut x = b.to_vec();
        self.factored().solve(&mut x);
        x
    }

    /// It is not finite if the matrix is singular.
    pub fn inverse(&self) -> Self {
        let (n, mut entries) = (self.rows, vec![0.0; self.rows * self.rows]);
        if n > 0 {
            self.factored().invert(&mut entries);
        }
        Self::from_fn(n, n, |i, j| entries[i * n + j])
    }

    /// The largest modulus of an eigenvalue, from the growth of a very high power.
    pub fn spectral_radius(&self) -> f64 {
        let (mut power, mut logarithm) = (self.clone(), 0.0);
        for k in 0..40 {
            let size = super::max_abs(flat(&power.data));
            if size == 0.0 {
                return 0.0;
            }
            logarithm += size.ln() * 0.5_f64.powi(k);
            power = power.times(1.0 / size);
            power = &power * &power;
        }
        logarithm.exp()
    }
}

impl Index<(usize, usize)> for Matrix {
    type Output = f64;

    #[inline(always)]
    fn index(&self, (i, j): (usize, usize)) -> &f64 {
        &self.row(i)[j]
    }
}

impl IndexMut<(usize, usize)> for Matrix {
    #[inline(always)]
    fn index_mut(&mut self, (i, j): (usize, usize)) -> &mut f64 {
        &mut self.row_mut(i)[j]
    }
}

/// [`gemm`], compiled once for all callers that are not kernels themselves.
#[inline(never)]
pub fn product(
    sizes: [usize; 3],
    a: Strided,
    b: (&[F4], usize),
    c: (&mut [F4], usize),
    onto: Onto,
) {
    struct Product<'a>([usize; 3], Strided<'a>, (&'a [F4], usize), (&'a mut [F4], usize), Onto<'a>);
    impl Kernel for Product<'_> {
        type Output = ();

        #[inline(always)]
        fn run<I: Isa>(self, isa: I) {
            gemm(isa, self.0, self.1, self.2, self.3, self.4);
        }
    }
    if !sizes.contains(&0) {
        dispatch(Product(sizes, a, b, c, onto));
    }
}

impl Mul for &Matrix {
    type Output = Matrix;

    fn mul(self, other: &Matrix) -> Matrix {
        assert_eq!(self.columns, other.rows);
        let (mut out, width) = (Matrix::zeros(self.rows, other.columns), vectors(other.columns));
        let sizes = [self.rows, width, self.columns];
        product(sizes, self.strided(), (&other.data, width), (&mut out.data, width), Onto::Zero);
        out
    }
}

/// Steps of the Riccati recursion, which take `P` to `H + Aᵀ P (I + G P)⁻¹ A`.
pub struct Recursion {
    pub a: Matrix,
    pub g: Matrix,
    pub h: Matrix,
}

impl Recursion {
    /// These steps and then the `later` ones.
    pub fn then(&self, later: &Self) -> Self {
        let w = Matrix::identity(self.a.rows).plus(1.0, &(&later.g * &self.h)).inverse();
        Self {
            a: &(&self.a * &w) * &later.a,
            g: self.a.around(&(&w * &later.g)).plus(1.0, &self.g),
            h: later.a.t().around(&(&self.h * &w)).plus(1.0, &later.h),
        }
    }
}

/// The recursion from zero, over `2ᵏ` steps for `k` `doublings`. It stops once the diagonal has
/// settled, and then says after how many.
pub fn riccati(a: &Matrix, g: &Matrix, h: &Matrix, doublings: usize) -> (Matrix, Option<usize>) {
    let (mut steps, mut calm) = (Recursion { a: a.clone(), g: g.clone(), h: h.clone() }, 0);
    for k in 1..=doublings {
        let twice = steps.then(&steps);
        let is_settled = |i| (twice.h[(i, i)] - steps.h[(i, i)]).abs() <= 1e-14 * twice.h[(i, i)];
        calm = if (0..a.rows).all(is_settled) && twice.h.is_finite() { calm + 1 } else { 0 };
        steps = twice;
        if calm == 2 {
            return (steps.h, Some(k));
        }
    }
    (steps.h, None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_doubled_recursion_ends_at_the_fixed_point() {
        let a = Matrix::from_fn(5, 5, |i, j| ((1 + 3 * i + i * j) as f64).sin());
        let b = Matrix::from_fn(5, 2, |i, j| ((2 + i * i + 5 * j) as f64).cos());
        let (g, h) = (&b * &b.t(), Matrix::identity(5));
        let (p, count) = riccati(&a, &g, &h, 60);
        let closed = &Matrix::identity(5).plus(1.0, &(&g * &p)).inverse() * &a;
        let residual = (&(&a.t() * &p) * &closed).plus(1.0, &h).plus(-1.0, &p);
        assert!(count.is_some() && crate::linalg::max_abs(flat(residual.vectors())) < 1e-10);
        assert!(a.spectral_radius() > 1.0 && closed.spectral_radius() < 1.0);
    }

    #[test]
    fn the_radius_is_that_of_a_defective_matrix_too() {
        let chain = Matrix::from_fn(3, 3, |i, j| [0.0, 0.0, 0.9, 1e6, 0.0][2 + j - i]);
        assert!((chain.spectral_radius() - 0.9).abs() < 1e-6);
    }
}
