//! A row cache in shared memory whose staleness is bounded.
