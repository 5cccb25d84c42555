//! The one test of a solution. Only this file makes a [`Solved`].
//!
//! A plan is solved if it meets the first-order conditions, with multipliers of the right signs,
//! and the Lagrangian curves down in no direction that the active rows leave free. Each residual is
//! held against its own terms, so units don't matter.

use super::Workspace;
use super::constants::{FLAT, ROUNDING, SETTLED};
use crate::linalg::{flat, flat_mut, larger};
use crate::qp::{Point, RowState};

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

/// The size of the cost's changes. At a set point there are no multipliers, and curvature shows it.
fn scale(ws: &Workspace) -> f64 {
    let (own, size) = (&ws.solver.scaling.own, ws.solver.scaling.magnitude());
    let bend = own.iter().zip(size).map(|(own, size)| own * size * size).fold(0.0, larger);
    (work(ws, &ws.iterate.point) + FLAT * bend).max(f64::MIN_POSITIVE)
}

/// Adds this share of each variable's curvature to the Hessian, or of what the scale stands for.
pub fn shift(ws: &mut Workspace, share: f64) {
    ws.solver.step.clear();
    ws.solver.scaling.measure(&ws.qp, &ws.iterate.point.z, &ws.solver.step.z);
    let (scale, scaling) = (scale(ws), &mut ws.solver.scaling);
    let scale = if scale > f64::MIN_POSITIVE { scale } else { 1.0 };
    scaling.stiffen(&ws.qp, scale);
    for j in ws.qp.layout.columns() {
        let least = scale / scaling.magnitude()[j].powi(2);
        flat_mut(&mut ws.qp.shift)[j] = share * scaling.own[j].max(least);
    }
    ws.solver.invalidate();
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
        let moved = work(ws, &ws.solver.step);
        let held = scale(ws);
        if moved <= SETTLED * held {
            ws.linearised = moved <= ROUNDING * ws.tolerance * held;
            return Some(Solved(()));
        }
    }
    at_iterate(ws)
}

/// The test from the residuals themselves. It leaves those and the matrices current.
pub fn at_iterate(ws: &mut Workspace) -> Option<Solved> {
    let solved = with_multipliers(ws);
    if solved.is_some() || ws.cost != 0.0 {
        return solved;
    }
    // Where nothing costs, the multipliers are rounding noise, and no scale for themselves.
    let [_, lam, nu] = ws.iterate.point.parts_mut();
    lam.fill(0.0);
    nu.fill(0.0);
    with_multipliers(ws)
}

fn with_multipliers(ws: &mut Workspace) -> Option<Solved> {
    ws.rescale = true;
    ws.evaluate_exactly().ok()?;
    ws.solver.step.clear();
    ws.solver.scaling.measure(&ws.qp, &ws.iterate.point.z, &ws.solver.step.z);
    let scale = scale(ws);
    if !(meets_rows(ws, scale) && is_stationary(ws, scale)) {
        return None;
    }
    ws.solver.states.copy_from_slice(&ws.iterate.states);
    ws.solver.left.nu.copy_from_slice(&ws.residual.nu);
    shift(ws, FLAT);
    ws.linearised = !ws.solver.is_saddle(&ws.qp);
    ws.solver.set_shift(&mut ws.qp, 0.0);
    ws.linearised.then_some(Solved(()))
}

/// The dynamics hold, and each row's value and multiplier agree with its state.
fn meets_rows(ws: &Workspace, scale: f64) -> bool {
    let (l, scaling, accuracy) = (ws.qp.layout, &ws.solver.scaling, ROUNDING * ws.tolerance);
    let defects = flat(&ws.residual.lam).chunks_exact(l.px()).skip(1);
    let is_met =
        |c: &[f64]| c.iter().zip(scaling.magnitude()).all(|(c, s)| c.abs() <= accuracy * s);
    let rows = ws.residual.nu.iter().zip(&ws.iterate.point.nu).enumerate();
    defects.into_iter().all(is_met)
        && rows.into_iter().all(|(i, (&g, &nu))| {
            let (r, [linear, quadratic]) = (l.place(i).1, ws.qp.penalty[i]);
            let room =
                if g > 0.0 || nu != 0.0 { ROUNDING * ws.solver.allowance(&ws.qp, i) } else { 0.0 };
            let noise = accuracy * scale / scaling.row_size[r];
            // A row with room has no multiplier, and a soft one that is exceeded pays its price.
            let price = |g: f64| if linear.is_finite() { linear + quadratic * g } else { linear };
            let least = if g > room { price(g - room) } else { 0.0 };
            let most = if g < -room { 0.0 } else { price(g.max(0.0) + room) };
            let is_idle = ws.iterate.states[i] == RowState::Inactive && nu == 0.0 && g <= room;
            is_idle || (least - noise <= nu && nu <= most + noise)
        })
}

fn is_stationary(ws: &Workspace, scale: f64) -> bool {
    let (l, scaling, [_, lam, nu]) = (ws.qp.layout, &ws.solver.scaling, ws.iterate.point.parts());
    let accuracy = ROUNDING * ws.tolerance;
    // Nothing is asked of the first state, which is given, or of a control after the last stage.
    let is_free = |t: usize, j: usize| if j < l.px() { t > 0 } else { t < l.horizon };
    l.columns().all(|j| {
        let (mut residual, mut terms) = (0.0, 0.0);
        for t in (0..l.stages()).filter(|&t| is_free(t, j)) {
            let mut sum = if j < l.px() { lam[t * l.px() + j].abs() } else { 0.0 };
            for i in 0..if t < l.horizon { l.nx } else { 0 } {
                sum += (lam[(t + 1) * l.px() + i] * ws.qp.dynamics(t, i)[j]).abs();
            }
            for r in (0..l.rows).filter(|r| nu[t * l.rows + r] != 0.0) {
                let own = ws.qp.row(t, r).filter(|entry| entry.0 == j);
                sum += own.map(|(_, g)| (g * nu[t * l.rows + r]).abs()).sum::<f64>();
            }
            terms = larger(terms, sum);
            residual = larger(residual, flat(&ws.residual.z)[t * l.pz() + j]);
        }
        let size = scaling.magnitude()[j];
        let limit = accuracy * (terms + scaling.own[j] * size + scale / size);
        residual <= limit
    })
}
