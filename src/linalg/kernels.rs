//! Products of small matrices. A matrix is a slice of rows, each a whole number of vectors.

use std::ops::Range;
use std::slice;

use super::{F4, Isa};

/// A matrix of scalars: entry `(i, k)` is `data[i * row + k * column]`.
#[derive(Clone, Copy)]
pub struct Strided<'a> {
    data: &'a [f64],
    row: usize,
    column: usize,
}

impl<'a> Strided<'a> {
    /// The matrix whose rows are `stride` numbers apart.
    #[inline(always)]
    pub fn rows(data: &'a [f64], stride: usize) -> Self {
        Self { data, row: stride, column: 1 }
    }

    /// The transpose of the matrix whose rows are `stride` numbers apart.
    #[inline(always)]
    pub fn transposed(data: &'a [f64], stride: usize) -> Self {
        Self { data, row: 1, column: stride }
    }
}

/// What a product is added to.
#[derive(Clone, Copy)]
pub enum Onto<'a> {
    Zero,
    /// What the result holds.
    Itself,
    /// A matrix, and the distance between its rows.
    Other(&'a [F4], usize),
}

/// The operands of a product, after their bounds have been checked.
struct Product<'a> {
    /// The `k` that it sums over.
    runs: &'a [Range<usize>],
    a: Strided<'a>,
    b: &'a [F4],
    ldb: usize,
    c: *mut F4,
    ldc: usize,
    onto: Option<(*const F4, usize)>,
}

