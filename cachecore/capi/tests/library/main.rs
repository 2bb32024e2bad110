//! The C library as its users meet it: compiled against, linked, and run in processes of their own.

mod compile;
mod site;

mod examples;
mod item;
mod packaging;
mod programs;
