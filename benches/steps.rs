//! Runs the quadrotor's loop with its gradient between two calls of `marker`, for `neon.py`.

use std::hint::black_box;

use difftune_mpc::{Controller, Hessian, Loss, Model, Task, rollout};
use serde_json::{Value, from_value};

#[inline(never)]
fn marker() {
    black_box(0);
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let case: Value = serde_json::from_str(include_str!("../tests/data/loops/quadrotor_1.json"))?;
    let controller = Controller::from_json(case["saved"].to_string().as_bytes())?;
    let model: Model = from_value(case["saved"]["controller"]["model"].clone())?;
    let [x0, x_ref, u_ref] =
        ["x0", "x_ref", "u_ref"].map(|key| from_value::<Vec<f64>>(case[key].clone()));
    let (x0, x_ref, u_ref, loss) = (x0?, x_ref?, u_ref?, Loss::tracking(&model, &[0, 1, 2])?);
    for steps in [1, 41] {
        marker();
        rollout(&controller, &Task::new(&x0, &x_ref, &u_ref, steps), &loss, Some(Hessian::Exact))?;
    }
    marker();
    Ok(())
}