impl Product<'_> {
    /// Computes `R` rows by `V` vectors of the result in registers.
    ///
    /// # Safety
    /// Rows `i..i + R` and vectors `j..j + V` must lie within the sizes that `gemm` checked.
    #[inline(always)]
    unsafe fn tile<I: Isa, const R: usize, const V: usize>(&mut self, isa: I, i: usize, j: usize) {
        // SAFETY: every index is at most the largest one that `gemm` checked for its operand.
        unsafe {
            let c = self.c.add(i * self.ldc + j);
            let mut sum = [[F4::ZERO; V]; R];
            if let Some((onto, ld)) = self.onto {
                for r in 0..R {
                    for v in 0..V {
                        sum[r][v] = *onto.add((i + r) * ld + j + v);
                    }
                }
            }
            // A small tile would wait for its own sums, so every other term goes to a second set.
            let long = self.runs.first().is_some_and(|run| run.len() >= 8);
            let (mut other, halves) = ([[F4::ZERO; V]; R], R * V <= 5 && long);
            for run in self.runs {
                let pairs = if halves { run.len() / 2 } else { 0 };
                for pair in 0..pairs {
                    self.add_term(isa, [i, j, run.start + 2 * pair], &mut sum);
                    self.add_term(isa, [i, j, run.start + 2 * pair + 1], &mut other);
                }
                for k in run.start + 2 * pairs..run.end {
                    self.add_term(isa, [i, j, k], &mut sum);
                }
            }
            for r in 0..R {
                for v in 0..V {
                    *c.add(r * self.ldc + v) =
                        if halves { isa.add(sum[r][v], other[r][v]) } else { sum[r][v] };
                }
            }
        }
    }

    /// Adds term `k` of a tile's sums.
    ///
    /// # Safety
    /// As for the tile, and `k` must be in a run.
    #[inline(always)]
    unsafe fn add_term<I: Isa, const R: usize, const V: usize>(
        &self,
        isa: I,
        [i, j, k]: [usize; 3],
        sum: &mut [[F4; V]; R],
    ) {
        // SAFETY: as in `tile`.
        unsafe {
            let b = self.b.as_ptr().add(k * self.ldb + j);
            let a = self.a.data.as_ptr().add(i * self.a.row + k * self.a.column);
            for r in 0..R {
                let a = F4::splat(*a.add(r * self.a.row));
                for v in 0..V {
                    sum[r][v] = isa.fma(a, *b.add(v), sum[r][v]);
                }
            }
        }
    }

    /// [`Self::tile`] for `P` pairs of vectors, and one more vector if `ODD`.
    ///
    /// # Safety
    /// As for the tile.
    #[inline(always)]
    unsafe fn paired_tile<I: Isa, const R: usize, const P: usize, const ODD: bool>(
        &mut self,
        isa: I,
        i: usize,
        j: usize,
    ) {
        // SAFETY: as in `tile`.
        unsafe {
            let c = self.c.add(i * self.ldc + j);
            let (mut pairs, mut odd) = ([[[F4::ZERO; 2]; P]; R], [F4::ZERO; R]);
            if let Some((onto, ld)) = self.onto {
                for r in 0..R {
                    pairs[r] = *onto.add((i + r) * ld + j).cast();
                    if ODD {
                        odd[r] = *onto.add((i + r) * ld + j + 2 * P);
                    }
                }
            }
            for run in self.runs {
                for k in run.clone() {
                    let b = self.b.as_ptr().add(k * self.ldb + j);
                    for r in 0..R {
                        let a = *self.a.data.as_ptr().add((i + r) * self.a.row + k * self.a.column);
                        for p in 0..P {
                            pairs[r][p] = isa.fma_pair(a, *b.add(2 * p).cast(), pairs[r][p]);
                        }
                        if ODD {
                            odd[r] = isa.fma(F4::splat(a), *b.add(2 * P), odd[r]);
                        }
                    }
                }
            }
            for r in 0..R {
                *c.add(r * self.ldc).cast() = pairs[r];
                if ODD {
                    *c.add(r * self.ldc + 2 * P) = odd[r];
                }
            }
        }
    }

    /// Computes row `i` of the result.
    ///
    /// # Safety
    /// As for a band.
    #[inline(always)]
    unsafe fn row<I: Isa>(&mut self, isa: I, i: usize, width: usize) {
        let mut j = 0;
        // SAFETY: the tiles cover the vectors `0..width` and no more.
        unsafe {
            if I::PAIRS && width > 5 {
                while width - j > 11 {
                    self.paired_tile::<I, 1, 4, false>(isa, i, j);
                    j += 8;
                }
                return match width - j {
                    4 => self.paired_tile::<I, 1, 2, false>(isa, i, j),
                    5 => self.paired_tile::<I, 1, 2, true>(isa, i, j),
                    6 => self.paired_tile::<I, 1, 3, false>(isa, i, j),
                    7 => self.paired_tile::<I, 1, 3, true>(isa, i, j),
                    8 => self.paired_tile::<I, 1, 4, false>(isa, i, j),
                    9 => self.paired_tile::<I, 1, 4, true>(isa, i, j),
                    10 => self.paired_tile::<I, 1, 5, false>(isa, i, j),
                    _ => self.paired_tile::<I, 1, 5, true>(isa, i, j),
                };
            }
            while width - j > 5 {
                self.tile::<I, 1, 4>(isa, i, j);
                j += 4;
            }
            match width - j {
                1 => self.tile::<I, 1, 1>(isa, i, j),
                2 => self.tile::<I, 1, 2>(isa, i, j),
                3 => self.tile::<I, 1, 3>(isa, i, j),
                4 => self.tile::<I, 1, 4>(isa, i, j),
                5 => self.tile::<I, 1, 5>(isa, i, j),
                _ => {}
            }
        }
    }

    /// Computes rows `i..i + R` of the result.
    ///
    /// # Safety
    /// Those rows and `width`, which is not 0, must lie within the sizes that `gemm` checked.
    #[inline(always)]
    unsafe fn band<I: Isa, const R: usize>(&mut self, isa: I, i: usize, width: usize) {
        let mut j = 0;
        // SAFETY: the tiles cover the vectors `0..width` and no more.
        unsafe {
            if I::PAIRS {
                while width - j > 7 {
                    if (9..12).contains(&(width - j)) {
                        self.paired_tile::<I, R, 3, false>(isa, i, j);
                        j += 6;
                    } else {
                        self.paired_tile::<I, R, 4, false>(isa, i, j);
                        j += 8;
                    }
                }
                return match width - j {
                    0 => {}
                    1 => self.tile::<I, R, 1>(isa, i, j),
                    2 => self.paired_tile::<I, R, 1, false>(isa, i, j),
                    3 => self.paired_tile::<I, R, 1, true>(isa, i, j),
                    4 => self.paired_tile::<I, R, 2, false>(isa, i, j),
                    5 => self.paired_tile::<I, R, 2, true>(isa, i, j),
                    6 => self.paired_tile::<I, R, 3, false>(isa, i, j),
                    _ => self.paired_tile::<I, R, 3, true>(isa, i, j),
                };
            }
            // Four rows of three vectors need all 16 registers, and the compiler then spills a sum.
            while R < 4 && width - j >= 3 && width - j != 4 {
                self.tile::<I, R, 3>(isa, i, j);
                j += 3;
            }
            while width - j >= 2 {
                self.tile::<I, R, 2>(isa, i, j);
                j += 2;
            }
            if j < width {
                self.tile::<I, R, 1>(isa, i, j);
            }
        }
    }
}

