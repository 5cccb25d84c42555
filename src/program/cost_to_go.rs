//! A terminal weight that is the cost-to-go of an LQR, and its derivative by `theta`.
//!
//! ```text
//! P  = Q + Kᵀ R K + Fᵀ P F            K = (R + Bᵀ P B)⁻¹ Bᵀ P A        F = A − B K
//! dP = dQ + Kᵀ dR K + Fᵀ dP F + Eᵀ P F + Fᵀ P E                        E = dA − dB K
//! ```

use std::sync::{Arc, OnceLock};

use super::smooth::{Call, Columns, Inputs, Smooth};
use crate::error::{Result, ensure};
use crate::linalg::{Matrix, all_finite, flat, riccati};
use crate::problem::Problem;

/// A cost-to-go that still grows after 2⁴⁰ steps has no limit.
const DOUBLINGS: usize = 40;

pub fn compile(problem: &Problem) -> Result<Option<Arc<Smooth>>> {
    let (nx, nu) = (problem.model.nx(), problem.model.nu());
    let (what, inputs) = (("Riccati weight", nx + nx * nx + nu * nu), nx + nu);
    let compiled = |function| Smooth::new(function, what, Inputs::of(problem, inputs, inputs));
    problem.riccati.as_ref().map(|riccati| compiled(&riccati.function)).transpose()
}

/// The weight at one set of values.
pub struct CostToGo {
    values: Vec<f64>,
    /// All that the values put into the equation.
    data: Vec<f64>,
    p: Matrix,
    gain: Matrix,
    closed: Matrix,
    doublings: usize,
    slopes: OnceLock<Option<Matrix>>,
}

fn triangle(n: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..n).flat_map(|i| (0..=i).map(move |j| (i, j)))
}

/// `Q` and `R`, from the function's outputs.
fn weights(outputs: &[f64], nx: usize, nu: usize) -> [Matrix; 2] {
    [(nx, nx), (nx + nx * nx, nu)]
        .map(|(at, n)| Matrix::from_fn(n, n, |i, j| outputs[at + i * n + j]))
}

impl CostToGo {
    /// The `last` one serves if the values change nothing that it reads.
    pub fn solve(
        problem: &Problem,
        call: &mut Call,
        values: &[f64],
        last: Option<&Arc<Self>>,
    ) -> Result<Arc<Self>> {
        let (nx, nu) = (problem.model.nx(), problem.model.nu());
        call.run(problem.riccati.as_ref().map_or(&[], |riccati| &riccati.point), values);
        if let Some(last) = last.filter(|last| last.data == call.results()) {
            return Ok(Arc::clone(last));
        }
        ensure!(
            all_finite(call.results()),
            "the model is not finite at the point of Riccati; pass its x= and u="
        );
        let ([q, r], both) = (weights(call.outputs(), nx, nu), call.jacobian(0..nx + nu));
        let (a, b) = (both.block(0..nx, 0..nx), both.block(0..nx, nx..nx + nu));
        ensure!(r.inverse().is_finite(), "Riccati needs a positive R for every control");
        let (p, doublings) = riccati(&a, &b.around(&r.inverse()), &q, DOUBLINGS);
        let gain = &(&b.t().around(&p).plus(1.0, &r).inverse() * &(&b.t() * &p)) * &a;
        let closed = a.plus(-1.0, &(&b * &gain));
        ensure!(
            doublings.is_some() && closed.spectral_radius() < 1.0 + 1e-6,
            "the model can't be stabilised at the point of Riccati: a mode that does not decay is \
             out of the controls' reach there, or has no weight in Q. Pass an x= and u= at which \
             the controls act, such as a speed that is not zero"
        );
        let (values, data) = (values.into(), call.results().into());
        let (doublings, slopes) = (doublings.unwrap_or_default(), OnceLock::new());
        Ok(Self { values, data, p, gain, closed, doublings, slopes }.into())
    }

    /// The lower triangle, row by row.
    pub fn entries(&self) -> impl Iterator<Item = f64> {
        triangle(self.p.rows()).map(|at| self.p[at])
    }

    /// A row for each of [`Self::entries`], with its derivatives by `theta`.
    pub fn slopes(&self, problem: &Problem, function: &Arc<Smooth>) -> Option<&Matrix> {
        if self.slopes.get().is_none() {
            let _ = self.slopes.set(self.differentiate(problem, function));
        }
        self.slopes.get()?.as_ref()
    }

    fn differentiate(&self, problem: &Problem, function: &Arc<Smooth>) -> Option<Matrix> {
        let (nx, nu, count) = (problem.model.nx(), problem.model.nu(), problem.tunable());
        let columns = Columns { count: 1 + count, by_theta: true };
        let point = columns.constants(&problem.riccati.as_ref()?.point);
        let mut call = Call::with_bends(function, true).ok()?;
        let outputs = call.apply(&point, &self.values, columns);
        let mut bends = vec![Vec::new(); count];
        for ([i, j, k], bend) in call.bends().filter(|([.., k], _)| *k >= nx + nu) {
            bends[k - nx - nu].push((i, j, bend));
        }
        let powers = std::iter::successors(Some(self.closed.t()), |power| Some(power * power));
        let powers: Vec<Matrix> = powers.take(self.doublings).collect();
        let feedback = Matrix::stacked(&[&Matrix::identity(nx), &self.gain.clone().times(-1.0)]);
        let mut out = Matrix::zeros(nx * (nx + 1) / 2, count);
        for (k, bends) in bends.iter().enumerate() {
            let ([q, r], mut both) =
                (weights(&outputs.column(1 + k), nx, nu), Matrix::zeros(nx, nx + nu));
            bends.iter().for_each(|&(i, j, bend)| both[(i, j)] = bend);
            let half = &(&powers[0] * &self.p) * &(&both * &feedback);
            let mut sum =
                self.gain.t().around(&r).plus(1.0, &q).plus(1.0, &half).plus(1.0, &half.t());
            if flat(sum.vectors()).iter().any(|&v| v != 0.0) {
                powers.iter().for_each(|power| sum = power.around(&sum).plus(1.0, &sum));
                triangle(nx).enumerate().for_each(|(entry, at)| out[(entry, k)] = sum[at]);
            }
        }
        Some(out)
    }
}
