//! The products of one matrix with a few vectors, in one pass over the matrix.

use super::{F4, Isa};

/// `y += A x` for each `(x, y)`, all of one size. `A` has four rows for each vector of `y`.
#[inline(always)]
#[allow(unsafe_code)]
pub fn matvecs<I: Isa, const N: usize>(
    isa: I,
    (a, lda): (&[F4], usize),
    operands: [(&[F4], &mut [F4]); N],
) {
    let (width, height) = (operands[0].0.len(), operands[0].1.len());
    assert!(operands.iter().all(|(x, y)| (x.len(), y.len()) == (width, height)));
    assert!(height == 0 || (4 * height - 1) * lda + width <= a.len());
    let paired = if I::PAIRS { width / 2 } else { 0 };
    // SAFETY: the assertions above bound the last row and vector.
    unsafe {
        for i in 0..height {
            let rows = a.as_ptr().add(4 * i * lda);
            let (mut pairs, mut sums) = ([[[F4::ZERO; 2]; 4]; N], [[F4::ZERO; 4]; N]);
            for j in 0..paired {
                for r in 0..4 {
                    let entry = *rows.add(r * lda + 2 * j).cast();
                    for n in 0..N {
                        let x = *operands[n].0.as_ptr().add(2 * j).cast();
                        pairs[n][r] = isa.fma_pairs(entry, x, pairs[n][r]);
                    }
                }
            }
            for n in 0..if I::PAIRS { N } else { 0 } {
                for r in 0..4 {
                    sums[n][r] = isa.add(pairs[n][r][0], pairs[n][r][1]);
                }
            }
            for j in 2 * paired..width {
                for r in 0..4 {
                    let entry = *rows.add(r * lda + j);
                    for n in 0..N {
                        sums[n][r] = isa.fma(entry, *operands[n].0.get_unchecked(j), sums[n][r]);
                    }
                }
            }
            for n in 0..N {
                let y = operands[n].1.get_unchecked_mut(i);
                *y = isa.add(*y, isa.sums(sums[n]));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Kernel, dot, flat, on_every_path, random};
    use super::*;

    #[derive(Clone, Copy)]
    struct AgainstScalarLoops;

    fn check<I: Isa, const N: usize>(isa: I, rng: &mut fastrand::Rng) {
        for (width, height) in (0..12 * 5).map(|size| (size / 5, size % 5)) {
            let (a, lda) = (random(rng, 16 * 13), 13);
            let starts = [(); N].map(|()| (random(rng, width), random(rng, height)));
            let mut ends = starts.clone();
            matvecs(isa, (&a, lda), ends.each_mut().map(|(x, y)| (&x[..], &mut y[..])));
            for ((x, start), (_, end)) in starts.iter().zip(&ends) {
                for (i, got) in flat(end).iter().enumerate() {
                    let wanted = flat(start)[i] + dot(flat(&a[i * lda..]), flat(x));
                    assert!((got - wanted).abs() < 1e-13);
                }
            }
        }
    }

    impl Kernel for AgainstScalarLoops {
        type Output = ();
        fn run<I: Isa>(self, isa: I) {
            let rng = &mut fastrand::Rng::with_seed(1);
            check::<I, 1>(isa, rng);
            check::<I, 4>(isa, rng);
        }
    }

    #[test]
    fn products_match_scalar_loops_at_every_small_size() {
        on_every_path(AgainstScalarLoops);
    }
}