/// `C = onto + A B`. `A` is `rows × depth`; `B` and `C` are `width` vectors wide and come
/// with the distance between their rows.
#[inline(always)]
pub fn gemm<I: Isa>(
    isa: I,
    [rows, width, depth]: [usize; 3],
    a: Strided,
    b: (&[F4], usize),
    c: (&mut [F4], usize),
    onto: Onto,
) {
    sparse_gemm(isa, ([rows, width], slice::from_ref(&(0..depth))), a, b, c, onto);
}

/// [`gemm`] for an `A` that is zero outside these `runs` of columns.
#[inline(always)]
pub fn sparse_gemm<I: Isa>(
    isa: I,
    ([rows, width], runs): ([usize; 2], &[Range<usize>]),
    a: Strided,
    (b, ldb): (&[F4], usize),
    (c, ldc): (&mut [F4], usize),
    onto: Onto,
) {
    let depth = runs.iter().fold(0, |depth, run| run.end.max(depth));
    if rows == 0 || width == 0 {
        return;
    }
    assert!((rows - 1) * ldc + width <= c.len());
    if depth > 0 {
        assert!((rows - 1) * a.row + (depth - 1) * a.column < a.data.len());
        assert!((depth - 1) * ldb + width <= b.len());
    }
    let c = c.as_mut_ptr();
    let onto = match onto {
        Onto::Zero => None,
        Onto::Itself => Some((c.cast_const(), ldc)),
        Onto::Other(other, ld) => {
            assert!((rows - 1) * ld + width <= other.len());
            Some((other.as_ptr(), ld))
        }
    };
    let mut product = Product { runs, a, b, ldb, c, ldc, onto };
    let whole = rows / 4 * 4;
    // SAFETY: the bands cover the rows `0..rows`, and the assertions above bound every index.
    unsafe {
        for i in 0..rows / 4 {
            product.band::<I, 4>(isa, 4 * i, width);
        }
        match rows - whole {
            1 => product.row(isa, whole, width),
            2 => product.band::<I, 2>(isa, whole, width),
            3 => product.band::<I, 3>(isa, whole, width),
            _ => {}
        }
    }
}

/// `y += Bᵀ x`: adds to `y` the rows of `B`, weighted by `x`.
#[inline(always)]
pub fn vecmat<I: Isa>(isa: I, x: &[f64], (b, ldb): (&[F4], usize), y: &mut [F4]) {
    let (width, depth) = (y.len(), x.len());
    if width == 0 || depth == 0 {
        return;
    }
    assert!((depth - 1) * ldb + width <= b.len());
    let (a, c) = (Strided::rows(x, 0), y.as_mut_ptr());
    let all = 0..depth;
    let (runs, onto) = (slice::from_ref(&all), Some((c.cast_const(), 0)));
    let mut product = Product { runs, a, b, ldb, c, ldc: 0, onto };
    // SAFETY: there is one row, and its `width` is checked above.
    unsafe { product.row(isa, 0, width) }
}

