//! The auxiliary problem as one dense system, solved by LAPACK: an independent reference.

use ndarray::{Array1, Array2};
use ndarray_linalg::Solve;

use super::example::random_qp;
use super::{Layout, Point, Qp, RowState, Solver};
use crate::linalg::{flat, flat_mut};

/// `[z, λ, ν]` in the padded layout, with the active rows as equalities.
fn solve_dense(qp: &Qp, states: &[RowState], term: &Point) -> Array1<f64> {
    let l = qp.layout;
    let (lam, nu) = (l.stages() * l.pz(), l.stages() * (l.pz() + l.px()));
    let size = nu + states.len();
    let mut kkt = Array2::zeros((size, size));
    let mut set = |i: usize, j: usize, value: f64| (kkt[[i, j]], kkt[[j, i]]) = (value, value);
    for t in 0..l.stages() {
        let z = t * l.pz();
        let used = |j: &usize| t < l.horizon || *j < l.nx;
        for i in l.columns().filter(used) {
            (0..=i).for_each(|j| set(z + i, z + j, qp.hessian(t, i, j)));
        }
        for i in 0..l.nx {
            set(lam + t * l.px() + i, z + i, -1.0);
            for j in l.columns().filter(|_| t < l.horizon) {
                set(lam + (t + 1) * l.px() + i, z + j, qp.dynamics(t, i)[j]);
            }
        }
        for r in (0..l.rows).filter(|r| states[t * l.rows + r] != RowState::Inactive) {
            let i = t * l.rows + r;
            qp.row(t, r).for_each(|(j, g)| set(nu + i, z + j, g));
            if states[i] == RowState::Exceeded {
                set(nu + i, nu + i, -1.0 / qp.penalty[i][1]);
            }
        }
    }
    // Padding and inactive rows are left with empty equations, and come out as zero.
    for i in 0..size {
        if kkt.row(i).iter().all(|&entry| entry == 0.0) {
            kkt[[i, i]] = 1.0;
        }
    }
    let right = Array1::from_shape_fn(size, |i| -flat(&term.z).get(i).copied().unwrap_or(0.0));
    kkt.solve_into(right).expect("the active rows are independent")
}

#[test]
fn the_auxiliary_problem_matches_a_dense_solve() {
    let rng = &mut fastrand::Rng::with_seed(3);
    for (nx, nu) in (1..=14).flat_map(|nx| (2..=6).map(move |nu| (nx, nu))) {
        let l = Layout { horizon: rng.usize(1..7), nx, nu, rows: 3 };
        let (mut qp, mut solver) = (random_qp(l, rng), Solver::new(l, 1e-8));
        solver.scaling.update(&qp);
        for t in 0..l.horizon {
            let choices = [
                (3 * t, RowState::Active),
                (3 * t + 4, RowState::Active),
                (3 * t + 2, RowState::Exceeded),
            ];
            choices
                .into_iter()
                .filter(|_| rng.bool())
                .for_each(|(i, state)| solver.states[i] = state);
        }
        let (mut term, mut firsts) = (Point::zeros(l), vec![Point::zeros(l); nu]);
        let assert_matches = |qp: &Qp, states: &[RowState], term: &Point, found: &Point| {
            let wanted = solve_dense(qp, states, term);
            let largest = wanted.iter().fold(1.0, |m: f64, v| m.max(v.abs()));
            for (found, wanted) in found.parts().concat().iter().zip(&wanted) {
                assert!((found - wanted).abs() < 1e-8 * largest, "{l:?}: {found} for {wanted}");
            }
        };
        assert!(solver.first_control_adjoints(&mut qp, &mut term, &mut firsts, true));
        for (j, found) in firsts.iter().enumerate() {
            term.clear();
            flat_mut(&mut term.z)[l.px() + j] = 1.0;
            assert_matches(&qp, &solver.states, &term, found);
        }
        for t in 0..l.horizon {
            l.columns().for_each(|j| flat_mut(&mut term.z)[t * l.pz() + j] = rng.f64());
        }
        assert!(solver.adjoint(&mut qp, &term, &mut firsts[0]));
        assert_matches(&qp, &solver.states, &term, &firsts[0]);
    }
}
