//! The dashboard, in headless Chromium. With `TCMESH_SCREENSHOTS=DIR` it also leaves pictures there.

use std::process::Command;
use std::sync::Arc;

use tcmesh_cli::exit::Exit;
use tcmesh_cli::testbed::Signal;
use tcmesh_monitor::view::{Bar, Bars, Cache, Group, Link, Member, View};
use tcmesh_monitor::{Backend, Error, Health, Monitor, Options, Snapshot};

use super::site::{Site, assert_holds};
use crate::harness::{Mesh, chain, expect, wait_for};

/// The page as it stands once its scripts have run.
fn render(site: Site, name: &str) -> String {
    let profile = tempfile::tempdir().unwrap();
    let mut chromium = Command::new("chromium");
    chromium
        .args([
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-sync",
        ])
        .args([
            "--disable-background-networking",
            "--disable-component-update",
            "--no-proxy-server",
        ])
        .arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        .args([
            "--enable-logging=stderr",
            "--virtual-time-budget=1500",
            "--dump-dom",
        ])
        .arg(format!("--user-data-dir={}", profile.path().display()))
        .env("HOME", profile.path());
    if rustix::process::geteuid().is_root() {
        chromium.arg("--no-sandbox");
    }
    if let Ok(folder) = std::env::var("TCMESH_SCREENSHOTS") {
        chromium.args([
            "--window-size=1280,900",
            &format!("--screenshot={folder}/{name}.png"),
        ]);
    }
    chromium.arg(site.url());
    let ran = expect(Exit::Done, chromium);
    // An exception, or anything that the page's policy blocks, is a line of its console.
    assert!(!ran.stderr.contains(":CONSOLE"), "{ran}");
    ran.stdout
}

#[test]
#[ignore = "needs chromium; tests/run runs it"]
fn it_draws_the_mesh_and_shows_who_holds_the_frontier_back() {
    let mut mesh = Mesh::new(&chain(&[2, 2]));
    Site::plan(&mut mesh, "a1", &[]);
    mesh.start_all();
    let (site, cache) = (Site::of(&mesh, "a1"), mesh.cache("a1"));
    mesh.fill(&["k"]);
    for key in ["k", "k", "k", "absent"] {
        cache.get(key).unwrap();
    }
    assert!(cache.invalidate("other").unwrap().wait().is_confirmed());
    wait_for("a point on the chart, and every link", || {
        let view = site.json("/api/view").to_string();
        (view.contains("mean_us") && !view.contains(r#""bad""#)).then_some(())
    });

    let page = render(site, "healthy");
    assert_holds(
        &page,
        &[
            "a1 is in sync.",
            "<title>b2@b</title>",
            "75.0%",
            r#"class="series mean" d="M"#,
        ],
    );
    let count = |page: &str, class: &str| page.matches(&format!("class=\"{class}")).count();
    assert_eq!(count(&page, "group\""), 2);
    assert_eq!(count(&page, "member good"), 6);
    assert_eq!(
        (
            count(&page, "link good near"),
            count(&page, "link good far")
        ),
        (5, 1)
    );

    mesh.end("b2", Signal::TERM);
    site.await_metric(r#"tcmesh_origin_reachable{origin="b2@b"}"#, |reachable| {
        reachable == 0.0
    });
    let page = render(site, "node-down");
    assert_holds(
        &page,
        &[
            "a1 is not in sync: it waits for b2@b.",
            r#"class="row bad"><span class="">b2@b"#,
        ],
    );
    assert_eq!(
        (count(&page, "member bad"), count(&page, "link bad")),
        (1, 1)
    );

    mesh.end("b-a", Signal::TERM);
    let broken = serde_json::json!({"from": "a-b", "to": "b-a@b", "condition": "bad"});
    wait_for("the link between the domains to be drawn as down", || {
        site.json("/api/view")["view"]["links"]
            .as_array()?
            .contains(&broken)
            .then_some(())
    });
}

/// Domain files allow no such names, but a remote domain may run anything.
struct Markup;

const MARKUP: &str = "<b id=x>&\"";

impl Backend for Markup {
    fn health(&self) -> Health {
        Health::Ready
    }

    fn snapshot(&self) -> Result<Snapshot, Error> {
        let text = || MARKUP.to_owned();
        let member = Member {
            id: text(),
            name: text(),
            note: text(),
            ..Member::default()
        };
        let view = View {
            name: text(),
            role: text(),
            headline: text(),
            facts: vec![(MARKUP, text())],
            warnings: vec![text()],
            groups: vec![Group {
                name: text(),
                members: vec![member],
            }],
            links: vec![Link {
                from: text(),
                to: text(),
                ..Link::default()
            }],
            bars: Bars {
                title: MARKUP,
                rows: vec![Bar {
                    name: text(),
                    text: text(),
                    ..Bar::default()
                }],
            },
            caches: vec![Cache {
                name: text(),
                ..Cache::default()
            }],
            ..View::default()
        };
        Ok(Snapshot {
            view,
            ..Snapshot::default()
        })
    }

    fn describe(&self) -> Result<Vec<(&'static str, String)>, Error> {
        Ok(Vec::new())
    }
}

#[test]
#[ignore = "needs chromium; tests/run runs it"]
fn names_are_text_and_never_markup() {
    let monitor = Monitor::start(Options::new("0", Some(Arc::new(Markup)))).unwrap();
    let page = render(Site(monitor.address()), "markup");
    assert_eq!(page.matches("&lt;b id=x&gt;&amp;\"").count(), 17, "{page}");
    assert!(!page.contains("<b "), "{page}");
}