/// Writes the transpose of four `rows` as a column of vectors.
#[inline(always)]
pub fn transpose<I: Isa>(isa: I, rows: &[F4], (column, ld): (&mut [F4], usize)) {
    let width = rows.len() / 4;
    assert!(width == 0 || (4 * width - 1) * ld < column.len());
    for j in 0..width {
        // SAFETY: `j < width`, and the assertion bounds the last vector of the column.
        unsafe {
            let row = |r: usize| *rows.get_unchecked(r * width + j);
            let block = isa.transposed([row(0), row(1), row(2), row(3)]);
            for r in 0..4 {
                *column.get_unchecked_mut((4 * j + r) * ld) = block[r];
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Kernel, flat, on_every_path, random};
    use super::*;

    #[derive(Clone, Copy)]
    struct AgainstScalarLoops;

    impl Kernel for AgainstScalarLoops {
        type Output = ();
        fn run<I: Isa>(self, isa: I) {
            let rng = &mut fastrand::Rng::with_seed(1);
            let close = |got: f64, want: f64| assert!((got - want).abs() < 1e-13);
            for size in 0..10 * 22 * 14 {
                let (rows, width, depth) = (size % 10, size / 10 % 22, size / 220);
                let ld = width + 1;
                let (a, b) = (random(rng, 64), random(rng, 16 * ld));
                let start = random(rng, 16 * ld);
                let (a, b_at) = (flat(&a), |k: usize, j: usize| flat(&b)[4 * k * ld + j]);
                let other = random(rng, 16 * (ld + 1));
                let gap = rng.usize(..=depth);
                for (view, onto, runs) in [
                    (Strided::rows(a, 16), Onto::Itself, [0..depth, 0..0]),
                    (Strided::transposed(a, 16), Onto::Zero, [0..gap, gap + 2..depth]),
                    (Strided::rows(a, 16), Onto::Other(&other, ld + 1), [1..gap, gap..depth]),
                ] {
                    let mut c = start.clone();
                    sparse_gemm(isa, ([rows, width], &runs), view, (&b, ld), (&mut c, ld), onto);
                    for (at, (&got, &old)) in flat(&c).iter().zip(flat(&start)).enumerate() {
                        let (i, j) = (at / (4 * ld), at % (4 * ld));
                        if i >= rows || j >= 4 * width {
                            assert_eq!(got, old);
                            continue;
                        }
                        let term = |k| a[i * view.row + k * view.column] * b_at(k, j);
                        let sum: f64 = runs.iter().cloned().flatten().map(term).sum();
                        let before = match onto {
                            Onto::Zero => 0.0,
                            Onto::Itself => old,
                            Onto::Other(other, ld) => flat(other)[4 * i * ld + j],
                        };
                        close(got, before + sum);
                    }
                }
                let mut y = start[..width].to_vec();
                vecmat(isa, &a[..depth], (&b, ld), &mut y);
                for (j, &got) in flat(&y).iter().enumerate() {
                    let sum: f64 = (0..depth).map(|k| a[k] * b_at(k, j)).sum();
                    close(got, flat(&start)[j] + sum);
                }
                let mut column = vec![F4::ZERO; 8 * width];
                transpose(isa, &b[..4 * width], (&mut column, 2));
                for (j, r) in (0..16 * width).map(|at| (at / 4, at % 4)) {
                    assert_eq!(column[2 * j].0[r], flat(&b)[4 * r * width + j]);
                }
            }
        }
    }

    #[test]
    fn kernels_match_scalar_loops_at_every_small_size() {
        on_every_path(AgainstScalarLoops);
    }
}
