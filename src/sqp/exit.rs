//! The one test of a solution. Only this file makes a [`Solved`].
//!
//! A plan is solved if it meets the first-order conditions, with multipliers of the right signs,
//! and the Lagrangian curves down in no direction that the active rows leave free. Each residual is
//! held against its own terms, so neither units nor the weights on other variables matter.

use super::Workspace;
use super::constants::{FLAT, FLAT_SHIFT, MOST_ROUNDING, ROUNDING, SETTLED};
use crate::linalg::{flat, flat_mut, larger};
use crate::qp::{Layout, Point};

/// The proof that the iterate has passed.
pub struct Solved(());

/// The most that one multiplier of `point` changes the cost, over its equation's size.
fn work(ws: &Workspace, point: &Point) -> f64 {
    let (l, scaling) = (ws.qp.layout, &ws.solver.scaling);
    let most = |values: &[f64], width: usize, sizes: &[f64]| {
        let stages = values.chunks_exact(width.max(1));
        stages.map(|v| v.iter().zip(sizes).map(|(v, s)| v * s).fold(0.0, larger)).fold(0.0, larger)
    };
    most(flat(&point.lam), l.px(), scaling.magnitude()).max(most(
        &point.nu,
        l.rows,
        &scaling.row_size,
    ))
}

/// The relative error that passes: the tolerance, or the rounding that a tight one runs into.
pub fn accuracy(ws: &Workspace) -> f64 {
    (ROUNDING * ws.tolerance).min(MOST_ROUNDING).max(ws.tolerance)
}

/// Takes the QP's step, which is within the tolerance, or is of a problem that is one QP.
///
/// With the `exact` Hessian, solving that QP was the test: it chose the rows by their multipliers'
/// signs, its factorisation showed the curvature, and its step measures the residuals. But the
/// Hessian reads the multipliers, and wrong ones can make it so stiff that any step is small.
pub fn after_step(ws: &mut Workspace, exact: bool) -> Option<Solved> {
    ws.take_step();
    if exact && ws.stages.program.linear_quadratic {
        ws.linearised = true;
        return Some(Solved(()));
    }
    if exact {
        // At a set point there are no multipliers, and curvature shows the size of the cost.
        let (own, size) = (&ws.solver.scaling.own, ws.solver.scaling.magnitude());
        let bend = own.iter().zip(size).map(|(own, size)| own * size * size).fold(0.0, larger);
        let (moved, held) = (work(ws, &ws.solver.step), work(ws, &ws.iterate.point) + FLAT * bend);
        if moved <= SETTLED * held {
            ws.linearised = moved <= ROUNDING * ws.tolerance * held;
            return Some(Solved(()));
        }
    }
    at_iterate(ws, &[])
}

/// The test from the residuals themselves. It leaves those and the matrices current.
///
/// At a minimum like that of `u⁴`, all terms vanish together. So a slope also passes if it has
/// fallen by the tolerance from that variable's entry in any `first_slopes`.
pub fn at_iterate(ws: &mut Workspace, first_slopes: &[f64]) -> Option<Solved> {
    let solved = with_multipliers(ws, first_slopes);
    if solved.is_some() || ws.cost != 0.0 {
        return solved;
    }
    // Where nothing costs, the multipliers are rounding noise, and no scale for themselves.
    let [_, lam, nu] = ws.iterate.point.parts_mut();
    lam.fill(0.0);
    nu.fill(0.0);
    with_multipliers(ws, first_slopes)
}

