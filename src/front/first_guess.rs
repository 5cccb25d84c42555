//! A state to start the filter from, when only a reading is known.

use super::constants::{EXPLAINED, GUESS_STEPS};
use crate::linalg::{Matrix, all_finite, axpy, dot};
use crate::problem::Estimator;
use crate::program::smooth::Call;

/// Moves the `free` entries of `w` by Gauss-Newton steps of least length, until the residuals
/// vanish if they can. Returns the share of them that is left.
fn settle(
    w: &mut [f64],
    free: &[usize],
    mut residuals: impl FnMut(&[f64]) -> (Vec<f64>, Matrix),
) -> f64 {
    let (mut best, mut least, mut first, mut units) = (w.to_vec(), f64::INFINITY, 0.0, Vec::new());
    let length = |v: &[f64]| Some(dot(v, v).sqrt()).filter(|l| l.is_normal()).unwrap_or(1.0);
    for iteration in 0..GUESS_STEPS {
        let (mut r, by_all) = residuals(w);
        let lengths: Vec<f64> = free.iter().map(|&j| length(&by_all.column(j))).collect();
        let mut j = Matrix::from_fn(r.len(), free.len(), |i, k| by_all[(i, free[k])] / lengths[k]);
        if iteration == 0 {
            units = (0..r.len()).map(|i| length(j.row(i))).collect();
        }
        for (i, unit) in units.iter().enumerate() {
            r[i] /= unit;
            j.scale_row(i, 1.0 / unit);
        }
        let size = dot(&r, &r).sqrt();
        first = if iteration == 0 { size } else { first };
        if size < least {
            (best, least) = (w.to_vec(), size);
        }
        let weights = (&j * &j.t()).plus(1e-12, &Matrix::identity(r.len())).solve(&r);
        for (k, &at) in free.iter().enumerate() {
            w[at] -= dot(&j.column(k), &weights) / lengths[k];
        }
        if !all_finite(w) || size <= 1e-13 * first {
            break;
        }
    }
    w.copy_from_slice(&best);
    least / first
}

/// [`settle`] for the inputs `w` of a `step`, which is to leave the state where it is.
pub fn come_to_rest(step: &mut Call, w: &mut [f64], free: &[usize], values: &[f64]) -> f64 {
    settle(w, free, |w| {
        let mut moves = step.run(w, values).to_vec();
        axpy(&mut moves, -1.0, w);
        let same = Matrix::identity(w.len()).part(0..moves.len());
        (moves, step.jacobian(0..w.len()).plus(-1.0, &same))
    })
}

/// The state nearest to the `reference` that gives the reading `y`. What the sensors do not show
/// is that of a machine at rest, if it can be at rest with this reading.
pub fn from_reading(
    e: &Estimator,
    [step, measure]: [&mut Call; 2],
    [y, reference, u]: [&[f64]; 3],
    values: &[f64],
) -> Vec<f64> {
    let (nx, nd) = (reference.len(), e.disturbances.len());
    let mut w = [reference, &vec![0.0; nd], u].concat();
    for q in &e.attitudes {
        if q.iter().all(|&i| w[i] == 0.0) {
            w[q[0]] = 1.0;
        }
    }
    let (read, all): (Vec<usize>, Vec<usize>) =
        ((0..y.len()).filter(|&i| y[i].is_finite()).collect(), (0..nx).collect());
    settle(&mut w, &all, |w| {
        let expected = measure.run(w, values);
        let (errors, c) =
            (read.iter().map(|&i| expected[i] - y[i]).collect(), measure.jacobian(0..nx));
        (errors, Matrix::from_fn(read.len(), nx, |k, j| c[(read[k], j)]))
    });
    measure.run(&w, values);
    let c = measure.jacobian(0..nx);
    let is_hidden = |&j: &usize| {
        read.iter().all(|&i| c[(i, j)] == 0.0) && !e.attitudes.as_flattened().contains(&j)
    };
    let free: Vec<usize> = (0..nx).filter(is_hidden).chain(nx + nd..w.len()).collect();
    let mut resting = w.clone();
    let left = come_to_rest(step, &mut resting, &free, values);
    (if left <= EXPLAINED { resting } else { w })[..nx].to_vec()
}
