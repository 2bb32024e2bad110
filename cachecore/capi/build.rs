//! Names the shared library, and keeps it in memory once it is loaded.

fn main() {
    // The name has no version, so that a program linked against TCache finds this library.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libpfmTCache.so");
    // Its attachment and its threads' tickets must outlive a `dlclose`.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
    println!("cargo::rerun-if-changed=build.rs");
}
