//! A random QP for the tests.

use super::{Layout, Pattern, Qp, RowKind};
use crate::linalg::flat_mut;

/// A QP with a bound on the first control, a row on the state and a mixed soft row. The states'
/// curvature may be negative.
pub fn random_qp(l: Layout, rng: &mut fastrand::Rng) -> Qp {
    let mut entries = vec![(0, l.px())];
    entries.extend((0..l.nx).map(|j| (1, j)).chain(l.columns().map(|j| (2, j))));
    let spans = vec![0..1, 1..1 + l.nx, 1 + l.nx..entries.len()];
    let kinds = vec![RowKind::ControlBound, RowKind::General, RowKind::General];
    let mut qp = Qp::new(l, Pattern { entries, spans, kinds, ..Pattern::default() });
    let mut draw = || 2.0 * rng.f64() - 1.0;
    for t in 0..l.stages() {
        for (i, j) in l.columns().flat_map(|i| l.columns().map(move |j| (i, j))) {
            let diagonal = if i < l.nx { 0.5 + draw() } else { 3.0 };
            let at = (t * l.pz() + i) * l.pz() + j;
            if j <= i && (t < l.horizon || i < l.nx) {
                flat_mut(&mut qp.h)[at] = if i == j { diagonal } else { 0.2 * draw() };
            }
            if t < l.horizon && i < l.nx {
                flat_mut(&mut qp.f)[(t * l.px() + i) * l.pz() + j] = draw() / (l.nx as f64).sqrt();
            }
        }
        qp.penalty[3 * t + 2] = [1.0, 5.0];
    }
    qp.g.fill_with(|| 0.3 + draw().abs());
    qp
}
