//! Sensitivity propagation. With `X_k = ∂x_k/∂θ`, `U_k = ∂u_k/∂θ` and `S_k = [X_k; U_{k−1}]`:
//!
//! ```text
//! U_k     = (∂u_0/∂[x_0; u_prev]) S_k + ∂u_0/∂θ          (nu × P)
//! X_{k+1} = A_k X_k + B_k U_k                            (nx × P)
//!
//! gradient  += ∇ℓ_kᵀ S_{k+1}                             (P)
//! curvature += S_{k+1}ᵀ ∇²ℓ_k S_{k+1}                    (P × P)
//! ```
//!
//! Nothing in the loop waits for these, so steps are collected into blocks, and the tapes for `A`,
//! `B` and `ℓ` run with a step in each lane.

use ndarray::Array2;

use super::ClosedLoop;
use crate::error::{Error, Result};
use crate::expr::Evaluator;
use crate::linalg::{
    F4, Isa, Kernel, Strided, all_finite, dispatch, flat, flat_mut, gemm, vecmat, vectors, zeros,
};
use crate::program::wraps::opposite;
use crate::sensitivity::Sensitivity;

const BLOCK: usize = 12;
/// The longest `theta` for which the Gauss-Newton matrix is formed.
const CURVATURE_LIMIT: usize = 256;

#[derive(Default)]
pub struct Totals {
    pub loss: f64,
    pub squared_error: f64,
    pub gradient: Option<Vec<f64>>,
    pub curvature: Option<Array2<f64>>,
    pub influence: Vec<f64>,
}

/// A tape with its outputs for one block.
struct Stepwise {
    evaluator: Evaluator,
    width: usize,
    values: Vec<f64>,
}

impl Stepwise {
    fn new(tape: &std::sync::Arc<crate::expr::Tape>, width: usize) -> Self {
        let (evaluator, mut values) = (Evaluator::new(tape, 0..BLOCK), vec![0.0; BLOCK * width]);
        evaluator.write_fixed(&mut [(&mut values, width)]);
        Self { evaluator, width, values }
    }

    fn run(&mut self, sources: &[(&[f64], usize)]) {
        self.evaluator.run(sources, &mut [(&mut self.values, self.width)]);
    }

    fn at(&self, b: usize) -> &[f64] {
        &self.values[b * self.width..][..self.width]
    }
}

pub struct Propagation<'a> {
    setup: &'a ClosedLoop<'a>,
    /// The length of `theta`, or 0 without a gradient.
    count: usize,
    /// The quaternions whose sign the plant may change although the dynamics do not.
    quaternions: &'a [[usize; 4]],
    /// For each step of the block: `x_k`, `u_k`, `x_{k+1}`, `x̄_{k+1}`, `ū_k`.
    block: [Vec<f64>; 5],
    du_dx: Vec<f64>,
    du_dtheta: Vec<F4>,
    loss: Stepwise,
    loss_derivatives: Stepwise,
    jacobian: Stepwise,
    s: [Vec<F4>; 2],
    /// For each step of the block, the rows of `S` that the loss reads, and `∇²ℓ` times them.
    read: Vec<F4>,
    weighted: Vec<F4>,
    gradient: Vec<F4>,
    curvature: Vec<F4>,
    totals: Totals,
}

impl<'a> Propagation<'a> {
    pub fn new(setup: &'a ClosedLoop<'a>, exact: bool) -> Self {
        let (program, [nx, nu]) = (setup.controller.program(), setup.dynamics.sizes);
        let count = if setup.hessian.is_some() { program.tunable } else { 0 };
        let (pv, m) = (vectors(count), setup.loss.variables.len());
        let curved = usize::from(count <= CURVATURE_LIMIT);
        Self {
            setup,
            count,
            quaternions: if exact { &[] } else { &program.wraps.quaternions },
            block: [nx, nu, nx, nx, nu].map(|width| vec![0.0; BLOCK * width]),
            du_dx: vec![0.0; BLOCK * nu * program.layout.nx],
            du_dtheta: zeros(BLOCK * nu * pv),
            loss: Stepwise::new(&setup.loss.value, 2),
            loss_derivatives: Stepwise::new(&setup.loss.derivatives, m + m * m),
            jacobian: Stepwise::new(&setup.dynamics.jacobian, nx * (nx + nu)),
            s: [zeros((nx + nu) * pv), zeros((nx + nu) * pv)],
            read: zeros(curved * BLOCK * m * pv),
            weighted: zeros(curved * BLOCK * m * pv),
            gradient: zeros(pv),
            curvature: zeros(curved * count * pv),
            totals: Totals { influence: vec![0.0; count], ..Totals::default() },
        }
    }