fn with_multipliers(ws: &mut Workspace, first_slopes: &[f64]) -> Option<Solved> {
    ws.rescale = true;
    ws.evaluate_exactly().ok()?;
    let (terms, l, accuracy) = (shift(ws, FLAT), ws.qp.layout, accuracy(ws));
    let is_stationary = l.columns().all(|j| {
        let limit = accuracy * terms[j] + ws.tolerance * first_slopes.get(j).unwrap_or(&0.0);
        stages_of(l, j).all(|t| flat(&ws.residual.z)[t * l.pz() + j].abs() <= limit)
    });
    ws.solver.states.copy_from_slice(&ws.iterate.states);
    ws.solver.left.nu.copy_from_slice(&ws.residual.nu);
    ws.linearised = is_stationary && meets_rows(ws, &terms) && !ws.solver.is_saddle(&ws.qp);
    ws.solver.set_shift(&mut ws.qp, 0.0);
    ws.linearised.then_some(Solved(()))
}

/// Those at which variable `j` is free: the first state is given, and the last stage has no control.
fn stages_of(l: Layout, j: usize) -> std::ops::Range<usize> {
    if j < l.px() { 1..l.stages() } else { 0..l.horizon }
}

/// Adds this share of each variable's own curvature to the Hessian. Returns the size of the terms in
/// each one's slope, which stand for curvature where the cost is linear.
pub fn shift(ws: &mut Workspace, share: f64) -> Vec<f64> {
    ws.solver.step.clear();
    ws.solver.scaling.measure(&ws.qp, &ws.iterate.point.z, &ws.solver.step.z);
    let (l, scaling, [_, lam, nu]) =
        (ws.qp.layout, &mut ws.solver.scaling, ws.iterate.point.parts());
    let mut terms = vec![0.0; l.pz()];
    for j in l.columns() {
        for t in stages_of(l, j) {
            let mut sum = if j < l.px() { lam[t * l.px() + j].abs() } else { 0.0 };
            for i in 0..if t < l.horizon { l.nx } else { 0 } {
                sum += (lam[(t + 1) * l.px() + i] * ws.qp.dynamics(t, i)[j]).abs();
            }
            for r in (0..l.rows).filter(|r| nu[t * l.rows + r] != 0.0) {
                let own = ws.qp.row(t, r).filter(|entry| entry.0 == j);
                sum += own.map(|(_, g)| (g * nu[t * l.rows + r]).abs()).sum::<f64>();
            }
            terms[j] = larger(terms[j], sum);
        }
        let size = scaling.magnitude()[j];
        terms[j] += scaling.own[j] * size;
        let own = if terms[j] > 0.0 { terms[j] / size } else { FLAT_SHIFT * scaling.curvature[j] };
        flat_mut(&mut ws.qp.shift)[j] = share * own;
        scaling.curvature[j] = scaling.curvature[j].max(own);
    }
    scaling.update_rows(&ws.qp);
    ws.solver.invalidate();
    terms
}

/// The dynamics hold, and each row's value agrees with its multiplier.
fn meets_rows(ws: &Workspace, terms: &[f64]) -> bool {
    let (l, sizes, accuracy) = (ws.qp.layout, ws.solver.scaling.magnitude(), accuracy(ws));
    let mut defects = flat(&ws.residual.lam).chunks_exact(l.px()).skip(1);
    let mut rows = ws.residual.nu.iter().zip(&ws.iterate.point.nu).enumerate();
    defects.all(|c| c.iter().zip(sizes).all(|(c, size)| c.abs() <= accuracy * size))
        && rows.all(|(i, (&g, &nu))| {
            let ((t, r), [linear, quadratic]) = (l.place(i), ws.qp.penalty[i]);
            let room = accuracy / ws.tolerance * ws.solver.allowance(&ws.qp, i);
            // A multiplier is noise while it is so in the slope of each variable that it acts on.
            let shares = ws.qp.row(t, r).map(|(j, g)| terms[j] / g.abs());
            let noise = accuracy * shares.fold(f64::MAX, f64::min);
            // A row with room has no multiplier, and a soft one that is exceeded pays its price.
            let price = |g: f64| if linear.is_finite() { linear + quadratic * g } else { linear };
            let least = if g > room { price(g - room) } else { 0.0 };
            let most = if g < -room { 0.0 } else { price(g.max(0.0) + room) };
            least - noise <= nu && nu <= most + noise
        })
}
