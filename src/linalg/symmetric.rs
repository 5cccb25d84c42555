//! The update of a symmetric matrix of whole vectors.

use super::{F4, Isa};

/// Masks of the entries above the diagonal of a block.
const ABOVE: [F4; 4] = {
    let set = f64::from_bits(u64::MAX);
    [F4([0.0, set, set, set]), F4([0.0, 0.0, set, set]), F4([0.0, 0.0, 0.0, set]), F4::ZERO]
};

/// `P += Aᵀ B` on and below the diagonal, and mirrored above it. `P` is `width` vectors wide,
/// and `A` and `B` have `depth` rows.
#[inline(always)]
#[allow(unsafe_code)]
pub fn complete<I: Isa>(
    isa: I,
    [width, depth]: [usize; 2],
    [(a, lda), (b, ldb)]: [(&[F4], usize); 2],
    (p, ldp): (&mut [F4], usize),
) {
    let has_rows =
        |matrix: &[F4], ld: usize| depth == 0 || (depth - 1) * ld + width <= matrix.len();
    assert!(width <= ldp && 4 * width * ldp <= p.len());
    assert!(has_rows(a, lda) && has_rows(b, ldb));
    // SAFETY: `j ≤ i < width` and `k < depth`, which the assertions cover.
    unsafe {
        let p = p.as_mut_ptr();
        for i in 0..width {
            let (mut lower, mut upper) = (p.add(4 * i * ldp), p.add(i));
            for j in 0..i + 1 {
                let row = |r: usize| *lower.add(r * ldp);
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
                        *upper.add(r * ldp) = columns[r];
                    }
                    *lower.add(r * ldp) = rows[r];
                }
                (lower, upper) = (lower.add(1), upper.wrapping_add(4 * ldp));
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
            for (width, depth) in (0..10 * 6).map(|size| (size / 6, size % 6)) {
                let (a, b) = (random(rng, depth * 11), random(rng, depth * 12));
                let start = random(rng, 4 * width * 10);
                let mut p = start.clone();
                complete(isa, [width, depth], [(&a, 11), (&b, 12)], (&mut p, 10));
                for (at, &got) in flat(&p).iter().enumerate() {
                    let (i, j) = ((at / 40).max(at % 40), (at / 40).min(at % 40));
                    if i >= 4 * width {
                        assert_eq!(got, flat(&start)[at]);
                        continue;
                    }
                    let sum: f64 =
                        (0..depth).map(|k| flat(&a)[44 * k + i] * flat(&b)[48 * k + j]).sum();
                    assert!((got - flat(&start)[i * 40 + j] - sum).abs() < 1e-13);
                    assert_eq!(got, flat(&p)[j * 40 + i]);
                }
            }
        }
    }

    #[test]
    fn kernels_match_scalar_loops_at_every_small_size() {
        on_every_path(AgainstScalarLoops);
    }
}
