//! The recursion of `riccati` in plain loops and double-double arithmetic (31 digits).
//!
//! A penalty `W` costs about `log10 W` digits. Rows that the controls barely move need penalties
//! that would use up all 16 of an `f64`; this version, tens of times slower, takes over then.

use ndarray::{Array2, Array3, s};
use qd::Quad;

use super::riccati::Inertia;
use super::{Layout, Point, Qp};
use crate::linalg::{flat, flat_mut};

fn wide(value: f64) -> Quad {
    Quad::from_f64(value)
}

pub struct Extended {
    /// Each stage's `M` after elimination: `P` in the state block, and each control's pivot row.
    m: Array3<Quad>,
    pf: Array2<Quad>,
    /// Each stage's right-hand side after elimination.
    q: Array2<Quad>,
    z: Array2<Quad>,
}

/// Where variable `i` of the unpadded `z` stands in the padded one, and the reverse.
fn padded(l: Layout, i: usize) -> usize {
    if i < l.nx { i } else { i - l.nx + l.px() }
}

fn unpadded(l: Layout, column: usize) -> usize {
    if column < l.px() { column } else { column - l.px() + l.nx }
}

impl Extended {
    pub fn new(l: Layout) -> Self {
        let nz = l.nx + l.nu;
        Self {
            m: Array3::zeros((l.stages(), nz, nz)),
            pf: Array2::zeros((l.nx, nz)),
            q: Array2::zeros((l.stages(), nz)),
            z: Array2::zeros((l.stages(), nz)),
        }
    }

    /// `P_t[i][j]`, of which the lower triangle is stored.
    fn cost_to_go(&self, t: usize, i: usize, j: usize) -> Quad {
        self.m[[t, i.max(j), i.min(j)]]
    }

    pub fn factor(&mut self, qp: &Qp, weight: &[f64]) -> Inertia {
        let l = qp.layout;
        let (nx, nz) = (l.nx, l.nx + l.nu);
        let mut inertia = Inertia::Positive;
        for t in (0..l.stages()).rev() {
            for i in 0..nz {
                for j in 0..=i {
                    self.m[[t, i, j]] = wide(qp.hessian(t, padded(l, i), padded(l, j)));
                }
            }
            for r in (0..l.rows).filter(|r| weight[t * l.rows + r] != 0.0) {
                for (n, (i, gi)) in qp.row(t, r).enumerate() {
                    for (j, gj) in qp.row(t, r).take(n + 1) {
                        let term = wide(weight[t * l.rows + r]) * wide(gi) * wide(gj);
                        self.m[[t, unpadded(l, i), unpadded(l, j)]] += term;
                    }
                }
            }
            if t == l.horizon {
                continue;
            }
            self.pf.fill(Quad::ZERO);
            let entries = || {
                let all = (0..nx).flat_map(|k| (0..nz).map(move |j| (k, j)));
                all.map(|(k, j)| (k, j, qp.dynamics(t, k)[padded(l, j)])).filter(|e| e.2 != 0.0)
            };
            for (k, j, f) in entries() {
                for i in 0..nx {
                    let term = self.cost_to_go(t + 1, i, k) * wide(f);
                    self.pf[[i, j]] += term;
                }
            }
            for (k, i, f) in entries() {
                (0..=i).for_each(|j| self.m[[t, i, j]] += wide(f) * self.pf[[k, j]]);
            }
            let mut m = self.m.slice_mut(s![t, .., ..]);
            for j in (nx..nz).rev() {
                let pivot = m[[j, j]];
                if !pivot.0.is_normal() {
                    return Inertia::Singular;
                }
                if pivot.0 < 0.0 {
                    inertia = Inertia::Indefinite;
                }
                for i in 0..j {
                    let ratio = m[[j, i]] / pivot;
                    for c in 0..=i {
                        let term = ratio * m[[j, c]];
                        m[[i, c]] -= term;
                    }
                }
            }
        }
        inertia
    }

    /// The step `out` for the residual `left` and the rows `dν = weight · slope + force`.
    pub fn solve(
        &mut self,
        qp: &Qp,
        left: &Point,
        [weight, force]: [&[f64]; 2],
        out: &mut Point,
        slope: &mut [f64],
    ) {
        let l = qp.layout;
        let (nx, nz) = (l.nx, l.nx + l.nu);
        let defect = |t: usize, i: usize| wide(flat(&left.lam)[t * l.px() + i]);
        let f = |t: usize, k: usize, j: usize| wide(qp.dynamics(t, k)[padded(l, j)]);
        for t in (0..l.stages()).rev() {
            (0..nz).for_each(|i| self.q[[t, i]] = wide(flat(&left.z)[t * l.pz() + padded(l, i)]));
            for r in 0..l.rows {
                for (column, g) in qp.row(t, r) {
                    self.q[[t, unpadded(l, column)]] += wide(force[t * l.rows + r]) * wide(g);
                }
            }
            if t == l.horizon {
                continue;
            }
            for k in 0..nx {
                let add = |sum, i| sum + self.cost_to_go(t + 1, k, i) * defect(t + 1, i);
                let v = (0..nx).fold(self.q[[t + 1, k]], add);
                (0..nz).for_each(|j| self.q[[t, j]] += f(t, k, j) * v);
            }
            for j in (nx..nz).rev() {
                let ratio = self.q[[t, j]] / self.m[[t, j, j]];
                (0..j).for_each(|i| self.q[[t, i]] -= ratio * self.m[[t, j, i]]);
            }
        }
        out.clear();
        self.z.fill(Quad::ZERO);
        for t in 0..l.stages() {
            if t < l.horizon {
                for j in nx..nz {
                    let add = |sum, i| sum + self.m[[t, j, i]] * self.z[[t, i]];
                    self.z[[t, j]] = -(0..j).fold(self.q[[t, j]], add) / self.m[[t, j, j]];
                }
                for k in 0..nx {
                    let add = |sum, j| sum + f(t, k, j) * self.z[[t, j]];
                    self.z[[t + 1, k]] = (0..nz).fold(defect(t + 1, k), add);
                }
            }
            (0..nz)
                .for_each(|i| flat_mut(&mut out.z)[t * l.pz() + padded(l, i)] = self.z[[t, i]].0);
            for k in 0..nx {
                let add = |sum, i| sum + self.cost_to_go(t, k, i) * self.z[[t, i]];
                flat_mut(&mut out.lam)[t * l.px() + k] = (0..nx).fold(self.q[[t, k]], add).0;
            }
            for r in 0..l.rows {
                let add = |sum, (column, g)| sum + wide(g) * self.z[[t, unpadded(l, column)]];
                let (i, a) = (t * l.rows + r, qp.row(t, r).fold(Quad::ZERO, add));
                slope[i] = a.0;
                out.nu[i] = (wide(weight[i]) * a + wide(force[i])).0;
            }
        }
    }
}
