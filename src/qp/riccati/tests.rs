//! The recursion against the equations that it solves.

use super::{Factor, Inertia, Residual, Riccati, Solve};
use crate::linalg::{Paired, dot, flat, flat_mut};
use crate::qp::example::random_qp;
use crate::qp::layout::StageKernel;
use crate::qp::{Layout, Point, Qp};

/// Leaves of `F` a band around the diagonal and the last control's column, and says so.
fn make_sparse(qp: &mut Qp) {
    let l = qp.layout;
    let runs = |v: usize| match v + 1 < l.zv() {
        true => [(4 * v).saturating_sub(3).min(l.nx)..(4 * v + 6).min(l.nx), 0..0],
        false => [0..1, l.nx / 2 + 1..l.nx],
    };
    for (at, entry) in flat_mut(&mut qp.f).iter_mut().enumerate() {
        let (k, v) = (at / l.pz() % l.px(), at % l.pz() / 4);
        *entry *= f64::from(runs(v).iter().any(|run| run.contains(&k)));
    }
    qp.pattern.readers = Some((0..l.zv()).map(|v| runs(v).into()).collect());
}

fn random_point(l: Layout, rng: &mut fastrand::Rng) -> Point {
    let mut point = Point::zeros(l);
    for t in 0..l.horizon {
        l.columns().for_each(|j| flat_mut(&mut point.z)[t * l.pz() + j] = rng.f64());
        (0..l.nx).for_each(|j| flat_mut(&mut point.lam)[(t + 1) * l.px() + j] = rng.f64());
    }
    point
}

/// The largest miss of stationarity or of the dynamics, relative to the costates.
fn miss(qp: &Qp, weight: &[f64], base: &Point, step: &Point) -> f64 {
    let (l, [r, c, _], [z, lam, _]) = (qp.layout, base.parts(), step.parts());
    let mut misses = Vec::new();
    for t in 0..l.stages() {
        let (own, later) = (&z[t * l.pz()..], if t < l.horizon { l.nx } else { 0 });
        let slope = |row: usize| qp.row(t, row).map(|(j, g)| g * own[j]).sum::<f64>();
        for i in l.columns().filter(|&i| t < l.horizon || i < l.nx) {
            let mut sum = r[t * l.pz() + i] - if i < l.nx { lam[t * l.px() + i] } else { 0.0 };
            l.columns().for_each(|j| sum += qp.hessian(t, i.max(j), i.min(j)) * own[j]);
            (0..later).for_each(|k| sum += qp.dynamics(t, k)[i] * lam[(t + 1) * l.px() + k]);
            for row in 0..l.rows {
                let entries = qp.row(t, row).filter(|entry| entry.0 == i);
                entries.for_each(|(_, g)| sum += g * weight[t * l.rows + row] * slope(row));
            }
            misses.push(sum);
        }
        for k in 0..later {
            let next = c[(t + 1) * l.px() + k] + dot(qp.dynamics(t, k), own);
            misses.push(next - z[(t + 1) * l.pz() + k]);
        }
    }
    crate::linalg::max_abs(&misses) / (1.0 + crate::linalg::max_abs(lam))
}

fn solved(riccati: &mut Riccati, qp: &Qp, base: &Point, count: usize) -> Vec<Point> {
    let mut steps = vec![base.clone(); count];
    riccati.solve(qp, Residual::Everywhere(&base.lam), &mut steps);
    steps
}

fn sizes() -> impl Iterator<Item = Layout> {
    let states = (1..=19).chain([24, 33, 50]);
    states.flat_map(|nx| [1, 2, 3, 4, 7].map(|nu| Layout { horizon: 4, nx, nu, rows: 3 }))
}

#[test]
fn steps_meet_the_conditions_with_dense_and_sparse_dynamics() {
    let rng = &mut fastrand::Rng::with_seed(6);
    for (l, sparse) in sizes().flat_map(|l| [(l, false), (l, true)]) {
        let (mut qp, mut riccati) = (random_qp(l, rng), Riccati::new(l));
        if sparse {
            make_sparse(&mut qp);
        }
        let weight: Vec<f64> = (0..3 * l.stages()).map(|_| f64::from(rng.u8(..3))).collect();
        assert_ne!(riccati.factor(&qp, &weight, usize::MAX), Inertia::Singular);
        let base = random_point(l, rng);
        let (riccati, mut paired) = (&mut riccati, vec![base.clone(); l.nu]);
        let own = solved(riccati, &qp, &base, l.nu);
        Factor { riccati, qp: &qp, weight: &weight, stale: usize::MAX }.run::<_, 0>(Paired, l);
        let residual = Residual::Everywhere(&base.lam);
        Solve { riccati, qp: &qp, residual, outs: &mut paired }.run::<_, 0>(Paired, l);
        for step in own.into_iter().chain(paired) {
            assert!(miss(&qp, &weight, &base, &step) < 1e-8, "{l:?}, sparse: {sparse}");
        }
    }
}

#[test]
fn a_factorisation_does_not_depend_on_those_before_it() {
    let rng = &mut fastrand::Rng::with_seed(7);
    for (l, sparse) in sizes().flat_map(|l| [(l, false), (l, true)]) {
        let (mut qp, mut used, base) = (random_qp(l, rng), Riccati::new(l), random_point(l, rng));
        if sparse {
            make_sparse(&mut qp);
        }
        let mut weight = vec![0.0; 3 * l.stages()];
        // An infinite entry of `H_ux` spreads to the padding of `P`.
        let at = (2 * l.pz() + l.px()) * l.zv();
        let entry = std::mem::replace(&mut qp.h[at].0[0], f64::INFINITY);
        assert_eq!(used.factor(&qp, &weight, usize::MAX), Inertia::Singular);
        qp.h[at].0[0] = entry;
        for stale in [usize::MAX, 2, 4, 1, 5, 3] {
            weight.iter_mut().take(stale.saturating_mul(3)).for_each(|w| *w = 3.0 * rng.f64());
            let mut fresh = Riccati::new(l);
            assert_eq!(used.factor(&qp, &weight, stale), fresh.factor(&qp, &weight, usize::MAX));
            assert_eq!(used.control_curvature(0), fresh.control_curvature(0));
            let [got, wanted] = [&mut used, &mut fresh].map(|r| solved(r, &qp, &base, 1).remove(0));
            assert_eq!((flat(&got.z), flat(&got.lam)), (flat(&wanted.z), flat(&wanted.lam)));
        }
    }
}

#[test]
fn an_infinite_curvature_is_singular_also_where_no_control_reaches_it() {
    let l = Layout { horizon: 3, nx: 20, nu: 2, rows: 3 };
    let mut qp = random_qp(l, &mut fastrand::Rng::with_seed(8));
    make_sparse(&mut qp);
    flat_mut(&mut qp.h)[(l.pz() + 2) * l.pz() + 1] = f64::INFINITY;
    assert_eq!(Riccati::new(l).factor(&qp, &[0.0; 12], usize::MAX), Inertia::Singular);
}
