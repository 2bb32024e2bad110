//! C programs and TCache's tools, across two domains.

#[path = "../../cachecore/capi/tests/library/compile.rs"]
mod compile;

use std::ffi::OsStr;
use std::process::Command;

use crate::harness::{CACHE, Mesh, chain, wait_for};

#[test]
fn a_c_program_invalidates_a_struct_key_and_one_in_another_domain_misses() {
    let mut mesh = Mesh::running(&chain(&[2, 1]));
    let program = mesh.testbed.folder().join("one_call");
    let program = compile::build(&mut compile::cc(), "tests/c/one_call.c", program);
    let call = |mesh: &Mesh, node, call, number| {
        compile::succeed(on(mesh, node, &program).args([call, number]))
    };

    for way in ["invalidate", "async", "tag", "prefix"] {
        for (node, number) in [("a1", "1"), ("b1", "1"), ("b1", "2")] {
            assert_eq!(call(&mesh, node, "put", number), "0\n");
            assert_eq!(call(&mesh, node, "get", number), "0\n");
        }
        assert_eq!(call(&mesh, "a1", way, "1"), "0\n", "{way}");
        assert_eq!(call(&mesh, "b1", "get", "1"), "-101\n", "{way}");
        let other = if way == "prefix" { "-101\n" } else { "0\n" };
        assert_eq!(call(&mesh, "b1", "get", "2"), other, "{way}");
    }

    // A node that does not hold the key says so, and still invalidates it everywhere.
    assert_eq!(call(&mesh, "b1", "put", "3"), "0\n");
    assert_eq!(call(&mesh, "a2", "invalidate", "3"), "-101\n");
    assert_eq!(call(&mesh, "b1", "get", "3"), "-101\n");

    assert_eq!(call(&mesh, "b1", "put", "4"), "0\n");
    mesh.stop("b1");
    let unconfirmed = call(&mesh, "a1", "invalidate", "4");
    assert!(
        unconfirmed.starts_with("-109\n") && unconfirmed.contains("b1"),
        "{unconfirmed}"
    );
    mesh.start("b1");
    wait_for("the delivery", || {
        (call(&mesh, "b1", "get", "4") == "-101\n").then_some(())
    });
}

#[test]
fn the_admin_tool_works_beside_running_agents() {
    let mut mesh = Mesh::running(&chain(&[1, 1]));
    let admin = |mesh: &Mesh, node, arguments: &[&str]| {
        let mut shell = on(mesh, node, "sh");
        shell.args([
            "-c",
            "echo y | \"$0\" \"$@\"",
            env!("CARGO_BIN_EXE_pfmtcacheadmin"),
        ]);
        compile::succeed(shell.args(arguments))
    };

    // A node whose access is off still takes part.
    mesh.fill(&["k"]);
    admin(&mesh, "b1", &["-t"]);
    assert!(admin(&mesh, "a1", &["-i", CACHE]).contains("confirmed by b1"));
    admin(&mesh, "b1", &["-t"]);
    assert!(mesh.held("a1", &["k"]).is_empty() && mesh.held("b1", &["k"]).is_empty());

    mesh.fill(&["k"]);
    admin(&mesh, "b1", &["-r"]);
    assert!(mesh.held("b1", &["k"]).is_empty());
    mesh.wait_in_sync();
}

fn on(mesh: &Mesh, node: &str, program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.env(
        "TCACHECONF",
        mesh.testbed.member(node).unwrap().config().unwrap(),
    );
    command
}
