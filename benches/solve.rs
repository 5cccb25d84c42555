//! Prints the microseconds of a warm solve of a saved controller, for `scaling.py`.

use std::hint::black_box;
use std::time::Instant;

use difftune_mpc::{Controller, Request};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let path = std::env::args().nth(1).ok_or("pass the path of a saved unicycle controller")?;
    let controller = Controller::from_json(&std::fs::read(path)?)?;
    let cold = Request { x0: &[0.0; 3], x_ref: Some(&[1.0; 3]), ..Request::default() };
    let solution = controller.solve(&cold)?;
    let warm = Request { warm_start: Some(&solution), ..cold };
    let mut best = f64::INFINITY;
    for _ in 0..50 {
        let start = Instant::now();
        for _ in 0..1000 {
            black_box(controller.solve(black_box(&warm))?);
        }
        best = best.min(start.elapsed().as_secs_f64() * 1e3);
    }
    println!("{best}");
    Ok(())
}
