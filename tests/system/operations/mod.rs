//! Running it in production: the monitor, the console, robots, reloads, the doctor and the package.

mod console;
mod dashboard;
mod doctor;
mod host;
mod install;
mod monitor;
mod reloads;
mod robots;
pub mod site;
