//! Builds, solves, differentiates and tunes a controller without Python.
//!
//!     cargo run --release --example unicycle

use difftune_mpc::{Controller, Hessian, Loss, Model, Problem, Request, Result, Task, rollout};

fn main() -> Result<()> {
    let model = Model::continuous(3, 2, 0.05, |x, u| {
        vec![&u[0] * x[2].cos(), &u[0] * x[2].sin(), u[1].clone()]
    });
    let loss = Loss::tracking(&model, &[0, 1])?;
    let problem = Problem::tracking(model, 10, &[1.0; 3], &[1.0; 2])?
        .constrain("speed", |_, u| vec![&u[0] - 0.6, -(&u[0] + 0.6)]);
    let mut controller = Controller::new(problem)?;

    let request = Request { x0: &[0.0; 3], x_ref: Some(&[0.5, 0.5, 0.0]), ..Request::default() };
    let solution = controller.solve(&request)?;
    solution.check()?;
    println!("u0 = {:.4?}", solution.u0());
    println!("du0/dtheta =\n{:.4}", solution.jacobian(Hessian::Exact)?.du0_dtheta);

    // The paper's rule, along a circle.
    let angles = (0..=210).map(|k| 0.025 * f64::from(k));
    let circle: Vec<f64> = angles.flat_map(|a| [a.sin(), 1.0 - a.cos(), a]).collect();
    let task = Task::new(&[0.0; 3], &circle, &[], 200);
    for episode in 1..=5 {
        let run = rollout(&controller, &task, &loss, Some(Hessian::Exact))?;
        println!("episode {episode}: RMSE {:.4}", run.rmse);
        let slopes = controller.theta().iter().zip(run.gradient.iter().flatten());
        let theta: Vec<f64> = slopes.map(|(w, slope)| (w - 0.005 * slope).max(0.01)).collect();
        controller = controller.with_theta(&theta)?;
    }
    Ok(())
}
