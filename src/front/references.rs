//! A reference, with a row for each stage: later in time, and how fast it moves.

use crate::linalg::axpy;
use crate::program::smooth::Duals;
use crate::program::wraps::{Wraps, opposite, turns};

/// Takes the jumps at a wrap out of `rows`. Returns each entry's factor.
fn unwrap(rows: &mut [f64], width: usize, wraps: &Wraps) -> Vec<f64> {
    let mut signs = vec![1.0; rows.len()];
    for at in (width..rows.len()).step_by(width) {
        let (before, row) = rows[at - width..].split_at_mut(width);
        wraps.angles.iter().for_each(|&i| row[i] += turns(row[i], before[i]));
        for q in &wraps.quaternions {
            if opposite(q, before, row) {
                q.iter().for_each(|&i| (row[i], signs[at + i]) = (-row[i], -1.0));
            }
        }
    }
    signs
}

/// `(entry of the result, entry of the given rows, factor)`
pub type Stencil = Vec<(usize, usize, f64)>;

/// Replaces the `rows` at these `times` by those so many `seconds` later, and says how.
///
/// Beyond the last row, an entry goes on at the lesser of its last two rates. So a ramp continues,
/// and a step does not.
pub fn postpone(rows: &mut [f64], times: &[f64], seconds: f64, wraps: &Wraps) -> Stencil {
    let (width, last, mut given) = (rows.len() / times.len(), times.len() - 1, rows.to_vec());
    let (signs, mut stencil) = (unwrap(&mut given, width, wraps), Stencil::new());
    let span = |t: usize| times[t + 1] - times[t];
    for (t, time) in times.iter().map(|time| time + seconds).enumerate() {
        let from = times.partition_point(|&start| start <= time * (1.0 + 1e-12)) - 1;
        for i in 0..width {
            let rate = |t: usize| (given[(t + 1) * width + i] - given[t * width + i]) / span(t);
            let stretch = match from < last {
                true => Some(from),
                false => (last >= 2 && rate(last - 1) * rate(last - 2) > 0.0)
                    .then(|| last - 1 - usize::from(rate(last - 2).abs() < rate(last - 1).abs())),
            };
            let (to, base, beyond) = (t * width + i, from * width + i, time - times[from]);
            rows[to] = given[base] + stretch.map_or(0.0, |t| beyond * rate(t));
            stencil.push((to, base, signs[base]));
            if let Some(t) = stretch {
                let ends = [(t * width + i, -1.0), ((t + 1) * width + i, 1.0)];
                stencil
                    .extend(ends.map(|(at, sign)| (to, at, sign * signs[at] * beyond / span(t))));
            }
        }
    }
    stencil
}

/// The rate of each entry of `rows` over the first stage, for a control period of so many `stages`.
///
/// A step of the reference is no motion. So the rate is limited by those just beyond the stages
/// that a step can take up, by a factor that lets a smooth turn pass.
pub fn rates(rows: &Duals, times: &[f64], stages: f64, wraps: &Wraps) -> Duals {
    let (width, mut values) = (rows.rows() / times.len(), rows.column(0));
    let signs = unwrap(&mut values, width, wraps);
    let later = (1 + stages.ceil() as usize).min(times.len().saturating_sub(3));
    let mut out = Duals::zeros(width, rows.columns());
    for i in 0..if later > 0 { width } else { 0 } {
        let span = |t: usize| times[t + 1] - times[t];
        let rate = |t: usize| (values[(t + 1) * width + i] - values[t * width + i]) / span(t);
        let fastest = later + usize::from(rate(later + 1).abs() > rate(later).abs());
        let room = (2 * later + 2) as f64;
        let (t, factor) = match rate(0).abs() <= room * rate(fastest).abs() {
            true => (0, 1.0),
            false => (fastest, room.copysign(rate(0) * rate(fastest))),
        };
        for (at, sign) in [(t * width + i, -1.0), ((t + 1) * width + i, 1.0)] {
            axpy(out.row_mut(i), sign * signs[at] * factor / span(t), rows.row(at));
        }
        out[(i, 0)] = factor * rate(t);
    }
    out
}
