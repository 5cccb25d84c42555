//! Symmetric matrices of whole vectors. The packed form holds the 4 × 4 blocks on and below the
//! diagonal, row by row.

use super::{F4, Isa};

pub type Block = [F4; 4];

/// The blocks in the packed form of a matrix that is `width` vectors wide.
#[inline(always)]
pub fn blocks(width: usize) -> usize {
    width * (width + 1) / 2
}

/// Masks of the entries above the diagonal of a block.
const ABOVE: Block = {
    let set = f64::from_bits(u64::MAX);
    [F4([0.0, set, set, set]), F4([0.0, 0.0, set, set]), F4([0.0, 0.0, 0.0, set]), F4::ZERO]
};

/// `P += Aᵀ B` on and below the diagonal, mirrored above it and copied to `packed`. `P` is `width`
/// vectors wide, and `A` and `B` have `depth` rows.
#[inline(always)]
#[allow(unsafe_code)]
pub fn complete<I: Isa>(
    isa: I,
    [width, depth]: [usize; 2],
    [(a, lda), (b, ldb)]: [(&[F4], usize); 2],
    p: &mut [F4],
    packed: &mut [Block],
) {
    let has_rows =
        |matrix: &[F4], ld: usize| depth == 0 || (depth - 1) * ld + width <= matrix.len();
    assert!(4 * width * width <= p.len() && blocks(width) <= packed.len());
    assert!(has_rows(a, lda) && has_rows(b, ldb));
    // SAFETY: `j ≤ i < width` and `k < depth`, which the assertions cover.
    unsafe {
        for i in 0..width {
            for j in 0..i + 1 {
                let [lower, upper] = [4 * i * width + j, 4 * j * width + i];
                let row = |r: usize| *p.get_unchecked(lower + r * width);
                let mut rows = [row(0), row(1), row(2), row(3)];
                for k in 0..depth {
                    let (a, b) = (a.get_unchecked(k * lda + i), *b.get_unchecked(k * ldb + j));
                    for r in 0..4 {
                        rows[r] = isa.fma(F4::splat(a.0[r]), b, rows[r]);
                    }
                }
                let columns = isa.transposed(rows);
                for r in 0..4 {
                    if j == i {
                        rows[r] = isa.blend(ABOVE[r], columns[r], rows[r]);
                    } else {
                        *p.get_unchecked_mut(upper + r * width) = columns[r];
                    }
                    *p.get_unchecked_mut(lower + r * width) = rows[r];
                }
                *packed.get_unchecked_mut(blocks(i) + j) = rows;
            }
        }
    }
}

/// `y += P x`
#[inline(always)]
pub fn add_product<I: Isa>(isa: I, packed: &[Block], x: &[F4], y: &mut [F4]) {
    let (x, packed) = (&x[..y.len()], &packed[..blocks(y.len())]);
    for i in 0..y.len() {
        let (row, weights) = (&packed[blocks(i)..][..i + 1], x[i].0);
        let mut across = [F4::ZERO; 4];
        for j in 0..i + 1 {
            let (block, mut sum) = (row[j], y[j]);
            for r in 0..4 {
                sum = isa.fma(F4::splat(weights[r]), block[r], sum);
                if j < i {
                    across[r] = isa.fma(block[r], x[j], across[r]);
                }
            }
            y[j] = sum;
        }
        if i > 0 {
            y[i] = isa.add(y[i], isa.sums(across));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Kernel, Portable, dispatch, dispatch_widest, dot, flat};
    use super::*;

    struct AgainstScalarLoops;

    impl Kernel for AgainstScalarLoops {
        type Output = ();
        fn run<I: Isa>(self, isa: I) {
            let mut rng = fastrand::Rng::with_seed(1);
            let mut random = |count| {
                (0..count).map(|_| F4([(); 4].map(|()| rng.f64() - 0.5))).collect::<Vec<_>>()
            };
            for (width, depth) in (0..10 * 6).map(|size| (size / 6, size % 6)) {
                let (n, a, b) = (4 * width, random(depth * 11), random(depth * 12));
                let (start, x, y) = (random(n * width), random(width), random(width));
                let (mut p, mut packed) = (start.clone(), vec![[F4::ZERO; 4]; blocks(width)]);
                complete(isa, [width, depth], [(&a, 11), (&b, 12)], &mut p, &mut packed);
                for (at, got) in flat(&p).iter().enumerate() {
                    let (i, j) = ((at / n).max(at % n), (at / n).min(at % n));
                    let sum: f64 =
                        (0..depth).map(|k| flat(&a)[44 * k + i] * flat(&b)[48 * k + j]).sum();
                    assert!((got - flat(&start)[i * n + j] - sum).abs() < 1e-13);
                    assert_eq!(*got, flat(&p)[j * n + i]);
                }
                let mut sum = y.clone();
                add_product(isa, &packed, &x, &mut sum);
                for (i, got) in flat(&sum).iter().enumerate() {
                    assert!((got - flat(&y)[i] - dot(&flat(&p)[i * n..], flat(&x))).abs() < 1e-13);
                }
            }
        }
    }

    #[test]
    fn kernels_match_scalar_loops_at_every_small_size() {
        dispatch(AgainstScalarLoops);
        dispatch_widest(AgainstScalarLoops);
        AgainstScalarLoops.run(Portable);
    }
}