    /// Takes in step `k` as `[x_k, u_k, x_{k+1}]`, with the derivatives of its solve.
    pub fn record(&mut self, k: usize, step: [&[f64]; 3], sensitivity: &Sensitivity) -> Result<()> {
        let (b, task, [nx, nu]) = (k % BLOCK, self.setup.task, self.setup.dynamics.sizes);
        for (rows, row) in self.block.iter_mut().zip(step) {
            rows[b * row.len()..][..row.len()].copy_from_slice(row);
        }
        task.x_ref.window(k + 1, nx, &mut self.block[3][b * nx..][..nx]);
        task.u_ref.window(k, nu, &mut self.block[4][b * nu..][..nu]);
        if self.count > 0 {
            let (size, pv) = (sensitivity.du0_dx0.len(), self.gradient.len());
            self.du_dx[b * size..][..size].copy_from_slice(&sensitivity.du0_dx0);
            for (j, row) in sensitivity.du0_dtheta.chunks(self.count).enumerate() {
                flat_mut(&mut self.du_dtheta[(b * nu + j) * pv..])[..self.count]
                    .copy_from_slice(row);
                for (largest, value) in self.totals.influence.iter_mut().zip(row) {
                    *largest = if value.abs() > *largest { value.abs() } else { *largest };
                }
            }
        }
        if b + 1 == BLOCK || k + 1 == task.steps { self.flush(k - b, b + 1) } else { Ok(()) }
    }

    fn flush(&mut self, first: usize, steps: usize) -> Result<()> {
        let ([x, u, next, x_ref, u_ref], [nx, nu]) = (&self.block, self.setup.dynamics.sizes);
        let sources = [(&next[..], nx), (u, nu), (x_ref, nx), (u_ref, nu)];
        self.loss.run(&sources);
        for b in 0..steps {
            self.totals.loss += self.loss.at(b)[0];
            self.totals.squared_error += self.loss.at(b)[1];
            if !(self.totals.loss + self.totals.squared_error).is_finite() {
                return Err(Error::Diverged { step: first + b, what: "loss" });
            }
        }
        if self.count > 0 {
            self.loss_derivatives.run(&sources);
            self.jacobian.run(&[(x, nx), (u, nu)]);
            dispatch(Sweep { propagation: self, steps });
        }
        match all_finite(flat(&self.gradient)) {
            true => Ok(()),
            false => Err(Error::Diverged { step: first + steps - 1, what: "gradient" }),
        }
    }

    pub fn finish(self) -> Totals {
        let (count, stride, curvature) =
            (self.count, 4 * self.gradient.len(), flat(&self.curvature));
        let entry = |(i, j): (usize, usize)| curvature[i.max(j) * stride + i.min(j)];
        let usable = !curvature.is_empty() && all_finite(curvature);
        Totals {
            gradient: self.setup.hessian.map(|_| flat(&self.gradient)[..count].to_vec()),
            curvature: usable.then(|| Array2::from_shape_fn((count, count), entry)),
            ..self.totals
        }
    }
}

struct Sweep<'a, 'b> {
    propagation: &'a mut Propagation<'b>,
    steps: usize,
}

impl Kernel for Sweep<'_, '_> {
    type Output = ();

    #[inline(always)]
    fn run<I: Isa>(self, isa: I) {
        let p = self.propagation;
        let ([nx, nu], variables) = (p.setup.dynamics.sizes, &p.setup.loss.variables);
        let (pv, m, states) = (p.gradient.len(), variables.len(), p.du_dx.len() / (BLOCK * nu));
        for b in 0..self.steps {
            p.s.swap(0, 1);
            let [s, next] = &mut p.s;
            let (x, u) = next.split_at_mut(nx * pv);
            u.copy_from_slice(&p.du_dtheta[b * nu * pv..][..nu * pv]);
            let gain = Strided::rows(&p.du_dx[b * nu * states..], states);
            gemm(isa, [nu, pv, states], gain, (s, pv), (u, pv), true);
            s[nx * pv..].copy_from_slice(u);
            gemm(
                isa,
                [nx, pv, nx + nu],
                Strided::rows(p.jacobian.at(b), nx + nu),
                (s, pv),
                (x, pv),
                false,
            );
            let [now, after] = [0, 2].map(|part| &p.block[part][b * nx..]);
            for &i in p.quaternions.iter().filter(|q| opposite(q, now, after)).flatten() {
                flat_mut(&mut x[i * pv..][..pv]).iter_mut().for_each(|v| *v = -*v);
            }

            let (slope, hessian) = p.loss_derivatives.at(b).split_at(m);
            for (i, &j) in variables.iter().enumerate() {
                vecmat(isa, &slope[i..=i], (&next[j * pv..], pv), &mut p.gradient);
                if !p.curvature.is_empty() {
                    p.read[(b * m + i) * pv..][..pv].copy_from_slice(&next[j * pv..][..pv]);
                }
            }
            if !p.curvature.is_empty() {
                let (read, weighted) = (&p.read[b * m * pv..], &mut p.weighted[b * m * pv..]);
                gemm(isa, [m, pv, m], Strided::rows(hessian, m), (read, pv), (weighted, pv), false);
            }
        }
        // The lower triangle, four rows at a time.
        for v in 0..if p.curvature.is_empty() || m == 0 { 0 } else { pv } {
            let sizes = [(p.count - 4 * v).min(4), v + 1, self.steps * m];
            let read = Strided::transposed(flat(&p.read[v..]), 4 * pv);
            gemm(isa, sizes, read, (&p.weighted, pv), (&mut p.curvature[4 * v * pv..], pv), true);
        }
    }
}
